"""What many sweeps of one channel have in common. Stacks of them are (sweeps, rows, 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats

_DEGREE = 3
# The spline may leave this many deviations more than the noise's own sum of squares.
_SLACK = 2.0
# Where it is still this many errors from the mean, as at a sharp edge, the mean stands as it is.
_MISSED = 3.5
# The mean level is sought at this many rows, on a grid of this many values.
_MOST_ROWS, _GRID = 500, 41
# The spans from the lowest level to the highest that are tried, as shares of the widest spread of the sweeps.
_SPANS = np.geomspace(0.25, 1.2, 12)
# Rows this far apart have noise of their own, even behind a filter.
_LAG = 6
# In nats, for moving the mean level of one sweep from end to end.
_JUMP_PRICE = 2.0
# The same at each row, for being that far from what a model expects. It only tips rows that are in doubt.
_STRAY_PRICE = 0.3
# The same for a waveform that is away from its resting value throughout a sweep. So one that would step by
# just a level, for a fifth of the sweep, leaves that step to the modes.
_AWAY_PRICE = 20.0
# It is at rest within this share of the levels' span, at a value that is sought among these of its quantiles.
_AT_REST, _RESTS = 0.25, (0.1, 0.3, 0.5, 0.7, 0.9)


class Wave(NamedTuple):
    """(rows, 1), and the parameters that it took."""

    values: Floats
    freedom: int


def common_wave(stack: Floats, noise: float | None = None) -> Wave:
    """The mean at each row, as a spline whose knots go where the waveform needs them.

    `noise` is the deviation of one sweep, if it is less than they differ by.
    """
    from scipy.interpolate import splev, splrep
    from scipy.ndimage import maximum_filter1d

    counts, rows = (~np.isnan(stack[..., 0])).sum(axis=0), np.arange(stack.shape[1])
    seen = rows[counts > 0]
    if len(seen) <= _DEGREE:
        return Wave(np.zeros(stack.shape[1:]), 0)
    mean = np.nanmean(stack[:, seen, 0], axis=0)
    apart = np.nan_to_num(stack[:, seen, 0] - mean)
    squares = max(np.vdot(apart, apart), 1e-300)
    weights = np.sqrt(counts[seen]) / (noise or np.sqrt(squares / max((counts[seen] - 1).sum(), 1)))
    # Noise that lasts for several rows makes the sum of squares scatter more.
    memory = np.clip(np.vdot(apart[:, 1:], apart[:, :-1]) / squares, 0, 0.99) ** 2
    allowed = len(seen) + _SLACK * np.sqrt(2 * len(seen) * (1 + memory) / (1 - memory))
    knots = splrep(seen, mean, weights, k=_DEGREE, s=allowed, full_output=True)[0][0]
    spline = splrep(seen, mean, weights, k=_DEGREE, t=knots[_DEGREE + 1 : -_DEGREE - 1], full_output=True)[0]
    values = np.asarray(splev(rows, spline, ext=3))
    missed = maximum_filter1d(np.abs(mean - values[seen]) * weights > _MISSED, 2 * _DEGREE + 1)
    values[seen[missed]] = mean[missed]
    return Wave(values[:, None], len(knots) - _DEGREE - 1 + int(missed.sum()))


def first_waves(stacks: Sequence[Floats], count: int) -> list[Wave]:
    """With no model: for `count` evenly spaced levels, of the span that suits all the stacks best."""
    widest = max(np.nanquantile(np.fmax.reduce(stack) - np.fmin.reduce(stack), 0.95) for stack in stacks)
    ladders = [span * widest * np.linspace(0, 1, count)[None] for span in _SPANS]
    best = max(ladders, key=lambda levels: sum(_followed(stack[..., 0], levels)[0] for stack in stacks))
    return [wave_under(stack, best) for stack in stacks]


def wave_under(stack: Floats, levels: Floats, expected: Floats | None = None) -> Wave:
    """The mean of the sweeps, less the part that their modes make.

    `levels` are (rows or 1, K), and `expected` (rows, K) are the modes' probabilities before any sample.
    """
    return common_wave(
        stack - _followed(stack[..., 0], levels, expected, resting=True)[1][:, None], _noise(stack[..., 0])
    )


def _noise(sweeps: Floats) -> float:
    apart = sweeps - np.nanmean(sweeps, axis=0)
    lag = min(_LAG, apart.shape[1] - 1)
    # A normal difference has a median size of about one deviation of each term.
    return float(np.nanmedian(np.abs(apart[:, lag:] - apart[:, : apart.shape[1] - lag]))) or 1e-100


def _followed(
    sweeps: Floats, levels: Floats, expected: Floats | None = None, *, resting: bool = False
) -> tuple[float, Floats]:
    """The likeliest path of the mean level, after its log-likelihood.

    How sweeps differ from their mean owes nothing to the waveform, and tells how many are at each level.
    Where all are at one, which it is follows from the rows around. But a stimulus opens all the sweeps at
    once, so if the waveform may be `resting`, a path that leaves it at one value is preferred.
    """
    everywhere = np.arange(sweeps.shape[1])
    rows = everywhere[~np.isnan(sweeps).all(axis=0)][:: sweeps.shape[1] // _MOST_ROWS + 1]
    levels, shares = np.broadcast_to(levels, (len(everywhere), levels.shape[1])), np.linspace(0, 1, _GRID)
    low, span = levels.min(axis=1), np.ptp(levels, axis=1)
    apart, grid = (
        sweeps[:, rows] - np.nanmean(sweeps[:, rows], axis=0),
        (low + span * shares[:, None])[:, rows],
    )
    costs, noise = np.empty((len(rows), _GRID)), _noise(sweeps)
    places = (levels - low[:, None])[rows].T / span[rows].clip(1e-300)
    for index, share in enumerate(shares):
        # The mean level also says how many sweeps to expect at each.
        weights = (1 - np.abs(share - places)).clip(1 / (2 * len(sweeps)))
        misses = (apart + (grid[index] - levels[rows].T)[:, None]) / noise
        # Heavy tails allow for sweeps that are caught between two levels.
        density = (weights / weights.sum(axis=0))[:, None] * (1 + misses**2 / 9) ** -5
        costs[:, index] = -np.nansum(np.log(density.sum(axis=0) + 1e-300), axis=0)
    if expected is not None:
        costs += _STRAY_PRICE * len(sweeps) * (shares - (expected[rows] * places.T).sum(axis=1)[:, None]) ** 2
    prices = _JUMP_PRICE * len(sweeps) * np.abs(shares - shares[:, None])
    total, path = _cheapest(costs, prices)
    if resting:
        waves = np.nanmean(sweeps[:, rows], axis=0)[:, None] - grid.T
        width = np.maximum(_AT_REST * span[rows, None], 2 * noise / np.sqrt(len(sweeps)))
        rests = np.quantile(waves[np.arange(len(rows)), path], _RESTS)
        away = (
            _AWAY_PRICE * len(sweeps) / len(rows) * (((waves - x) / width) ** 2).clip(max=1) for x in rests
        )
        total, path = min((_cheapest(costs + own, prices) for own in away), key=lambda pair: pair[0])
    return -total, low + span * np.interp(everywhere, rows, shares[path])


def _cheapest(costs: Floats, prices: Floats) -> tuple[float, list[int]]:
    """Returns the least sum of each row's cost and of the prices of the moves between rows, and its path."""
    total, earlier = np.zeros(_GRID), []
    for cost in costs:
        earlier.append((total + prices).argmin(axis=1))
        total = (total + prices).min(axis=1) + cost
    path = [int(total.argmin())]
    for choices in earlier[:0:-1]:
        path.append(int(choices[path[-1]]))
    return float(total.min()), path[::-1]
