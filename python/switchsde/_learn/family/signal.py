"""A rough view of the state, read straight off the samples, for choosing units and starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording


class Signal(NamedTuple):
    """Rows with no gaps in them (rows, channels), and the time since the row before; 0 at each start."""

    values: Floats
    gaps: Floats


def signal_of(recordings: Sequence[Recording], centre: Floats, likelihood: str) -> Signal:
    """Empty rows are dropped and other holes interpolated. Counts become smoothed log rates."""
    values, gaps = [], []
    for recording in recordings:
        raw = recording.values
        kept = ~np.isnan(raw).all(axis=1)
        if kept.any():
            elapsed = recording.gaps(0, len(recording)).cumsum()[kept]
            values.append(_filled(raw[kept], centre))
            gaps.append(np.diff(elapsed, prepend=elapsed[0]))
    if sum(map(len, values)) < 3:
        raise InputError("the recording is nearly empty: too few of its samples are present to fit anything")
    joined = np.concatenate(values)
    if likelihood == "poisson":
        window = int(np.clip(np.ceil(8 / centre.sum()), 1, 16))
        silent = np.ptp(joined, axis=0) == 0
        joined = np.log(moving_mean(joined, window) + 0.5 / window)
        # A channel that never changes should read as noise, and not as an exact view of the state.
        joined[::2, silent] += 1
    return Signal(joined, np.concatenate(gaps))


def moving_mean(values: Floats, window: int) -> Floats:
    """Centred, along the first axis."""
    if window == 1:
        return values
    padded = np.pad(values, [(window // 2 + 1, (window - 1) // 2)] + [(0, 0)] * (values.ndim - 1), "edge")
    sums = padded.cumsum(axis=0)
    return np.asarray((sums[window:] - sums[:-window]) / window)


def roughness(values: Floats) -> Floats:
    """(channels,): about the standard deviation of white noise."""
    return np.asarray(np.maximum(np.abs(np.diff(values, axis=0)).mean(axis=0), 1e-3 * values.std(axis=0)))


def loadings(values: Floats, dimensions: int) -> Floats:
    """(channels, dimensions): the principal directions against each channel's noise, for unit variance."""
    noise = np.maximum(roughness(values), 1e-100)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values / noise, rowvar=False)))
    return np.asarray(noise[:, None] * (axes * np.sqrt(variances.clip(1e-12)))[:, ::-1][:, :dimensions])


def pivots(matrix: Floats) -> Ints:
    """As many rows as there are columns, as large and as unlike each other as can be."""
    rest = matrix.copy()
    chosen: list[int] = []
    for _ in range(matrix.shape[1]):
        sizes = (rest**2).sum(axis=1)
        sizes[chosen] = -1
        chosen.append(int(sizes.argmax()))
        rest -= np.outer(rest @ rest[chosen[-1]], rest[chosen[-1]]) / max(sizes.max(), 1e-300)
    return np.sort(chosen)


def check_independent(values: Floats, names: Sequence[str]) -> None:
    spread = values.std(axis=0)
    if not 1 < values.shape[1] < len(values) or not spread.all():
        return
    variances, axes = np.linalg.eigh(np.corrcoef(values, rowvar=False))
    if variances[0] < 1e-10:
        involved = ", ".join(
            repr(name) for name, part in zip(names, axes[:, 0], strict=True) if abs(part) > 1e-3
        )
        raise InputError(
            f"the channels {involved} are duplicates, or one is a linear combination of the others; "
            "leave one out"
        )


def _filled(values: Floats, centre: Floats) -> Floats:
    rows = np.arange(len(values))
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        seen = ~np.isnan(values[:, channel])
        values[:, channel] = (
            np.interp(rows, rows[seen], values[seen, channel]) if seen.any() else centre[channel]
        )
    return values
