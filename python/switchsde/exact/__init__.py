"""Exact inference in one or two dimensions: the hybrid master equation, solved on a grid."""

from switchsde.exact._refine import prior, smooth
from switchsde.exact._solution import Solution

__all__ = ["Solution", "prior", "smooth"]
