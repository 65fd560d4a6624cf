"""Follows a drifting signal by the peaks of its histogram, with no model of its modes."""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._signal.correction import elapsed

# The signal is followed in up to this many steps, each of so many points.
_MOST_STEPS, _POINTS = 2**12, 16
# The histogram has this many bins to a standard deviation of the noise, and so many in all.
_FINE, _BINS = 6, 2**12
# A point adds a narrow bell to the histogram, and a wide one to its surroundings. Widths are in deviations.
_REACH = np.arange(-5 * _FINE, 5 * _FINE + 1)
_KERNEL, _WIDE_KERNEL = (np.exp(-0.5 * (_REACH / (width * _FINE)) ** 2) / width for width in (0.7, 1.6))
# This quantile of the steps passes over switches. For white noise it is so many deviations.
_QUANTILE, _AT_QUANTILE = 0.3, 0.545
# The share of a histogram's peak that is lent to its empty bins, so that no stray point decides a match.
_FLOOR = 1e-3
# Points that the surroundings start with, so that the first few make no peak; and what one on no peak scores.
_LENT, _OFF_PEAK = 4.0, 0.4
# The weight of the points' scores, and the price of sliding by one deviation.
_SHARPNESS, _SLIDE_PRICE = 2.0, 3.0
# The slope's gain is the offset's squared over this, which damps their swing. It starts from the second
# number.
_DAMPING, _FIRST_GAIN = 5, 0.5


def noise_size(values: Floats) -> float:
    """About the deviation of the white noise in a series, however often it switches."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    steps = steps[steps > 0]
    return float(np.quantile(steps, _QUANTILE) / _AT_QUANTILE) if len(steps) else 0.0


def followed(recording: Recording, width: int, gain: float) -> list[tuple[Floats, Floats, Floats]]:
    """Each channel's offset, as times, values and weights. It is read from means of `width` rows."""
    length = min(_POINTS * width, len(recording))
    count = min(len(recording) // length, _MOST_STEPS)
    width = width if length == _POINTS * width else 1
    starts = np.linspace(0, len(recording) - length, count).astype(np.int64)
    rows = np.stack([recording.read(start, start + length) for start in starts.tolist()])
    rows = rows.reshape(count, -1, width, recording.n_channels)
    with np.errstate(invalid="ignore"):
        points = np.nansum(rows, axis=2) / (~np.isnan(rows)).sum(axis=2)
    times = elapsed(recording, starts + length // 2)
    return [(times, _offsets(one, gain), (~np.isnan(one)).mean(axis=1)) for one in np.moveaxis(points, 2, 0)]


def best_shift(values: Floats, pool: Floats) -> float:
    """What to take from `values` so that they fall on the peaks of the histogram of `pool`."""
    values, pool = values[~np.isnan(values)], pool[~np.isnan(pool)]
    if not len(values) or not len(pool):
        return 0.0
    size = max(noise_size(pool) / _FINE, np.ptp(pool) / _BINS, np.ptp(values) / _BINS, 1e-300)
    mine, theirs = (np.bincount(((x - x.min()) / size).astype(np.int64)) for x in (values, pool))
    density = np.convolve(theirs, _KERNEL)
    match = np.correlate(np.log1p(density / (_FLOOR * density.max())), mine, "full")
    return float(values.min() - pool.min() - size * (match.argmax() - len(mine) + 1 - len(_KERNEL) // 2))


def _offsets(points: Floats, gain: float) -> Floats:
    """Slides each row of points onto the histogram of the earlier rows, and then adds it to that.

    A slide is too short to reach another level, so a switch is never taken for drift. A low `gain`
    keeps it from following a slow transition too.
    """
    offsets, size = np.zeros(len(points)), noise_size(points.ravel()) / _FINE
    if not size:
        return offsets
    origin = points[~np.isnan(points)][0]
    histogram, offset, slope = _Histogram(), 0.0, 0.0
    for i, row in enumerate((points - origin) / size):
        offset += slope
        bins = histogram.bins(row[~np.isnan(row)] - offset)
        slide = histogram.slide(bins)
        offsets[i] = offset + slide
        offset += gain * slide
        slope += max(gain**2 / _DAMPING, _FIRST_GAIN / (i + 1)) * slide
        histogram.add(bins - round(gain * slide))
    return np.asarray(origin + size * offsets)


class _Histogram:
    """Of the points so far, less their offsets. Values and slides are in bins."""

    _SLIDES = np.arange(-_FINE, _FINE + 1)
    _MARGIN = _REACH[-1] + 2 * _FINE

    def __init__(self) -> None:
        self._density, self._surroundings = np.zeros(_BINS), np.full(_BINS, _LENT)

    def bins(self, values: Floats) -> Ints:
        return (values + _BINS / 2 + 0.5).clip(self._MARGIN, _BINS - self._MARGIN).astype(np.int64)

    def slide(self, bins: Ints) -> float:
        """How far these points are expected to lie above the peaks."""
        moved = bins - self._SLIDES[:, None]
        # Against its surroundings a new level soon stands as high as an old one, which would pull it in.
        scores = np.log(self._density[moved] / self._surroundings[moved] + _OFF_PEAK).sum(axis=1)
        fit = _SHARPNESS * scores - _SLIDE_PRICE * (self._SLIDES / _FINE) ** 2
        chances = np.exp(fit - fit.max())
        return float(chances @ self._SLIDES / chances.sum())

    def add(self, bins: Ints) -> None:
        for total, kernel in (self._density, _KERNEL), (self._surroundings, _WIDE_KERNEL):
            np.add.at(total, (bins[:, None] + _REACH).ravel(), np.tile(kernel, len(bins)))
