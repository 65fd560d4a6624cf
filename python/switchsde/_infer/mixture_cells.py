"""How short the cells must be for Runge-Kutta steps. Time is in typical gaps between samples."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._kernel.grid import cells_per_gap

# As in the core: a cell is steered only if its length times the prior's fastest rate is within this.
_PRIOR_REACH = 0.6


def drift_norms(parameters: Parameters) -> Floats:
    """(K,): each drift matrix's largest absolute row sum."""
    return np.asarray(np.abs(parameters["drift_matrix"]).sum(axis=2).max(axis=1))


def mixture_step(parameters: Parameters, most_cells: float = 1e7) -> float:
    """The longest cell next to a sample.

    It resolves the prior's motion; a switch, which takes several cells; and the pull toward the sample, whose
    rate rises to D / R. The grid is graded, so a very short step costs few cells.
    """
    matrix, noise = parameters["observation_matrix"], parameters["noise_cov"]
    precision = matrix.T @ np.linalg.solve(np.diag(noise) if noise.ndim == 1 else noise, matrix)
    pull = np.abs(parameters["diffusion"] @ precision).sum(axis=2).max()
    switching = 4 * cells_per_gap(parameters, "gaussian")
    cells = min(max(6 * drift_norms(parameters).max(), 4 * pull, switching), most_cells)
    return float(1 / np.ceil(cells) if cells > 0.5 else 2 ** np.floor(-np.log2(cells)))


def coasts_too_soon(parameters: Parameters, step: float, gap: float) -> bool:
    """Whether Q follows the prior, inside a gap this long, while the samples around it still matter.

    A cell in a long gap is about `step` plus a fifth of its distance from the nearer sample.
    """
    switching = -parameters["rates"].min()
    decays = np.sort(-np.linalg.eigvals(parameters["rates"]).real)
    layers = (
        (max(drift_norms(parameters).max(), switching), -np.linalg.eigvals(parameters["drift_matrix"]).real),
        (switching, decays[decays > 1e-9 * switching]),
    )
    for fastest, rates in layers:
        distance = 5 * (_PRIOR_REACH / max(fastest, 1e-300) - step)
        if gap > max(2 * distance, 16 * step) and distance * rates.min(initial=np.inf) < 1:
            return True
    return False
