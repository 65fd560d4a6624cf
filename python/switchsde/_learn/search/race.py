"""Finds the highest peaks on the first share of the data, from as few of the starts as will do."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from switchsde._base.errors import InputError
from switchsde._kernel.frame import Parameters
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import SHAREABLE, Spec
from switchsde._learn.search import moves, patches, tracks, within
from switchsde._learn.search.starts import dressed, same_levels, starts
from switchsde._learn.witness import Witness

# Two ascents within this many nats are on one peak. A rival within the second may still win on more data.
SAME, CLOSE = 1.0, 8.0
# A start has this many iterations to show its promise. Those of a scheme begin further from their peaks.
_PATIENCE, _SCHEME_PATIENCE = 3, 6
# The race ends once so many starts agree on the best peak. It takes one more while the next start is within
# the second number of the likeliest, in nats for each row.
_AGREEING, _FAR = 2, 0.05
# Two starts at the same levels are one if their relaxations are within this share.
_SAME_PACE = 0.6
# Past this much work in a pass, K n² (n + K) for each row, only the best two starts are run.
_COSTLY = 2e6
# With no more modes than this, starts that agree have not all missed the same one.
_FEW_MODES = 3
# So many splits are raced when a mode has been dropped.
_SPLITS = 3
# Per sample. A mode that is left more often flickers.
_FLICKER = 2.0


class Race:
    """A search within one family. `added` holds the additions that every start is to have."""

    def __init__(
        self,
        stages: Stages,
        spec: Spec,
        added: Parameters,
        rng: np.random.Generator,
        witness: Witness | None = None,
    ) -> None:
        self._witness = witness
        self._stages, self._spec, self._added, self._rng = stages, spec, added, rng
        self._samples, self._field = stages.first_share(spec), list[Solution]()

    def finalists(self, extra: Sequence[Parameters] = ()) -> list[Solution]:
        """Returns the best solution, and the best on another peak if it is close. `extra` starts all run."""
        spec = self._spec
        told = spec.sortable and self._witness and self._witness.is_complete
        if told and self._witness:
            entrants, patience = iter([self._witness.start(spec)]), _PATIENCE
        elif spec.motion:
            entrants, patience = tracks.starts(spec, self._rng), _PATIENCE
        elif spec.sortable:
            entrants, patience = starts(spec, self._rng), _PATIENCE
        else:
            entrants, patience = self._laid_out(), _SCHEME_PATIENCE
        agreed = (self._among(entrants, patience) and spec.modes <= _FEW_MODES) or told
        for start in extra:
            self._enter(start, _SCHEME_PATIENCE)
        if not agreed and spec.modes > 2 and spec.sortable and not spec.motion and not self._costly:
            self._rearrange()
        best, *others = self._field
        return [best, *[one for one in others if SAME < best.merit - _reach(one) < CLOSE][:1]]

    @property
    def _costly(self) -> bool:
        k, n = self._spec.modes, self._spec.dimensions
        return n > 1 and self._samples.rows * k * n**2 * (k + n) > _COSTLY

    def _ranked(self, entrants: Iterable[Parameters]) -> tuple[list[Parameters], int]:
        """Returns the starts with their additions, likeliest first, and how many are near the first."""
        found = [dressed(self._spec, start, self._added) for start in entrants]
        if len(found) == 1:
            return found, 1
        values = np.array([self._stages.value(start, self._samples, self._spec.marked) for start in found])
        if not np.isfinite(values).any():
            raise InputError(
                "no start gives these data a finite likelihood; check the units of what is fixed"
            )
        order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
        return [found[i] for i in order], int((values > values.max() - _FAR * self._samples.rows).sum())

    def _among(self, entrants: Iterable[Parameters], patience: int) -> bool:
        """Runs the likeliest starts first, until enough agree on the best peak. Says whether any two did."""
        (ranked, near), matched, entered = self._ranked(entrants), 0, list[Parameters]()
        for place, start in enumerate(ranked[: min(near, 2)] if self._costly else ranked):
            agreeing = matched + sum(_reach(one) > self._field[0].merit - SAME for one in self._field)
            if agreeing >= _AGREEING + (place < near):
                break
            if self._field and self._same_levels(start, self._field[0].parameters):
                matched = 1
            elif not any(self._same_levels(start, other) and _as_quick(start, other) for other in entered):
                self._enter(start, patience)
                entered.append(start)
        return matched + sum(_reach(one) > self._field[0].merit - SAME for one in self._field) >= _AGREEING

    def _same_levels(self, start: Parameters, other: Parameters) -> bool:
        """Whether only levels tell the modes apart, and a start has those of another model."""
        spec = self._spec
        return (
            spec.dimensions == 1 and spec.shared == SHAREABLE and spec.sortable and same_levels(start, other)
        )

    def _enter(self, start: Parameters, patience: int) -> None:
        layout = Layout(self._spec, start)
        if self._field:
            found = self._field[0].rival(layout).contend(self._field[0].merit + SAME, patience)
        else:
            found = self._stages.begin(layout, self._samples).contend()
        self._field = sorted([*self._field, found], key=lambda one: -one.merit)

    def _laid_out(self) -> Iterator[Parameters]:
        """Yields starts for a scheme, from what a plainer model finds."""
        spec, rng = self._spec, self._rng

        def plain(family: Spec) -> Parameters:
            added = {name: x for name, x in self._added.items() if name != "noise_scales"}
            return Race(self._stages, family, added, rng, self._witness).finalists()[0].parameters

        if spec.dark:
            return within.bleaching(spec, plain, rng)
        if spec.scheme._copies:
            return patches.starts(spec, spec.scheme._copies, rng)
        if spec.scheme._depends.linear.any():
            return within.moving_levels(spec, plain, rng)
        zero = float(-spec.frame.state_centre[0] / spec.frame.state_scale[0]) if spec.alike else None
        found = plain(spec.one_mode_per_level())
        return moves.as_scheme(found, spec.scheme, self._samples.rows, rng, zero=zero)

    def _rearrange(self) -> None:
        """Drops the mode that is missed least and splits another, for as long as that gains."""
        k, rows = self._spec.modes, self._samples.rows
        for _ in range(k):
            best = self._field[0]
            fewer = self._ranked(moves.without(best.parameters, mode) for mode in range(k))[0][0]
            for start in self._ranked(moves.split(fewer, mode, rows) for mode in range(k - 1))[0][:_SPLITS]:
                self._enter(start, _SCHEME_PATIENCE)
                # Modes that flicker between samples gain by acting as noise, and describe nothing.
                self._field = [x for x in self._field if x is best or _flickers(best) or not _flickers(x)]
            if self._field[0].merit < best.merit + CLOSE / 2:
                break


def _reach(found: Solution) -> float:
    """Returns about the merit that it would have at its peak."""
    return found.merit + min(found.ascent.hope, CLOSE)


def _as_quick(start: Parameters, other: Parameters) -> bool:
    return bool(np.allclose(start["drift_matrix"], other["drift_matrix"], _SAME_PACE, 0))


def _flickers(found: Solution) -> bool:
    return bool(found.parameters["rates"].min() < -_FLICKER)
