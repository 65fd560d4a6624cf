"""Regression splines that are only as flexible as their data call for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints

# Twice the log-likelihood that a coefficient must gain: stricter than AIC, and laxer than BIC.
_PRICE = 4.5
# In points. It keeps the slope of a column that hardly varies near 0.
_RIDGE = 0.1


def smoothed(
    times: Floats,
    values: NDArray[Any],
    weights: Floats,
    nodes: Floats,
    most: float,
    least: int = 1,
    nuisance: Floats | None = None,
    *,
    wary: bool = True,
) -> tuple[NDArray[Any], Ints]:
    """Each column's spline at `nodes`, and its number of coefficients, from `least` (0 or more) to `most`.

    `values` is (points, columns), real or complex. `nodes` must reach as far as `times`. The errors are taken
    to be autoregressive, so that correlated noise is not mistaken for a trend. The columns of `nuisance`
    are regressed on too, about their means. If `wary`, a spline that could stand in for one of them pays that
    much more for each coefficient, so it loosens only while they keep their own part.
    """
    seen = weights > 0
    times, values, weights = times[seen], values[seen], weights[seen] / weights.max(initial=1e-300)
    best, counts = np.full(values.shape[1], np.inf), np.zeros(values.shape[1], np.int64)
    curves = np.zeros((len(nodes), values.shape[1]), values.dtype)
    if not len(times):
        return curves, counts
    extra = np.zeros((len(times), 0)) if nuisance is None else nuisance[seen]
    extra, width = extra - weights @ extra / weights.sum(), values.shape[1]
    columns = np.hstack([values, extra])
    room = max(int(min(most, len(np.unique(times)) / 3)), 1)
    for count in _counts(min(least, room), room):
        fitted, curve = _spline(times, columns, weights, nodes, count)
        errors = (columns - fitted) * np.sqrt(weights)[:, None]
        price = _PRICE
        if extra.size:
            errors, others = np.hsplit(errors, [width])
            price *= ((weights @ extra**2 + _RIDGE) / ((others**2).sum(axis=0) + _RIDGE)).max() if wary else 1
            slopes = np.linalg.solve(others.T @ others + _RIDGE * np.eye(extra.shape[1]), others.T @ errors)
            errors, curve = errors - others @ slopes, curve[:, :width] - curve[:, width:] @ slopes
        power = (np.abs(errors) ** 2).sum(axis=0) + 1e-300
        memory = ((errors[1:] * errors[:-1].conj()).real.sum(axis=0) / power).clip(0, 1 - 1e-9)
        # With no spline at all, a steady value would pass for noise with a long memory.
        surprise = np.log(power * (1 - memory**2 * (count > 0)))
        cost = len(times) * surprise + price * count * len(times) / max(len(times) - count, 1)
        better = cost < best
        best[better], counts[better], curves[:, better] = cost[better], count, curve[:, better]
    return curves, counts


def _counts(least: int, most: int) -> Iterator[int]:
    while least < most:
        yield least
        least = max(least + 1, int(1.4 * least))
    yield most


def _spline(
    times: Floats, values: NDArray[Any], weights: Floats, nodes: Floats, count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """At `times` and at `nodes`. Knots follow the data, so a long gap takes none."""
    from scipy.interpolate import BSpline
    from scipy.linalg import solveh_banded

    if count < 2:
        mean = count * weights @ values / weights.sum()
        return mean, np.tile(mean, (len(nodes), 1))
    degree = min(count - 1, 3)
    inner = np.quantile(np.unique(times), np.linspace(0, 1, count - degree + 1)[1:-1])
    low, high = min(nodes[0], times[0]), max(nodes[-1], times[-1])
    knots = np.concatenate([np.full(degree + 1, low), inner, np.full(degree + 1, high)])
    design = BSpline.design_matrix(times, knots, degree, extrapolate=True)
    basis, first = design.data.reshape(len(times), degree + 1), design.indices[:: degree + 1]
    bands = np.zeros((degree + 1, count))
    for a, b in zip(*np.triu_indices(degree + 1), strict=True):
        bands[b - a] += np.bincount(first + a, weights * basis[:, a] * basis[:, b], count)
    bands[0] += 1e-12 * bands[0].max()
    mean = weights @ values / weights.sum()
    solved = solveh_banded(bands, design.T @ ((values - mean) * weights[:, None]), lower=True)
    return mean + design @ solved, mean + BSpline(knots, solved, degree)(nodes)
