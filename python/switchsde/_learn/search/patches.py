"""Starts for several like channels: ladders of evenly spaced levels, not all of which need show."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.family.signal import moving_mean
from switchsde._learn.family.spec import Spec
from switchsde._learn.search import moves
from switchsde._learn.search.starts import about_levels, completed
from switchsde._models.copies import Copies
from switchsde._models.parameters import PER_MODE
from switchsde._models.stationary import generator

# Rows that are averaged, for brief stays and for loud noise; the rounds that fit a ladder; and the best of
# each.
_WINDOWS, _ROUNDS, _BEST = (1, 4), 12, 2
# The share of the rows that is taken to be at rest, and the nats for each row within which two ladders are
# one.
_QUIET, _ALIKE = 0.5, 0.003
# The outermost levels that show are tried at these shares of the samples from either end.
_TAILS = (0.001, 0.02, 0.15)


def starts(spec: Spec, copies: Copies, rng: np.random.Generator) -> Iterator[Parameters]:
    one, number, shown = spec.scheme._single, copies.number, np.flatnonzero(spec.rough.values.std(axis=0) > 0)
    signal, levels = spec.rough._replace(values=spec.rough.values[:, shown]), int(one._levels.max()) + 1
    for counts, quiet in (
        found for window in _WINDOWS for found in _counts(signal.values[:, 0], number, window)
    ):
        guess = about_levels(signal, counts, number + 1, 1.0)
        design = np.column_stack([counts, np.ones(len(counts))])
        step, base = np.linalg.lstsq(design[quiet], signal.values[quiet])[0]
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


def _counts(values: Floats, number: int, window: int) -> Iterator[tuple[Ints, NDArray[np.bool_]]]:
    """By each of the best ladders, how many channels are open at each row; and which rows are at rest."""
    smooth = moving_mean(values, min(window, len(values)))
    # Rows on their way between two levels would pull the rungs together.
    motion = moving_mean(np.gradient(smooth) ** 2, min(window, len(smooth)))
    quiet = motion <= np.quantile(motion, _QUIET)
    ends = [np.quantile(smooth[quiet], [low, 1 - high]) for low in _TAILS for high in _TAILS]
    tried = sorted(
        (_ladder(smooth[quiet], number, steps, *pair) for steps in range(1, number + 1) for pair in ends),
        reverse=True,
    )
    distinct = [one for i, one in enumerate(tried) if not i or tried[i - 1][0] - one[0] > _ALIKE]
    for _, lowest, apart in distinct[:_BEST]:
        yield np.rint((smooth - lowest) / apart).clip(0, number).astype(np.int64), quiet


def _ladder(values: Floats, number: int, steps: int, low: float, high: float) -> tuple[float, float, float]:
    """How well a ladder fits that shows this many steps; its lowest level, seen or not; and its step."""
    base, step = low, max(high - low, 1e-9) / steps
    for _ in range(_ROUNDS):
        rungs = np.rint((values - base) / step).clip(0, steps).astype(np.int64)
        if not np.ptp(rungs):
            return -np.inf, base, step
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
    return binomial(first) - np.log(misfit + 1e-12) / 2, base - first * step, step
