"""Angles, laid on a line by taking whole turns from each sample."""

from collections.abc import Sequence

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.samples import typical_gap
from switchsde._models.model import Model
from switchsde._simulation.linear_steps import scan

# The circle has this many places for a cut, and the samples' density is smoothed over this share of it.
_PLACES, _SMOOTHING = 359, 0.04
# The wells take this many steps of EM, each of which starts from the last one's.
_STEPS = 6
# A sample that keeps less of its distance from the level than this has no memory to speak of.
_LEAST_MEMORY, _MOST_MEMORY = 0.05, 0.98
# One random number decides among the modes for this many rows, so that doubt makes no flicker.
_HELD_ROWS = 32


class Angles:
    """Recordings with a period, end to end. A list holds what to take from each recording."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self._period = np.array([one or 0.0 for one in recordings[0].period or ()])
        self._values = np.concatenate([one.values for one in recordings])
        self._starts = np.cumsum([0, *map(len, recordings[:-1])])
        self._tick, self._seen = typical_gap(recordings), ~np.isnan(self._values)
        self._gaps = np.concatenate([one.gaps(0, len(one)) for one in recordings]) / self._tick
        self._gaps[self._starts] = np.inf
        # A missing sample repeats the last one, so that it adds no turn.
        rows = np.maximum.accumulate(np.where(self._seen, np.arange(len(self._gaps))[:, None], 0))
        self._filled = np.nan_to_num(np.take_along_axis(self._values, rows, axis=0))
        self._steps = np.diff(self._filled, axis=0, prepend=self._filled[:1])
        self._steps[self._starts] = 0
        for name, period, steps in zip(recordings[0].channels, self._period, self._steps.T, strict=True):
            if 0 < period < np.median(np.abs(steps)):
                raise InputError(
                    f"{name!r} mostly moves by more than its period of {period:.4g} from one sample to the "
                    "next; give the period in the unit of the angles"
                )

    def unwrapped(self) -> list[Floats]:
        """Each step goes the short way round, as suits a walk."""
        return [own.cumsum(axis=0) for own in self._split(self._whole(self._steps))]

    def around(self, middles: Floats) -> list[Floats]:
        """Each sample goes to the turn on which it is nearest to its channel's middle."""
        return self._split(self._whole(self._filled - middles))

    def middles(self, held: Floats | None) -> Floats:
        """Returns the angles opposite to the cuts.

        A circle is cut where the signal is rarest and crosses least, and not between levels that are `held`.
        """
        middles = np.zeros(len(self._period))
        for c in np.flatnonzero(self._period * self._seen.any(axis=0)):
            seen, period = self._seen[:, c], self._period[c]
            angles, steps = self._values[seen, c], self._near(self._steps)[seen, c]
            # Places count from the first sample, so that turning all the angles turns the cut with them.
            costs = _costs((angles - angles[0]) / period, steps / period)
            cuts = angles[0] + period * np.arange(_PLACES) / _PLACES
            levels = np.zeros(0) if held is None else held[~np.isnan(held[:, c]), c]
            if len(levels):
                cuts = levels.min() - (levels.min() - cuts) % period
                costs[cuts + period < levels.max()] = np.inf
            middles[c] = cuts[costs.argmin()] + period / 2
            if not len(levels):
                middles[c] += period * np.rint(np.median(angles - middles[c]) / period)
        return middles

    def toward(self, model: Model) -> list[Floats]:
        """Each sample goes to the turn of its mode's level.

        A signal that takes time to reach a level may cross the cut on its way, where the model's state would
        have to go back round. So it is given that way back, at the pace at which it really settles.
        """
        modes, levels, memory = self._wells(model)
        own, path = levels[modes], self._filled - np.concatenate(self.unwrapped())
        turns, nearest = self._whole(path - own), self._whole(self._filled - own)
        kept = np.where(memory > _LEAST_MEMORY, memory, 0) ** self._gaps[:, None].clip(1e-9)
        jumps = np.diff(turns, axis=0, prepend=turns[:1])
        for c in np.flatnonzero(kept.any(axis=0) & jumps.any(axis=0)):
            nearest[:, c] -= scan(kept[:, c, None, None], (kept * jumps)[:, [c]])[:, 0]
        return self._split(nearest)

    def _wells(self, model: Model) -> tuple[Ints, Floats, Floats]:
        """Returns a draw of the modes, their levels and each channel's memory.

        They are those of a plain hidden Markov model on the circle, which starts from `model`. In it a sample
        keeps a share of its distance from the level, and adds noise.
        """
        from scipy.linalg import expm

        levels, steps = model.levels.copy(), expm(model.rates * self._tick)
        paired = self._seen & np.roll(self._seen, 1, axis=0) & np.isfinite(self._gaps)[:, None]
        before, memory = np.roll(self._filled, 1, axis=0), np.zeros(len(self._period))
        apart = self._near(self._filled - levels[:, None])
        variances = np.ones_like(levels) * (apart**2).min(axis=0).mean(axis=0)
        probs = np.zeros(0)
        for _ in range(_STEPS):
            was = self._near(before - levels[:, None]) * paired
            kept = memory ** self._gaps[:, None].clip(1e-9) * paired
            misses = self._near(self._filled - levels[:, None] - kept * was)
            widths = variances[:, None].clip(1e-300) * (1 - kept**2).clip(1e-3) / (1 - memory**2)
            costs = ((misses**2 / widths + np.log(widths)) * self._seen).sum(axis=2).T / 2
            chances = np.ascontiguousarray(np.exp((costs.min(axis=1, keepdims=True) - costs).clip(-100)))
            jump = steps.clip(0) + 1e-9
            probs, steps = _core.hidden_modes(chances, jump / jump.sum(axis=1, keepdims=True))[1]
            weights = probs.T[..., None] * self._seen
            counts = weights.sum(axis=1) + 1
            variances = ((weights * misses**2 / widths).sum(axis=1) + 1) / counts * variances
            levels += (weights * misses * (1 - kept)).sum(axis=1) / (
                (weights * (1 - kept) ** 2).sum(axis=1) + 1
            )
            now = misses + kept * was
            memory = (weights * now * was).sum(axis=(0, 1)) / ((weights * was**2).sum(axis=(0, 1)) + 1e-300)
            memory = memory.clip(0, _MOST_MEMORY)
        draws = np.random.default_rng(0).random(len(probs) // _HELD_ROWS + 1).repeat(_HELD_ROWS)[: len(probs)]
        return (probs.cumsum(axis=1)[:, :-1] < draws[:, None]).sum(axis=1), levels, memory

    def _whole(self, angles: Floats) -> Floats:
        """Returns the nearest whole number of turns, which is 0 on a channel that is no angle."""
        return np.asarray(self._period * np.rint(angles / np.where(self._period, self._period, np.inf)))

    def _near(self, angles: Floats) -> Floats:
        return angles - self._whole(angles)

    def _split(self, rows: Floats) -> list[Floats]:
        return np.split(rows, self._starts[1:])


def _costs(angles: Floats, steps: Floats) -> Floats:
    """Returns, for each place, the steps that cross it plus the samples near it. Arguments are in turns."""
    ends = np.floor(np.sort([angles - steps, angles], axis=0) * _PLACES + 0.5).astype(np.int64)
    ends -= ends[0] // _PLACES * _PLACES
    opened, closed = (np.bincount(own, minlength=2 * _PLACES) for own in ends)
    crossings = (opened - closed).cumsum().reshape(2, -1).sum(axis=0)
    counts = np.bincount(np.rint(angles * _PLACES).astype(np.int64) % _PLACES, minlength=_PLACES)
    apart = np.subtract.outer(np.arange(_PLACES), np.arange(_PLACES)) / _PLACES
    # The long tails of this bell lead to the middle of an empty arc.
    return np.asarray(
        1 / (1 + (np.sin(np.pi * apart) / (np.pi * _SMOOTHING)) ** 2) ** 2 @ (counts + crossings)
    )
