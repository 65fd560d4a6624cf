"""An even grid over the state, with its difference and interpolation weights."""

from dataclasses import dataclass
from functools import cached_property
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Floats

# Stencils reach this many cells to each side, so their order is twice this.
REACH = 12


class Stencils(NamedTuple):
    """Matrices along one axis, in cell units, for a function that vanishes outside the grid."""

    slope: Any
    curvature: Any
    ripple: Any  # multiplies a wave of k radians per cell by sin(k / 2) ** REACH


@dataclass(frozen=True, eq=False)
class Grid:
    bounds: Floats  # (n, 2)
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def spacing(self) -> Floats:
        return np.asarray(np.diff(self.bounds)[:, 0] / (np.array(self.shape) - 1))

    @cached_property
    def axes(self) -> tuple[Floats, ...]:
        return tuple(np.linspace(a, b, m) for (a, b), m in zip(self.bounds.tolist(), self.shape, strict=True))

    @cached_property
    def points(self) -> Floats:
        """(size, n); read-only, as it is handed to the user's functions."""
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(self.size, -1)
        points.flags.writeable = False
        return points

    @cached_property
    def stencils(self) -> list[Stencils]:
        return [_stencils(count) for count in self.shape]

    def weights(self, y: Floats) -> Any:
        """Sparse (m, size): the Lagrange weights that interpolate to the states y (m, n)."""
        from scipy.sparse import csr_array

        offsets = np.arange(1 - REACH, REACH + 1)
        barycentric = np.array([(-1) ** k * comb(2 * REACH - 1, k) for k in range(2 * REACH)])
        values, columns = np.ones((len(y), 1)), np.zeros((len(y), 1), np.int64)
        for position, count in zip(((y - self.bounds[:, 0]) / self.spacing).T, self.shape, strict=True):
            cell = np.clip(position, -2 * REACH, count + 2 * REACH)[:, None]
            nodes = np.floor(cell).astype(np.int64) + offsets
            share = barycentric / np.where(cell == nodes, 1e-100, cell - nodes)
            share *= ((nodes >= 0) & (nodes < count)) / share.sum(axis=1, keepdims=True)
            values = (values[:, :, None] * share[:, None]).reshape(len(y), -1)
            columns = (columns[:, :, None] * count + nodes.clip(0, count - 1)[:, None]).reshape(len(y), -1)
        starts = np.arange(len(y) + 1) * values.shape[1]
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(len(y), self.size))

    def gaussian(self, mean: Floats, cov: Floats) -> Floats:
        """(size,): the mass of a Gaussian in each cell."""
        variances, directions = np.linalg.eigh(cov / np.outer(self.spacing, self.spacing))
        widths = np.sqrt(np.maximum(variances, 0))
        if widths.min() >= 1:
            white = (self.points - mean) / self.spacing @ directions / widths
            return np.asarray(np.exp(-(white**2).sum(axis=1) / 2) / np.prod(np.sqrt(2 * np.pi) * widths))
        # Too narrow to sample. Spreading quadrature nodes by interpolation weights keeps its moments.
        lines = [np.linspace(-8, 8, 25 + int(min(24 * w, 8 * max(self.shape)))) for w in widths]
        white = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(mean))
        mass = np.exp(-(white**2).sum(axis=1) / 2)
        nodes = mean + (white * widths) @ directions.T * self.spacing
        blocks = (slice(first, first + 2048) for first in range(0, len(nodes), 2048))
        return np.asarray(sum(self.weights(nodes[rows]).T @ mass[rows] for rows in blocks) / mass.sum())


def _stencils(count: int) -> Stencils:
    from scipy.sparse import diags_array

    k = np.arange(-REACH, REACH + 1)
    binomial = np.array([(-1.0) ** j * comb(2 * REACH, REACH + j) for j in k])
    inverse = np.divide(1, k, out=np.zeros(len(k)), where=k != 0)
    slope = -binomial / binomial[REACH] * inverse
    curvature = 2 * slope * inverse
    curvature[REACH] = -curvature.sum()
    ripple = np.pad([(-1) ** j * comb(REACH, j) / 2**REACH for j in range(REACH + 1)], REACH // 2)
    bands = [diags_array(w, offsets=k, shape=(count, count)) for w in (slope, curvature, ripple)]
    return Stencils(*(band.toarray() if count <= 400 else band.tocsr() for band in bands))
