"""Keeps a stay that is well measured at the level that it plainly has.

Where each stay has its own level, an odd level costs a few nats once, while a long stay in a brief mode costs
many. The likelihood alone would therefore call a long closure an odd opening. So wherever the signal rests
plainly within one level's territory, the filter is told so at one row in every few.
"""

from typing import NamedTuple, Self

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Block
from switchsde._kernel.variants import Variants
from switchsde._models.wander import level_numbers

# A span of this many rows gets at most one mark. With its two neighbours it outlasts an amplifier's rise.
_SPAN = 16
# A span is marked if it and its neighbours are nearer to one level than to any other, by so many nats of noise.
_PLAIN = 6.0
# The weight of other levels at a mark. It outweighs any exit rate, but a brief stay that is clear survives it.
_ELSEWHERE = 1e-3
# The median size of a difference of two standard normal numbers.
_MEDIAN_DIFFERENCE = 0.954


class Territories(NamedTuple):
    """Levels (L, channels) in standard units, and the deviation of a stay's own level about each."""

    levels: Floats
    spreads: Floats

    @classmethod
    def of(cls, p: Parameters) -> Self:
        """Returns those of a model that has spreads."""
        firsts = np.unique(level_numbers(p))
        return cls(levels_of(p)[firsts], np.sqrt(p["spreads"] ** 2 @ p["observation_matrix"].T ** 2)[firsts])

    def owners(self, p: Parameters) -> Ints:
        """Returns the number of the level that is nearest to each mode's."""
        return np.asarray(((levels_of(p) - self.levels[:, None]) ** 2).sum(axis=2).argmin(axis=0))

    def marked(self, block: Block, p: Parameters) -> Block:
        """Returns the block with its marks, as variants."""
        (rows, m), count = block.values.shape, len(self.levels)
        spans = block.values[: rows - rows % _SPAN].reshape(-1, _SPAN, m)
        means = np.einsum("src->sc", spans) / _SPAN
        means[np.array(block.pieces)[1:, 0].clip(max=len(means) * _SPAN - 1) // _SPAN] = np.nan
        steps = np.abs(np.diff(means, axis=0))
        if count < 2 or len(steps := steps[~np.isnan(steps).any(axis=1)]) < 2:
            return block
        noise = (np.median(steps, axis=0) / _MEDIAN_DIFFERENCE) ** 2 + 1e-12
        apart = ((means - self.levels[:, None]) ** 2 / (2 * noise)).sum(axis=2)
        nearest, least = apart.argmin(axis=0), np.sort(apart[:, :-2] + apart[:, 1:-1] + apart[:, 2:], axis=0)
        # A shallow stay is nearer to the resting level, but likelier at a level that has a wide spread.
        variances = (self.spreads**2 + noise)[:, None]
        likeliest = (
            ((means - self.levels[:, None]) ** 2 / variances + np.log(variances)).sum(axis=2).argmin(axis=0)
        )
        same = np.where(nearest == likeliest, nearest, -1)
        steady = (same[:-2] == nearest[1:-1]) & (same[1:-1] >= 0) & (same[2:] == nearest[1:-1])
        plain = 1 + np.flatnonzero(steady & (least[1] - least[0] > _PLAIN))
        # The row nearest to its span's mean is not in a flicker.
        typical = ((spans[plain] - means[plain, None]) ** 2).sum(axis=2).argmin(axis=1)
        marks = np.zeros(rows, np.uint32)
        marks[plain * _SPAN + typical] = 1 + nearest[plain]
        gates = np.where(self.owners(p) == np.arange(-1, count)[:, None], 1, _ELSEWHERE)
        gates[0] = 1
        of_rows, conditions, known, _ = block.variants or Variants(0 * marks, np.zeros((1, 0)), -np.ones(1))
        each = (x.repeat(count + 1, axis=0) for x in (conditions, known))
        return block._replace(
            variants=Variants(of_rows * np.uint32(count + 1) + marks, *each, np.tile(gates, (len(known), 1)))
        )


def levels_of(p: Parameters) -> Floats:
    """Returns (K, channels): the set points as the channels show them."""
    points = (np.linalg.pinv(-p["drift_matrix"]) @ p["drift_offset"][..., None])[..., 0]
    return np.asarray(points @ p["observation_matrix"].T + p["observation_offset"])
