"""Whether a signal has been through a steep filter, and the single samples that such a filter cannot have
made."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.samples import spans, stretches

# A relaxing state in white noise has differences that are never positively correlated. A four-pole filter
# sampled at five times its corner gives 0.15.
_SMOOTH_CORRELATION = 0.05
# A sample less the cubic through the two on either side.
_ROUGHNESS = np.array([1, -4, 6, -4, 1]) / 6
# A glitch is this many deviations of the roughness, and accounts for all but this share of the roughness near
# it.
_DEVIATIONS, _UNEXPLAINED = 8.0, 0.02
# The briefest real event went through the filter that the noise did. So its roughness, against its height, is
# no more than a few times the noise's, and never as much as this share.
_TIMES_THE_NOISES, _NARROW = 3.0, 0.7
# It is also this many times rougher than the roughest other samples: steps, and the noisiest mode. Two steps
# close together are up to twice as rough as one.
_ABOVE_STEPS = 2.5
_CHUNK_ROWS = 2**18


def is_smooth(sample: Sequence[Recording], steps: Sequence[int] = (1, 2, 4)) -> bool:
    """Of the first channel.

    Holes do no harm, nor does a floor of white noise, which longer `steps` pass over.
    """
    x = _joined(sample, 0)
    for step in steps:
        changes = x[step:] - x[:-step]
        agree = np.sign(changes[step:]) * np.sign(changes[:-step])
        agree = agree[~np.isnan(agree) & (agree != 0)]
        # Signs pass over switches. For Gaussian noise their mean is (2/π) arcsin of the correlation.
        if len(agree) and np.sin(np.pi / 2 * agree.mean()) > _SMOOTH_CORRELATION + 4 / np.sqrt(len(agree)):
            return True
    return False


def glitches(recording: Recording) -> Ints:
    """The rows of single samples that stick out of one smooth channel. Lag weights would magnify them."""
    sample, found = stretches([recording], 2**15, 2**9), [np.zeros(0, np.int64)]
    if recording.n_channels > 1 or recording.dt is None or not is_smooth(sample, (1,)):
        return found[0]
    x = _joined(sample, 0)
    sizes = np.nan_to_num(np.abs(np.convolve(x, _ROUGHNESS, "same")))
    if not sizes.any():
        return found[0]
    usual, reach = np.median(sizes[sizes > 0]), np.ptp(np.nanquantile(x, [0.002, 0.998]))
    heights = np.abs(x[2:-2] - (x[:-4] + x[4:]) / 2)
    noise, narrow = usual / 0.6745, min(_TIMES_THE_NOISES * usual / np.median(heights[heights > 0]), _NARROW)
    near = _lone(x, noise, narrow, reach, _DEVIATIONS * noise)[:, None] + np.arange(-2, 3)
    least = max(
        _DEVIATIONS * noise, _ABOVE_STEPS * np.quantile(np.delete(sizes, near.clip(0, len(x) - 1)), 0.999)
    )
    for start, stop in spans(len(recording), _CHUNK_ROWS):
        first = max(start - 4, 0)
        rows = first + _lone(recording.read(first, stop + 4)[:, 0], noise, narrow, reach, least)
        found.append(rows[(rows >= start) & (rows < stop)])
    return np.concatenate(found)


def _lone(x: Floats, noise: float, narrow: float, reach: float, least: float) -> Ints:
    """The rows rougher than `least` whose own value is the cause of it.

    No real event is higher than the signal's range, `reach`, and the briefest reach half of that.
    """
    x = np.pad(x, 4, constant_values=np.nan)
    rough = np.nan_to_num(np.convolve(x, _ROUGHNESS, "valid"))
    rows = np.flatnonzero(np.abs(rough[2:-2]) > least)
    size, height = rough[rows + 2], x[rows + 4] - (x[rows + 2] + x[rows + 6]) / 2
    left = ((sliding_window_view(rough, 5)[rows] - size[:, None] * _ROUGHNESS) ** 2).sum(axis=1)
    alone = left < _UNEXPLAINED * size**2 + (_DEVIATIONS * noise) ** 2 / 2
    return np.asarray(rows[alone & (np.abs(size) > narrow * np.minimum(np.abs(height), reach / 2))])


def _joined(sample: Sequence[Recording], channel: int) -> Floats:
    return np.concatenate([np.append(part.values[:, channel], np.nan) for part in sample])
