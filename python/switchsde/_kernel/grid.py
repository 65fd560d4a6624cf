"""The grid that a model needs, and what makes up for its limits. Time is in typical gaps between samples."""

from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters

# On nearly white data relaxation runs to infinity. The step across a cell is exact, so cells need not follow.
MOST_CELLS_PER_GAP = 4
# A large model gets only as many cells as keep a gap's work, K n² (n + K) for each, within this.
_MOST_WORK = 6000


def fastest_rate(parameters: Parameters) -> float:
    """Of relaxation, rotation or switching."""
    drift = np.abs(np.linalg.eigvals(parameters["drift_matrix"])).max()
    return float(max(drift, -parameters["rates"].min(), 1e-18))


class _Kicks(NamedTuple):
    """The change in the state's velocity at a switch, over all switches."""

    square: Floats
    """(n, n): the mean of its outer product."""
    cells: float
    """To a gap, so that moving a switch by one cell shifts the next sample by three standard deviations."""


def _kicks(p: Parameters, likelihood: str, gap: float = 1.0) -> _Kicks:
    probs, drift, matrix = p["initial_probs"], p["drift_matrix"], p["observation_matrix"]
    flux = (probs[:, None] + 1e-9) * p["rates"].clip(0)
    if not flux.any():
        return _Kicks(np.zeros_like(drift[0]), 0.0)
    flux, turn = flux / flux.sum(), drift[None] - drift[:, None]
    kick = (
        p["drift_offset"] - p["drift_offset"][:, None] + (turn @ p["initial_mean"][:, None, :, None])[..., 0]
    )
    squares = kick[..., None] * kick[..., None, :] + turn @ p["initial_cov"][:, None] @ turn.mT
    square, memory = np.tensordot(flux, squares, 2), _memory(p, gap)

    noise = p["noise_cov"]
    if likelihood == "poisson":
        noise = np.exp(-(p["observation_offset"] + matrix @ (probs @ p["initial_mean"])).clip(-30, 30))
    # An axis that no channel shows is seen through the axes that it drives.
    matrix = np.where(matrix.any(axis=0), matrix, matrix @ np.tensordot(probs, drift, 1) * memory)
    wander = matrix @ np.tensordot(probs, p["diffusion"], 1) @ matrix.T * memory
    precision = matrix.T @ np.linalg.lstsq((np.diag(noise) if noise.ndim == 1 else noise) + wander, matrix)[0]
    cells = np.sqrt(abs(np.vdot(precision, square))) / 3
    return _Kicks(square, float(cells))


def _memory(p: Parameters, gap: float = 1.0) -> float:
    """The time over which the diffusion adds to a sample's variance."""
    return min(gap, 0.5 / fastest_rate(p))


def cells_per_gap(parameters: Parameters, likelihood: str, gap: float = 1.0) -> float:
    """Enough that nothing moves more than half way in a cell, and that switches are timed finely enough."""
    return max(2 * fastest_rate(parameters), _kicks(parameters, likelihood, gap).cells)


def grid_step(
    parameters: Parameters, likelihood: str = "gaussian", most_cells: int = MOST_CELLS_PER_GAP
) -> float:
    """A whole fraction of the typical gap, or a power of two times it."""
    cells = cells_per_gap(parameters, likelihood)
    if cells > 0.5:
        # The slack spares a whole cell when a rate is barely over.
        return 1 / min(int(np.ceil(0.9 * cells)), most_cells, max(_affordable_cells(parameters), 1))
    return float(2 ** np.floor(-np.log2(cells)))


def timing_cells(parameters: Parameters, likelihood: str) -> float:
    """Into how many parts a sample can divide the gap before it, as the time of a switch."""
    return _kicks(parameters, likelihood).cells


def _affordable_cells(parameters: Parameters) -> int:
    k, n = parameters["drift_offset"].shape
    return int(_MOST_WORK // (k * n**2 * (n + k)))


def softened(parameters: Parameters, likelihood: str, step: float) -> Parameters:
    """The parameters, with the error of timing a switch on this grid added to the diffusion if it would show.

    A sweep would otherwise explain that error, on a very clean signal, by brief stays that never happened.
    """
    # A state that relaxes within a gap moves no further than from one level to another.
    kicks, reach = _kicks(parameters, likelihood), 1 / max(fastest_rate(parameters), 1)
    if kicks.cells * reach * min(step, 1) < 1.25:
        return parameters
    missing = ((reach * min(step, 1)) ** 2 - kicks.cells**-2) / 9
    return parameters | {"diffusion": parameters["diffusion"] + kicks.square * missing / _memory(parameters)}


def sweep_step(parameters: Parameters, likelihood: str, step: float) -> float:
    """The filter blurs the times of switches. A sweep does not, so it must time them twice as finely."""
    cells = _kicks(parameters, likelihood).cells
    # Where a sample cannot place a switch within its gap, more cells would only loosen the bound.
    return min(step, 1 / min(int(np.ceil(1.8 * cells)), MOST_CELLS_PER_GAP)) if cells > 1 else step
