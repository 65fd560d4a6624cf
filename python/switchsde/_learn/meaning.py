"""Whether a richer model has kept the meaning of its modes, for which the likelihood finds other uses."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.witness import Witness
from switchsde._models import stationary
from switchsde._models.levels import outside

# An addition has taken a burst for one noisy stay if it leaves under this share of the switches, moves a
# level by this share of the gap between levels, and makes one mode's variance this many times another's.
_SWITCHES_LEFT, _LEVEL_MOVED, _NOISIER = 0.5, 0.1, 1.5
# Modes whose levels are within this many deviations differ in their noise alone, which is then what was
# sought.
_SAME_LEVEL = 0.3
# A stay that lasts this many of the filter's delays reaches its level.
_SETTLING = 3.0
# A mode with this share of the time shows in any sample of the data.
_VISITED = 0.01


def pace(found: Solution) -> float:
    """Returns the switches for each sample."""
    rates = found.parameters["rates"]
    return float(-stationary.mode_law(rates) @ np.diag(rates))


def variances_of(p: Parameters) -> Floats:
    """Returns each mode's variance along the first axis, with its slow noise."""
    speeds = np.abs(np.linalg.eigvals(p["drift_matrix"])).max(axis=1)
    slow = p["wander"][:, 0] ** 2 if "wander" in p else 0
    own = p["diffusion"][:, 0, 0] / (2 * speeds) + slow
    return np.asarray(own + p["noise_cov"].flat[0] * p.get("noise_scales", 1))


def strays(found: Solution, witness: Witness | None) -> bool:
    """Whether a model's modes are no longer levels. With no witness, that is a level outside the data."""
    if witness:
        return not witness.agrees(found)
    p = found.parameters
    levels = set_points(p)
    if found.spec.scheme._copies:
        # The top of a ladder may never be reached.
        levels = levels[stationary.mode_law(p["rates"]) > _VISITED]
    return bool((outside(levels, found.spec.rough.values) > 0).any())


def reads_bursts_as_noise(before: Solution, after: Solution) -> bool:
    """Whether a mode's own noise has taken the place of flickers, which are too brief for a witness."""
    old, new = before.parameters, after.parameters
    if (
        after.spec.dark
        or after.spec.motion
        or "spreads" in new
        or pace(after) > _SWITCHES_LEFT * pace(before)
    ):
        return False
    was, now = set_points(old)[:, 0], set_points(new)[:, 0]
    variances = variances_of(new)
    return bool(
        np.abs(now - was).max() > _LEVEL_MOVED * np.diff(np.unique(was)).min(initial=np.inf)
        and variances.max() > _NOISIER * variances.min()
        and np.ptp(now) > _SAME_LEVEL * np.sqrt(variances.min())
        and _reached(before, int(np.abs(now - was).argmax()), now)
    )


def _reached(found: Solution, mode: int, rivals: Floats) -> bool:
    """Whether the signal really goes to a mode's level. If not, its stays were the peaks of loud noise."""
    p, values = found.parameters, found.spec.rough.values[:, 0]
    weights = p.get("lag_weights", np.ones((1, 1)))[0]
    delay = 1 / np.abs(np.linalg.eigvals(p["drift_matrix"][mode])).max() - weights @ np.arange(len(weights))
    levels = np.array([set_points(p)[mode, 0], rivals[mode]])
    there, elsewhere = (np.abs(values - levels[:, None]) < np.ptp(levels) / 4).sum(axis=1)
    return bool(-p["rates"][mode, mode] * max(delay, 1) < 1 / _SETTLING or there > elsewhere)
