"""Whether a second fit of the same data leaves the long stays of the first at their levels."""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import Evidence
from switchsde._models.levels import least_distance

# A long stay fills a block of this many rows, whose halves are within this share of a gap from its level.
_BLOCK, _AT_LEVEL = 32, 0.25
# A step is abrupt if this many rows on either side show half of its height. The filter sees it so many late.
_EDGE, _LATE = 8, 4
# A fit in which this share of the steps are not abrupt is no witness.
_GRADUAL = 0.2
# Blocks are compared with the next, and with those this share of a recording on. Drift is slower than that.
_FAR = 1 / 16
# This share of the pairs must stand as they did, if there are so many.
_KEPT, _FEWEST = 0.8, 5


def keeps_long_stays(before: Evidence, after: Evidence) -> bool:
    """Returns whether blocks that were at two levels still are, and those at one level too.

    Added modes may split a level. A fit whose switches are not abrupt steps of the signal has followed
    drift or hum, and is no witness.
    """
    levels = before.levels
    if before.walks or after.walks or not (gap := least_distance(levels)):
        return True
    heights, counts = [], np.zeros((2, 4), np.int64)
    for one, old, new in zip(before.recordings, before.paths(), after.paths(), strict=True):
        heights.append(_heights(one.values, levels[old]))
        rows = np.arange(len(old) // _BLOCK * _BLOCK).reshape(-1, _BLOCK)
        halves = np.nan_to_num(one.values - levels[old])[rows.reshape(-1, 2, _BLOCK // 2)].mean(axis=2)
        miss = np.linalg.norm(halves, axis=2).max(axis=1)
        resting = (np.ptp(old[rows], axis=1) == 0) & (miss < _AT_LEVEL * gap)
        was, now = old[rows[:, 0]], np.sort(new[rows], axis=1)[:, _BLOCK // 2]
        for tally, lag in zip(counts, (1, max(int(_FAR * len(was)), 2)), strict=True):
            tally += _pairs(was, now, resting, lag)
    if not len(shown := np.concatenate(heights)) or np.quantile(shown, _GRADUAL) < 0.5:
        return True
    counts = counts if len(after.levels) <= len(levels) else counts[:, :2]
    lost, kept = counts[:, 0::2], counts[:, 1::2]
    return bool(((kept >= _KEPT * (lost + kept)) | (lost + kept < _FEWEST)).all())


def _pairs(was: Ints, now: Ints, resting: Ints, lag: int) -> Ints:
    """Returns how many pairs at two levels were joined and were not, and at one level were parted and not."""
    same, still = was[lag:] == was[:-lag], now[lag:] == now[:-lag]
    return np.bincount((2 * same + (same == still))[resting[lag:] & resting[:-lag]], minlength=4)


def _heights(values: Floats, path: Floats) -> Floats:
    """Returns the share of each step between two stays of some length that the signal makes at once."""
    edges = np.flatnonzero(np.r_[True, np.diff(path, axis=0).any(axis=1), True])
    lengths = np.diff(edges)
    rows = edges[1:-1][np.minimum(lengths[1:], lengths[:-1]) >= _EDGE + _LATE]
    near, steps = rows[:, None] + np.arange(_EDGE), path[rows] - path[rows - 1]
    jumps = np.nan_to_num(values[near] - values[near - _EDGE - _LATE]).mean(axis=1)
    return np.asarray(np.vecdot(jumps, steps) / np.vecdot(steps, steps))
