"""Is it one process? Whether a parameter differs between recordings, in a sweep, in one stretch or in time.

Each alternative gives every group of blocks a change of its own, drawn from a few amounts. Its likelihood
ratio has mean 1 if nothing changes, so it passes 1 / α with a chance of α at most, whatever the scores' law.

That costs a pass for each amount, so it is first worked out from the blocks' scores alone, with the variance
that neighbouring blocks show. Both must pass. The first is not misled by stays that come in bursts, and the
second not by scores with long tails.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.changes import FACTOR, Change, changes
from switchsde._fitting.checks.evidence import Evidence
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import Grouping
from switchsde._learn.ascent.scores import Blocks, between
from switchsde._signal.whitening import Whitened

FALSE_ALARMS = 0.01
# In least changes, none first. Each prior is a row of weights on them: three spreads, any, and a rare one.
_AMOUNTS = np.array([0, -1, 1, -2.5, 2.5, -6, 6])
_PRIORS = np.array([*(np.isin(abs(_AMOUNTS), [0, a]) for a in (1, 2.5, 6)), [1] * 7, [54, *[1] * 6]], float)
_PRIORS /= _PRIORS.sum(axis=1, keepdims=True)
# A steady trend, such as rundown, reaches one of these amounts at its end.
_SLOPES = np.array([-5, -2.5, -1.2, 1.2, 2.5, 5])
_STEP = 1e-4
_BLOCKS, _LEAST_ROWS, _MOST_ROWS = 128, 32, 2**24
# From this many on, recordings are taken for sweeps, and their starts are cut finely.
_SWEEPS, _FIRST_ROWS = 4, 4
# Into how many windows time is cut. Bursts of switches are told from a change of rate on the finest scale.
_WINDOWS = (2, 4, 8, 16, 32)
# An account that is simpler, and comes first, is preferred if it has this share of the best one's evidence.
_NEARLY = 0.85
# One stretch of one sweep lends a share of its evidence to its time in the sweep, but less than this.
_SWEPT = 0.5
# A level that moves makes rates seem to, not the reverse. So this share of their evidence convicts it.
_ROOT = 0.25
# Each change that the scores suggest costs six more passes.
_MOST_CONFIRMED = 4
# A correlation with time.
_TREND = 0.7

Place = Literal["recordings", "sweep", "stretch", "time"]
_PLACES: tuple[Place, ...] = ("recordings", "sweep", "stretch", "time")


class Unsteady(NamedTuple):
    """`log_ratio` is the logarithm of a likelihood ratio, and `amounts` each block's likeliest change."""

    change: Change
    place: Place
    log_ratio: float
    amounts: Floats
    blocks: Blocks

    @property
    def usual(self) -> float:
        """The amount that most rows have."""
        distinct, which = np.unique(self.amounts, return_inverse=True)
        return float(distinct[np.bincount(which, self.blocks.rows).argmax()])

    @property
    def erratic(self) -> bool:
        """Whether it comes and goes in time, with no trend, or is as brief as one stray event may be."""
        if self.place == "stretch":
            return bool(self.change.family != "rate" and (self.amounts != self.usual).sum() <= 2)
        if self.place != "time" or not self.amounts.std():
            return False
        return bool(abs(np.corrcoef(self.amounts, [span.start for span in self.blocks.spans])[0, 1]) < _TREND)


def unsteady(evidence: Evidence) -> Unsteady | None:
    blocks, p, tried = _blocks(evidence), evidence.setup.parameters, list(changes(evidence))
    if len(blocks.spans) < 2 or not tried:
        return None
    groupings = list(_groupings(blocks))
    needed = np.log(len(tried) * (len(groupings) + 3) / FALSE_ALARMS)
    suspects = []
    for change, scores in zip(tried, _scores(blocks, p, tried), strict=True):
        if np.isfinite(scores).all():
            information = blocks.rows * _variance(blocks, scores, coarse=change.family == "rate")
            gains = np.outer(scores, _AMOUNTS) - np.outer(information, _AMOUNTS**2 / 2)
            if passed := [
                one for one in _accounts(change, gains, blocks, groupings) if one.log_ratio > needed
            ]:
                suspects.append(passed)
    strongest = np.argsort([-max(one.log_ratio for one in own) for own in suspects], kind="stable")
    found = []
    for own in (suspects[index] for index in sorted(strongest[:_MOST_CONFIRMED])):
        change, places = own[0].change, {one.place for one in own}
        if places == {"stretch"} and _gain_within(own[0], p) < needed:
            continue
        gains = blocks.gains(p, [change.moved(p, amount) for amount in _AMOUNTS[1:]])
        accounts = _accounts(change, np.pad(gains, [(0, 0), (1, 0)]), blocks, groupings)
        found += [one for one in accounts if one.log_ratio > needed and one.place in places]
    return _best(found) if found else None


