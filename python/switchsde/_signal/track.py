"""Follows a drifting signal by the peaks of its histogram, with no model of its modes."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._signal.correction import elapsed

_POINTS, _MOST_STEPS = 16, 2**12
# The histogram has this many bins to a standard deviation of the noise.
_FINE, _BINS = 6, 2**12
_REACH = np.arange(-5 * _FINE, 5 * _FINE + 1)
_KERNEL, _WIDE_KERNEL = (np.exp(-0.5 * (_REACH / (width * _FINE)) ** 2) / width for width in (0.7, 1.6))


def noise_size(values: Floats) -> float:
    """About the deviation of the white noise in a series, however often it switches."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    steps = steps[steps > 0]
    return float(np.quantile(steps, 0.3) / 0.545) if len(steps) else 0.0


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
    match = np.correlate(np.log1p(density / (1e-3 * density.max())), mine, "full")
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
    slides, offset, slope = np.arange(-_FINE, _FINE + 1), 0.0, 0.0
    density, surroundings = np.zeros(_BINS), np.full(_BINS, 4.0)
    for i, row in enumerate((points - origin) / size):
        offset += slope
        bins = (
            (row[~np.isnan(row)] - offset + _BINS / 2 + 0.5)
            .clip(7 * _FINE, _BINS - 7 * _FINE)
            .astype(np.int64)
        )
        # Against its surroundings a new level soon stands as high as an old one, which would pull it in.
        moved = bins - slides[:, None]
        fit = 2 * np.log(density[moved] / surroundings[moved] + 0.4).sum(axis=1) - 3 * (slides / _FINE) ** 2
        chances = np.exp(fit - fit.max())
        slide = float(chances @ slides / chances.sum())
        offsets[i] = offset + slide
        offset, slope = offset + gain * slide, slope + max(gain**2 / 5, 0.5 / (i + 1)) * slide
        near = (bins - round(gain * slide))[:, None] + _REACH
        for total, kernel in (density, _KERNEL), (surroundings, _WIDE_KERNEL):
            np.add.at(total, near.ravel(), np.tile(kernel, len(bins)))
    return np.asarray(origin + size * offsets)
