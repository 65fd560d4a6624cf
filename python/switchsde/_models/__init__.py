"""Models, their constraints and their long-run laws."""
