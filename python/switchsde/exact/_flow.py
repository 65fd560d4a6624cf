"""Carry a density across the gaps between samples, or a backward function against them."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models import stationary
from switchsde._models.general import GeneralModel
from switchsde._models.model import Model
from switchsde.exact._equation import Coefficients, Generator, coefficients
from switchsde.exact._grid import Grid

# (vector, index of the gap, backward) -> the vector at the other end of the gap
Flow = Callable[[Floats, int, bool], Floats]

DENSE_SIZE = 2500
_KRYLOV_SIZE = 30
_GAUSS = 0.5 - 3**0.5 / 6


def flow_of(
    model: Model | GeneralModel, grid: Grid, times: Floats, gaps: Floats, step: float | None, parts: int
) -> Flow:
    """Where the model changes over time, each piece of a gap is crossed in `parts` steps."""
    at = lru_cache(16)(partial(coefficients, model, grid))
    if isinstance(model, Model):
        gaps = np.minimum(gaps, stationary.memory(model.rates, model.drift_matrix))
    else:
        longest = step or (times[-1] - times[0]) / 200
        pieces = [_split(at, start, end, longest, parts) for start, end in pairwise(times.tolist())]
        if any(varies for gap in pieces for _, _, varies in gap):
            return partial(_magnus, at, grid, pieces)
    generator = Generator(grid, at(times[0]))
    repeats = len(gaps) > generator.size / 2 and np.ptp(gaps) <= 1e-9 * gaps[0]
    if generator.size <= DENSE_SIZE and gaps.any() and (len(grid.shape) == 1 or repeats):
        return _ladder(generator, gaps)
    return lambda p, gap, backward: _krylov(generator, p, gaps[gap], backward)


def _ladder(generator: Generator, gaps: Floats) -> Flow:
    """Dense propagators for 1, 2, 4, ... short steps; a gap takes those of its binary digits."""
    typical = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    unit = typical / 2 ** np.ceil(np.log2(max(4 * generator.speed * typical, 1)))
    counts = [round(count) for count in (gaps / unit).tolist()]
    matrix = generator.apply(np.eye(generator.size), False) * unit
    rung = _taylor(matrix, np.eye(generator.size), 1.0)
    rungs = {}
    for digit in range(max(counts).bit_length()):
        rung = rung @ rung if digit else rung
        rung[np.abs(rung) < 1e-140] = 0  # products of these would be subnormal, and slow
        if any(count >> digit & 1 for count in counts):
            rungs[digit] = rung

    def flow(p: Floats, gap: int, backward: bool) -> Floats:
        for digit, rung in rungs.items():
            if counts[gap] >> digit & 1:
                p = rung @ p if backward else p @ rung
        return _taylor(matrix.T if backward else matrix, p, gaps[gap] / unit - counts[gap])

    return flow


def _taylor(matrix: Floats, rows: Floats, time: float) -> Floats:
    """rows @ exp(time × matrix), for a matrix of norm ¼ at most."""
    term, order, bound = rows, 1, abs(time) / 4
    while bound > (1e-16 if rows.ndim == 2 else 1e-10):
        term = term @ matrix * (time / order)
        rows, order = rows + term, order + 1
        bound *= abs(time) / 4 / order
    return rows


def _krylov(generator: Generator, p: Floats, span: float, backward: bool) -> Floats:
    """exp(span × generator) p by Arnoldi's method, in as few steps as its error estimate allows."""
    from scipy.linalg import expm

    if generator.speed * span > 1e7:
        raise InputError(f"a gap of {span:g} is too long for a grid this large; split the recording there")
    basis = np.empty((_KRYLOV_SIZE + 1, len(p)))
    step = span
    while span > 0 and (norm := np.linalg.norm(p)) > 0:
        basis[0], step = p / norm, min(1.3 * step, span)
        small = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE + 1))
        for m in range(1, _KRYLOV_SIZE + 1):
            w = generator.apply(basis[m - 1], backward)
            small[:m, m - 1] = basis[:m] @ w
            w -= small[:m, m - 1] @ basis[:m]
            small[m, m - 1] = np.linalg.norm(w)
            basis[m] = w / (small[m, m - 1] or 1.0)
            if m % 6 == 0:
                with np.errstate(over="ignore", invalid="ignore"):
                    # The weight of the last vector, which has not been advanced, estimates the error.
                    while not abs((mix := expm(step * small[: m + 1, : m + 1])[:, 0])[m]) < 1e-11:
                        if m < _KRYLOV_SIZE:
                            break
                        step *= 0.7
                    else:
                        break
        p, span = norm * mix @ basis[: m + 1], span - step
    return p


Piece = tuple[float, float, bool]


def _split(
    at: Callable[[float], Coefficients], start: float, end: float, longest: float, parts: int
) -> list[Piece]:
    """Cut a gap until the coefficients change little and smoothly in each piece; say where they change."""
    if end == start:
        return []
    if end - start > 1e4 * longest:
        raise InputError(f"step={longest:g} cuts a gap into over 10,000 pieces; give a larger step")
    todo = list(pairwise(np.linspace(start, end, int(np.ceil((end - start) / longest)) + 1).tolist()))[::-1]
    pieces: list[Piece] = []
    while todo:
        a, b = todo.pop()
        h, middle = b - a, (a + b) / 2
        first, *others = (at(t) for t in (a, a + _GAUSS * h, middle, b - _GAUSS * h, b))
        change = bend = 0.0
        # An error in a rate costs more than the same error in cells per unit of time.
        for weight, zero, *rest in zip((1, 1, 30), first, *others, strict=True):
            if any((value != zero).any() for value in rest):
                early, centre, late, last = (weight * h * (value - zero) for value in rest)
                change = max(change, *(np.abs(value).max() for value in (early, centre, late, last)))
                bend = max(bend, np.abs((4 * centre + last) / 6 - (early + late) / 2).max())
        if (change > 1 or bend > 1e-4) and a < middle < b:
            todo += [(middle, b), (a, middle)]
        else:
            cuts = np.linspace(a, b, parts + 1).tolist() if change else [a, b]
            pieces += [(u, v, change > 0) for u, v in pairwise(cuts)]
        if len(pieces) > 1e5:
            raise InputError(f"the model changes too fast near time {a:g}; its functions must not be random")
    return pieces


def _magnus(
    at: Callable[[float], Coefficients],
    grid: Grid,
    pieces: list[list[Piece]],
    p: Floats,
    gap: int,
    backward: bool,
) -> Floats:
    """The fourth-order commutator-free Magnus method: two exponentials for each piece."""
    order = -1 if backward else 1
    for a, b, varies in pieces[gap][::order]:
        early, late = at(a + _GAUSS * (b - a)), at(b - _GAUSS * (b - a))
        leans = (0.5 - 3**-0.5, 0.5 + 3**-0.5)[::order] if varies else (0.0,)
        for lean in leans:
            blend = Coefficients(*(u + lean * (v - u) for u, v in zip(early, late, strict=True)))
            p = _krylov(Generator(grid, blend), p, (b - a) / len(leans), backward)
    return p
