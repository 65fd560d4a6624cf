"""Recordings in standard units, in blocks of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Frame
from switchsde._kernel.variants import Variants, variants_of

T = TypeVar("T")

# A block and its temporary copies take about 50 bytes for each value.
BLOCK_VALUES = 2**20
CONTEXT_ROWS = 2**15
# A stretch that is cut from a recording begins with this many rows that only give the others their lags.
LEAD = 64
# Up to this many values stay in memory between passes.
_KEPT_VALUES = 2**23


class Part(NamedTuple):
    """Rows `start` to `stop` of `recording` count; its other rows are context."""

    recording: Recording
    start: int
    stop: int
    owner: int = 0
    """The number of the recording that it is from."""


class Block(NamedTuple):
    """Parts end to end, as the core's `Data` describes."""

    values: Floats
    variances: Floats | None
    gaps: Floats
    pieces: list[list[int]]
    log_scale: float
    """To be taken from a log density of the cores in standard units, to give it in the user's."""
    exposure: float = 0.0
    variants: Variants | None = None
    owners: tuple[int, ...] = ()
    memo: dict[str, Any] | None = None
    """It keeps what one pass finds from these values for the next."""


def part_of(recording: Recording, start: int, stop: int, owner: int = 0) -> Part:
    first = max(start - CONTEXT_ROWS, 0)
    whole = not first and stop + CONTEXT_ROWS >= len(recording)
    own = recording if whole else recording[first : stop + CONTEXT_ROWS]
    return Part(own, start - first, stop - first, owner)


def spans(length: int, most: int) -> Iterator[tuple[int, int]]:
    """Even ranges of at most `most` rows that cover `length`."""
    count = -(-length // max(most, 1))
    return ((length * i // count, length * (i + 1) // count) for i in range(count))


def load(parts: Sequence[Part], frame: Frame) -> Block:
    edges = np.cumsum([0, *(len(part.recording) for part in parts)]).tolist()
    values, gaps = np.empty((edges[-1], len(frame.scale))), np.empty(edges[-1])
    variances = np.zeros_like(values) if any(p.recording.errors is not None for p in parts) else None
    pieces, log_scale = [], 0.0
    for (recording, start, stop, _), first, last in zip(parts, edges, edges[1:], strict=False):
        np.subtract(recording.read(0, last - first), frame.centre, out=values[first:last])
        if recording.dt:
            gaps[first:last], gaps[first] = recording.dt / frame.tick, 0
        else:
            np.divide(recording.gaps(0, last - first), frame.tick, out=gaps[first:last])
        if variances is not None and recording.errors is not None:
            variances[first:last] = (recording.errors / frame.scale) ** 2
        missing = np.isnan(values[first + start : first + stop])
        seen = stop - start - (missing.sum(axis=0) if missing.any() else np.zeros(len(frame.scale)))
        log_scale += float(seen @ np.log(frame.scale))
        pieces.append([first, first + start, first + stop, last])
    values /= frame.scale
    exposure = (parts[0].recording.exposure or 0.0) / frame.tick
    variants = variants_of([part.recording for part in parts], frame.conditions)
    owners = tuple(part.owner for part in parts)
    return Block(values, variances, gaps, pieces, log_scale, exposure, variants, owners, {})


class Samples:
    """The recordings of one problem. A subclass may keep the blocks on other machines.

    The first `lead` rows of each are only context, so that every row that counts has its lags. A short
    recording gives up no more than a sixteenth.
    """

    def __init__(
        self, recordings: Sequence[Recording], frame: Frame, block_values: int = BLOCK_VALUES, lead: int = 0
    ) -> None:
        self.recordings, self.frame = list(recordings), frame
        self.rows, self.even = 0, even_gap(recordings) is not None
        self.batches: list[list[Part]] = []
        most, room = max(block_values // len(frame.scale), CONTEXT_ROWS), 0
        for owner, recording in enumerate(recordings):
            for start, stop in spans(len(recording), most):
                start = max(start, min(lead, stop // 16))
                self.rows += stop - start
                if stop - start > room or recording.exposure != self.batches[-1][-1].recording.exposure:
                    self.batches.append([])
                    room = most
                self.batches[-1].append(part_of(recording, start, stop, owner))
                room -= stop - start
        self._kept: list[Block] = []

    def map(self, task: Callable[[Block], T]) -> list[T]:
        """The task's result on each block, in order. The task can be pickled."""
        if self.rows * len(self.frame.scale) > _KEPT_VALUES:
            return [task(load(parts, self.frame)) for parts in self.batches]
        self._kept = self._kept or [load(parts, self.frame) for parts in self.batches]
        return [task(block) for block in self._kept]


def stretches(recordings: Sequence[Recording], rows: int, length: int) -> list[Recording]:
    """About `rows` rows, as evenly spread stretches of up to `length`; all if there are no more."""
    lengths = np.array([len(recording) for recording in recordings])
    if lengths.sum() <= rows:
        return list(recordings)
    counts = -(-lengths // length)
    ends, wanted = counts.cumsum(), max(round(rows * counts.sum() / lengths.sum()), 1)
    chosen = []
    for index in ((np.arange(wanted) + 0.5) * ends[-1] / wanted).astype(np.int64).tolist():
        i = int(np.searchsorted(ends, index, side="right"))
        place, size, count = index - int(ends[i] - counts[i]), int(lengths[i]), int(counts[i])
        chosen.append(recordings[i][size * place // count : size * (place + 1) // count])
    return chosen


def even_gap(recordings: Sequence[Recording]) -> float | None:
    """The time between samples, if it is always the same."""
    return recordings[0].dt if len({recording.dt for recording in recordings}) == 1 else None


def typical_gap(recordings: Sequence[Recording]) -> float:
    """The median time between samples, repeated stamps aside."""
    if (gap := even_gap(recordings)) is not None:
        return gap
    gaps = np.concatenate([part.gaps(1, len(part)) for part in stretches(recordings, 2**17, 2**12)])
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