def _scores(blocks: Blocks, p: Parameters, tried: list[Change]) -> list[Floats]:
    basic = [change for change in tried if not change.parts]
    slopes = blocks.slopes(p, [change.moved(p, _STEP) for change in basic]) / _STEP
    known = {change.name: own for change, own in zip(basic, slopes.T, strict=True)}
    return [
        np.sum([weight * known[name] for name, weight in one.parts or [(one.name, 1)]], axis=0)
        for one in tried
    ]


def _gain_within(found: Unsteady, p: Parameters) -> float:
    """Of a stretch alone. One rare switch makes a large score, and this shows it up for little work."""
    odd = np.flatnonzero(found.amounts != found.usual)
    if not len(odd):
        return 0.0
    amounts = _AMOUNTS[_AMOUNTS * (found.amounts[odd[0]] - found.usual) > 0]
    return float(
        found.blocks.taking(odd).gains(p, [found.change.moved(p, x) for x in amounts]).sum(axis=0).max()
    )


def influence(evidence: Evidence, found: Unsteady) -> float:
    """The most that a rate's logarithm would move in one Newton step, if each block had its own change."""
    p, blocks = evidence.setup.parameters, found.blocks
    rates = [change for change in changes(evidence) if change.family == "rate"]
    if not rates:
        return np.inf

    before = np.transpose(_scores(blocks, p, rates))
    after = before.copy()
    for amount in np.unique(found.amounts[found.amounts != 0]):
        own = np.flatnonzero(found.amounts == amount)
        after[own] = np.transpose(_scores(blocks.taking(own), found.change.moved(p, amount), rates))
    information = np.array([_variance(blocks, own, coarse=False) for own in after.T]) * blocks.rows.sum()
    return float(FACTOR * (np.abs((after - before).sum(axis=0)) / (information + 1e-300)).max())


def _best(found: list[Unsteady]) -> Unsteady:
    def near(share: float, some: list[Unsteady]) -> list[Unsteady]:
        return [one for one in some if one.log_ratio > share * max(other.log_ratio for other in some)]

    # Nothing but the sweep itself keeps time with the sweeps, so that account comes before stronger ones.
    most = {one.change.name: one.log_ratio for one in sorted(found, key=lambda one: one.log_ratio)}
    swept = [one for one in found if one.place == "sweep" and one.log_ratio > _SWEPT * most[one.change.name]]
    found = swept or found
    found = [one for one in near(_ROOT, found) if one.change.family != "rate"] or found
    return min(near(_NEARLY, found), key=lambda one: _PLACES.index(one.place))


