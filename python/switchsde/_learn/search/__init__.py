"""Starts, and the race among them."""
