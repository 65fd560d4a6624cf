"""Keeps a stay that is well measured at the level that it plainly has.

Where each stay has its own level, an odd level costs a few nats once, while a long stay in a brief mode costs
many. The likelihood alone would therefore call a long closure an odd opening. So wherever the signal rests
plainly within one level's territory, the filter is told so at one row in every few.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, levels_of
from switchsde._kernel.samples import Block
from switchsde._kernel.variants import RULED_OUT, Variants
from switchsde._models.levels import least_distance
from switchsde._models.wander import level_numbers

# A span of rows gets at most one mark. It is short where means so short are this many deviations apart,
# unless the samples lag behind the modes. With its two neighbours, a long one outlasts an amplifier's rise.
_SHORT, _LONG, _APART = 4, 16, 10.0
# A mean is plainly at a level if it is nearer to that than to any other, by so many nats of its noise.
_PLAIN = 6.0
# The weight of other levels at a mark. It outweighs any exit rate, but a brief stay that is clear survives
# it.
_ELSEWHERE = 1e-3
# A stay is measured if it lasts this many rows, and as many times the lag of a step.
_MEASURED = 4
# Territories settle in so many rounds. The model's own count as this many spans, for levels that are seldom
# seen.
_ROUNDS, _LENT_SPANS = 3, 20
# The median size of a difference of two standard normal numbers.
_MEDIAN_DIFFERENCE = 0.954


class Territories(NamedTuple):
    """Levels (L, channels) in standard units, and the deviation of a stay's own level about each."""

    levels: Floats
    spreads: Floats
    delayed: bool = False
    """Whether the samples lag behind the modes, as they do under lag weights."""
    certain: Ints | None = None
    """For each row of one block, the level that it must have, or −1."""

    @classmethod
    def of(cls, p: Parameters) -> Self:
        """Returns those of a model that has spreads."""
        firsts = np.unique(level_numbers(p))
        return cls(levels_of(p)[firsts], np.sqrt(p["spreads"] ** 2 @ p["observation_matrix"].T ** 2)[firsts])

    def settled(self, block: Block) -> Self:
        """Returns the territories of the levels at which the signal spends its time.

        A model's level is a mean over stays, which many partial flickers draw away from the long ones.
        """
        found, (_, means, noise) = self, _spans(block, _LONG)
        if noise is None:
            return self
        means = means[~np.isnan(means).any(axis=1)]
        for _ in range(_ROUNDS):
            nearest = ((means - found.levels[:, None]) ** 2 / noise).sum(axis=2).argmin(axis=0)
            steady = (nearest == np.roll(nearest, 1)) & (nearest == np.roll(nearest, -1))
            members = (nearest == np.arange(len(self.levels))[:, None]) * steady * 1.0
            counts = members.sum(axis=1, keepdims=True) + _LENT_SPANS
            levels = (members @ means + _LENT_SPANS * self.levels) / counts
            squares = members @ ((means - levels[nearest]) ** 2 - noise) + _LENT_SPANS * self.spreads**2
            found = self._replace(levels=levels, spreads=np.sqrt(squares.clip(0) / counts))
        return found

    def owners(self, p: Parameters) -> Ints:
        """Returns the number of the level that is nearest to each mode's."""
        return np.asarray(((levels_of(p) - self.levels[:, None]) ** 2).sum(axis=2).argmin(axis=0))

    def level_probs(self, p: Parameters, chain: Floats) -> Floats:
        """Returns (rows, L): the probability of each level, from the records of the filter's chain."""
        owned = self.owners(p)[:, None] == np.arange(len(self.levels))
        return np.asarray(chain[:, 2 : 2 + len(owned)] @ owned)

    def marked(self, block: Block, p: Parameters) -> Block:
        """Returns the block with its marks, as variants."""
        memo, count, weights = {} if block.memo is None else block.memo, len(self.levels), [_ELSEWHERE]
        key = self.levels.tobytes(), self.spreads.tobytes(), self.delayed
        if memo.get("values") is not block.values or memo["key"] != key:
            memo.update(values=block.values, key=key, marks=self._marks(block))
        if (marks := memo["marks"]) is None:
            return block
        if self.certain is not None:
            marks = np.where(self.certain >= 0, 1 + count + self.certain, marks).astype(np.uint32)
            weights.append(RULED_OUT)
        owned = self.owners(p) == np.arange(count)[:, None]
        gates = np.vstack([np.ones(owned.shape[1]), *(np.where(owned, 1, weight) for weight in weights)])
        of_rows, conditions, known, _ = block.variants or Variants(0 * marks, np.zeros((1, 0)), -np.ones(1))
        conditions, known = (x.repeat(len(gates), axis=0) for x in (conditions, known))
        of_rows = of_rows * np.uint32(len(gates)) + marks
        return block._replace(
            variants=Variants(of_rows, conditions, known, np.tile(gates, (len(known) // len(gates), 1)))
        )

    def _marks(self, block: Block) -> NDArray[np.uint32] | None:
        """Returns one more than the level of each row that is marked, and 0 for the others."""
        count, (spans, means, noise) = len(self.levels), _spans(block, _SHORT)
        if count < 2 or noise is None:
            return None
        if self.delayed or least_distance(self.levels / np.sqrt(noise)) < _APART:
            spans, means, noise = _spans(block, _LONG)
        if noise is None:
            return None
        around = (means[:-2] + means[1:-1] + means[2:]) / 3
        each, level = self._plainly_at(means, noise, 0.0), self._plainly_at(around, noise / 3, _PLAIN)
        plain = np.flatnonzero(
            (level >= 0) & (level == each[:-2]) & (level == each[1:-1]) & (level == each[2:])
        )
        # The steadiest third of a span holds no flicker. The mark is early in it, since samples follow modes.
        misses, third = ((spans[1:-1] - around[:, None]) ** 2).sum(axis=2), spans.shape[1] // 3
        typical = sliding_window_view(misses, third, axis=1).sum(axis=2).argmin(axis=1) + third // 4
        marks = np.zeros(len(block.values), np.uint32)
        marks[(plain + 1) * spans.shape[1] + typical[plain]] = 1 + level[plain]
        return marks

    def amended(self, block: Block, p: Parameters, chain: Floats) -> Self | None:
        """Returns territories under which each stay of `chain` that is plainly at another level has that one.

        It returns None if there is no such stay. The block has one piece.
        """
        (_, start, stop, _), noise = block.pieces[0], _spans(block, _LONG)[2]
        if len(self.levels) < 2 or noise is None or len(chain) != stop - start:
            return None
        labels, values = self.level_probs(p, chain).argmax(axis=1), block.values[start:stop]
        firsts = np.flatnonzero(np.diff(labels, prepend=-1))
        lengths, lag = np.diff(firsts, append=len(labels)), 1 / max(np.abs(p["drift_matrix"]).max(), 1e-9)
        means = np.add.reduceat(values, firsts) / lengths[:, None]
        level = self._plainly_at(means, noise * _LONG / lengths[:, None], _PLAIN)
        level[(level == labels[firsts]) | (lengths < _MEASURED * max(lag, 1))] = -1
        certain = np.pad(level.repeat(lengths), (start, len(block.values) - stop), constant_values=-1)
        return self._replace(certain=certain) if level.max() >= 0 else None

    def _plainly_at(self, means: Floats, noise: Floats, margin: float) -> Ints:
        """Returns the level that each mean is at, or −1. `noise` is the variance of its error.

        It must be both the nearest and the likeliest. A shallow stay is nearer to the resting level, but
        likelier at one that has a wide spread.
        """
        squares, variances = (means - self.levels[:, None]) ** 2, self.spreads[:, None] ** 2 + noise
        apart, costs = (
            (squares / (2 * noise)).sum(axis=2),
            (squares / variances + np.log(variances)).sum(axis=2),
        )
        nearest, rivals = apart.argmin(axis=0), (apart <= apart.min(axis=0) + margin).sum(axis=0)
        return np.where((rivals == 1) & (nearest == costs.argmin(axis=0)), nearest, -1)


def _spans(block: Block, length: int) -> tuple[Floats, Floats, Floats | None]:
    """Returns the rows in spans, their means, and the variance of a mean's noise if that shows."""
    rows, channels = block.values.shape
    spans = block.values[: rows - rows % length].reshape(-1, length, channels)
    means, seams = np.einsum("src->sc", spans) / length, np.array(block.pieces)[1:, 0] // length
    means[seams[seams < len(means)]] = np.nan
    steps = np.abs(np.diff(means, axis=0))
    steps = steps[~np.isnan(steps).any(axis=1)]
    return (
        spans,
        means,
        (np.median(steps, axis=0) / _MEDIAN_DIFFERENCE) ** 2 + 1e-12 if len(steps) > 1 else None,
    )
