"""The right-hand side of the hybrid master equation on a grid.

∂p/∂t = −Σ_a ∂_a (f_a p) + ½ Σ_ab ∂_a ∂_b (D_ab p) + Λᵀ p
"""

from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.general import GeneralModel, dispersion_at, drift_at, rates_at
from switchsde._models.model import Model
from switchsde.exact._grid import REACH, Grid

Factor = Floats | tuple[int, Any]


class Coefficients(NamedTuple):
    """The model at one time, with lengths counted in cells."""

    drift: Floats  # (K, size, n)
    diffusion: Floats  # (K, size or 1, n, n)
    rates: Floats  # (K, K)


def coefficients(model: Model | GeneralModel, grid: Grid, time: float) -> Coefficients:
    y, modes = grid.points, range(model.n_modes)
    if isinstance(model, Model):
        drift = y @ model.drift_matrix.mT + model.drift_offset[:, None]
        diffusion, rates = model.diffusion[:, None], model.rates
    else:
        drift = np.stack([drift_at(model, y, z, time) for z in modes])
        roots = [dispersion_at(model, y, z, time) for z in modes]
        diffusion, rates = np.stack(np.broadcast_arrays(*(q @ q.mT for q in roots))), rates_at(model, time)
    return Coefficients(drift / grid.spacing, diffusion / np.outer(grid.spacing, grid.spacing), rates)


class Generator:
    """The equation as a linear map on flat (K size,) vectors. Its transpose is the backward equation."""

    def __init__(self, grid: Grid, terms: Coefficients) -> None:
        from scipy.ndimage import maximum_filter1d

        modes, _, n = terms.drift.shape
        self.shape, self.size, self.rates = (modes, *grid.shape), modes * grid.size, terms.rates
        drift = terms.drift.reshape(*self.shape, n)
        diffusion = terms.diffusion.reshape(
            modes, *(grid.shape if terms.diffusion.shape[1] > 1 else [1] * n), n, n
        )
        # Each term is a chain of factors: a field to multiply by, or a matrix to apply along an axis.
        self.terms: list[tuple[Factor, ...]] = []
        for a, along in enumerate(grid.stencils):
            f, d, axis = drift[..., a], diffusion[..., a, a], a - n
            self._add(-f, (axis, along.slope))
            self._add(d / 2, (axis, along.curvature))
            # Where diffusion is too weak to do it, absorb detail before it gets finer than a cell.
            damping = maximum_filter1d(np.maximum(np.abs(f) - 2 * d, 0), 3 * REACH + 1, axis)
            self._add((axis, along.ripple), -damping, (axis, along.ripple))
        if n == 2:
            self._add(diffusion[..., 0, 1], (-2, grid.stencils[0].slope), (-1, grid.stencils[1].slope))
        # A bound on the norm of the map.
        self.speed = float(
            n * (7 * np.abs(drift).max() + 14 * np.abs(diffusion).max()) + 2 * np.abs(self.rates).max()
        )

    def _add(self, *factors: Factor) -> None:
        if all(isinstance(factor, tuple) or factor.any() for factor in factors):
            self.terms.append(factors)

    def apply(self, vectors: Floats, backward: bool) -> Floats:
        """The time derivative of each vector (..., K size)."""
        p = vectors.reshape(-1, *self.shape)
        flow = (self.rates if backward else self.rates.T) @ p.reshape(len(p), self.shape[0], -1)
        total = flow.reshape(p.shape)
        for factors in self.terms:
            part = p
            for factor in reversed(factors) if backward else factors:
                part = _along(part, *factor, backward) if isinstance(factor, tuple) else factor * part
            total += part
        return total.reshape(vectors.shape)


def _along(p: Floats, axis: int, matrix: Any, transpose: bool) -> Floats:
    if axis == -2 and isinstance(matrix, np.ndarray):
        return np.asarray((matrix.T if transpose else matrix) @ p)
    turned = p.swapaxes(axis, -1)
    rows = turned.reshape(-1, turned.shape[-1]) @ (matrix if transpose else matrix.T)
    return np.asarray(rows).reshape(turned.shape).swapaxes(axis, -1)
