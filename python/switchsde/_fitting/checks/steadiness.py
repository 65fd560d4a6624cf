"""Is it one process? Whether a parameter differs between recordings, in a sweep, in one stretch or in time.

The likelihood of a change costs a pass for each amount, so it is first worked out from the blocks' scores
alone, with the variance that neighbouring blocks show. Both must pass. The first is not misled by stays that
come in bursts, and the second not by scores with long tails.
"""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.changes import FACTOR, Change, changes
from switchsde._fitting.checks.evidence import SWEEPS, Evidence
from switchsde._fitting.checks.patterns import AMOUNTS, WINDOWS, Patterns, Place
from switchsde._learn.ascent.scores import Blocks, Scores

FALSE_ALARMS = 0.01
# In least changes. It is short enough for a first difference.
_STEP = 1e-4
# A pattern that is simpler, and comes first, is preferred if it has this share of the best one's log ratio.
_NEARLY = 0.85
# One stretch of one sweep lends a share of its log ratio to its time in the sweep, but less than this.
_SWEPT = 0.5
# A level that moves makes rates seem to, not the reverse. So this share of their log ratio convicts it.
_ROOT = 0.25
# Each change that the scores suggest costs six more passes.
_MOST_CONFIRMED = 4
# A change that is correlated with time by this much is a trend.
_TREND = 0.7
# Fewer differences between neighbours give no variance.
_FEWEST_DIFFERENCES = 9


class Difference(NamedTuple):
    """A change that was found, with its log likelihood ratio and each block's likeliest amount."""

    change: Change
    blocks: Blocks
    place: Place
    log_ratio: float
    amounts: Floats

    @property
    def usual(self) -> float:
        """It is the amount that most rows have."""
        distinct, which = np.unique(self.amounts, return_inverse=True)
        return float(distinct[np.bincount(which, self.blocks.rows).argmax()])

    @property
    def erratic(self) -> bool:
        """It is true if the change comes and goes with no trend, or is as brief as one stray event may be."""
        if self.place == "stretch":
            return bool(self.change.family != "rate" and (self.amounts != self.usual).sum() <= 2)
        if self.place != "time" or not self.amounts.std():
            return False
        return bool(abs(np.corrcoef(self.amounts, self.blocks.starts)[0, 1]) < _TREND)


