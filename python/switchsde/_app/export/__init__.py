"""Results as files and as JSON, for the command line and for batches."""
