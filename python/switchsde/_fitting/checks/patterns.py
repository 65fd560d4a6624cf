"""Where a change may lie: between recordings, at a time in the sweep, in one stretch, or in time.

Each pattern gives every group of blocks a change of its own, drawn from a few amounts. Its likelihood ratio
has mean 1 if nothing changes, so it passes 1 / α with a chance of α at most, whatever the scores' law.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import SWEEPS
from switchsde._learn.ascent.scores import Blocks

# In least changes, none first. Each prior is a row of weights on them: three spreads, any, and a rare one.
AMOUNTS = np.array([0, -1, 1, -2.5, 2.5, -6, 6])
_PRIORS = np.array([*(np.isin(abs(AMOUNTS), [0, a]) for a in (1, 2.5, 6)), [1] * 7, [54, *[1] * 6]], float)
_PRIORS /= _PRIORS.sum(axis=1, keepdims=True)
# A steady trend, such as rundown, reaches one of these amounts at its end.
_SLOPES = np.array([-5, -2.5, -1.2, 1.2, 2.5, 5])
# Time is cut into this many windows, and a sweep into the middle number.
WINDOWS = (2, 4, 8, 16, 32)

Place = Literal["recordings", "sweep", "stretch", "time"]


class Patterns:
    """The patterns that some blocks allow, laid out once for all the changes."""

    def __init__(self, blocks: Blocks) -> None:
        self._owners = blocks.owners
        self._places, labels = zip(*_groupings(blocks), strict=True)
        # The groups of all the groupings are numbered in one series, so that one sum serves them all.
        self._firsts = np.cumsum([0, *(own.max() + 1 for own in labels[:-1])])
        self._groups = np.array(labels) + self._firsts[:, None]
        self._cells = (self._groups[..., None] * len(AMOUNTS) + np.arange(len(AMOUNTS))).ravel()
        self._trends = [
            (place, np.abs(np.outer(_SLOPES, along)[..., None] - AMOUNTS).argmin(axis=2))
            for place, along in _trends(blocks)
        ]
        self._stretches = (np.bincount(blocks.owners) ** 2).sum() / 2 * len(AMOUNTS) ** 2

    def __len__(self) -> int:
        return len(self._places) + len(self._trends) + 1

    def passing(self, gains: Floats, needed: float) -> Iterator[tuple[Place, float, Floats]]:
        """Yields each pattern whose log ratio passes `needed`, with that ratio and each block's amount.

        `gains` is (blocks, amounts). A pattern must beat one amount for all, which a held value may need.
        """
        gains = gains.clip(-1e9)
        common = gains.sum(axis=0).max()
        sums = np.bincount(self._cells, np.tile(gains.ravel(), len(self._places))).reshape(-1, len(AMOUNTS))
        peaks = sums.max(axis=1, keepdims=True)
        mixed = np.add.reduceat(np.log(np.exp(sums - peaks) @ _PRIORS.T + 1e-300) + peaks, self._firsts)
        ratios = mixed.max(axis=1) - np.log(len(_PRIORS)) - common
        for i in np.flatnonzero(ratios > needed):
            yield self._places[i], ratios[i], AMOUNTS[sums.argmax(axis=1)][self._groups[i]]
        for place, picks in self._trends:
            totals = gains[np.arange(len(gains)), picks].sum(axis=1) - np.log(len(_SLOPES)) - common
            if totals.max() > needed:
                yield place, totals.max(), AMOUNTS[picks[totals.argmax()]]
        gain, amounts = _best_stretch(gains, self._owners)
        if (ratio := gain - np.log(self._stretches) - common) > needed:
            yield "stretch", ratio, amounts


def _groupings(blocks: Blocks) -> Iterator[tuple[Place, Ints]]:
    """Yields each block's group, in each way of grouping them."""
    count, longest = len(blocks.recordings), max(map(len, blocks.recordings))
    if count > 1:
        yield "recordings", blocks.owners
    if count >= SWEEPS:
        yield "sweep", np.unique(np.log2(blocks.starts + 1).astype(np.int64), return_inverse=True)[1]
        yield "sweep", blocks.starts * WINDOWS[2] // longest
    for windows in WINDOWS:
        groups = np.unique(blocks.owners * windows + blocks.starts * windows // longest, return_inverse=True)[
            1
        ]
        if groups.max() >= count:
            yield "time", groups


def _trends(blocks: Blocks) -> Iterator[tuple[Place, Floats]]:
    """Yields where each block lies, from −1 to 1: in its recording, and in the series of recordings."""
    count, longest = len(blocks.recordings), max(map(len, blocks.recordings))
    yield "sweep" if count >= SWEEPS else "time", (blocks.starts + blocks.stops) / longest - 1
    if count >= SWEEPS:
        yield "recordings", np.linspace(-1, 1, count)[blocks.owners]


def _best_stretch(gains: Floats, owners: Ints) -> tuple[float, Floats]:
    """Returns the most that one amount gains in a run of one recording's blocks, with another in the rest."""
    excess = gains[:, :, None] - gains[:, None]
    after = excess.cumsum(axis=0)
    before = after - excess
    # Each recording is set far below the last, so that a running minimum starts afresh in it.
    drop = (np.ptp(before) + 1) * owners[:, None, None]
    before -= drop
    totals = after - (np.minimum.accumulate(before) + drop) + gains.sum(axis=0)
    last, inside, outside = np.unravel_index(totals.argmax(), totals.shape)
    amounts = np.full(len(gains), AMOUNTS[outside])
    amounts[before[: last + 1, inside, outside].argmin() : last + 1] = AMOUNTS[inside]
    return float(totals[last, inside, outside]), amounts
