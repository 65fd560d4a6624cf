"""Recordings: samples, their times, and files that stay on disk."""
