"""What a fit may add to the published model, as one table, and the loop that tests its rows.

An addition starts at the peak of the model that it contains. Its first pass gives its score test. The most
promising is climbed, and is kept if it pays its price and its modes stay levels.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.ascent.solution import FIRST_LAGS, Solution
from switchsde._learn.family.assemble import FASTEST_RELAXATION
from switchsde._learn.family.derived import surprise
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._learn.meaning import pace, reads_bursts_as_noise, strays, variances_of
from switchsde._learn.search import moves
from switchsde._learn.search.starts import dressed, first_filter, level_starts, same_levels
from switchsde._learn.witness import USUAL_RELAXATION, Witness
from switchsde._models import stationary
from switchsde._models.parameters import DEPENDENCE
from switchsde._models.wander import SPREAD, WANDER

Starts = Iterator[tuple[Spec, Parameters]]

_MOST_LAGS = 64
# In nats for each row. So large a gain may uncover others, which are then tried again.
_LARGE_GAIN = 0.02
# The root of a gain in nats falls this far short of its mean about once in four hundred shares.
_LUCK = 2.0
# Cell by cell, the filter's own error is up to this many nats a row, and no smaller gain can be trusted.
_ERROR_IN_CELLS = 1e-3
# Slow noise starts at this share of the fast noise's deviation, with a memory of about thirty samples.
_WANDER_SHARE, _WANDER_RATE = 0.15, 0.03
# Per sample. Faster than this it is not slow noise: it gives slack to brief stays, and pulls their level in.
_FAST_WANDER = 0.15
# A spread starts at no less than this share of the fast noise's deviation. Its rate, per sample, is the
# second.
_LEAST_SPREAD, _SPREAD_RATE = 0.3, 1e-3
# A spread finds shallow stays, but not this many times the switches of both the model before it and the
# witness.
_MORE_THAN_PLAIN, _MORE_THAN_WITNESS = 1.2, 1.5
# A mode with this many times the variance of another may be one whose stays differ.
_UNEQUAL = 3.0
# The stretches of a long recording's first share have more rows than this, and most single molecules' fewer.
_LONG_TRACE = 800
# In samples. A step that takes longer than this is slower than an amplifier is usually set to be.
_SLOW_LAG = 3.0


class Addition(NamedTuple):
    """A row of the table.

    Attributes:
        starts: yields the richer family and a start in it, or nothing where the row does not apply.
        toll: what it must gain for each row, in nats, beyond the price of its parameters.
        patience: its iterations before it is judged, if it starts away from the peak.
    """

    starts: Callable[[Solution, Witness | None], Starts]
    toll: float
    patience: int = 0


def _first_lags(best: Solution, _: Witness | None) -> Starts:
    if "lag_weights" in best.spec.tried and "lag_weights" not in best.parameters:
        yield best.spec, best.parameters | {"lag_weights": np.eye(1, FIRST_LAGS + 1)}


def _twice_the_lags(best: Solution, _: Witness | None) -> Starts:
    p, lags = best.parameters, best.layout.count("filters")
    if "lag_weights" in best.spec.tried and 0 < 2 * lags <= _MOST_LAGS:
        yield best.spec, p | {"lag_weights": np.pad(p["lag_weights"], [(0, 0), (0, lags)])}


def _noise_scales(best: Solution, _: Witness | None) -> Starts:
    if "noise_scales" in best.spec.tried and "noise_scales" not in best.parameters:
        yield best.spec, best.parameters | {"noise_scales": np.ones(best.spec.modes)}


def _own_diffusions(best: Solution, _: Witness | None) -> Starts:
    spec, p = best.spec, best.parameters
    # Under lags the scales apply to the diffusion too, and say it better.
    waiting = "lag_weights" in p and "noise_scales" in spec.tried and "noise_scales" not in p
    if "diffusion" in spec.tried and "diffusion" in spec.shared and not waiting:
        yield replace(spec, shared=tuple(name for name in spec.shared if name != "diffusion")), p


def _slow_noise(best: Solution, witness: Witness | None) -> Starts:
    p = best.parameters
    # In short traces from a camera, slow noise would only be each one's own offset.
    long = "lag_weights" in p or np.median([len(one) for one in best.spec.sample]) > _LONG_TRACE
    if "wander" in best.spec.tried and long and not {"wander", "spreads"} & set(p):
        start = _with_wander(p, _WANDER_SHARE)
        yield best.spec, start | {"wander": np.maximum(start["wander"], _seen_spreads(p, witness))}


def _slow_noise_instead(best: Solution, _: Witness | None) -> Starts:
    spec, p = best.spec, best.parameters
    if "wander" in spec.tried and "spreads" in spec.tried and "spreads" in p:
        rate = stationary.mode_law(p["rates"]) @ p["spread_relaxation"]
        slow = {"wander": np.abs(p["spreads"]), "wander_relaxation": np.array([max(rate, _WANDER_RATE / 10)])}
        yield replace(spec, territories=None), {name: x for name, x in p.items() if name not in SPREAD} | slow


def _own_levels(best: Solution, witness: Witness | None, *, instead: bool = False) -> Starts:
    p = best.parameters
    if "spreads" not in best.spec.tried or "spreads" in p or not witness or instead != ("wander" in p):
        return
    # Stays that are too brief for the witness to measure show their differences as their mode's noise.
    if witness.uneven or (variances := variances_of(p)).max() > _UNEQUAL * variances.min():
        yield with_spread(best.spec, p, witness)
        # Without a spread, the filter and the rates may have gone far to make up for it.
        if best.spec.alike and witness.uneven:
            yield with_spread(best.spec, _dressed_as(best, _from_witness(best, witness)), witness)


def _at_levels_again(best: Solution, witness: Witness | None) -> Starts:
    """Yields fresh starts at levels, for when the state has gone to slow noise and the modes to its jumps."""
    spec, rng, seen = best.spec, np.random.default_rng(0), list[Parameters]()
    seen += [_from_witness(best, witness)] if witness and spec.alike else []
    for start in level_starts(spec, rng, slow=False) if spec.sortable and not witness else ():
        seen += [start] * (not any(same_levels(start, other) for other in seen))
    for start in (_dressed_as(best, start) for start in seen):
        if "spreads" in best.parameters or ("spreads" in spec.tried and witness and witness.uneven):
            yield with_spread(spec, start, witness)
        elif "wander" in spec.tried:
            yield spec, _with_wander(start, 1.0)


def _idealisation(best: Solution, witness: Witness | None) -> Starts:
    """Yields the plain hidden Markov model, unless the user has asked for more."""
    spec, each = best.spec, np.ones((best.spec.modes, 1, 1))
    if witness and best.layout.count("response") and spec.alike and not (spec.lags or spec.spread):
        held = spec.held | {"relaxation": FASTEST_RELAXATION * each, "diffusion": 0 * each}
        plain = replace(spec, held=held, tried=spec.tried & {"noise_scales"})
        start = _from_witness(best, witness, FASTEST_RELAXATION)
        yield plain, start | ({"noise_scales": each.ravel()} if "noise_scales" in best.parameters else {})


def _from_witness(best: Solution, witness: Witness, relaxation: float = USUAL_RELAXATION) -> Parameters:
    """Returns the witness's levels as a start in the family of `best`."""
    spec, start = best.spec, witness.start(best.spec, relaxation)
    if spec.sortable:
        return start
    # A scheme keeps its rates, and each of its levels takes the place that it has among the others.
    p, firsts = best.parameters, np.unique(spec.scheme._levels, return_index=True)[1]
    ranks = set_points(p)[firsts, 0].argsort().argsort()
    own = {name: p[name] for name in ("rates", *DEPENDENCE) if name in p}
    return moves.taking(start, ranks[spec.scheme._levels]) | own


