"""First guesses at the mode of each row: by level, and by local dynamics."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._learn.family.signal import Signal, moving_mean

_MOST_POINTS = 3000


class Regression(NamedTuple):
    """A row's change is about ``gap · (drift · state + offset)``, with an error of covariance `cov`."""

    drift: Floats
    offset: Floats
    cov: Floats


def by_level(signal: Signal, modes: int, window: int, rng: np.random.Generator) -> Ints:
    smooth = moving_mean(signal.values, window)
    points = smooth[:: len(smooth) // _MOST_POINTS + 1]
    return _nearest(smooth, k_means(points, np.ones(len(points)), modes, rng))


def by_rare_level(signal: Signal, modes: int, rng: np.random.Generator) -> Ints:
    """Counts the places where the signal rests almost alike, however long it rests there."""
    smooth = moving_mean(signal.values, 4)
    motion = moving_mean((np.gradient(smooth, axis=0) ** 2).sum(axis=1), 3)
    points = smooth[motion <= np.quantile(motion, 0.6)]
    places = _seeds(points, np.ones(len(points)), 4 * modes + 4, rng)
    counts = np.bincount(_nearest(points, places), minlength=len(places))
    return _nearest(smooth, k_means(places, counts.astype(np.float64) ** 0.3, modes, rng))


def by_volatility(signal: Signal, modes: int, window: int) -> Ints:
    size = moving_mean((np.diff(signal.values, axis=0, prepend=signal.values[:1]) ** 2).sum(axis=1), window)
    return np.asarray(np.searchsorted(np.quantile(size, np.arange(1, modes) / modes), size))


def by_stretch(signal: Signal, modes: int, window: int, rng: np.random.Generator) -> Ints:
    """Each mode starts from one short stretch, chosen where the modes so far predict worst."""
    rows = len(signal.gaps)
    labels, best = np.zeros(rows, np.int64), np.full(rows, np.inf)
    overall = _misfit(signal, regress(signal, np.ones(rows, bool)), window)
    for mode in range(modes):
        chances = (np.minimum(best, overall + 5) - overall).clip(0) + 1e-9
        centre = rng.choice(rows, p=chances / chances.sum())
        near = np.abs(np.arange(rows) - centre) < max(window, 4 * signal.values.shape[1])
        misfit = _misfit(signal, regress(signal, near), window)
        labels[misfit < best], best = mode, np.minimum(misfit, best)
    return labels


def by_dynamics(signal: Signal, labels: Ints, modes: int, window: int) -> Ints:
    """Alternates a regression in each mode with giving each row to the mode that predicts best around it."""
    for _ in range(6):
        misfits = [_misfit(signal, regress(signal, labels == mode), window) for mode in range(modes)]
        labels = np.argmin(misfits, axis=0)
    return labels


def regress(signal: Signal, chosen: NDArray[np.bool_]) -> Regression:
    """On the chosen rows, with a few rows' weight of all the others so that an answer always exists."""
    design, change, usable = _steps(signal)
    weights = usable * (chosen[1:] + 2 / len(usable))
    gram = (design.T * weights) @ design
    solved = np.asarray(np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), (design.T * weights) @ change))
    errors = change - design @ solved
    cov = (errors.T * weights) @ errors / max(weights.sum() - len(gram), 1)
    return Regression(solved[:-1].T, solved[-1], cov + 1e-10 * np.eye(len(cov)))


def k_means(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The best centres of a few weighted runs."""
    results = []
    for _ in range(3):
        centres = _seeds(points, weights, count, rng)
        for _ in range(12):
            members = (_nearest(points, centres) == np.arange(count)[:, None]) * weights
            totals = members.sum(axis=1, keepdims=True)
            centres = np.divide(members @ points, totals, out=centres, where=totals > 0)
        results.append((weights @ ((points - centres[_nearest(points, centres)]) ** 2).sum(axis=1), centres))
    return min(results, key=lambda result: result[0])[1]


def _seeds(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """k-means++"""
    distances, chosen = np.full(len(points), 1e12), []
    for _ in range(count):
        chances = (weights * distances + 1e-300).cumsum()
        chosen.append(points[np.searchsorted(chances, rng.random() * chances[-1])])
        distances = np.minimum(distances, ((points - chosen[-1]) ** 2).sum(axis=1))
    return np.array(chosen)


def _nearest(points: Floats, centres: Floats) -> Ints:
    return np.asarray((points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1))


def _steps(signal: Signal) -> tuple[Floats, Floats, Floats]:
    gaps = signal.gaps[1:]
    design = np.append(signal.values[:-1], np.ones((len(gaps), 1)), axis=1) * gaps[:, None]
    usable = (gaps > 0) & (gaps <= 4 * np.median(gaps[gaps > 0]))
    return design, np.diff(signal.values, axis=0), usable.astype(np.float64)


def _misfit(signal: Signal, regression: Regression, window: int) -> Floats:
    design, change, usable = _steps(signal)
    errors = change - design[:, :-1] @ regression.drift.T - design[:, -1:] * regression.offset
    squares = ((errors @ np.linalg.inv(regression.cov)) * errors).sum(axis=1)
    # Heavy tails keep one jump from deciding a whole window.
    costs = (8 + errors.shape[1]) * np.log1p(squares / 8) + np.linalg.slogdet(regression.cov)[1]
    return moving_mean(np.append(0, usable * costs), window)
