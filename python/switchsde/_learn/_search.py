"""Finds the most promising starts, by racing many on a small share of the data."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from switchsde._engine import Engine, Settings, log_likelihood
from switchsde._errors import InputError
from switchsde._frame import Parameters
from switchsde._grid import grid_step
from switchsde._learn import _moves
from switchsde._learn._ascent import Ascent
from switchsde._learn._layout import Layout
from switchsde._learn._objective import Objective
from switchsde._learn._spec import Spec
from switchsde._learn._starts import starts
from switchsde._progress import Tick
from switchsde._samples import Samples

# Each round: how many go on, for how many iterations, on at most how many cells to a gap.
_ROUNDS = ((None, 8, 2), (3, 16, 3), (2, 60, 3))
# A rival this many nats behind on the sample may still win on more data.
_CLOSE = 8.0


@dataclass(frozen=True)
class Candidate:
    value: float
    parameters: Parameters
    settled: bool = False


class Search:
    def __init__(self, spec: Spec, threads: int, iterations: int, tick: Tick) -> None:
        self.spec, self.threads, self.iterations, self.tick = spec, threads, iterations, tick
        self.samples = Samples(spec.sample, spec.frame)
        # Starts need only rough values, so a model that forgets slowly is not given long margins.
        self.settings = Settings(
            1.0, spec.likelihood, spec.degrees_of_freedom, widest_margin=256, tolerance=1e-3, threads=threads
        )

    def finalists(self, rng: np.random.Generator, extra: Iterable[Parameters] = ()) -> list[Parameters]:
        """Best first."""
        spec = self.spec
        if spec.sortable:
            ranked = self._rearrange(self._race([*starts(spec, rng), *extra]))
        else:
            plain = Search(spec.one_mode_per_level(), self.threads, self.iterations, self.tick)
            laid_out = _moves.as_scheme(plain.finalists(rng)[0], spec.scheme, self.samples.rows, rng)
            ranked = self._race([*laid_out, *extra], patience=2)
        rivals = [c for c in ranked[1:] if 0.3 < ranked[0].value - c.value < _CLOSE]
        return [candidate.parameters for candidate in [ranked[0], *rivals[:1]]]

    def _race(
        self, entrants: Iterable[Parameters], target: float = -np.inf, patience: int = 1
    ) -> list[Candidate]:
        field = [Candidate(-np.inf, start) for start in entrants]
        for places, iterations, cells in _ROUNDS:
            if places is not None:
                field = _distinct(field)[: places * patience]
            # More parameters take more iterations to show their promise.
            effort = iterations * patience * (1 if self.spec.dimensions == 1 else 2)
            field = sorted((self._advance(c, effort, cells) for c in field), key=lambda c: -c.value)
            if places is not None and field[0].value < target - _CLOSE:
                break
        if not np.isfinite(field[0].value):
            raise InputError(
                "no start gives these data a finite likelihood; check the units of what is fixed"
            )
        return field

    def _advance(self, candidate: Candidate, iterations: int, cells: int) -> Candidate:
        if candidate.settled:
            return candidate
        spec, law = self.spec, self.spec.wide_law()
        layout = Layout(spec, candidate.parameters)
        step = grid_step(layout.parameters(layout.start) | law, spec.likelihood, cells)
        objective = Objective(layout, self.samples, replace(self.settings, step=step), law, tick=self.tick)
        ascent = Ascent(
            objective, layout.start, layout.limit, np.diag(1 / layout.curvature(self.samples.rows))
        )
        done = ascent.run(min(iterations, self.iterations), 0.02)
        found = objective.parameters(ascent.theta)
        settled = (
            done and len(ascent.history) <= 4 and step <= grid_step(found, spec.likelihood, _ROUNDS[-1][2])
        )
        return Candidate(ascent.value, found, settled)

    def _rearrange(self, ranked: list[Candidate]) -> list[Candidate]:
        """Drops the mode that is missed least and splits another, for as long as that gains."""
        k, rows = self.spec.modes, self.samples.rows
        for _ in range(k if k > 2 else 0):
            best = ranked[0]
            fewer = max((_moves.without(best.parameters, mode) for mode in range(k)), key=self._value)
            splits = [_moves.split(fewer, mode, rows) for mode in range(k - 1)]
            moved = self._race(sorted(splits, key=self._value, reverse=True)[:4], best.value)
            ranked = sorted([*ranked, *moved], key=lambda candidate: -candidate.value)
            if ranked[0].value < best.value + 1:
                break
        return ranked

    def _value(self, parameters: Parameters) -> float:
        settings = replace(self.settings, step=grid_step(parameters, self.spec.likelihood, 2))
        try:
            outcome = Engine(self.samples, settings).run(partial(log_likelihood, gradient=False), parameters)
        except FloatingPointError:
            return -np.inf
        return float(outcome.objectives[0] + outcome.log_scale)


def _distinct(ranked: list[Candidate]) -> list[Candidate]:
    """Two that are this close have almost surely found the same peak."""
    return [c for i, c in enumerate(ranked) if i == 0 or ranked[i - 1].value - c.value > 0.2]
