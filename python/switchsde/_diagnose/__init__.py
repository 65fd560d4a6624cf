"""Reasons to doubt a result, in plain words."""
