"""A first guess at each recording's gain and offset, from its quantiles alone."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches
from switchsde._signal.correction import derived

# Each recording is summed up by these quantiles of this many rows at most.
_QUANTILES, _ROWS = (np.arange(25) + 0.5) / 25, 4096
_BINS = 48
# No first gain is further than this factor from the typical one.
_WIDEST_GAIN = 5.0


def first_table(recordings: Sequence[Recording], names: Sequence[str]) -> Floats:
    """For each: a gain, a factor on the noise, and offsets. The sharpest histogram picks the way."""
    each = np.array([_quantiles(one) for one in recordings])
    each = np.where(np.isnan(each), np.nanmedian(each, axis=0), each)
    values, count = each[:, 1:-1, :-1], len(each)
    gains, offsets = [np.ones(count)], [np.zeros((count, values.shape[2]))]
    if "gain" in names and ("offset" not in names or values.shape[2] > 1):
        bright, peak = (np.abs(each[:, ends, -1]).max(axis=1) for ends in ([2, -3], [0, -1]))
        bright, peak = (x / max(np.median(x), 1e-300) for x in (bright, peak))
        # A trace that soon goes dark looks dim. Raised to match, its few bright rows would be a wild level.
        logs = np.log(np.maximum(bright, peak.clip(max=1)).clip(1 / _WIDEST_GAIN, _WIDEST_GAIN))
        gains.append(np.exp(logs - logs.mean()))
    tried = []
    for gain in gains:
        marks = [values[:, ends].mean(axis=1) for ends in ([1], [-2], [1, -2])] if "offset" in names else []
        for offset in offsets + [mark - gain[:, None] * mark.mean(axis=0) for mark in marks]:
            even = (values - offset[:, None]) / gain[:, None, None]
            spread = sum(_entropy(even[..., c].ravel()) for c in range(values.shape[2]))
            tried.append((spread, np.column_stack([gain, np.ones(count), offset])))
    return min(tried, key=lambda pair: pair[0])[1]


def equalised(recordings: Sequence[Recording], table: Floats) -> list[Recording]:
    """Less their offsets, and over their gains."""
    return [derived(one, _Equalised(one, row)) for one, row in zip(recordings, table, strict=True)]


class _Equalised:
    def __init__(self, recording: Recording, row: Floats) -> None:
        self._recording, self._row = recording, row
        self.shape: tuple[int, ...] = (len(recording), recording.n_channels)

    def __getitem__(self, rows: slice) -> Floats:
        return np.asarray((self._recording.read(rows.start, rows.stop) - self._row[2:]) / self._row[0])


def _quantiles(recording: Recording) -> Floats:
    """(quantiles + 2, channels + 1): of each channel and of their sum, between the two extremes."""
    parts = stretches([recording], _ROWS, _ROWS // 16) if len(recording) > _ROWS else [recording]
    values = np.concatenate([part.values for part in parts])
    values = np.column_stack([values, values.sum(axis=1)])
    values = np.sort(values[~np.isnan(values[:, -1])], axis=0)
    if not len(values):
        return np.full((len(_QUANTILES) + 2, values.shape[1]), np.nan)
    return values[[0, *(_QUANTILES * len(values)).astype(np.int64), -1]]


def _entropy(values: Floats) -> float:
    counts, edges = np.histogram(values, min(_BINS, int(len(values) ** 0.5)))
    shares = counts[counts > 0] / len(values)
    return float(np.log(edges[1] - edges[0]) - shares @ np.log(shares))
