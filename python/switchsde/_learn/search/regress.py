"""Starts from an autoregressive hidden Markov model, whose EM steps have a closed form."""

from typing import Literal, NamedTuple

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.signal import Signal

# EM ends at this many steps, or at a gain under this many nats for each row.
_STEPS, _SETTLED = 20, 1e-3
# Each mode is lent this many rows of the data at large, so that an answer always exists; and as many
# switches.
_LENT_ROWS, _LENT_SWITCHES = 2.0, 0.1
# A step over a gap longer than this many typical ones says little of the drift.
_LONGEST_GAP = 4
# The Student-t freedom of a step. Heavy tails keep one jump from making a mode of its own.
_FREEDOM = 8.0
# A mode keeps no less of its state than this over a gap, and no more than the second.
_LEAST_KEPT, _MOST_KEPT = np.exp(-6), 0.998
# The share of the least error of a forecast that starts as noise.
_NOISE = 0.15
# In nats. Two models this close are one.
SAME = 2.0


class Regression(NamedTuple):
    """In each mode a row changes by ``gap · (drift · state + offset)``, and an error of covariance `cov`."""

    drift: Floats
    offset: Floats
    cov: Floats


class Learned(NamedTuple):
    value: float
    labels: Ints
    regression: Regression


class Steps:
    """Each row after the first, beside the one before it. `memory` says which axes of that one it follows."""

    def __init__(self, signal: Signal, memory: Literal["all", "own", "none"] = "all") -> None:
        gaps, self._memory, self._axes = signal.gaps[1:], memory, signal.values.shape[1]
        gaps = np.ones(len(gaps)) if memory == "none" else gaps
        self._usable = (gaps > 0) & (gaps <= _LONGEST_GAP * np.median(gaps[gaps > 0]))
        design = np.append(signal.values[:-1], np.ones((len(gaps), 1)), axis=1) * gaps[:, None]
        self._table = np.ascontiguousarray(
            np.hstack([design, np.diff(signal.values, axis=0)]).T * self._usable
        )
        self._lent = _LENT_ROWS * self._table @ self._table.T / self._usable.sum() + 1e-9 * np.eye(
            len(self._table)
        )

    def regressed(self, weights: Floats) -> Regression:
        """From each row's weight in each mode, (K, rows)."""
        n, weights = self._axes, weights[:, -len(self._usable) :]
        grams = np.array([(self._table * own) @ self._table.T for own in weights]) + self._lent
        if self._memory == "none":
            means = (grams[:, [n], :n] + grams[:, [n], n + 1 :]) / grams[:, [n]][..., [n]]
            solved = np.concatenate([np.broadcast_to(-np.eye(n), (len(grams), n, n)), means], axis=1)
        elif self._memory == "own":
            solved = np.zeros((len(grams), n + 1, n))
            for a in range(n):
                own = grams[:, [a, n]]
                solved[:, [a, n], a] = np.linalg.solve(own[..., [a, n]], own[..., [n + 1 + a]])[..., 0]
        else:
            solved = np.linalg.solve(grams[:, : n + 1, : n + 1], grams[:, : n + 1, n + 1 :])
        errors = np.concatenate([-solved.mT, np.broadcast_to(np.eye(n), (len(grams), n, n))], axis=2)
        counts = weights @ self._usable + _LENT_ROWS
        return Regression(
            solved[:, :-1].mT,
            solved[:, -1],
            errors @ grams @ errors.mT / counts[:, None, None] + 1e-10 * np.eye(n),
        )

    def costs(self, regression: Regression) -> Floats:
        """(K, rows − 1): minus the log density of each step, but for a constant."""
        drift, offset, cov = regression
        factors, eye = np.linalg.cholesky(cov), np.broadcast_to(np.eye(self._axes), cov.shape)
        white = np.linalg.solve(factors, np.concatenate([-drift, -offset[..., None], eye], axis=2))
        squares = np.array(
            [np.einsum("ar,ar->r", errors, errors) for errors in (own @ self._table for own in white)]
        )
        sizes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return np.asarray(((_FREEDOM + self._axes) / 2 * np.log1p(squares / _FREEDOM) + sizes) * self._usable)

    def learned(self, labels: Ints, modes: int, rounds: int = _STEPS) -> Learned:
        """By EM from these labels."""
        weights, best = (labels == np.arange(modes)[:, None]) * 1.0, -np.inf
        steps = np.bincount(labels[:-1] * modes + labels[1:], minlength=modes**2).reshape(modes, modes) * 1.0
        for _ in range(rounds):
            costs, jump = self.costs(self.regressed(weights)), steps + _LENT_SWITCHES
            least = costs.min(axis=0)
            likelihoods = np.ascontiguousarray(np.exp((least - costs).clip(-100)).T)
            value, (probs, steps) = _core.hidden_modes(likelihoods, jump / jump.sum(axis=1, keepdims=True))
            weights, gain, best = probs.T, value - least.sum() - best, value - least.sum()
            if gain < _SETTLED * len(labels):
                break
        labels = weights.argmax(axis=0)
        return Learned(best, np.append(labels[0], labels), self.regressed(weights))

    def rearranged(self, best: Learned, values: Floats) -> Learned:
        """Drops the mode that is missed least and splits another, for as long as that gains."""
        modes = len(best.regression.offset)
        for _ in range(modes):
            costs, labels = self.costs(best.regression), best.labels[1:]
            own = labels == np.arange(modes)[:, None]
            others = np.where(own, np.inf, costs)
            spare = int((own @ (others.min(axis=0) - (own * costs).sum(axis=0))).argmin())
            labels, trials = np.where(own[spare], others.argmin(axis=0), labels), []
            for mode in (mode for mode in range(modes) if mode != spare and own[mode].any()):
                apart = values[1:] - values[1:][own[mode]].mean(axis=0)
                side = apart @ np.linalg.eigh(apart[own[mode]].T @ apart[own[mode]])[1][:, -1] > 0
                halves = own[mode] & [side, ~side]
                gain = own[mode] @ costs[mode] - np.vdot(halves, self.costs(self.regressed(halves * 1.0)))
                trials.append((gain, np.where(halves[0], spare, labels)))
            labels = max(trials, key=lambda trial: trial[0], default=(0, labels))[1]
            if (moved := self.learned(np.append(labels[0], labels), modes)).value < best.value + SAME:
                break
            best = moved
        return best


