"""First guesses at the mode of each row: by level, and by local dynamics."""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._learn.family.signal import Signal, moving_mean
from switchsde._learn.search.regress import Steps

# k-means takes this many points at most, and makes this many runs of up to so many rounds.
_MOST_POINTS, _RUNS, _ROUNDS = 1500, 3, 12
# In nats for each row. A stretch that is predicted worse than this is no likelier to be chosen.
_WORST = 2.5
# A stretch has at least this many rows for each axis.
_ROWS_PER_AXIS = 4
# To find rare levels: the rows that are averaged, the share of them that is at rest, the places that are
# sought for each mode, and the power of a place's count that is its weight.
_RARE_WINDOW, _RESTING, _PLACES, _TEMPERED = 4, 0.6, 4, 0.3
# This share of the steps is taken to hold no switch. No axis is taken to have less than the second share of
# the noise of another.
_NO_SWITCH, _LEAST_VARIANCE = 0.8, 1e-3


def by_level(signal: Signal, modes: int, window: int, rng: np.random.Generator) -> Ints:
    smooth = moving_mean(_against_noise(signal.values), window)
    points = smooth[:: len(smooth) // _MOST_POINTS + 1]
    return _nearest(smooth, k_means(points, np.ones(len(points)), modes, rng))


def by_rare_level(signal: Signal, modes: int, rng: np.random.Generator) -> Ints:
    """Counts the places where the signal rests almost alike, however long it rests there."""
    smooth = moving_mean(_against_noise(signal.values), _RARE_WINDOW)
    motion = moving_mean((np.gradient(smooth, axis=0) ** 2).sum(axis=1), _RARE_WINDOW - 1)
    points = smooth[motion <= np.quantile(motion, _RESTING)]
    places = _seeds(points, np.ones(len(points)), _PLACES * (modes + 1), rng)
    counts = np.bincount(_nearest(points, places), minlength=len(places))
    return _nearest(smooth, k_means(places, counts.astype(np.float64) ** _TEMPERED, modes, rng))


def by_volatility(signal: Signal, modes: int, window: int) -> Ints:
    size = moving_mean((np.diff(signal.values, axis=0, prepend=signal.values[:1]) ** 2).sum(axis=1), window)
    return np.asarray(np.searchsorted(np.quantile(size, np.arange(1, modes) / modes), size))


def by_stretch(signal: Signal, modes: int, window: int, rng: np.random.Generator) -> Ints:
    """Each mode starts from one short stretch, chosen where the modes so far predict worst."""
    rows, steps = len(signal.gaps), Steps(signal)

    def misfit(chosen: Floats) -> Floats:
        return moving_mean(np.append(0, steps.costs(steps.regressed(chosen[None]))[0]), window)

    labels, best, overall = np.zeros(rows, np.int64), np.full(rows, np.inf), misfit(np.ones(rows))
    for mode in range(modes):
        chances = (np.minimum(best, overall + _WORST) - overall).clip(0) + 1e-9
        centre = rng.choice(rows, p=chances / chances.sum())
        own = misfit(
            (np.abs(np.arange(rows) - centre) < max(window, _ROWS_PER_AXIS * signal.values.shape[1])).astype(
                np.float64
            )
        )
        labels[own < best], best = mode, np.minimum(own, best)
    return labels


def k_means(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The best centres of a few weighted runs."""
    results = []
    for _ in range(_RUNS):
        centres, labels = _seeds(points, weights, count, rng, count), None
        for _ in range(_ROUNDS):
            before, labels = labels, _nearest(points, centres)
            if before is not None and np.array_equal(before, labels):
                break
            members = (labels == np.arange(count)[:, None]) * weights
            totals = members.sum(axis=1, keepdims=True)
            centres = np.divide(members @ points, totals, out=centres, where=totals > 0)
        results.append((weights @ ((points - centres[labels]) ** 2).sum(axis=1), centres))
    return min(results, key=lambda result: result[0])[1]


def _seeds(points: Floats, weights: Floats, count: int, rng: np.random.Generator, tries: int = 1) -> Floats:
    """k-means++, which takes the best of `tries` draws for each."""
    distances, chosen, squares = np.full(len(points), 1e12), [], (points**2).sum(axis=1)
    for _ in range(count):
        chances = (weights * distances + 1e-300).cumsum()
        drawn = np.searchsorted(chances, rng.random(tries) * chances[-1])
        left = (squares + squares[drawn, None] - 2 * points[drawn] @ points.T).clip(0, distances)
        best = (left @ weights).argmin()
        distances = left[best]
        chosen.append(points[drawn[best]])
    return np.array(chosen)


def _against_noise(values: Floats) -> Floats:
    """On axes along which the smaller steps are uncorrelated and equal, unless the signal mostly wanders."""
    steps = np.diff(values, axis=0)
    if values.shape[1] == 1 or np.vdot(steps[1:], steps[:-1]) > 0:
        return values
    sizes = (steps**2).sum(axis=1)
    steps = steps[sizes <= np.quantile(sizes, _NO_SWITCH)]
    variances, axes = np.linalg.eigh(steps.T @ steps)
    return np.asarray(values @ axes / np.sqrt(variances / (variances[-1] + 1e-300) + _LEAST_VARIANCE))


def _nearest(points: Floats, centres: Floats) -> Ints:
    if centres.shape[1] == 1:
        line, firsts = np.unique(centres, return_index=True)
        return np.asarray(firsts[((line[1:, None] + line[:-1, None]) / 2 < points.T).sum(axis=0)])
    return np.asarray((points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1))
