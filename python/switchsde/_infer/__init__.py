"""Inference under a given model."""
