"""Recordings drawn from a model."""
