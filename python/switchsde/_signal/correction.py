"""What is taken out of one recording, held compactly and applied a slice at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_RESULT_VALUES
from switchsde._data.lazy import Lazy, Source
from switchsde._data.recording import Recording
from switchsde._kernel.samples import spans

_CHUNK_VALUES = 2**18
# A corrected recording of up to this many values is computed once, and kept.
_KEPT_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines through `values` (nodes, columns) at `times`, counted from the first sample."""

    times: Floats
    values: Floats

    def __call__(self, times: Floats) -> Floats:
        return np.stack([np.interp(times, self.times, column) for column in self.values.T], axis=1)


@dataclass(frozen=True, eq=False)
class Hum:
    """``Σ Re(amplitude · exp(2πi · harmonic · cycles))``, where amplitudes change linearly between `times`.

    Attributes:
        cycles: how many the mains have gone through.
        amplitudes: complex, (times, harmonics, channels).
    """

    cycles: Curve
    harmonics: Ints
    times: Floats
    amplitudes: np.ndarray

    def __call__(self, times: Floats) -> Floats:
        """By a table of one cycle at each node, so that the cost does not grow with the harmonics."""
        total = np.zeros((len(times), self.amplitudes.shape[2]))
        if not len(self.harmonics):
            return total
        size = 64 * int(self.harmonics.max() + 8)
        phase, between = np.divmod(self.cycles(times)[:, 0] * size, 1)
        column = phase.astype(np.int64) % size
        place = np.interp(times, self.times, np.arange(len(self.times)))
        node = np.minimum(place.astype(np.int64), len(self.times) - 2)
        later, first = place - node, node[0]
        index = (node - first) * (size + 1) + column
        waves = np.exp(2j * np.pi / size * np.outer(self.harmonics, np.arange(size + 1)))
        for channel in range(total.shape[1]):
            table = (self.amplitudes[first : node[-1] + 2, :, channel] @ waves).real.ravel()
            for at, weight in (index, 1 - later), (index + size + 1, later):
                total[:, channel] += weight * (table[at] * (1 - between) + table[at + 1] * between)
        return total


@dataclass(frozen=True, eq=False)
class Correction:
    """`outliers` holds rows, in order. The freedoms count the parameters that were spent.

    `turns` is what lays angles on a line, and `errors` takes the place of classes. Both are (N, channels).
    """

    outliers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    baseline: Curve | None = None
    hum: Hum | None = None
    baseline_freedom: int = 0
    hum_freedom: int = 0
    turns: Floats | None = None
    errors: Floats | None = None

    @property
    def freedom(self) -> int:
        return self.baseline_freedom + self.hum_freedom

    def apply(self, recording: Recording) -> Recording:
        if self.turns is not None:
            recording = recording.replace(values=recording.values - self.turns, period=None)
        if self.errors is not None:
            recording = recording.replace(errors=self.errors, error_classes=None)
        if self.baseline is None and self.hum is None and not len(self.outliers):
            return recording
        return derived(recording, _Corrected(recording, self))


def derived(recording: Recording, source: Source) -> Recording:
    """With the values of `source`, which a long one computes a slice at a time."""
    if len(recording) * recording.n_channels > _KEPT_VALUES:
        return recording.replace(values=Lazy.of(source))
    return recording.replace(values=source[0 : len(recording)])


class _Corrected:
    def __init__(self, recording: Recording, correction: Correction) -> None:
        self._recording, self._correction = recording, correction
        self.shape: tuple[int, ...] = (len(recording), recording.n_channels)

    def __getitem__(self, rows: slice) -> Floats:
        recording, correction = self._recording, self._correction
        values = np.array(recording.read(rows.start, rows.stop))
        for part in correction.baseline, correction.hum:
            if part is not None:
                for start, stop in spans(len(values), _CHUNK_VALUES):
                    values[start:stop] -= part(elapsed(recording, np.arange(start, stop) + rows.start))
        first, last = np.searchsorted(correction.outliers, [rows.start, rows.stop])
        values[correction.outliers[first:last] - rows.start] = np.nan
        return values


def sampled(part: Curve | Hum | None, recording: Recording) -> Floats | None:
    """(N, channels)"""
    if part is None:
        return None
    if len(recording) * recording.n_channels > MAX_RESULT_VALUES:
        raise InputError("this would not fit in memory; subtract a slice of corrected from one of recording")
    ranges = spans(len(recording), _CHUNK_VALUES)
    return np.concatenate([part(elapsed(recording, np.arange(*span))) for span in ranges])


def elapsed(recording: Recording, rows: Ints) -> Floats:
    """The time from the first sample to each of these."""
    offsets = recording._clock.offsets
    return np.asarray(rows * (recording.dt or 0.0) if offsets is None else offsets[rows] - offsets[0])


def chunks(recording: Recording) -> Iterator[tuple[int, Floats]]:
    """The first row and the values of one run of rows after another."""
    for start, stop in spans(len(recording), _CHUNK_VALUES // recording.n_channels):
        yield start, recording.read(start, stop)
