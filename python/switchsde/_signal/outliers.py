"""Isolated extreme samples: those that no level of the data, or of a model, can account for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches, typical_gap
from switchsde._models.lags import recorded_noise
from switchsde._models.model import Model
from switchsde._signal.correction import chunks
from switchsde._signal.fixes import wild_fixes
from switchsde._signal.smoothness import glitches, is_smooth
from switchsde._signal.track import noise_size

# An excursion of this many rows is a visit to a level. One that is `_FAR` ranges away must last longer.
_LASTING, _LASTING_IF_FAR, _FAR = 4, 13, 20
# Extreme samples that are commoner than this are part of the signal.
_MOST_SHARE, _MOST_VALUES = 0.05, 2**22
_DEVIATIONS = 10


class _Beyond(NamedTuple):
    """Samples past a fence, in order of side and row. A side is twice the channel, plus 1 if above."""

    sides: Ints
    rows: Ints
    excess: Floats


def unsupported(recordings: Sequence[Recording], likelihood: str) -> list[Ints]:
    """Each recording's rows that lie far past everything that the signal holds or returns to, and its
    glitches."""
    parts = stretches(recordings, 2**15, 2**9)
    sample, smooth = np.concatenate([part.values for part in parts]), is_smooth(parts, (1,))
    if likelihood == "poisson" or len(sample) < 20:
        return [np.zeros(0, np.int64) for _ in recordings]
    low, high, noise = np.array([_bulk(column) for column in sample.T]).T
    span = high - low + 4 * noise
    margin = np.maximum(5 * noise, (high - low) / 4)
    found, extreme = _beyond(recordings, low - margin, high + margin), []
    for side in np.unique(found.sides).tolist():
        rows, excess, c = found.rows[found.sides == side], found.excess[found.sides == side], side // 2
        limit = 1.25 * _reach(rows, excess, _FAR * span[c], noise[c]) + margin[c]
        # Student-t noise accounts for any spike, but the starts and the units must not see the largest.
        extreme.append(rows[excess > limit + (likelihood == "student") * span[c]])
    beyond = _by_recording(recordings, extreme)
    return [
        np.union1d(rows, glitches(one)) if smooth else rows
        for one, rows in zip(recordings, beyond, strict=True)
    ]


def unexplained(model: Model, recording: Recording) -> Ints:
    """The rows of brief excursions that the model all but rules out."""
    if model.motion:
        return wild_fixes([recording])[0]
    # Levels that move with a condition have no one range.
    if model.likelihood == "poisson" or model.level_slopes.any():
        return np.zeros(0, np.int64)
    law = model._state_law
    laws = [] if law is None else [law]
    if model.initial_mean is not None and model.initial_cov is not None:
        laws.append((model.initial_mean, model.initial_cov))
    tails = 1e12 ** (1 / max(model.degrees_of_freedom, 0.1)) if model.likelihood == "student" else 0
    matrix, noise = (
        model.observation_matrix,
        max(_DEVIATIONS, tails) * np.sqrt(np.diag(model.noise_cov) * model.noise_scales.max()),
    )
    noise += _DEVIATIONS * (np.abs(model.wander @ matrix.T) + model.level_spreads).max(axis=0)
    if model.n_lags:
        noise += _DEVIATIONS * np.sqrt(recorded_noise(model, typical_gap([recording])))
    if law is None:
        # The state may be anywhere, so the data must say where it is.
        sample = np.concatenate([part.values for part in stretches([recording], 2**15, 2**9)])
        low, high, rough = np.array([_bulk(column) for column in sample.T]).T
        wander = np.einsum("ca,kab,cb->kc", matrix, model.diffusion, matrix).max(axis=0) * recording.duration
        width = _FAR * (high - low + rough) + _DEVIATIONS * np.sqrt(wander.clip(0))
        low, high = low - width, high + width
    else:
        means = np.concatenate([mean for mean, _ in laws]) @ matrix.T + model.observation_offset
        spread = np.einsum("ca,kab,cb->kc", matrix, np.concatenate([cov for _, cov in laws]), matrix)
        width = _DEVIATIONS * np.sqrt(spread.max(axis=0).clip(0))
        low, high = means.min(axis=0) - width, means.max(axis=0) + width
    rows = np.unique(_beyond([recording], low - noise, high + noise).rows)
    lengths = np.diff(np.flatnonzero(np.diff(rows, prepend=-2, append=-2) != 1))
    brief = rows[np.repeat(lengths < _LASTING_IF_FAR, lengths)]
    (rows,) = _by_recording(
        [recording], [brief if len(rows) <= _MOST_SHARE * len(recording) + 1 else rows[:0]]
    )
    return np.union1d(rows, glitches(recording)) if model.n_lags else rows


def _bulk(values: Floats) -> tuple[float, float, float]:
    """The range of the running median, bar its last percent at each end, and the size of the noise."""
    values = values[~np.isnan(values)]
    if len(values) < 10 or not (noise := noise_size(values)):
        return -np.inf, np.inf, 0.0
    medians = np.sort(np.lib.stride_tricks.sliding_window_view(values, 5), axis=1)[:, 2]
    low, high = np.quantile(medians, [0.01, 0.99], method="nearest")
    return low, high, noise


def _beyond(recordings: Sequence[Recording], low: Floats, high: Floats) -> _Beyond:
    """Rows count on through the recordings, with one skipped between them. Empty if there are too many."""
    nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    found, first, total = [nothing], 0, 0
    for recording in recordings:
        for start, values in chunks(recording):
            rows, channels = np.divmod(np.flatnonzero((values < low) | (values > high)), values.shape[1])
            x = values[rows, channels]
            excess = np.maximum(x - high[channels], low[channels] - x)
            if recording.errors is not None:
                excess -= _DEVIATIONS * recording.errors[start + rows, channels]
            sides, past = 2 * channels + (x > high[channels]), excess > 0
            found.append((sides[past], first + start + rows[past], excess[past]))
            if (total := total + len(x)) > _MOST_VALUES:
                return _Beyond(*nothing)
        first += len(recording) + 1
    return _Beyond(*map(np.concatenate, zip(*found, strict=True)))


def _reach(rows: Ints, excess: Floats, far: float, noise: float) -> float:
    """The farthest excess that lasts, or that the signal keeps coming back to."""

    def held(length: int) -> Floats:
        if len(rows) < length:
            return np.zeros(0)
        least = np.lib.stride_tricks.sliding_window_view(excess, length).min(axis=1)
        return np.asarray(least[rows[length - 1 :] - rows[: len(least)] == length - 1])

    def common(heights: Floats, count: float) -> Floats:
        heights = np.sort(heights)
        above, below = (np.searchsorted(heights, heights + side * 3 * noise) for side in (1, -1))
        return np.asarray(heights[above - below >= count])

    near = np.concatenate([held(_LASTING), common(excess, max(3, len(excess) / 5))])
    anywhere = np.concatenate([held(_LASTING_IF_FAR), common(held(2), _LASTING_IF_FAR)])
    return float(max(near[near < far].max(initial=0), anywhere.max(initial=0)))


def _by_recording(recordings: Sequence[Recording], parts: list[Ints]) -> list[Ints]:
    rows = np.unique(np.concatenate([np.zeros(0, np.int64), *parts]))
    firsts = np.cumsum([0, *(len(recording) + 1 for recording in recordings)])
    groups = np.split(rows, np.searchsorted(rows, firsts[1:-1]))
    return [group - first for group, first in zip(groups, firsts[:-1], strict=True)]
