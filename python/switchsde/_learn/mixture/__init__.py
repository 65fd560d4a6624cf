"""Variational EM, as published."""
