"""The forward and backward passes on one grid, with the signs that the grid was too small or coarse."""

from dataclasses import dataclass

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.model import Law
from switchsde.exact._flow import Flow
from switchsde.exact._grid import Grid
from switchsde.exact._likelihood import Samples
from switchsde.exact._solution import Solution


@dataclass
class Attempt:
    """Each sign of trouble is the worst over all times."""

    edges: Floats  # (n, 2): the mass in the outermost cells
    leak: float = 0.0  # the mass lost across one gap
    ripple: float = 0.0  # the negative mass, after the start
    first_ripple: float = 0.0  # the same at the start, where the initial law may be too sharp for any grid
    failed_row: int = 0  # where the passes broke down, if there is no solution
    solution: Solution | None = None
    figures: Floats | None = None  # (N, 1 + K): each sample's log-likelihood, and the mode probabilities


def passes(grid: Grid, flow: Flow, law: Law, samples: Samples, times: Floats) -> Attempt:
    """Negative values are kept: every step is then linear, and ripples cancel in whatever is smooth."""
    count, modes = len(times), len(law.probs)
    attempt = Attempt(np.zeros((len(grid.shape), 2)))
    alpha, beta = np.empty((count, modes, grid.size)), np.ones((count, modes, grid.size))
    seen, log_terms = np.asarray(samples.seen.any(axis=1)), np.zeros(count)
    reach = np.zeros((1, modes, grid.size))
    p = np.stack([share * grid.gaussian(mean, cov) for share, mean, cov in zip(*law, strict=True)])
    for i in range(count):
        if i:
            p = flow(alpha[i - 1].ravel(), i - 1, False).reshape(p.shape)
            attempt.leak = max(attempt.leak, abs(p.sum() - 1))
            np.maximum(reach, np.abs(p), out=reach)
        if seen[i]:
            log_weight = samples.log_likelihood(i, grid.points)
            log_terms[i] = log_weight.max()
            # Until the backward pass gets here, this row of beta holds the sample's likelihood.
            beta[i] = np.exp(log_weight - log_terms[i]) * (log_weight > log_terms[i] - 400)
            p = p * beta[i]
        total = p.sum()
        if not 1e-100 < total < np.inf:
            _note_edges(attempt, grid, reach)
            attempt.failed_row = i
            return attempt
        alpha[i] = p / total
        log_terms[i] += np.log(total) if seen[i] else 0.0
    if seen.any():
        later = np.ones_like(p)
        for i in reversed(range(count)):
            total = np.vdot(alpha[i], later)
            # Past this ratio the posterior rests on filtering mass so small that some was dropped.
            if not 1e-100 * np.abs(later).max() < total < np.inf:
                attempt.failed_row = i
                return attempt
            later /= total
            weighted, beta[i] = later * beta[i], later
            if i:
                later = flow(weighted.ravel(), i - 1, True).reshape(p.shape)
    _note_edges(attempt, grid, reach)
    ripples = np.zeros(count)
    for rows in (slice(first, first + 64) for first in range(0, count, 64)):
        for mass in alpha[rows], alpha[rows] * beta[rows]:
            _note_edges(attempt, grid, mass)
            ripples[rows] = np.maximum(ripples[rows], -np.minimum(mass, 0).sum(axis=(1, 2)))
    attempt.ripple, attempt.first_ripple = ripples[times > times[0]].max(initial=0.0), ripples[0]
    alpha /= grid.spacing.prod()
    attempt.solution = Solution(grid, times, alpha, beta, float(log_terms.sum()))
    attempt.figures = np.column_stack([log_terms, attempt.solution.mode_probs])
    return attempt


def _note_edges(attempt: Attempt, grid: Grid, mass: Floats) -> None:
    size = np.abs(mass).sum(axis=1).reshape(-1, *grid.shape)
    for axis, edges in enumerate(attempt.edges):
        profile = size.swapaxes(1, axis + 1).reshape(len(size), grid.shape[axis], -1).sum(axis=2)
        edges[:] = np.maximum(edges, [profile[:, :2].sum(axis=1).max(), profile[:, -2:].sum(axis=1).max()])
