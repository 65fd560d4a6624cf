"""Finds the most promising starts, by racing many on a small share of the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from switchsde._base.errors import InputError
from switchsde._base.progress import Tick
from switchsde._kernel.engine import Engine, Settings, log_likelihood
from switchsde._kernel.frame import Parameters
from switchsde._kernel.grid import grid_step
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.bfgs import Ascent
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._learn.search import moves, patches, tracks, within
from switchsde._learn.search.starts import starts

# In nats: the promise at which an ascent ends, and the least that it may leave for each parameter.
_SETTLED, _EACH = 0.02, 1e-3
# Nats within which two ascents have found the same peak.
_SAME = 0.2
# The most cells to a gap, in a first round and later; and the widest margin and the seam that starts need.
_CELLS, _MARGIN, _SEAM = (2, 3), 256, 1e-3
# The iterations of each start in a sketch.
_GLANCE = 6
# Per sample. A mode that is left more often flickers.
_FLICKER = 2.0
# A rival this many nats behind on the sample may still win on more data.
_CLOSE = 8.0
# The iterations of each round, and how many starts enter the later ones.
_ITERATIONS, _PLACES = (8, 16, 60), (3, 2)
# An ascent may gain this many times what its next step promises.
_HOPE = 10
# In nats. Two ascents this close, which promise less than it, are on one peak.
_NEARLY = 2.0
# In nats for each row. A start this far behind the likeliest is not expected to beat two that agree.
_FAR = 0.05
# Past this much work in a pass, K n² (n + K) for each row, only the best starts are run, as their regressions
# leave them.
_COSTLY, _MOST_IF_COSTLY = 2e6, 2
# With no more modes than this, starts that agree have not all missed the same one.
_FEW_MODES = 3
# The splits that are raced when a mode has been dropped.
_SPLITS = 4


@dataclass(frozen=True)
class Candidate:
    value: float
    parameters: Parameters
    step: float
    promise: float


class Search:
    def __init__(self, spec: Spec, threads: int, iterations: int, tick: Tick) -> None:
        self.spec, self.threads, self.iterations, self.tick = spec, threads, iterations, tick
        self.samples = Samples(spec.sample, spec.frame)
        work = spec.modes * spec.dimensions**2 * (spec.modes + spec.dimensions)
        self._costly = spec.dimensions > 1 and self.samples.rows * work > _COSTLY
        # More parameters take more iterations to show their promise, unless a regression has brought them
        # near.
        self._effort = 1 if spec.dimensions == 1 or self._costly else 2
        # Starts need only rough values, so a model that forgets slowly is not given long margins.
        self.settings = Settings(
            1.0,
            spec.likelihood,
            spec.degrees_of_freedom,
            widest_margin=_MARGIN,
            tolerance=_SEAM,
            threads=threads,
            anchored=bool(spec.motion),
            marked=spec.marked,
            grouping=Grouping(int(spec.isotropic)),
        )

    def finalists(self, rng: np.random.Generator, extra: Sequence[Parameters] = ()) -> list[Parameters]:
        """Best first."""
        spec = self.spec
        if spec.motion:
            ranked = self._race([*tracks.starts(spec, rng), *extra])
        elif spec.sortable:
            ranked = self._among_starts([*starts(spec, rng)], extra)
        else:
            ranked = self._race([*self._laid_out(rng), *extra], patience=2)
        rivals = [c for c in ranked[1:] if 1.5 * _SAME < ranked[0].value - c.value < _CLOSE]
        return [candidate.parameters for candidate in [ranked[0], *rivals[:1]]]

    def _among_starts(self, entrants: list[Parameters], extra: Sequence[Parameters]) -> list[Candidate]:
        """The likeliest go first. Once two agree on a peak, only those that start near it are run too."""
        values, field = [self._value(start) for start in entrants], list[Candidate]()
        order = np.argsort(np.negative(values), kind="stable").tolist()
        near = sum(value >= values[order[0]] - _FAR * self.samples.rows for value in values)
        if self._costly:
            best = [entrants[index] for index in order[: min(near, _MOST_IF_COSTLY)]] + [*extra]
            field = [self._first_round(start) for start in best] if len(best) > 1 else []
            return _distinct(field or [Candidate(values[order[0]], best[0], 1.0, np.inf)])[:1]
        for place, index in enumerate(order):
            if place >= near and _agreed(field):
                break
            field.append(self._first_round(entrants[index]))
        agreed, field = _agreed(field), field + [self._first_round(start) for start in extra]
        ranked = self._later_rounds(field)
        return ranked if agreed and self.spec.modes <= _FEW_MODES else self._rearrange(ranked)

    def _laid_out(self, rng: np.random.Generator) -> Iterable[Parameters]:
        """Starts for a scheme, from what a plainer model finds."""
        spec = self.spec

        def plain(family: Spec) -> Parameters:
            return Search(family, self.threads, self.iterations, self.tick).finalists(rng)[0]

        if spec.dark:
            return within.bleaching(spec, plain, rng)
        if spec.scheme._copies:
            return patches.starts(spec, spec.scheme._copies, rng)
        if spec.scheme._depends.linear.any():
            return within.moving_levels(spec, plain, rng)
        zero = float(-spec.frame.state_centre[0] / spec.frame.state_scale[0]) if spec.alike else None
        return moves.as_scheme(
            plain(spec.one_mode_per_level()), spec.scheme, self.samples.rows, rng, zero=zero
        )

    def sketch(self, rng: np.random.Generator) -> Parameters:
        """One start, for a fraction of the work."""
        field = [
            self._advance(start, _GLANCE, self._step(start, 1))
            for start in (tracks.starts if self.spec.motion else starts)(self.spec, rng)
        ]
        best = max(field, key=lambda candidate: candidate.value).parameters
        return self._advance(
            best, _ITERATIONS[1] * min(self.spec.dimensions, 2), self._step(best, _CELLS[0])
        ).parameters

    def _race(
        self, entrants: Iterable[Parameters], holder: Candidate | None = None, patience: int = 1
    ) -> list[Candidate]:
        return self._later_rounds(
            [self._first_round(start, patience) for start in entrants], holder, patience
        )

    def _first_round(self, start: Parameters, patience: int = 1) -> Candidate:
        return self._advance(start, _ITERATIONS[0] * patience * self._effort, self._step(start, _CELLS[0]))

    def _later_rounds(
        self, field: list[Candidate], holder: Candidate | None = None, patience: int = 1
    ) -> list[Candidate]:
        """Best first. All run on the leader's grid, so that their values compare."""
        for places, iterations in zip(_PLACES, _ITERATIONS[1:], strict=True):
            field = _distinct([*field, holder] if holder else field)
            leader = field[0]
            step = holder.step if holder else self._step(leader.parameters, _CELLS[1])
            field = [c for c in field if c is not holder][: places * patience]
            if iterations == _ITERATIONS[-1] or leader.promise < _NEARLY:
                field = [c for c in field if c.value + _HOPE * c.promise > leader.value - _CLOSE]
            # One that is left alone has won, and its ascent goes on in the stages.
            if len(field) == 1 and not holder:
                break
            field = [
                c
                if c.step == step and c.promise < _SETTLED
                else self._advance(c.parameters, iterations * patience * self._effort, step)
                for c in field
            ]
        return _distinct([*field, holder] if holder else field)

    def _advance(self, start: Parameters, iterations: int, step: float) -> Candidate:
        layout, settings = Layout(self.spec, start), replace(self.settings, step=step)
        objective = Objective(layout, self.samples, settings, self.spec.wide_law(), tick=self.tick)
        inverse = layout.covariance(self.samples.rows)
        ascent = Ascent(objective, layout.start, layout.limit, inverse)
        ascent.run(min(iterations, self.iterations), max(_SETTLED, _EACH * len(layout)))
        return Candidate(ascent.value, objective.parameters(ascent.theta), step, ascent.promise)

    def _step(self, parameters: Parameters, most_cells: int) -> float:
        return grid_step(parameters, self.spec.likelihood, most_cells)

    def _rearrange(self, ranked: list[Candidate]) -> list[Candidate]:
        """Drops the mode that is missed least and splits another, for as long as that gains."""
        k, rows = self.spec.modes, self.samples.rows
        for _ in range(0 if k < 3 else k):
            best = ranked[0]
            fewer = max((moves.without(best.parameters, mode) for mode in range(k)), key=self._value)
            splits = [moves.split(fewer, mode, rows) for mode in range(k - 1)]
            moved = self._race(sorted(splits, key=self._value, reverse=True)[:_SPLITS], best)
            # Modes that flicker between samples gain by acting as noise, and describe nothing.
            ranked = _distinct([*ranked, *(c for c in moved if _flickers(best) or not _flickers(c))])
            if ranked[0].value < best.value + _CLOSE / 2:
                break
        return ranked

    def _value(self, parameters: Parameters) -> float:
        settings = replace(self.settings, step=self._step(parameters, _CELLS[0]))
        try:
            outcome = Engine(self.samples, settings).run(partial(log_likelihood, gradient=False), parameters)
        except FloatingPointError:
            return -np.inf
        return float(outcome.objectives[0] + outcome.log_scale)


def _agreed(field: list[Candidate]) -> bool:
    best = sorted(field, key=lambda one: -one.value)[:2]
    return len(best) == 2 and best[0].value - best[1].value < _NEARLY and best[0].promise < _NEARLY


def _flickers(candidate: Candidate) -> bool:
    return bool(candidate.parameters["rates"].min() < -_FLICKER)


def _distinct(field: list[Candidate]) -> list[Candidate]:
    """Best first. Two that are very close have almost surely found the same peak."""
    ranked = sorted(field, key=lambda candidate: -candidate.value)
    if not ranked or not np.isfinite(ranked[0].value):
        raise InputError("no start gives these data a finite likelihood; check the units of what is fixed")
    return [c for i, c in enumerate(ranked) if i == 0 or ranked[i - 1].value - c.value > _SAME]
