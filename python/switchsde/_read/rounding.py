"""Recognise evenly spaced times after they were rounded for printing."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.clock import regular_step, simplest_step

# Fewer times than this fit some even grid by chance.
_FEWEST = 8
# Where the last digit is as large as the step, a rounded time looks like a dropped or repeated row. It
# counts as rounding only if it recurs at least this often, in the rhythm that rounding gives.
_ROUNDED_SHARE = 0.15


def printed_grid(times: Floats) -> tuple[float, float] | None:
    """The start and step of an even grid that rounds to `times`, if there is one."""
    size = float(np.abs(times).max())
    if not 1e-100 < size < 1e100 or times[-1] <= times[0]:
        return None
    mean = float(times[-1] - times[0]) / (len(times) - 1)
    slack = 2 * float(np.spacing(size))
    for tolerance in (slack, slack + 1e-6 * mean):
        if (step := regular_step(times, tolerance)) is not None:
            return float(times[0]), step
    if len(times) < _FEWEST:
        return None
    resolution = last_digit(times)
    finest = float(np.quantile(resolution, 0.1))
    if finest > 0.5 * mean and not _rounded_throughout(np.diff(times), finest):
        return None
    return _grid_within(times, resolution / 2 + min(slack + 1e-6 * mean, 0.1 * mean))


def last_digit(times: Floats) -> Floats:
    """The size of each time's last digit, whether they have fixed decimals or fixed significant digits."""
    decade = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-200)))
    decimals = _last_place(times, range(20))
    digits = _last_place(times / decade, range(3, 15))
    resolution = np.maximum(decimals, digits * decade)
    single = np.abs(times).max() < 1e30 and digits < 1e-6
    if single and (np.abs(times.astype(np.float32) - times) <= resolution).all():
        # Single precision printed in full; too coarse a float would hide a dropped row.
        spacing = np.spacing(np.abs(times).astype(np.float32))
        if spacing.max() < 0.1 * (times[-1] - times[0]) / len(times):
            resolution += 2 * spacing
    return np.asarray(resolution)


def _last_place(numbers: Floats, places: range) -> float:
    def whole(scaled: Floats) -> bool:
        return bool((np.abs(scaled - np.rint(scaled)) <= 1e-15 * np.abs(scaled)).all())

    return next(
        (10.0**-p for p in places if whole(numbers[-99:] * 10.0**p) and whole(numbers * 10.0**p)), 0.0
    )


def _rounded_throughout(gaps: Floats, resolution: float) -> bool:
    if resolution >= 1 and (gaps > 0).all():
        return False  # Frame numbers, some of them left out.
    moves = np.flatnonzero(gaps)
    runs = np.diff(moves, prepend=-1, append=len(gaps))
    if runs.min() == runs.max() > 1:
        return False  # The same number of observations at every time.
    odd = (np.abs(gaps - resolution) > resolution / 2).sum()
    return bool(odd >= max(5, _ROUNDED_SHARE * len(gaps)) and len(moves) >= _FEWEST)


def _grid_within(times: Floats, tolerance: Floats) -> tuple[float, float] | None:
    """Try the simplest step in a bracket; the two times that refute it narrow the bracket."""
    index = np.arange(len(times))
    floor, ceiling = times - times[0] - tolerance, times - times[0] + tolerance
    low, high = float(floor[-1] - ceiling[0]) / index[-1], float(ceiling[-1] - floor[0]) / index[-1]
    for _ in range(100):
        if not 0 < low <= high:
            break
        step = simplest_step(float(low), float(high))
        earliest, latest = floor - step * index, ceiling - step * index
        a, b = earliest.argmax(), latest.argmin()
        if earliest[a] <= latest[b]:
            return float(times[0] + np.clip(0.0, earliest[a], latest[b])), step
        bound = (floor[a] - ceiling[b]) / (a - b)
        low, high = (max(bound, step) * (1 + 1e-15), high) if a > b else (low, min(bound, step) * (1 - 1e-15))
    return None
