"""The command, batches and files of results."""