def _dressed_as(best: Solution, start: Parameters) -> Parameters:
    return dressed(best.spec, start, first_filter(best.spec) if "lag_weights" in best.parameters else {})


def _noise_in_state(p: Parameters) -> Floats:
    """Returns (n,): about the deviation of the fast noise, along the axes of the state."""
    return np.asarray(np.abs(np.linalg.pinv(p["observation_matrix"])) @ np.sqrt(surprise(p)))


def _seen_spreads(p: Parameters, witness: Witness | None) -> Floats:
    """Returns (K, n): how much the witness's stays differ, along the axes of the state."""
    if not witness:
        return np.zeros(p["drift_offset"].shape)
    seen = witness.territories.spreads[witness.territories.owners(p)]
    return np.asarray(seen @ np.abs(np.linalg.pinv(p["observation_matrix"])).T)


def _with_wander(p: Parameters, share: float) -> Parameters:
    size = np.tile(share * _noise_in_state(p), (len(p["rates"]), 1))
    return p | {"wander": size, "wander_relaxation": np.array([_WANDER_RATE])}


def with_spread(spec: Spec, p: Parameters, witness: Witness | None) -> tuple[Spec, Parameters]:
    """Returns a start in which each stay has its own level. That takes the place of learned slow noise."""
    spreads = np.maximum(_LEAST_SPREAD * _noise_in_state(p), _seen_spreads(p, witness))
    if witness and not spec.territories:
        spec = replace(spec, territories=witness.territories._replace(delayed="lag_weights" in p))
    added = {"spreads": spreads, "spread_relaxation": np.full(spec.modes, _SPREAD_RATE)}
    dropped = set(WANDER) - set(spec.held)
    return spec, added | {name: x for name, x in p.items() if name not in dropped}


