"""Where levels lie against each other, and against the data."""

import numpy as np

from switchsde._base.checks import Floats


def least_distance(points: Floats) -> float:
    """Returns the distance between the nearest two rows, or 0 if there is but one."""
    apart = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(points), 1)]
    return float(apart.min()) if len(apart) else 0.0


def outside(levels: Floats, values: Floats) -> Floats:
    """Returns how far each level lies beyond the values, as a share of their range. Inside, it is negative.

    A channel that never changes says nothing.
    """
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    distances = np.maximum(low - levels, levels - high)[:, high > low] / (high - low)[high > low]
    return np.asarray(distances.max(axis=1, initial=-np.inf))
