"""How the filter is to split the paths that switch between two rows. Time is in typical gaps."""

from typing import NamedTuple

import numpy as np

from switchsde._kernel.frame import Parameters
from switchsde._kernel.grid import fastest_rate, timing_cells
from switchsde._models.wander import extra_axes

# The step across a gap is a matrix over all the modes' moments. Past this many, cells are cheaper: for even
# rows, for uneven ones, which need a table of steps, and for steps that are split by the time spent.
_MOST_MOMENTS, _MOST_IF_UNEVEN, _MOST_BY_TIME = 64, 32, 20
# Cells get the rates of movement wrong, so it has groups up to this many.
_MOST_IF_MOVING = 112
# Each further group halves the time within which a late switch is placed, or the least diffusion told apart.
_MOST_BY_SWITCH, _MOST_GROUPS_BY_TIME = 4, 9
# A large model has only as many as keep its steps within this many entries.
_MOST_TERMS = 4096
# A state is a walk if it relaxes by less than this in a gap. The time that it spends in each mode matters if
# a mode is left more often than this in a gap, and one mode's step has this many times the variance of
# another's.
_WALKING, _LEAVING, _UNEQUAL = 0.3, 0.15, 4.0


class Grouping(NamedTuple):
    """With no `groups` the filter goes cell by cell. With `classes`, one for each mode, groups go by the time
    spent in the modes, and otherwise by the last switch."""

    groups: int = 0
    classes: tuple[int, ...] = ()

    def finer(self, other: "Grouping") -> "Grouping":
        """Of the two; the first if they are as fine."""
        return max(self, other, key=lambda one: (bool(one.classes), one.groups))


def moments_of(modes: int, dimensions: int) -> int:
    return modes * (dimensions + 1) * (dimensions + 2) // 2


def grouping_for(p: Parameters, likelihood: str, *, even: bool) -> Grouping:
    k, n = p["drift_offset"].shape
    moments, moving = moments_of(k, n + extra_axes(p)), not p["drift_matrix"][..., 0].any()
    if moments > (_MOST_IF_MOVING if moving else _MOST_MOMENTS if even else _MOST_IF_UNEVEN):
        # Cells cannot draw a level afresh.
        return Grouping(int("spreads" in p))
    walking = moving or (
        moments <= _MOST_BY_TIME and np.abs(np.linalg.eigvals(p["drift_matrix"])).max() < _WALKING
    )
    if walking and likelihood != "poisson" and (by_time := _by_time_spent(p)):
        return by_time
    # No switch moves the state further than from one level to another.
    cells = timing_cells(p, likelihood) / max(fastest_rate(p), 1)
    most = np.clip(_MOST_TERMS // (moments**2), 1, _MOST_BY_SWITCH)
    return Grouping(int(np.clip(np.ceil(np.log2(max(cells, 1e-9)) + 1), 1, most)))


def _by_time_spent(p: Parameters) -> Grouping | None:
    matrix, noise = p["observation_matrix"], p["noise_cov"]
    # A velocity adds about its speed squared to the step, or less if it forgets within the gap.
    seen = matrix @ p["drift_matrix"] * ~matrix.any(axis=0)
    rate = np.abs(p["drift_matrix"][:, -1, -1]).clip(1e-9)
    steps = np.trace(matrix @ p["diffusion"] @ matrix.T, axis1=1, axis2=2)
    steps += np.trace(seen @ p["diffusion"] @ seen.mT, axis1=1, axis2=2) / (rate * (rate + 2))
    least = steps.min() + 2 * (noise.sum() if noise.ndim == 1 else np.trace(noise))
    if -p["rates"].min() < _LEAVING or np.ptp(steps) < _UNEQUAL * least:
        return None
    groups = min(int(np.log2(np.ptp(steps) / max(least, 1e-300))) + 2, _MOST_GROUPS_BY_TIME)
    shares = ((steps - steps.min()) / np.ptp(steps)).clip(2.0**-groups)
    return Grouping(groups, tuple(np.rint(-np.log2(shares)).clip(0, groups - 1).astype(int).tolist()))
