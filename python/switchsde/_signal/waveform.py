"""What many sweeps have in common, as a spline whose knots go where the waveform needs them."""

from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats

_DEGREE = 3
# The spline may leave this many deviations more than the noise's own sum of squares.
_SLACK = 2.0


class Wave(NamedTuple):
    """(rows, channels), and the parameters that it took."""

    values: Floats
    freedom: int


def common_wave(sweeps: Floats, share: float | None) -> Wave:
    """Of (sweeps, rows, channels): their mean at each row, or the quantile at this `share`."""
    from scipy.interpolate import splev, splrep

    values, freedom, rows = np.zeros(sweeps.shape[1:]), 0, np.arange(sweeps.shape[1])
    for channel in range(sweeps.shape[2]):
        counts = (~np.isnan(sweeps[..., channel])).sum(axis=0)
        seen, own = rows[counts > 0], sweeps[:, counts > 0, channel]
        if len(seen) <= _DEGREE:
            continue
        ranked = np.sort(own, axis=0)[((share or 0) * counts[seen]).astype(np.int64), np.arange(len(seen))]
        middle = np.nanmean(own, axis=0) if share is None else ranked
        variance = np.nansum((own - np.nanmean(own, axis=0)) ** 2) / max((counts[seen] - 1).sum(), 1)
        weights = np.sqrt(counts[seen] / max(variance, 1e-300))
        # Noise that lasts for several rows makes the sum of squares scatter more.
        apart = np.nan_to_num(own - np.nanmean(own, axis=0))
        memory = (
            np.clip(np.vdot(apart[:, 1:], apart[:, :-1]) / max(np.vdot(apart, apart), 1e-300), 0, 0.99) ** 2
        )
        allowed = len(seen) + _SLACK * np.sqrt(2 * len(seen) * (1 + memory) / (1 - memory))
        knots = splrep(
            seen, middle, weights, k=_DEGREE, s=allowed * (1 if share is None else 2), full_output=True
        )[0][0]
        spline = splrep(
            seen, middle, weights, k=_DEGREE, t=knots[_DEGREE + 1 : -_DEGREE - 1], full_output=True
        )[0]
        values[:, channel], freedom = splev(rows, spline, ext=3), freedom + len(knots) - _DEGREE - 1
    return Wave(values, freedom)