def continuous(regression: Regression) -> Parameters:
    """Stable modes that take the same steps over a typical gap, and a little noise."""
    drift, offset, cov = regression
    eye = np.eye(offset.shape[1])
    noise = _NOISE / np.diagonal(np.linalg.inv(cov), axis1=1, axis2=2).max(axis=0)
    kept, axes = np.linalg.eig(eye + drift)
    # No rate turns a state over, and a slow mode's level is then taken to be the data's mean.
    kept = np.where((kept.real < 0) & (kept.imag == 0), _LEAST_KEPT, kept + 1e-300).astype(complex)
    rates = np.log(np.abs(kept).clip(_LEAST_KEPT, _MOST_KEPT)) + 1j * np.angle(kept)
    back, sums = np.linalg.pinv(axes), rates[:, :, None] + rates[:, None].conj()
    spread = (axes @ (back @ cov @ back.conj().mT * sums / np.expm1(sums)) @ axes.conj().mT).real
    variances, turns = np.linalg.eigh((spread + spread.mT) / 2)
    variances = np.maximum(variances, np.linalg.eigvalsh(cov)[:, :1] / 2)
    return {
        "relaxation": -((axes * rates[:, None]) @ back).real,
        "set_points": -((axes / np.expm1(rates)[:, None]) @ back @ offset[..., None]).real[..., 0],
        "diffusion": (1 - 2 * _NOISE) * (turns * variances[:, None]) @ turns.mT,
        "noise": noise,
    }
