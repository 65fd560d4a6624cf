"""Finds the highest peaks on the first share of the data, from as few of the starts as will do."""

from collections.abc import Iterable, Sequence

import numpy as np

from switchsde._base.errors import InputError
from switchsde._kernel.frame import Parameters
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.derived import set_points
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import SHAREABLE, Spec
from switchsde._learn.search import moves, patches, tracks, within
from switchsde._learn.search.starts import dressed, starts

# Two ascents within this many nats are on one peak. A rival within the second may still win on more data.
SAME, CLOSE = 1.0, 8.0
# A start has this many iterations to show its promise. Those of a scheme begin further from their peaks.
_PATIENCE, _SCHEME_PATIENCE = 3, 6
# In nats for each row. A start this far behind the likeliest is not expected to beat two that agree.
_FAR = 0.05
# A start leads to a known peak if each level is within this share of the least gap between the peak's.
_SAME_LEVEL = 0.25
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

    def __init__(self, stages: Stages, spec: Spec, added: Parameters, rng: np.random.Generator) -> None:
        self._stages, self._spec, self._added, self._rng = stages, spec, added, rng
        self._samples, self._field = stages.first_share(spec), list[Solution]()

    def finalists(self, extra: Sequence[Parameters] = ()) -> list[Solution]:
        """Returns the best solution, and the best on another peak if that is close. `extra` starts all run."""
        spec, agreed = self._spec, True
        if spec.motion:
            self._among(tracks.starts(spec, self._rng))
        elif spec.sortable:
            agreed = self._among(starts(spec, self._rng)) and spec.modes <= _FEW_MODES
        else:
            for start in self._ranked(self._laid_out())[0]:
                self._enter(start, _SCHEME_PATIENCE)
        for start in extra:
            self._enter(start, _SCHEME_PATIENCE)
        if not agreed and spec.modes > 2 and not self._costly:
            self._rearrange()
        best, *others = self._field
        return [best, *[one for one in others if SAME < best.merit - one.merit < CLOSE][:1]]

    @property
    def _costly(self) -> bool:
        k, n = self._spec.modes, self._spec.dimensions
        return n > 1 and self._samples.rows * k * n**2 * (k + n) > _COSTLY

    def _ranked(self, entrants: Iterable[Parameters]) -> tuple[list[Parameters], int]:
        """Returns the starts with their additions, likeliest first, and how many are near the first."""
        found = [dressed(self._spec, start, self._added) for start in entrants]
        values = np.array([self._stages.value(start, self._samples, self._spec.marked) for start in found])
        if not np.isfinite(values).any():
            raise InputError("no start gives these data a finite likelihood; check the units of what is fixed")
        order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
        return [found[i] for i in order], int((values > values.max() - _FAR * self._samples.rows).sum())

    def _among(self, entrants: Iterable[Parameters]) -> bool:
        """Runs the likeliest starts first, and says whether two of them agreed on the best peak."""
        ranked, near = self._ranked(entrants)
        agreed = False
        for place, start in enumerate(ranked[: min(near, 2)] if self._costly else ranked):
            if agreed and place >= near:
                break
            if self._field and self._leads_to(start, self._field[0]):
                agreed = True
                continue
            self._enter(start, _PATIENCE)
            agreed = place > 0 and self._field[0].merit - self._field[1].merit < SAME
        return agreed

    def _leads_to(self, start: Parameters, peak: Solution) -> bool:
        """Whether only levels tell the modes apart, and the start has those of the peak."""
        spec = self._spec
        if spec.dimensions > 1 or spec.shared != SHAREABLE or spec.modes == 1:
            return False
        ours, theirs = (np.sort(set_points(p)[:, 0]) for p in (start, peak.parameters))
        return bool(np.abs(ours - theirs).max() < _SAME_LEVEL * np.diff(theirs).min())

    def _enter(self, start: Parameters, patience: int) -> None:
        layout = Layout(self._spec, start)
        if self._field:
            found = self._field[0].rival(layout).contend(self._field[0].merit - SAME, patience)
        else:
            found = self._stages.begin(layout, self._samples).contend()
        self._field = sorted([*self._field, found], key=lambda one: -one.merit)

    def _laid_out(self) -> Iterable[Parameters]:
        """Yields starts for a scheme, from what a plainer model finds."""
        spec, rng = self._spec, self._rng

        def plain(family: Spec) -> Parameters:
            added = {name: x for name, x in self._added.items() if name != "noise_scales"}
            return Race(self._stages, family, added, rng).finalists()[0].parameters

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


def _flickers(found: Solution) -> bool:
    return bool(found.parameters["rates"].min() < -_FLICKER)