def _blocks(evidence: Evidence) -> Blocks:
    recordings, margin = evidence.recordings, evidence.data.margin
    rows, sweeps = sum(map(len, recordings)), len(recordings) >= _SWEEPS
    # A block pays for its margin too.
    width = max(rows // _BLOCKS, _LEAST_ROWS, min(4 * margin, rows // _WINDOWS[-1]))
    early = _FIRST_ROWS * 2 ** np.arange(int(np.log2(width / _FIRST_ROWS)) if sweeps else 0)
    edges = [
        sorted({*early[early < len(one)].tolist(), *range(0, len(one), width), len(one)})
        for one in recordings
    ]
    seen = [Whitened(evidence.setup.model, one).recording for one in recordings]
    # Blocks are only compared, so the filter's own small error falls out.
    grouping = evidence.setup.settings.grouping
    settings = replace(
        evidence.setup.settings,
        margin=margin,
        grouping=grouping if grouping.classes else Grouping(min(grouping.groups, 1)),
    )
    return Blocks(seen, between(edges)[:: rows // _MOST_ROWS + 1], evidence.setup.frame, settings)


def _groupings(blocks: Blocks) -> Iterator[tuple[Place, Ints]]:
    starts, count = np.array([span.start for span in blocks.spans]), len(blocks.recordings)
    longest = max(map(len, blocks.recordings))
    if count > 1:
        yield "recordings", blocks.owners
    if count >= _SWEEPS:
        yield "sweep", np.unique(np.log2(starts + 1).astype(np.int64), return_inverse=True)[1]
        yield "sweep", starts * _WINDOWS[2] // longest
    for windows in _WINDOWS:
        groups = np.unique(blocks.owners * windows + starts * windows // longest, return_inverse=True)[1]
        if groups.max() >= count:
            yield "time", groups


def _trends(blocks: Blocks) -> Iterator[tuple[Place, Floats]]:
    """Where each block lies, from −1 to 1: in its recording, and in the series of recordings."""
    count, middles = len(blocks.recordings), np.array([span.start + span.stop for span in blocks.spans])
    yield "sweep" if count >= _SWEEPS else "time", middles / max(map(len, blocks.recordings)) - 1
    if count >= _SWEEPS:
        yield "recordings", np.linspace(-1, 1, count)[blocks.owners]


def _variance(blocks: Blocks, scores: Floats, *, coarse: bool) -> float:
    """Of a row's score, from differences between neighbours. The two largest may be one stretch's edges."""
    found, pooled = [0.0], max(len(scores) // _WINDOWS[-1], 1) if coarse else 1
    for size in {1, pooled}:
        cells = np.flatnonzero(np.diff(blocks.owners, prepend=-1) | (np.arange(len(scores)) % size == 0))
        sums, rows = np.add.reduceat(scores, cells), np.add.reduceat(blocks.rows, cells)
        squares = (np.diff(sums / rows) ** 2 / (1 / rows[1:] + 1 / rows[:-1]))[
            np.diff(blocks.owners[cells]) == 0
        ]
        if len(squares) > _WINDOWS[2]:
            found.append(float(np.sort(squares)[:-2].mean()))
    return max(found)


def _accounts(
    change: Change, gains: Floats, blocks: Blocks, groupings: list[tuple[Place, Ints]]
) -> Iterator[Unsteady]:
    """`gains` is (blocks, amounts). An account must beat one amount for all, which a held value may need."""
    gains = gains.clip(-1e9)
    common = gains.sum(axis=0).max()
    for place, groups in groupings:
        sums = np.stack([np.bincount(groups, column) for column in gains.T], axis=1)
        peaks = sums.max(axis=1)
        mixed = np.log(np.exp(sums - peaks[:, None]) @ _PRIORS.T + 1e-300).sum(axis=0).max() + peaks.sum()
        log_ratio = mixed - np.log(len(_PRIORS)) - common
        yield Unsteady(change, place, log_ratio, _AMOUNTS[sums.argmax(axis=1)][groups], blocks)
    for place, along in _trends(blocks):
        picks = np.abs(np.outer(_SLOPES, along)[..., None] - _AMOUNTS).argmin(axis=2)
        totals = gains[np.arange(len(gains)), picks].sum(axis=1)
        log_ratio = totals.max() - np.log(len(_SLOPES)) - common
        yield Unsteady(change, place, log_ratio, _AMOUNTS[picks[totals.argmax()]], blocks)
    gain, amounts = _stretch(gains, blocks.owners)
    choices = (np.bincount(blocks.owners) ** 2).sum() / 2 * len(_AMOUNTS) ** 2
    yield Unsteady(change, "stretch", gain - np.log(choices) - common, amounts, blocks)


def _stretch(gains: Floats, owners: Ints) -> tuple[float, Floats]:
    """The most gained by one amount in a run of one recording's blocks, and another in all the rest."""
    excess = gains[:, :, None] - gains[:, None]
    after = excess.cumsum(axis=0)
    before = after - excess
    # Each recording is set far below the last, so that a running minimum starts afresh in it.
    drop = (np.ptp(before) + 1) * owners[:, None, None]
    totals = after - (np.minimum.accumulate(before - drop) + drop) + gains.sum(axis=0)
    last, inside, outside = np.unravel_index(totals.argmax(), totals.shape)
    first = int((before - drop)[: last + 1, inside, outside].argmin())
    amounts = np.full(len(gains), _AMOUNTS[outside])
    amounts[first : last + 1] = _AMOUNTS[inside]
    return float(totals.max()), amounts
