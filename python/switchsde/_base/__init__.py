"""Checks, errors, limits and safe writing: what every other layer uses."""
