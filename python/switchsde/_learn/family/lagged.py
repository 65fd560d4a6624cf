"""What the samples say of their own lags, before any model. All in standard units."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Frame

# This is enough for a start, and more would only cost time.
_MOST_ROWS = 2**13
# Quiet stretches are looked for among blocks of this many rows, which fit between a busy channel's events.
_BLOCK = 48
_FIRST_LAGS = (4, 8, 16)


class Sampled(Protocol):
    @property
    def sample(self) -> Sequence[Recording]: ...

    @property
    def frame(self) -> Frame: ...


def first_weights(data: Sampled, lags: int | None = None) -> Floats:
    """(channels, lags + 1): those that whiten the quiet stretches.

    By default the BIC chooses their number.
    """
    if lags is None:
        (x,) = _channels(data)
        rows = _quiet_rows(x, _FIRST_LAGS[-1])
        # The rows overlap, and each sample is in about two blocks.
        count, gram = max(len(rows) / 2, 2), _gram(rows)
        lags = min(_FIRST_LAGS, key=lambda p: count * np.log(_regressed(gram, p)[1]) + p * np.log(count))
    return np.array([_regressed(_gram(_quiet_rows(x, lags)), lags)[0] for x in _channels(data)])


def quiet_noise(data: Sampled, weights: Floats) -> Floats:
    """(channels,): the deviation that these weights leave in the quiet stretches."""
    rows = [_quiet_rows(x, len(w) - 1) @ w for x, w in zip(_channels(data), weights, strict=True)]
    return np.array([max(x.std(), 1e-6) if len(x) else 1.0 for x in rows])


def _channels(data: Sampled) -> list[Floats]:
    """Each from the latest sample back, with a hole between stretches."""
    hole = np.full((1, len(data.frame.scale)), np.nan)
    joined = np.concatenate([piece for part in data.sample for piece in (part.values, hole)])
    return list(((joined[::-1] - data.frame.centre) / data.frame.scale).T)


def _windows(x: Floats, length: int, stride: int = 1) -> Floats:
    """(count, length): runs with nothing missing."""
    if len(x) < length:
        return np.zeros((0, length))
    holes = np.append(0, np.isnan(x).cumsum())
    firsts = np.flatnonzero(holes[length:] == holes[:-length])[::stride]
    return np.asarray(sliding_window_view(x, length)[firsts[:: len(firsts) * stride // (4 * _MOST_ROWS) + 1]])


def _quiet_rows(x: Floats, lags: int) -> Floats:
    """(count, lags + 1): samples with their lags, from the quieter half of the blocks, each about its
    mean."""
    blocks = _windows(x, _BLOCK + lags, _BLOCK // 2)
    if len(blocks) < 4:
        return np.zeros((0, lags + 1))
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    power = (blocks**2).sum(axis=1)
    return sliding_window_view(blocks[power <= np.median(power)], lags + 1, axis=1).reshape(-1, lags + 1)


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows / max(len(rows), 1)


def _regressed(gram: Floats, lags: int) -> tuple[Floats, float]:
    """Weights that sum to 1, and the mean square of the error of prediction."""
    gram = gram[: lags + 1, : lags + 1]
    weights = np.append(1, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], 1e-14)[0])
    error = max(float(weights @ gram @ weights), 1e-300)
    return (weights / weights.sum() if weights.sum() > 0 else np.eye(lags + 1)[0]), error
