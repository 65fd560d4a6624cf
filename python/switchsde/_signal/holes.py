"""Missing samples, for a model with lags.

A row that lacks one of its lags is taken as recorded. That costs little while missing samples are rare. Where
they are common no row would be whole, so each short hole is given a value, drawn from its law given the
samples around it. The mean of that law would not do: it is smoother than the noise, and would bias the
weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches

# A longer hole could hide a whole event.
_LONGEST = 8
# Holes are filled once there is one in this many rows. With 16 lags, they would then spoil 2% of the rows.
_COMMON = 800
# The signal beside a hole is the running median of this many rows, which keeps its steps.
_MEDIAN = 9
# Rows further from a hole than this many times the lags have no say in it.
REACH = 8


class Filler(NamedTuple):
    """Weights (channels, ·) that leave the noise white, and (channels,) its deviation then."""

    weights: Floats
    noise: Floats

    def __call__(self, values: Floats, first: int) -> tuple[Floats, Floats]:
        """Rows from number `first` on, completed; and minus each row's mean log density of being so drawn."""
        values, surprise = values.copy(), np.zeros(len(values))
        for channel, x in enumerate(values.T):
            holes = _short_holes(x)
            if len(holes):
                draws = _draws(first, len(x), channel) * self.noise[channel]
                x[holes], precision = _drawn(x, holes, self.weights[channel], draws)
                surprise[holes] += np.log(2 * np.pi * np.exp(1) * self.noise[channel] ** 2 / precision) / 2
        return values, surprise


def are_common(recordings: Sequence[Recording]) -> bool:
    parts = [part.values for part in stretches(recordings, 2**15, 2**11)]
    holes = sum(len(_short_holes(x)) for part in parts if np.isnan(part).any() for x in part.T)
    # One or two in a short recording are not many.
    return holes > 2 + sum(part.size for part in parts) / _COMMON


def _short_holes(x: Floats) -> np.ndarray:
    """The rows of each run of missing samples that is short, and has a sample on both sides."""
    missing = np.isnan(x)
    starts, stops = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    short = (stops - starts <= _LONGEST) & (starts > 0) & (stops < len(x))
    return np.flatnonzero(missing)[np.repeat(short, stops - starts)]


def _drawn(x: Floats, holes: np.ndarray, weights: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """The values that bring the whitened samples nearest to the signal plus fresh noise, by least squares.

    Also each one's precision given the later ones, for noise of variance 1.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded
    from scipy.ndimage import median_filter

    lags, seen = len(weights) - 1, np.flatnonzero(~np.isnan(x))
    x = np.pad(np.interp(np.arange(len(x)), seen, x[seen]), lags, "edge")
    overlaps = np.append(np.correlate(weights, weights, "full")[lags:], 0)
    bands = np.zeros((min(lags + 1, len(holes)), len(holes)))
    for k, band in enumerate(bands):
        band[: len(holes) - k] = overlaps[np.minimum(holes[k:] - holes[: len(holes) - k], lags + 1)]
    factor, signal = cholesky_banded(bands, lower=True), x[lags:]
    # The first signal is the recording itself, which is late. The second is read from the whitened samples.
    for noise in 0.0, np.pad(draws, (0, lags)):
        errors = np.convolve(x, weights, "valid") - median_filter(signal, _MEDIAN, mode="nearest") - noise
        x[holes + lags] -= cho_solve_banded((factor, True), np.correlate(errors, weights, "valid")[holes])
        signal = np.convolve(x, weights, "valid")
    return x[holes + lags], factor[0] ** 2


def _draws(first: int, count: int, channel: int) -> Floats:
    """Standard normal numbers that depend on the row alone, so that any slice is filled as the whole is."""
    from scipy.special import ndtri

    stream = np.random.PCG64(channel).advance(first)
    return np.asarray(ndtri(np.random.Generator(stream).random(count).clip(1e-12)))
