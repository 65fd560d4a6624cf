"""How long a cell of the grid may be. Time is in typical gaps between samples."""

import numpy as np

from switchsde._frame import Parameters

# On nearly white data relaxation runs to infinity. The step across a cell is exact, so cells need not follow.
MOST_CELLS_PER_GAP = 4


def fastest_rate(parameters: Parameters) -> float:
    """Of relaxation, rotation or switching."""
    drift = np.abs(np.linalg.eigvals(parameters["drift_matrix"])).max()
    return float(max(drift, -parameters["rates"].min(), 1e-18))


def cells_per_gap(parameters: Parameters, likelihood: str, gap: float = 1.0) -> float:
    """Enough that nothing moves more than half way in a cell, and that switches are timed finely enough.

    Moving a switch by one cell should shift the next sample by under three standard deviations. The
    likelihood is then smooth in the switch's time.
    """
    p, fastest = parameters, fastest_rate(parameters)
    probs, matrix = p["initial_probs"], p["observation_matrix"]
    flux = probs[:, None] * p["rates"].clip(0) + 1e-9 * p["rates"].clip(0)
    if not flux.any():
        return 2 * fastest
    noise = p["noise_cov"]
    if likelihood == "poisson":
        noise = np.exp(-(p["observation_offset"] + matrix @ (probs @ p["initial_mean"])).clip(-30, 30))
    wander = np.tensordot(probs, p["diffusion"], 1) * min(gap, 0.5 / fastest)
    spread = (np.diag(noise) if noise.ndim == 1 else noise) + matrix @ wander @ matrix.T
    precision = matrix.T @ np.linalg.lstsq(spread, matrix)[0]

    turn = p["drift_matrix"][None] - p["drift_matrix"][:, None]
    kick = (
        p["drift_offset"][None]
        - p["drift_offset"][:, None]
        + (turn @ p["initial_mean"][:, None, :, None])[..., 0]
    )
    squares = ((kick @ precision) * kick).sum(axis=2)
    squares += ((turn @ p["initial_cov"][:, None]) * (precision @ turn)).sum(axis=(2, 3))
    return float(max(2 * fastest, np.sqrt(abs((flux * squares).sum()) / flux.sum()) / 3))


def grid_step(
    parameters: Parameters, likelihood: str = "gaussian", most_cells: int = MOST_CELLS_PER_GAP
) -> float:
    """A whole fraction of the typical gap, or a power of two times it."""
    cells = cells_per_gap(parameters, likelihood)
    if cells > 0.5:
        # The slack spares a whole cell when a rate is barely over.
        return 1 / min(int(np.ceil(0.9 * cells)), most_cells)
    return float(2 ** np.floor(-np.log2(cells)))
