"""The log-likelihood block by block, each given the rows before it; and its slopes, the scores.

Under the right model a block's score has mean 0 and is uncorrelated with the others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Problem, Settings, log_likelihood
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import BLOCK_VALUES, Block, Part, load
from switchsde._models.wander import lifted

# A call of the core for each block gives all the slopes at once. Its fixed cost pays on blocks this long.
_LONG_BLOCK = 2**10
# Rows before the context, so that it has its lags.
_LEAD = 64


class Span(NamedTuple):
    """Rows `start` to `stop` of one recording, by its number."""

    recording: int
    start: int
    stop: int


def between(edges: Sequence[Sequence[int]]) -> list[Span]:
    """From each recording's rising edges."""
    return [Span(index, *pair) for index, own in enumerate(edges) for pair in pairwise(own)]


class Blocks:
    """Spans, in order, of recordings. Each is filtered from `settings.margin` rows before it."""

    def __init__(
        self, recordings: Sequence[Recording], spans: Sequence[Span], frame: Frame, settings: Settings
    ) -> None:
        self.recordings, self.spans, self._frame = recordings, spans, frame
        # A margin that grew for some parameters and not for others would show as a slope.
        self._settings = replace(settings, widest_margin=settings.margin)
        self.owners: Ints = np.array([span.recording for span in spans])
        self.rows: Ints = np.array([span.stop - span.start for span in spans])

    def taking(self, blocks: Ints) -> "Blocks":
        return Blocks(self.recordings, [self.spans[i] for i in blocks], self._frame, self._settings)

    def values(self, p: Parameters) -> Floats:
        """(blocks,), in standard units."""
        return np.concatenate([self._values(p, block) for block in self._batches()])

    def gains(self, p: Parameters, others: Sequence[Parameters]) -> Floats:
        """(blocks, others): each one's log-likelihood less that of `p`; −∞ where it overflows."""
        found = []
        for block in self._batches():
            values = np.array([self._values(one, block) for one in (p, *others)]).T
            found.append(values[:, 1:] - np.nan_to_num(values[:, :1], neginf=0))
        return np.concatenate(found)

    def slopes(self, p: Parameters, nearby: Sequence[Parameters]) -> Floats:
        """`gains` to first order, by whichever is cheaper: a pass for each of `nearby`, or the gradient."""
        if self.rows.mean() < _LONG_BLOCK and len(nearby) < 2 * len(self.spans):
            return self.gains(p, nearby)
        return self.by_gradient(p, nearby)

    def by_gradient(self, p: Parameters, nearby: Sequence[Parameters]) -> Floats:
        here, there, found = lifted(p), [lifted(one) for one in nearby], []
        steps = {name: np.array([(one[name] - x).ravel() for one in there]) for name, x in here.items()}
        for span in self.spans:
            gradient = log_likelihood(Problem(p, self._loaded([span]), self._settings)).gradient
            found.append(sum(steps[name] @ x.ravel() for name, x in gradient.items() if name in steps))
        return np.array(found)

    def _values(self, p: Parameters, block: Block) -> Floats:
        try:
            return np.asarray(log_likelihood(Problem(p, block, self._settings), gradient=False).objectives[0])
        except (FloatingPointError, ValueError):
            return np.full(len(block.pieces), -np.inf)

    def _batches(self) -> Iterator[Block]:
        numbers = self.rows.cumsum() * len(self._frame.scale) // BLOCK_VALUES
        keys = zip(numbers.tolist(), (self.recordings[i].exposure for i in self.owners), strict=True)
        for _, batch in groupby(zip(keys, self.spans, strict=True), key=lambda pair: pair[0]):
            yield self._loaded([span for _, span in batch])

    def _loaded(self, spans: list[Span]) -> Block:
        """A piece for each span. Spans that touch share their rows, unless a piece's start changes them."""
        runs: list[list[Span]] = []
        apart = self._settings.anchored or self.recordings[spans[0].recording].exposure
        for span in spans:
            if apart or not runs or (runs[-1][-1].recording, runs[-1][-1].stop) != span[:2]:
                runs.append([])
            runs[-1].append(span)
        parts, pieces, place, reach = [], [], 0, self._settings.margin + _LEAD
        for run in runs:
            first, last = max(run[0].start - reach, 0), run[-1].stop
            parts.append(Part(self.recordings[run[0].recording][first:last], 0, last - first))
            for _, start, stop in run:
                pieces.append([place - first + row for row in (max(start - reach, first), start, stop, stop)])
            place += last - first
        return load(parts, self._frame)._replace(
            pieces=pieces, owners=tuple(span.recording for span in spans)
        )
