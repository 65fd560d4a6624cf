"""The search for modes that share a level, and for their links."""
