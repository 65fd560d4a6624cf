"""Starts for several like channels: ladders of evenly spaced levels, not all of which need show."""

import math
from collections.abc import Iterator

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.layout import set_points
from switchsde._learn.family.signal import moving_mean
from switchsde._learn.family.spec import Spec
from switchsde._learn.search import moves
from switchsde._learn.search.starts import about_levels, completed
from switchsde._models.copies import Copies
from switchsde._models.parameters import PER_MODE
from switchsde._models.stationary import generator

_WINDOW, _ROUNDS, _BEST = 4, 12, 3
# The outermost levels that show are tried at these shares of the samples from either end.
_TAILS = (0.001, 0.02, 0.15)


def starts(spec: Spec, copies: Copies, rng: np.random.Generator) -> Iterator[Parameters]:
    one, number, shown = spec.scheme._single, copies.number, np.flatnonzero(spec.rough.values.std(axis=0) > 0)
    signal, levels = spec.rough._replace(values=spec.rough.values[:, shown]), int(one._levels.max()) + 1
    smooth = moving_mean(signal.values[:, 0], min(_WINDOW, len(signal.gaps)))
    ends = [(np.quantile(smooth, low), np.quantile(smooth, 1 - high)) for low in _TAILS for high in _TAILS]
    tried = [_ladder(smooth, number, steps, *pair) for steps in range(1, number + 1) for pair in ends]
    distinct = {
        (int(np.ptp(counts)), round(counts.mean(), 1)): counts
        for _, counts in sorted(tried, key=lambda pair: pair[0])
    }
    values = {key: max(value for value, own in tried if own is counts) for key, counts in distinct.items()}
    for key in sorted(distinct, key=values.__getitem__, reverse=True)[:_BEST]:
        counts = distinct[key]
        guess = about_levels(signal, counts, number + 1, 1.0)
        step, base = np.polyfit(counts, signal.values, 1)
        guess = {name: x if name == "noise" else x[:1].repeat(levels, axis=0) for name, x in guess.items()}
        guess["set_points"] = base + np.outer(np.linspace(0, number, levels), step)
        plain = completed(spec.one_mode_per_level(levels), shown, counts * 0, guess)
        share = np.clip(counts.mean() / number, 0.01, 0.99)
        flux = min(np.abs(np.diff(counts)).mean() / (2 * number), 0.1 * min(share, 1 - share))
        plain["rates"] = generator(flux * np.ones(levels) / np.linspace(1 - share, share, levels)[:, None])
        # Two modes fit as well either way round. By name, the first is then the one nearer to no current.
        sizes = np.abs(spec.frame.unscaled("set_points", set_points(plain))[[0, -1], shown[0]])
        rising = (
            [True]
            if one._ordered
            else [sizes[0] <= sizes[1]]
            if len(one) == 2 and not one._depends.names
            else [True, False]
        )
        for up in rising:
            ordered = moves.taking(plain, np.arange(levels)[:: 1 if up else -1])
            for p in moves.as_scheme(ordered, one, len(counts), rng, in_order=True):
                whole = {name: copies.by_mode(x) if name in PER_MODE else x for name, x in p.items()}
                yield (
                    whole
                    | spec.wide_law()
                    | {"rates": generator(copies.by_pair(p["rates"].clip(0), counted=True))}
                )


def _ladder(values: Floats, number: int, steps: int, low: float, high: float) -> tuple[float, Ints]:
    """How many channels are open at each row, if the signal shows this many steps; and how well that fits."""
    base, step = low, max(high - low, 1e-9) / steps
    for _ in range(_ROUNDS):
        rungs = np.rint((values - base) / step).clip(0, steps).astype(np.int64)
        if not np.ptp(rungs):
            return -np.inf, np.arange(len(values)) % 2
        step = np.cov(rungs, values)[0, 1] / rungs.var(ddof=1)
        base = values.mean() - step * rungs.mean()
    seen, misfit = np.bincount(rungs, minlength=steps + 1) / len(rungs), np.var(values - step * rungs)

    def binomial(first: int) -> float:
        share = np.clip((rungs.mean() + first) / number, 1e-6, 1 - 1e-6)
        chances = [
            math.comb(number, j) * share**j * (1 - share) ** (number - j)
            for j in range(first, first + steps + 1)
        ]
        return float(seen @ np.log(chances))

    first = max(range(number - steps + 1), key=binomial)
    return binomial(first) - np.log(misfit + 1e-12) / 2, rungs + first
