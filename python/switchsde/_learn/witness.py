"""The plain idealisation of a signal that steps, as a witness of what its modes mean.

The likelihood alone finds other uses for modes: as the jumps of a random walk, or as a burst's extra noise. A
plain hidden Markov model cannot. So where that shows distinct levels, a richer model may add brief stays and
retime switches, but must keep its clear stays at their levels.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.engine import Problem, smoothed_chain
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Block, Part, load
from switchsde._kernel.territories import Territories
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.family.signal import Signal
from switchsde._learn.family.spec import Spec
from switchsde._learn.search.labels import by_level, by_rare_level
from switchsde._learn.search.regress import Steps
from switchsde._learn.search.starts import FASTEST_START, about_levels, completed
from switchsde._models.levels import least_distance

# The signal is idealised as means of this many rows. The finest that shows steps is taken.
_WIDTHS = (2, 8, 32)
# It needs so many means, and no more channels than this, past which modes are told apart by their dynamics.
_FEWEST_MEANS, _MOST_CHANNELS = 100, 3
# Two first guesses are one if they agree on this share of each level's means. Distinct levels settle within
# so many rounds of EM.
_ALIKE, _ROUNDS = 0.7, 6
# In means. A switch is measured between stays of the first length. Stays of the second are long.
_MEASURED, _LONG = 4, 8
# A stay that is briefer than this, and lies between two unlike levels, may be only the way between them.
_PASSING = 20
# Two levels are distinct if, at so many switches or more, the median jump is this share of their gap, and
# this many deviations of a jump within a stay. Noise that is cut into levels jumps by about two.
_FEWEST_SWITCHES, _SHARP, _DISTINCT = 4, 0.5, 2.7
# The median of few jumps must be higher by this many deviations, over the root of their number.
_UNSURE = 3.0
# A brief stay is clear if it lies this many of those deviations from every other level, for so many rows.
_CLEAR, _LASTING = 5.0, 6
# A mean is at its level if it has gone no more than this share of the way to another.
_THERE = 0.25
# A model must keep this share of each level's stays, both by their number and by their length.
_KEPT = 0.75
# A level may lie outside the samples by this share of their range. Brief stays fall short of theirs, and one
# that runs to this limit is far enough out for the checks to name it.
_ROOM = 0.2
# A step settles within this share of a level's longest stay.
_SETTLING = 1 / 3
# Per sample. A start relaxes about as fast as an amplifier that is sampled as is usual.
USUAL_RELAXATION = 1.0
# Stays differ in level if their means vary this many times as much as their halves would have it, and by this
# share of the gap between levels.
_UNEVEN, _LEAST_SPREAD = 2.5, 0.02
# The logarithm of that ratio seldom passes this by chance, over the root of the number of stays.
_BY_CHANCE = 6.0


@dataclass(frozen=True, eq=False)
class Witness:
    """The idealisation of the first share of the data.

    Attributes:
        block, labels: that share, and the mode of each of its rows.
        territories: the distinct levels, which may be fewer than the modes.
        stays: (4, stays): for each that a model must keep, its first row, its end, its level, and the rows
            that lie at that level.
        asked: the number of levels that were sought.
        pace: its switches for each row.
        uneven: whether the stays at a level differ by more than their noise.
    """

    block: Block
    labels: Ints
    territories: Territories
    stays: Ints
    asked: int
    pace: float
    uneven: bool

    @property
    def is_complete(self) -> bool:
        """Whether every level that was asked for is distinct, so that no other start is needed."""
        return len(self.territories.levels) == self.asked

    def family(self, spec: Spec) -> Spec:
        """Returns the family in which each level lies among the samples, and a step settles within a stay."""
        if spec.dimensions > 1 or spec.scheme._copies:
            return spec
        first, end, level, _ = self.stays
        longest = min((end - first)[level == one].max() for one in np.unique(level))
        values, room = spec.rough.values, _ROOM * np.ptp(spec.rough.values)
        return replace(spec, stepped=(values.min() - room, values.max() + room, _SETTLING * longest))

    def start(self, spec: Spec, relaxation: float = USUAL_RELAXATION) -> Parameters:
        """Returns the idealisation as a model, with one mode for each of the family's levels."""
        plain, labels = spec.one_mode_per_level(), self.labels[~np.isnan(self.block.values).all(axis=1)]
        guess = about_levels(spec.rough, labels, plain.modes, relaxation)
        return completed(plain, np.arange(spec.dimensions), labels, guess, FASTEST_START)

    def agrees(self, found: Solution) -> bool:
        """Whether a model keeps the stays at their levels."""
        p, (first, end, level, rows) = found.parameters, self.stays
        settings = replace(found.settings, blocks=0, widest_margin=found.settings.margin, readouts=None)
        chain = smoothed_chain(Problem(p, self.block, settings)).output
        if not chain.size:
            return False
        totals = np.pad(self.territories.level_probs(p, chain).cumsum(axis=0), [(1, 0), (0, 0)])
        weights = p.get("lag_weights", np.ones((1, 1)))[0]
        delay = np.log(2) / max(np.abs(p["drift_matrix"]).max(), 1e-9) - weights @ np.arange(len(weights))
        begin, stop = (np.rint(x - delay).clip(0, len(chain)).astype(np.int64) for x in (first, end))
        lost = totals[stop, level] - totals[begin, level] < rows / 2
        return all((np.bincount(level, (1 - _KEPT - lost) * weight) >= 0).all() for weight in (1, rows))


