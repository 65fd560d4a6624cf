"""What the grid solver returns."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base.checks import Floats, Ints
from switchsde._infer.marginals import state_points
from switchsde.exact._grid import Grid


class Solution:
    """The law of mode and state at each of N times, on a grid.

    Attributes:
        mode_probs, modes: (N, K), and the likeliest mode (N,).
        mean, cov: (N, n) and (N, n, n), of the state over all modes.
        log_likelihood, objective: both are the log density of the samples; 0 for a prior.
        grid: the points along each axis of the state.
        filtering: (N, K, *points), the density of mode and state given the samples up to each time.
        backward: the likelihood of the later samples, scaled so that its product with `filtering` is
            `smoothing`. It falls to zero at the edge of the grid.
    """

    def __init__(
        self, grid: Grid, times: Floats, filtering: Floats, backward: Floats, log_likelihood: float
    ) -> None:
        self._grid, self.grid, self.times = grid, grid.axes, times
        self.filtering, self.backward = (a.reshape(*a.shape[:2], *grid.shape) for a in (filtering, backward))
        self.log_likelihood = self.objective = log_likelihood
        volume, centre = grid.spacing.prod(), grid.bounds.mean(axis=1)
        probs = np.maximum(np.einsum("ikg,ikg->ik", filtering, backward) * volume, 0)
        self.mode_probs: Floats = probs / probs.sum(axis=1, keepdims=True)
        self.modes: Ints = probs.argmax(axis=1)
        y, mass = grid.points - centre, np.einsum("ikg,ikg->ig", filtering, backward) * volume
        mean = mass @ y
        self.mean: Floats = mean + centre
        self.cov: Floats = (
            np.tensordot(mass, y[:, :, None] * y[:, None], 1) - mean[:, :, None] * mean[:, None]
        )

    @cached_property
    def smoothing(self) -> Floats:
        """(N, K, *points): the density of mode and state given all the samples."""
        return self.filtering * self.backward

    def density(self, y: ArrayLike) -> Floats:
        """(N, m): the state's density at m points, given as (m, n), or as (m,) in one dimension."""
        points = state_points(y, len(self.grid))
        marginal = np.einsum("ik...,ik...->i...", self.filtering, self.backward).reshape(len(self.times), -1)
        blocks = np.array_split(points, len(points) // 4096 + 1)
        return np.hstack([marginal @ self._grid.weights(block).T for block in blocks]).clip(0)

    def __repr__(self) -> str:
        points = " × ".join(str(len(axis)) for axis in self.grid)
        return f"<Solution: {len(self.times):,} times, {self.mode_probs.shape[1]} modes, {points} points>"