# Lags must gain what a correlation of 0.1 is worth. The others must pass the filter's own error. Slow noise
# can mimic a spread of brief stays with a parameter fewer, so its toll counts in each exchange of them.
_SPREADS = (
    Addition(_own_levels, 2e-4, patience=2),
    Addition(partial(_own_levels, instead=True), -1e-3, patience=2),
)
TABLE = (
    Addition(_first_lags, 5e-3),
    Addition(_twice_the_lags, 0.0),
    Addition(_noise_scales, 2e-4),
    Addition(_own_diffusions, 2e-4),
    Addition(_slow_noise, 1e-3),
    *_SPREADS,
    Addition(_slow_noise_instead, 1e-3, patience=2),
)
# These are tried, in turn, where the modes may have stopped being levels.
_RESCUE, _LAST_RESORT = Addition(_at_levels_again, 1e-3, patience=6), Addition(_idealisation, 0.0)


def _toll(row: Addition, best: Solution) -> float:
    """Returns what a row must gain on the share of `best`, in nats."""
    least = 0.0 if best.settings.grouping.groups else _ERROR_IN_CELLS
    return (max(row.toll, least) if row.toll > 0 else row.toll) * best.rows


class Growth:
    """Adds to models, share after share.

    Attributes:
        plain: whether every richer model lost the witness's stays, so that the plain one was taken.
        bursts: whether an addition was refused because it read bursts of switches as noise.
    """

    def __init__(self, witness: Witness | None) -> None:
        self._witness, self.plain, self.bursts = witness, False, False
        # Whether the state may have gone to slow noise, and the modes to its jumps.
        self._doubtful = False
        # A row is not tried on a share of this many rows or fewer. With infinity it is never tried again.
        self._closed: dict[Addition, float] = {}

    def __call__(self, best: Solution) -> Solution:
        """Returns `best` with all the additions that pay on its share."""
        astray = strays(best, self._witness)
        slow = np.abs(best.parameters["drift_matrix"]).max() * _SLOW_LAG < 1
        self._doubtful = astray or bool(slow and not self._witness)
        while True:
            # Against the witness, any model that keeps the levels wins.
            mark = -np.inf if astray and self._witness else best.merit
            if rescue := self._rescue(best, mark):
                row, found = self._winner(best, [rescue], mark, astray=False)
                self._closed[rescue] = np.inf if rescue is _RESCUE else best.rows
                self.plain |= row is _LAST_RESORT
            else:
                row, found = self._winner(best, self._open(TABLE, best), best.merit, astray)
                if not row and (_RESCUE in self._closed or not self._doubtful):
                    return best
            if row:
                if found.merit - best.merit > _LARGE_GAIN * best.rows:
                    self._closed = {one: limit for one, limit in self._closed.items() if limit == np.inf}
                best, astray = found, astray and row in TABLE and strays(found, self._witness)

    def _open(self, rows: Iterable[Addition], best: Solution) -> list[Addition]:
        return [row for row in rows if best.rows > self._closed.get(row, 0)]

    def _rescue(self, best: Solution, mark: float) -> Addition | None:
        """Returns the rescue that is due, if any. The last resort is for when any model would win."""
        due = [_RESCUE] if self._doubtful else []
        if mark == -np.inf:
            due.append(_LAST_RESORT)
        return next(iter(self._open(due, best)), None)

    def _close(self, row: Addition, best: Solution, trial: Solution) -> None:
        """Closes a row on this share, and on later ones too if even luck leaves it short of its toll."""
        gain = max(trial.ascent.value + trial.hope - best.ascent.value, 0)
        hopeless = (gain**0.5 + _LUCK) ** 2 < row.toll * best.rows
        self._closed[row] = max(self._closed.get(row, 0), best.spec.rows if hopeless else best.rows)

    def _misleads(self, row: Addition, best: Solution, trial: Solution) -> bool:
        """Whether a trial has gained by finding another use for its modes."""
        if row in TABLE and reads_bursts_as_noise(best, trial):
            self.bursts = True
            return True
        if (lost := strays(trial, self._witness)) or row not in TABLE:
            return lost
        if "spreads" in best.parameters or "spreads" not in trial.parameters or not self._witness:
            return False
        # Any visit to another mode draws the level afresh, so an unseen one can stand in for a jump of noise.
        if pace(trial) < _MORE_THAN_WITNESS * self._witness.pace:
            return False
        for start in _slow_noise_instead(trial, None) if "wander" not in best.parameters else ():
            rival = trial.rival(Layout(*start)).contend()
            best = best if strays(rival, self._witness) or reads_bursts_as_noise(best, rival) else rival
        return pace(trial) > _MORE_THAN_PLAIN * pace(best)

    def _winner(
        self, best: Solution, rows: Iterable[Addition], mark: float, astray: bool
    ) -> tuple[Addition | None, Solution]:
        """Returns the most promising row that passes `mark` by its toll, with its solution, or else None.

        It must keep its modes as levels, unless `best` is `astray` already.
        """
        trials = [
            (row, best.rival(Layout(*start)), mark + _toll(row, best))
            for row in rows
            for start in row.starts(best, self._witness)
        ]
        trials.sort(key=lambda trial: trial[0].toll * best.rows - trial[1].merit - trial[1].hope)
        for row, trial, own in trials:
            if not row.patience and trial.is_beaten(own):
                self._close(row, best, trial)
        for row, trial, own in trials:
            if trial.contend(own, row.patience).merit > own:
                lost = not astray and self._misleads(row, best, trial)
                if not lost and not trial.parameters.get("wander_relaxation", 0) > _FAST_WANDER:
                    return row, trial
                if lost and row in TABLE:
                    # A spread that misleads would do so in the place of slow noise too.
                    self._closed |= dict.fromkeys(_SPREADS if row in _SPREADS else [row], np.inf)
                self._doubtful |= lost and "wander" in trial.parameters and not self._witness
            self._close(row, best, trial)
        return None, best
