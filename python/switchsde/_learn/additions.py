"""What a fit may add to the published model, as one table, and the loop that tests its rows.

An addition starts at the peak of the model that it contains. Its first pass gives its score test. The most
promising is climbed, and is kept if it pays its price and its modes stay levels.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchsde._kernel.frame import Parameters
from switchsde._learn.ascent.solution import FIRST_LAGS, Solution
from switchsde._learn.family.derived import surprise
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._learn.search.starts import dressed, first_filter, level_starts, same_levels
from switchsde._learn.witness import has_level_outside, may_follow_noise, reads_bursts_as_noise

Starts = Iterator[tuple[Spec, Parameters]]

_MOST_LAGS = 64
# In nats for each row.
_LARGE_GAIN = 0.02
# Cell by cell, the filter's own error is up to this many nats a row, and no smaller gain can be trusted.
_ERROR_IN_CELLS = 1e-3
# Slow noise starts at this share of the fast noise's deviation, with a memory of about thirty samples.
_WANDER_SHARE, _WANDER_RATE = 0.15, 0.03
# Per sample. Faster than this it is not slow noise: it gives slack to brief stays, and pulls their level in.
_FAST_WANDER = 0.15


class Addition(NamedTuple):
    """A row of the table.

    Attributes:
        starts: yields the richer family and a start in it, or nothing where the row does not apply.
        toll: what it must gain for each row, in nats, beyond the price of its parameters.
        patience: its iterations before it is judged, if it starts away from the peak.
        noisy: whether it gives a mode noise of its own, which may take the place of bursts.
    """

    starts: Callable[[Solution], Starts]
    toll: float
    patience: int = 0
    noisy: bool = True


def _first_lags(best: Solution) -> Starts:
    if "lag_weights" in best.spec.tried and "lag_weights" not in best.parameters:
        yield best.spec, best.parameters | {"lag_weights": np.eye(1, FIRST_LAGS + 1)}


def _twice_the_lags(best: Solution) -> Starts:
    p, lags = best.parameters, best.layout.count("filters")
    if "lag_weights" in best.spec.tried and 0 < 2 * lags <= _MOST_LAGS:
        yield best.spec, p | {"lag_weights": np.pad(p["lag_weights"], [(0, 0), (0, lags)])}


def _noise_scales(best: Solution) -> Starts:
    if "noise_scales" in best.spec.tried and "noise_scales" not in best.parameters:
        yield best.spec, best.parameters | {"noise_scales": np.ones(best.spec.modes)}


def _own_diffusions(best: Solution) -> Starts:
    spec, p = best.spec, best.parameters
    # Under lags the scales apply to the diffusion too, and say it better.
    waiting = "lag_weights" in p and "noise_scales" in spec.tried and "noise_scales" not in p
    if "diffusion" in spec.tried and "diffusion" in spec.shared and not waiting:
        yield replace(spec, shared=tuple(name for name in spec.shared if name != "diffusion")), p


def _slow_noise(best: Solution) -> Starts:
    p = best.parameters
    if "wander" in best.spec.tried and "lag_weights" in p and "wander" not in p:
        yield best.spec, _with_wander(p, _WANDER_SHARE)


def _levels_in_slow_noise(best: Solution) -> Starts:
    """Yields fresh starts at levels, for when the state has gone to slow noise and the modes to its jumps."""
    spec, p = best.spec, best.parameters
    if "wander" in spec.tried and spec.sortable:
        added, seen = first_filter(spec) if "lag_weights" in p else {}, list[Parameters]()
        for start in level_starts(spec, np.random.default_rng(0), slow=False):
            if not any(same_levels(start, other) for other in seen):
                seen.append(start)
                yield spec, _with_wander(dressed(spec, start, added), 1.0)


def _with_wander(p: Parameters, share: float) -> Parameters:
    size = share * np.sqrt(surprise(p).mean()) * np.linalg.pinv(p["observation_matrix"]).sum(axis=1)
    return p | {"wander": np.tile(size, (len(p["rates"]), 1)), "wander_relaxation": np.array([_WANDER_RATE])}


# Lags must gain what a correlation of 0.1 is worth. The others must pass the filter's own error.
TABLE = (
    Addition(_first_lags, 5e-3, noisy=False),
    Addition(_twice_the_lags, 0.0, noisy=False),
    Addition(_noise_scales, 2e-4),
    Addition(_own_diffusions, 2e-4),
    Addition(_slow_noise, 1e-3),
)
# This is tried where the state may have gone to slow noise, in the best model or in one that would beat it.
_RESCUE = Addition(_levels_in_slow_noise, 1e-3, patience=6)


class Growth:
    """Adds to models, share after share, and remembers what was refused.

    Attributes:
        plain: the last model in which no mode had noise of its own.
        bursts: whether an addition was refused because it read bursts of switches as noise.
    """

    def __init__(self) -> None:
        self.plain: Solution | None = None
        self.bursts, self._lost, self._refused = False, False, set[Addition]()
        # These rows gained nothing on the present share.
        self._idle = set[Addition]()

    def __call__(self, best: Solution) -> Solution:
        """Returns `best` with all the additions that pay on its share."""
        self.plain, self._lost, self._idle = self.plain or best, may_follow_noise(best), set()
        while True:
            rescue = self._lost and _RESCUE not in self._refused
            row, found = self._winner(best, [_RESCUE] if rescue else TABLE)
            if rescue:
                self._refused.add(_RESCUE)
                best = self.plain = found if row else best
            elif row and row.noisy and self.takes_bursts(found):
                # Where one kind of unequal noise takes up the bursts, any other may slide there too.
                best = best.rival(Layout(self.plain.spec, self.plain.parameters)).contend()
            elif row:
                # A large gain may uncover others.
                self._idle = set() if found.merit - best.merit > _LARGE_GAIN * best.rows else self._idle
                best, self.plain = found, found if best is self.plain and not row.noisy else self.plain
            elif not self._lost or _RESCUE in self._refused:
                return best

    def takes_bursts(self, found: Solution) -> bool:
        """Whether a model's unequal noise has taken the place of switches. If so, none is added again."""
        if taken := self.plain is not None and reads_bursts_as_noise(self.plain, found):
            self.bursts, self._refused = True, self._refused | {row for row in TABLE if row.noisy}
        return taken

    def _winner(self, best: Solution, rows: Iterable[Addition]) -> tuple[Addition | None, Solution]:
        """Returns the most promising row that pays its price, and its solution; or None and `best`."""
        least = 0.0 if best.settings.grouping.groups else _ERROR_IN_CELLS
        trials = [
            (row, best.rival(Layout(*start)), best.merit + max(row.toll, least * row.noisy) * best.rows)
            for row in rows
            if row not in self._refused | self._idle
            for start in row.starts(best)
        ]
        trials.sort(key=lambda trial: trial[2] - trial[1].merit - trial[1].hope)
        self._idle |= {row for row, trial, mark in trials if not row.patience and trial.is_beaten(mark)}
        for row, trial, mark in trials:
            if not trial.contend(mark, row.patience).merit > mark:
                self._idle.add(row)
                continue
            lost = has_level_outside(trial) and (row is _RESCUE or not has_level_outside(best))
            if not lost and not trial.parameters.get("wander_relaxation", 0) > _FAST_WANDER:
                return row, trial
            self._idle.add(row)
            self._lost |= lost and "wander" in trial.parameters
        return None, best