def strongest_difference(evidence: Evidence) -> Difference | None:
    """Returns the change and the place that best account for how the blocks differ, if they do."""
    scores, tried = evidence.scores, list(changes(evidence))
    blocks, p = scores.blocks, scores.parameters
    if len(blocks.spans) < 2 or not tried:
        return None
    patterns, slopes = Patterns(blocks), _slopes(scores, tried)
    needed, suspects, found = np.log(len(tried) * len(patterns) / FALSE_ALARMS), [], []
    # Bursts of switches are told from a change of rate by their variance within the finest windows of time.
    fine, coarse = (row_variances(blocks, slopes, n) for n in (1, max(len(slopes) // WINDOWS[-1], 1)))
    variances = np.maximum(fine, coarse * [change.family == "rate" for change in tried])
    for change, own, variance in zip(tried, slopes.T, variances, strict=True):
        gains = own[:, None] * AMOUNTS - blocks.rows[:, None] * (variance * AMOUNTS**2 / 2)
        if np.isfinite(own).all() and (passed := list(patterns.passing(gains, needed))):
            suspects.append([Difference(change, blocks, *one) for one in passed])
    strongest = np.argsort([-max(one.log_ratio for one in own) for own in suspects], kind="stable")
    for suspect in (suspects[index] for index in sorted(strongest[:_MOST_CONFIRMED])):
        change, places = suspect[0].change, {one.place for one in suspect}
        if places == {"stretch"} and _gain_within(suspect[0], scores) < needed:
            continue
        values = blocks.values([change.moved(p, amount) for amount in AMOUNTS[1:]])
        confirmed = patterns.passing(np.c_[scores.values, values] - scores.values[:, None], needed)
        found += [Difference(change, blocks, *one) for one in confirmed if one[0] in places]
    return _best(found) if found else None


def effect_on_rates(evidence: Evidence, found: Difference) -> float:
    """Returns the most that a rate's logarithm would move in a Newton step that allowed for the change.

    A move of less than the rate's own error counts as none.
    """
    scores, rates = evidence.scores, [change for change in changes(evidence) if change.family == "rate"]
    if not rates:
        return np.inf
    if len(evidence.levels) < len(evidence.groups):
        # Single rates then hang on the links. The data determine how soon each mode is left.
        each = np.eye(len(evidence.groups))[evidence.order[evidence.live]]
        rates = [Change("rate", "", {"rates": FACTOR * own[:, None]}) for own in each]
    before = _slopes(scores, rates)
    after = before.copy()
    for amount in np.unique(found.amounts[found.amounts != 0]):
        own, moved = np.flatnonzero(found.amounts == amount), found.change.moved(scores.parameters, amount)
        after[own] = _slopes(found.blocks.taking(own).scores(moved), rates)
    information = row_variances(found.blocks, after, 1) * found.blocks.rows.sum()
    pulls = np.abs((after - before).sum(axis=0))
    # Where many recordings differ, the error that is shown is from their scatter.
    each = np.add.reduceat(after, np.unique(found.blocks.owners, return_index=True)[1])
    scatter = len(each) * each.var(axis=0) * (found.place == "recordings" and len(each) >= SWEEPS)
    return float(
        FACTOR * (pulls / (information + 1e-300) * ~(pulls**2 < np.fmax(information, scatter))).max()
    )


def effect_of_stretch(evidence: Evidence, found: Difference) -> float:
    """Returns the greatest share by which a rate, a level or the noise would move without the odd blocks.

    A rate is a count of switches over a time in its mode, and those blocks hold a share of each. A move of
    less than the error of the count is taken as none.
    """
    fit, odd = evidence.fit, np.flatnonzero(found.amounts != found.usual)
    parts = [evidence.recordings[i][start:stop] for i, start, stop in found.blocks.taking(odd).spans]
    inside, rows = evidence.filtered(parts), found.blocks.rows.sum()
    times, whole = inside.mode_probs.sum(axis=1), evidence.occupancy * rows + 1e-300
    # The score of a rate's logarithm is its switches, less those that the time in its mode should bring.
    edges, modes = np.argwhere(fit.model.rates > 0), np.argsort(evidence.order)
    each = [Change("rate", "", {"rates": 1.0 * np.outer(modes == i, modes == j)}) for i, j in edges]
    excess, sources = _slopes(evidence.scores, each)[odd].sum(axis=0), edges[:, 0]
    duration = sum(one.duration for one in evidence.recordings)
    counts = fit.model.rates[*edges.T] * ((whole - times).clip(1e-300) / rows * duration)[sources]
    rates = np.where(excess**2 < counts, 0, excess / counts)
    misses = np.nan_to_num(inside.values - fit.model.levels[:, None]) * inside.mode_probs[..., None]
    totals = [np.eye(len(evidence.levels))[evidence.groups].T @ x for x in (misses.sum(axis=1), whole)]
    levels = totals[0] / totals[1][:, None] / evidence.noise / max(evidence.gap, 1)
    noise = ((inside.residuals**2).sum(axis=0) - inside.forecast.sum(axis=0)) / (2 * rows)
    moves = [times / (whole - times).clip(1e-300), rates, levels.ravel() * (not evidence.walks), noise]
    return float(np.nan_to_num(np.abs(np.concatenate(moves)), nan=np.inf).max())


def row_variances(blocks: Blocks, slopes: Floats, pooled: int) -> Floats:
    """Returns the variance of a row's score in each column, from neighbouring runs of `pooled` blocks."""
    cells = np.flatnonzero(np.diff(blocks.owners, prepend=-1) | (np.arange(len(slopes)) % pooled == 0))
    sums, rows = np.add.reduceat(slopes, cells), np.add.reduceat(blocks.rows, cells)[:, None]
    squares = np.diff(sums / rows, axis=0) ** 2 / (1 / rows[1:] + 1 / rows[:-1])
    squares = np.sort(squares[np.diff(blocks.owners[cells]) == 0], axis=0)
    # The two largest may be the edges of one stretch.
    return np.asarray(squares[:-2].mean(axis=0) if len(squares) >= _FEWEST_DIFFERENCES else 0 * sums[0])


def _slopes(scores: Scores, tried: Sequence[Change]) -> Floats:
    return scores.gains([change.moved(scores.parameters, _STEP) for change in tried]) / _STEP


def _gain_within(found: Difference, scores: Scores) -> float:
    """Returns the gain of a stretch alone, which cheaply shows up the large score of one rare switch."""
    if not len(odd := np.flatnonzero(found.amounts != found.usual)):
        return 0.0
    amounts = AMOUNTS[AMOUNTS * (found.amounts[odd[0]] - found.usual) > 0]
    values = found.blocks.taking(odd).values([found.change.moved(scores.parameters, x) for x in amounts])
    return float(values.sum(axis=0).max() - scores.values[odd].sum())


def _best(found: list[Difference]) -> Difference:
    def near(share: float, some: list[Difference]) -> list[Difference]:
        return [one for one in some if one.log_ratio > share * max(other.log_ratio for other in some)]

    # Nothing but the sweep itself keeps time with the sweeps, so that pattern comes before stronger ones.
    most = {one.change.name: one.log_ratio for one in sorted(found, key=lambda one: one.log_ratio)}
    swept = [one for one in found if one.place == "sweep" and one.log_ratio > _SWEPT * most[one.change.name]]
    found = swept or found
    found = [one for one in near(_ROOT, found) if one.change.family != "rate"] or found
    return min(near(_NEARLY, found), key=lambda one: get_args(Place).index(one.place))