def witness_of(spec: Spec, rng: np.random.Generator) -> Witness | None:
    """Returns the witness, or None if the signal does not plainly step between levels."""
    count, m = int(spec.scheme._levels.max()) + 1, len(spec.frame.scale)
    apart = spec.motion or spec.dark or spec.marked or spec.scheme._depends.linear.any()
    if apart or count < 2 or spec.likelihood == "poisson" or not spec.dimensions == m <= _MOST_CHANNELS:
        return None
    block = load([Part(one, 0, len(one)) for one in spec.sample], spec.frame)
    for width in _WIDTHS:
        if len(block.values) < _FEWEST_MEANS * width:
            break
        if found := _Idealisation(block, width, count, rng).witness():
            return found
    return None


class _Idealisation:
    """Means of `width` rows, each labelled with one of `count` levels."""

    def __init__(self, block: Block, width: int, count: int, rng: np.random.Generator) -> None:
        self._block, self._width, self._count, (rows, m) = block, width, count, block.values.shape
        spans = block.values[: rows - rows % width].reshape(-1, width, m)
        seen = np.einsum("src->sc", ~np.isnan(spans) * 1.0)
        self._places = np.flatnonzero(seen.all(axis=1))
        self.means = np.einsum("src->sc", np.nan_to_num(spans))[self._places] / seen[self._places]
        # A stay ends where a stretch of the sample does.
        pieces = np.searchsorted([piece[0] for piece in block.pieces], self._places * width, side="right")
        self._cuts = np.append(True, (np.diff(pieces) != 0) | (np.diff(self._places) > 1))
        signal, self.labels = Signal(self.means, np.ones(len(self.means))), np.zeros(0, np.int64)
        if len(self.means) >= _FEWEST_MEANS:
            steps, firsts = Steps(signal, "none"), [by_level(signal, count, 1, rng)]
            rare = by_rare_level(signal, count, rng)
            # Each label of one start may be, all but always, one label of the other.
            alike = np.bincount(firsts[0] * count + rare, minlength=count**2).reshape(count, count)
            firsts += [rare] * any((alike.max(axis=a) < _ALIKE * alike.sum(axis=a)).any() for a in (0, 1))
            self.labels = max(
                (steps.learned(x, count, _ROUNDS) for x in firsts), key=lambda x: x.value
            ).labels
            self.labels = self._resting(self.labels)

    def _resting(self, labels: Ints) -> Ints:
        """Returns the labels without any level that lies between others and is only passed through."""
        labels = np.unique(labels, return_inverse=True)[1]
        (first, end, level), levels = self._stays(labels), _averages(self.means, labels)
        lasting = np.bincount(level, (end - first) * (end - first >= _MEASURED)) > np.bincount(labels) / 2
        kept = lasting | ((levels == levels.min(axis=0)) | (levels == levels.max(axis=0))).any(axis=1)
        nearest = np.linalg.norm(self.means[:, None] - levels[kept], axis=2).argmin(axis=1)
        return np.asarray(np.where(kept[labels], np.cumsum(kept)[labels] - 1, nearest))

    def _stays(self, labels: Ints) -> tuple[Ints, Ints, Ints]:
        first = np.flatnonzero(self._cuts | (np.diff(labels, prepend=0) != 0))
        return first, np.append(first[1:], len(labels)), labels[first]

    @cached_property
    def _jumps(self) -> Floats:
        """The change from two means to two others, across the two that lie about each place."""
        pairs = (self.means[:-1] + self.means[1:]) / 2
        return np.pad(pairs[4:] - pairs[:-4], [(3, 2), (0, 0)])

    def _distinct(self) -> tuple[Ints, Floats]:
        """Returns the labels, merged where levels are not distinct, and the deviation of a jump."""
        first, end, level = self._stays(self.labels)
        stay = np.repeat(np.arange(len(first)), end - first)
        inside = _MEASURED + np.flatnonzero(stay[: -2 * _MEASURED] == stay[2 * _MEASURED - 1 : -1])
        groups = np.arange(self.labels.max() + 1)
        if len(inside) < _FEWEST_MEANS / 2:
            return 0 * self.labels, np.zeros(0)
        noise = 1.48 * np.median(np.abs(self._jumps[inside]), axis=0) + 1e-9
        levels = _averages(self.means, self.labels) / noise
        measured = np.minimum(end - first, np.roll(end - first, 1)) >= _MEASURED
        switches = np.flatnonzero(measured & ~self._cuts[first])
        before, after = level[switches - 1], level[switches]
        gaps = levels[after] - levels[before]
        sizes = np.linalg.norm(gaps, axis=1)
        jumps = (self._jumps[first[switches]] / noise * gaps).sum(axis=1) / sizes
        pairs = np.minimum(before, after) * len(groups) + np.maximum(before, after)
        for pair in np.unique(pairs):
            jump, size = np.median(jumps[pairs == pair]), sizes[pairs == pair][0]
            count = np.count_nonzero(pairs == pair)
            if count >= _FEWEST_SWITCHES and jump < max(_DISTINCT + _UNSURE / count**0.5, _SHARP * size):
                low, high = groups[list(divmod(pair, len(groups)))]
                groups[groups == high] = low
        enough = np.count_nonzero(groups[before] != groups[after]) >= _FEWEST_SWITCHES
        return np.unique(groups[self.labels], return_inverse=True)[1] * enough, noise

    def witness(self) -> Witness | None:
        """Returns the witness, if there are distinct levels."""
        labels, noise = self._distinct() if len(self.labels) else (self.labels, np.zeros(0))
        if not labels.any():
            return None
        # A level with a wide variance hides brief visits to another, as a burst hides its flickers.
        levels = _averages(self.means, labels)
        apart = np.linalg.norm((self.means[:, None] - levels) / noise, axis=2)
        own = apart[np.arange(len(labels)), labels]
        labels = np.where((own > _CLEAR) & (apart.min(axis=1) < _THERE * own), apart.argmin(axis=1), labels)
        (first, end, level), levels = self._stays(labels), _averages(self.means, labels)
        totals = np.vstack([0 * self.means[0], self.means.cumsum(axis=0)])

        def mean(start: Ints, stop: Ints) -> Floats:
            return np.asarray((totals[stop] - totals[start]) / (stop - start)[:, None])

        apart = np.linalg.norm((mean(first, end)[:, None] - levels) / noise, axis=2)
        apart[np.arange(len(level)), level] = np.inf
        long = end - first >= _LONG
        sure = long | (((end - first) * self._width >= _LASTING) & (apart.min(axis=1) > _CLEAR))
        # A slow step passes through the levels that lie between its ends.
        sure &= (np.roll(level, 1) == np.roll(level, -1)) | (end - first >= _PASSING)
        if len(np.unique(level[sure])) < len(levels):
            return None
        # The ends of a stay hold the rise of the filter.
        start, stop, own = first[long] + 2, end[long] - 2, level[long]
        early, late = mean(start, (start + stop) // 2), mean((start + stop) // 2, stop)
        centres = _averages((early + late) / 2, own, len(levels))
        between = _averages(((early + late) / 2 - centres[own]) ** 2, own, len(levels))
        within = _averages((early - late) ** 2 / 4, own, len(levels))
        spreads, counts = np.sqrt((between - within).clip(0)), np.bincount(own, minlength=len(levels))
        gap = least_distance(levels)
        needed = np.maximum(_UNEVEN, np.exp(_BY_CHANCE / np.sqrt(counts.clip(1))))[:, None]
        uneven = (between > needed * within) & (spreads > _LEAST_SPREAD * gap) & (counts > 2)[:, None]
        rows = np.arange(len(self._block.values)) // self._width
        toward, gone = (levels - levels[labels, None]) / noise, (self.means - levels[labels]) / noise
        there = (np.einsum("mlc,mlc->ml", toward, gone[:, None] - _THERE * toward) <= 0).all(axis=1)
        spans = self._places[first], self._places[end - 1] + 1, np.add.reduceat(there, first, dtype=np.int64)
        stays = spans[0] * self._width, spans[1] * self._width, level, (spans[2] * self._width).clip(1)
        return Witness(
            self._block,
            self.labels[np.searchsorted(self._places, rows).clip(max=len(labels) - 1)],
            Territories(np.where(counts[:, None] > 2, centres, levels), spreads),
            np.array(stays)[:, sure],
            self._count,
            np.count_nonzero(~self._cuts[first]) / len(rows),
            bool(uneven.any()),
        )


def _averages(values: Floats, labels: Ints, count: int = 0) -> Floats:
    """Returns the mean of the rows of `values` that have each label, or 0 if none has it."""
    counts = np.bincount(labels, minlength=count).clip(1)
    return np.column_stack([np.bincount(labels, column, count) / counts for column in values.T])
