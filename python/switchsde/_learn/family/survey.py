"""One pass over all the data: their scale, whether they can be fitted, and a telling sample of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches

_MOST_MEANS = 2**21
_SKETCHED_CHANNELS = 4
_STRETCHES, _RARE_STRETCHES = 16, 4
_BINS = 48


class Survey(NamedTuple):
    """Each channel's mean and deviation, the rows that hold a value, and stretches to try starts on."""

    centre: Floats
    scale: Floats
    present: int
    sample: list[Recording]
    rare: list[Recording]
    """Those stretches of the sample that were chosen for their rare levels."""


def survey(recordings: Sequence[Recording], least_rows: int, *, counted: bool = False) -> Survey:
    """The sample has `least_rows` or more, and holds every level that the signal visits, however seldom."""
    rows, channels = sum(map(len, recordings)), recordings[0].n_channels
    width = max(4, -(-rows // _MOST_MEANS))
    chunk = max(2**20 // channels // width, 1) * width
    origin, sums, means = np.full(channels, np.nan), np.zeros((3, channels)), []
    present = rows
    for recording in recordings:
        parts = []
        for start in range(0, len(recording), chunk):
            values = recording.read(start, start + chunk)
            missing = np.isnan(values)
            present -= int(missing.all(axis=1).sum()) if missing.any() else 0
            # Sums about a value from the data lose nothing to a large offset.
            origin = np.where(np.isnan(origin), values[missing.argmin(axis=0), np.arange(channels)], origin)
            with np.errstate(over="ignore", invalid="ignore"):
                values = values - origin
                values[missing] = 0
                sums += (
                    len(values) - missing.sum(axis=0),
                    values.sum(axis=0),
                    np.einsum("ic,ic->c", values, values),
                )
                parts.append(
                    _block_means(values[:, :_SKETCHED_CHANNELS], missing[:, :_SKETCHED_CHANNELS], width)
                )
        means.append(np.concatenate(parts))
    counts, names = sums[0], recordings[0].channels
    if not counts.all():
        raise InputError(f"{names[int(counts.argmin())]!r} is empty: every sample of it is missing")
    with np.errstate(over="ignore", invalid="ignore"):
        shift = sums[1] / counts
        scale = np.sqrt((sums[2] / counts - shift**2).clip(0))
    if counted and scale.any():
        # Among counts, a silent channel is ordinary.
        scale[scale == 0] = 1
    for name, size, level in zip(names, scale, origin, strict=True):
        if size <= 4 * np.spacing(abs(level)):
            raise InputError(f"{name!r} is constant, at {level:g}; there are no modes to find in it")
        if not 1e-100 < size < 1e100:
            raise InputError(f"{name!r} varies on a scale outside 1e-100 to 1e100; rescale it")

    sketch = (np.concatenate(means) - shift[:_SKETCHED_CHANNELS]) / scale[:_SKETCHED_CHANNELS]
    wanted = int(np.clip(100 * width * _memory(sketch), least_rows, max(2**16, least_rows)))
    if rows <= 1.5 * wanted:
        return Survey(origin + shift, scale, present, list(recordings), [])
    length = wanted // _STRETCHES
    rare = _rare_stretches(recordings, sketch, [len(part) for part in means], width, length)
    return Survey(origin + shift, scale, present, stretches(recordings, wanted, length) + rare, rare)


def _block_means(values: Floats, missing: NDArray[np.bool_], width: int) -> Floats:
    starts = np.arange(0, len(values), width)
    seen = (
        np.add.reduceat(~missing, starts, dtype=np.float64)
        if missing.any()
        else np.diff(starts, append=len(values))[:, None]
    )
    return np.asarray(np.add.reduceat(values, starts) / seen)


def _memory(sketch: Floats) -> int:
    """The lag, a power of two, at which the autocorrelation has fallen to 0.4."""
    series, lag = np.nan_to_num(sketch[: 2**18]), 1
    while lag < len(series) // 8 and np.vdot(series[lag:], series[:-lag]) > 0.4 * np.vdot(series, series):
        lag *= 2
    return lag


def _rare_stretches(
    recordings: Sequence[Recording], sketch: Floats, sizes: list[int], width: int, length: int
) -> list[Recording]:
    """Stretches that together cover the thinnest bins of the signal's histogram."""
    sketch = np.nan_to_num(sketch)
    bins = ((sketch - sketch.min(axis=0)) / (np.ptp(sketch, axis=0) + 1e-9) * _BINS).astype(np.int16)
    bins += _BINS * np.arange(sketch.shape[1], dtype=np.int16)
    weights = 1 / np.maximum(np.bincount(bins.ravel()), 1)
    ends, half, chosen = np.cumsum(sizes), max(length // width // 2, 1), []
    for _ in range(_RARE_STRETCHES):
        scores = np.add.reduceat(weights[bins], np.arange(0, len(bins), half)).sum(axis=1)
        first = int(scores.argmax()) * half
        peak = first + int(weights[bins[first : first + half]].sum(axis=1).argmax())
        index = int(np.searchsorted(ends, peak, side="right"))
        row = (peak - int(ends[index]) + sizes[index]) * width
        chosen.append(recordings[index][max(row - length // 2, 0) : row + length // 2 + 1])
        covered = np.bincount(bins[max(peak - half, 0) : peak + half].ravel(), minlength=len(weights))
        weights = weights / (1 + covered)
    return chosen
