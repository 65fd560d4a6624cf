"""The log-likelihood of chosen blocks of rows, each given the rows before it; and its slopes, the scores.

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
from switchsde._kernel.samples import BLOCK_VALUES, LEAD, Block, Part, load
from switchsde._models.wander import lifted


class Span(NamedTuple):
    """It covers rows `start` to `stop` of one recording, which is given by its number."""

    recording: int
    start: int
    stop: int


def between(edges: Sequence[Sequence[int]]) -> list[Span]:
    """Returns the spans between each recording's rising edges."""
    return [Span(index, *pair) for index, own in enumerate(edges) for pair in pairwise(own)]


class Scores(NamedTuple):
    """Each block's log-likelihood at `parameters`, and its `gradient` as (blocks, entries) by name."""

    blocks: "Blocks"
    parameters: Parameters
    values: Floats
    gradient: Parameters

    def gains(self, nearby: Sequence[Parameters]) -> Floats:
        """Returns what each block gains at each of the `nearby` parameters, to first order."""
        here, there = lifted(self.parameters), [lifted(one) for one in nearby]
        found = np.zeros((len(self.values), len(nearby)))
        for name in (name for name in self.gradient if name in here and nearby):
            found += self.gradient[name] @ np.array([(one[name] - here[name]).ravel() for one in there]).T
        return found


class Blocks:
    """Spans of recordings, in order. Each is filtered from `settings.margin` rows before it."""

    def __init__(
        self, recordings: Sequence[Recording], spans: Sequence[Span], frame: Frame, settings: Settings
    ) -> None:
        self.recordings, self.spans, self.frame = recordings, spans, frame
        # A margin that grew for some parameters and not for others would show as a slope.
        self._settings = replace(settings, widest_margin=settings.margin)
        self.owners, self.starts, self.stops = np.array(spans, np.int64).T
        self.rows: Ints = self.stops - self.starts

    def taking(self, blocks: Ints) -> "Blocks":
        """Returns the blocks of these numbers."""
        return Blocks(self.recordings, [self.spans[i] for i in blocks], self.frame, self._settings)

    def values(self, each: Sequence[Parameters]) -> Floats:
        """Returns log-likelihoods (blocks, parameters) in standard units, with −∞ where one overflows."""
        return np.concatenate([np.array([self._values(p, x) for p in each]).T for x in self._batches()])

    def scores(self, p: Parameters) -> Scores:
        """Returns the scores of all the blocks, from one pass. They are NaN if it overflows."""
        problems = (Problem(p, x, replace(self._settings, blocks=len(x.pieces))) for x in self._batches())
        try:
            reports = list(map(log_likelihood, problems))
        except FloatingPointError:
            unknown = np.full(len(self.spans), np.nan)
            return Scores(self, p, unknown, {name: np.outer(unknown, x) for name, x in lifted(p).items()})
        gradient = {
            name: np.concatenate([one.scores[name].reshape(len(one.values), -1) for one in reports])
            for name in reports[0].scores
        }
        return Scores(self, p, np.concatenate([one.values for one in reports]), gradient)

    def _values(self, p: Parameters, batch: Block) -> Floats:
        try:
            return np.asarray(log_likelihood(Problem(p, batch, self._settings), gradient=False).objectives[0])
        except (FloatingPointError, ValueError):
            return np.full(len(batch.pieces), -np.inf)

    def _batches(self) -> Iterator[Block]:
        numbers = self.rows.cumsum() * len(self.frame.scale) // BLOCK_VALUES
        keys = zip(numbers.tolist(), (self.recordings[i].exposure for i in self.owners), strict=True)
        for _, batch in groupby(zip(keys, self.spans, strict=True), key=lambda pair: pair[0]):
            yield self._loaded([span for _, span in batch])

    def _loaded(self, spans: list[Span]) -> Block:
        """Returns a piece for each span. Those that touch share rows, unless each piece changes its own."""
        runs: list[list[Span]] = []
        apart = self._settings.anchored or self.recordings[spans[0].recording].exposure
        apart = apart or self._settings.readouts is not None
        for span in spans:
            if apart or not runs or (runs[-1][-1].recording, runs[-1][-1].stop) != span[:2]:
                runs.append([])
            runs[-1].append(span)
        parts, pieces, place, reach = [], [], 0, self._settings.margin + LEAD
        for run in runs:
            first, last = max(run[0].start - reach, 0), run[-1].stop
            parts.append(Part(self.recordings[run[0].recording][first:last], 0, last - first))
            for _, start, stop in run:
                pieces.append([place - first + row for row in (max(start - reach, first), start, stop, stop)])
            place += last - first
        return load(parts, self.frame)._replace(pieces=pieces, owners=tuple(span.recording for span in spans))
