"""The idealised stays at each level, and their likelihood under a graph, allowing for those that are missed.

Stays briefer than a dead time are joined to the one before. What is left, less that time, is close to a
chain with the same modes and other rates (Roux and Sauvé, 1985; Qin, Auerbach and Sachs, 1996). In the basis
of each level's exponential components, that is a hidden Markov model with one step for each stay.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats, Ints
from switchsde._infer.posterior import Posterior
from switchsde._learn.ascent.newton import Point
from switchsde._models.stationary import mode_law
from switchsde._results.result import Fit
from switchsde._signal.correction import elapsed

# The level of the place where a recording begins or ends, or has a hole.
BREAK = -1
# More stays would slow the search, and show only components that hardly matter.
_MOST_STAYS = 2**14
# The briefest few stays lie where the idealisation gives out, so this share of them sets the dead time. A
# stay of one sample may be no more than a wild value, a partial flicker, or the average across a switch.
_BRIEFEST, _FEWEST_SAMPLES = 0.03, 2
# Each recording has a fixed cost, so the stays are read from about this many at most.
_MOST_RECORDINGS = 400
# The dead time is halved this often, for a short series to give the exponential of a matrix.
_HALVINGS = 8
# Slopes of the small matrices are differences over this step in the logarithm of a rate.
_NUDGE = 1e-6
# A distribution is compared at so many of its quantiles, but not among its longest few stays.
_QUANTILES, _LONGEST = 64, 20
# The core divides by every entry of its matrix of steps.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Stays:
    """Time is in samples. A `BREAK` comes first and last, and the stays beside one are cut short by it.

    Attributes:
        levels, lengths: of each stay, whose length is counted from the end of the dead time.
    """

    levels: Ints
    lengths: Floats
    dead_time: float

    @classmethod
    def of(cls, fit: Fit, groups: Ints, tick: float, least: float) -> Self:
        """Reads a fit's likeliest paths, in which stays of under `least` samples are not to be trusted.

        `groups` has each mode's level, or `BREAK` for one to leave out.
        """
        parts, count = [np.array([[BREAK], [np.inf]])], 0
        for part in _unbroken(fit, groups, tick):
            parts += [part[:, : _MOST_STAYS - count], parts[0]]
            if (count := count + part.shape[1]) >= _MOST_STAYS:
                break
        levels, lengths = np.hstack(parts)
        whole = lengths[1:-1][(levels[:-2] != BREAK) & (levels[1:-1] != BREAK) & (levels[2:] != BREAK)]
        briefest = np.rint(np.quantile(whole, _BRIEFEST)) if len(whole) * _BRIEFEST > 1 else 0
        return cls.resolved(
            levels.astype(np.int64), lengths, max(briefest, np.rint(least), _FEWEST_SAMPLES) - 0.5
        )

    @classmethod
    def resolved(cls, levels: Ints, lengths: Floats, dead_time: float) -> Self:
        """Joins each stay that is briefer than the dead time to the one before it."""
        kept = np.flatnonzero((lengths >= dead_time) | (levels == BREAK))
        kept = kept[np.diff(levels[kept], prepend=BREAK - 1) != 0]
        lengths = np.add.reduceat(lengths, kept) - dead_time
        return cls(levels[kept], np.where(levels[kept] == BREAK, 0, lengths), dead_time)

    def likelihood(self, levels: Ints, edges: tuple[Ints, ...], log_rates: Floats) -> Point:
        """Returns the log-likelihood and its slopes, for modes at `levels` with those rates along `edges`."""
        rates = np.zeros((len(log_rates) + 1, len(levels), len(levels)))
        rates[:, edges[0], edges[1]] = np.exp(log_rates + _NUDGE * np.eye(len(rates), len(log_rates), -1))
        try:
            with np.errstate(all="ignore"):
                seen = _bordered(apparent(rates, levels, self.dead_time))
                value, slopes = self._along(np.append(levels, BREAK), seen[0])
        except (np.linalg.LinAlgError, FloatingPointError, ValueError):
            return Point(-np.inf, 0 * log_rates)
        return Point(value, ((seen[1:] - seen[0]) * slopes).sum(axis=(1, 2)) / _NUDGE)

    def distances(self, levels: Ints, rates: Floats) -> Iterator[tuple[float, int]]:
        """Yields how far each level's stays are from the distribution that a graph gives, and their count."""
        from scipy.linalg import expm

        chain = apparent(rates.clip(0)[None], levels, self.dead_time)[0]
        order = np.argsort(self.lengths)
        begun, ended = (np.roll(self.levels, way)[order] != BREAK for way in (1, -1))
        for level in range(levels.max() + 1):
            chosen, here = begun & (self.levels[order] == level), levels == level
            own, ends = self.lengths[order][chosen], ended[chosen]
            # This is Kaplan and Meier's estimate, since long stays are the likelier to be cut short.
            seen = np.append(1, np.cumprod(1 - ends / np.arange(len(own), 0, -1)))
            entry = mode_law(chain)[~here] @ chain[np.ix_(~here, here)]
            # Many stays are a whole number of samples long, so they are counted half way between those.
            times = np.unique(np.ceil(own[ends][: -_LONGEST : len(own) // _QUANTILES + 1]))
            left = (entry @ expm(chain[np.ix_(here, here)] * times[:, None, None])).sum(axis=1) / entry.sum()
            yield float(np.abs(left - seen[np.searchsorted(own, times)]).max(initial=0)), int(ends.sum())

    def _along(self, levels: Ints, chain: Floats) -> tuple[float, Floats]:
        """Returns the log-likelihood of one chain, and its slope in each entry."""
        same, roots, basis = levels[:, None] == levels, np.zeros(len(levels)), np.eye(len(levels))
        for level in range(levels.max() + 1):
            own = slice(*np.searchsorted(levels[:-1], [level, level + 1]))
            values, vectors = np.linalg.eig(chain[own, own])
            if np.iscomplexobj(values):
                raise FloatingPointError("the stays are no sum of exponentials")
            # Scaled so that the weights of the components add up to a probability.
            roots[own], basis[own, own] = values, vectors * np.linalg.inv(vectors).sum(axis=1)
        back = np.linalg.inv(basis)
        jump = back @ (chain * ~same) @ basis + _TINY
        # Each stay is measured against its level's slowest component, so that no long one underflows.
        slowest = np.where(same, roots, -np.inf).max(axis=1)
        here = self.levels[:, None] == levels
        survival = np.exp(self.lengths[:, None] * (roots - slowest) * here) * here
        value, (probs, steps) = _core.hidden_modes(survival, jump)
        times, steps = self.lengths @ probs.reshape(here.shape), steps.reshape(jump.shape)
        by_jump = steps / jump * ~same
        # A change within a level moves its roots, and turns its basis.
        turned = (jump.T @ by_jump - by_jump @ jump.T) / (roots - roots[:, None] + _TINY)
        slopes = np.where(same, turned, by_jump)
        np.fill_diagonal(slopes, times)
        return value + times @ slowest + np.log(len(levels)), back.T @ slopes @ basis.T


def apparent(rates: Floats, levels: Ints, dead_time: float) -> Floats:
    """Returns the generators that are seen through a dead time, for a stack of rates with no diagonal."""
    eye, same = np.eye(len(levels)), levels[:, None] == levels
    within, across = rates * same - eye * rates.sum(axis=2, keepdims=True), rates * ~same
    # These are where a stay that outlasts the dead time then is, and the time that any spends in each mode.
    step = within * (short := dead_time / 2**_HALVINGS)
    series = eye + step / 2 + step @ step / 6
    lasting, spent = eye + step @ series, short * series
    for _ in range(_HALVINGS):
        lasting, spent = lasting @ lasting, spent + lasting @ spent
    missed, lost = spent @ across, (spent - dead_time * lasting).sum(axis=2, keepdims=True)
    found = np.empty_like(rates)
    for level in range(levels.max() + 1):
        here = levels == level
        # Any number of missed stays at other levels end in a return, or in one that is seen.
        entered = across[:, here] @ np.linalg.inv(eye - missed * np.outer(~here, ~here))
        found[:, here] = (within[:, here] + entered @ (missed * here + lasting)) / (1 + entered @ lost)
    return found


def _bordered(chains: Floats) -> Floats:
    """Adds a mode for the breaks. Any stay may run into one, and the next begins in the long-run law."""
    count, k, _ = chains.shape
    found = np.ones((count, k + 1, k + 1))
    found[:, :k, :k], found[:, k, k] = chains, 0
    found[:, k, :k] = np.linalg.inv(1 - chains).sum(axis=1)
    return found


class _AtRows(Posterior):
    """Stays that hold no sample would be dropped here, so one pass of the filter finds all that count."""

    @property
    def _stays_show(self) -> bool:
        return bool(self.corrected.dt and self._setup.settings.grouping.groups)


def _unbroken(fit: Fit, groups: Ints, tick: float) -> Iterator[Floats]:
    """Yields the levels and the lengths of the stays in each part between holes, as two rows."""
    every = list(zip(fit.models, fit._corrections, fit.recordings, strict=True))
    for model, correction, recording in every[:: len(every) // _MOST_RECORDINGS + 1]:
        posterior = _AtRows(model, correction.apply(recording), step=fit._step, threads=fit._threads)
        starts, levels = posterior._events["start"] - recording.start, groups[posterior._events["mode"]]
        for begin, end in elapsed(recording, posterior._unbroken.ravel()).reshape(-1, 2):
            first, last = np.searchsorted(starts, [begin, end], side="right").clip(1)
            edges = np.concatenate([[begin], starts[first:last], [end]])
            yield np.array([levels[first - 1 : last], np.diff(edges) / tick])
