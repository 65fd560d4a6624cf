"""Choose the grid: widen it until it holds the mass, and refine it until two in a row agree."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning, InputError
from switchsde._base.limits import MAX_GRID_BYTES
from switchsde._data.recording import Recording
from switchsde._infer.setup import check_plain, suited_to
from switchsde._kernel.frame import anchored
from switchsde._kernel.samples import typical_gap
from switchsde._models.general import GeneralModel
from switchsde._models.lags import published
from switchsde._models.model import Law, Model
from switchsde._simulation.simulate import ordered_times, simulate, start_of
from switchsde.exact._flow import DENSE_SIZE, flow_of
from switchsde.exact._grid import Grid
from switchsde.exact._likelihood import Samples
from switchsde.exact._passes import Attempt, passes
from switchsde.exact._solution import Solution

_ZOOM = 1.4
_FEWEST_POINTS = 24
_SPILL = 1e-6
_RIPPLE = 1e-4
# Between two grids, at the worst sample. The finer grid is then typically a hundred times closer.
_AGREEMENT = 3e-3
# Modes × points, by dimension, past which a grid is not enlarged again unasked.
_PATIENCE = {1: DENSE_SIZE, 2: 400_000}


def smooth(
    model: Model | GeneralModel,
    recording: Recording,
    *,
    bounds: ArrayLike | None = None,
    points: int | Sequence[int] | None = None,
    step: float | None = None,
) -> Solution:
    """The posterior at the sample times, and the log-likelihood. A `FitWarning` tells of a poor grid.

    Args:
        bounds: the low and high end of the grid, or (n, 2). By default it grows until it holds the mass.
        points: along each axis. By default the grid is refined until the result settles.
        step: a `GeneralModel` is checked for change over time at least five times in each such span.
            By default 1/200 of the duration; give less if it has briefer pulses.
    """
    if not isinstance(recording, Recording):
        raise InputError(f"recording must be one Recording, not {type(recording).__name__}")
    check_plain([recording], "the grid solver")
    if isinstance(model, Model):
        model, gap = suited_to(model, recording), typical_gap([recording])
        model = published(
            anchored(model, recording.read(0, 1)[0], gap) if model.motion else model, gap, "The grid solver"
        )
    law, count = start_of(model), len(recording)
    _check_memory(count, model.n_modes, np.array([_FEWEST_POINTS]))
    samples = Samples(model, recording.values, recording.errors)
    return _solve(model, law, samples, recording.times, recording.gaps(1, count), bounds, points, step)


def prior(
    model: Model | GeneralModel,
    times: ArrayLike,
    *,
    bounds: ArrayLike | None = None,
    points: int | Sequence[int] | None = None,
    step: float | None = None,
) -> Solution:
    """The law of mode and state at `times`, from the initial law at ``times[0]``. Options are `smooth`'s."""
    law, stamps = start_of(model), ordered_times(times)
    if isinstance(model, Model):
        model = published(model, float(np.ptp(stamps)) / len(stamps) or 1.0, "The grid solver")
    samples = Samples(model, np.broadcast_to(np.nan, (len(stamps), model.n_channels)), None)
    return _solve(model, law, samples, stamps, np.diff(stamps), bounds, points, step)


class _Summary(NamedTuple):
    """What is kept of a coarser grid."""

    figures: Floats
    mean: Floats
    cov: Floats
    ripple: float
    leak: float


def _solve(
    model: Model | GeneralModel,
    law: Law,
    samples: Samples,
    times: Floats,
    gaps: Floats,
    bounds: ArrayLike | None,
    points: int | Sequence[int] | None,
    step: float | None,
) -> Solution:
    n, modes = model.n_dimensions, model.n_modes
    if n > 2:
        raise InputError(f"a grid serves one or two dimensions, but the model has {n}; use switchsde.smooth")
    step = None if step is None else checks.positive("step", step)
    outline, width = samples.outline()
    box = _first_bounds(model, law, times, outline) if bounds is None else _given_bounds(bounds, n)
    wanted = None if points is None else _given_points(points, n)
    if wanted is not None:
        _check_memory(len(times), modes, wanted)

    def counts(box: Floats, level: int) -> Floats:
        first = np.maximum(40, np.diff(box)[:, 0] / (0.8 * width)) if wanted is None else wanted / _ZOOM
        return np.asarray(np.round(first * _ZOOM**level))

    level, widenings, coarser = 0, 0, None
    _check_memory(len(times), modes, counts(box, 1))
    patience = max(_PATIENCE[n], 3 * modes * counts(box, 1).prod())
    while True:
        grid = Grid(box, tuple(int(count) for count in counts(box, level)))
        attempt = passes(grid, flow_of(model, grid, times, gaps, step, level + 1), law, samples, times)
        error, sides = _disagreement(attempt, coarser, grid), _spills(attempt, coarser)
        settled = error < _AGREEMENT and coarser and not _sharpening(attempt, coarser, modes * grid.size)
        if sides.any() and bounds is None and widenings < 16:
            box = box + sides * [-1, 1] * np.diff(box) * 0.15 * 1.3**widenings
            widenings, coarser = widenings + 1, None
            level = level if wanted is None else 0
        elif settled or (sides.any() and _leaking(attempt, coarser)) or level == (8 if wanted is None else 1):
            break
        else:
            level, coarser = level + 1, _summary(attempt)
        shape = counts(box, level)
        if modes * shape.prod() > patience or _bytes(len(times), modes, shape) > MAX_GRID_BYTES:
            break
        del attempt
    return _judge(attempt, error, bool(sides.any()), grid)


def _summary(attempt: Attempt) -> _Summary | None:
    if attempt.solution is None or attempt.figures is None:
        return None
    return _Summary(
        attempt.figures, attempt.solution.mean, attempt.solution.cov, attempt.ripple, attempt.leak
    )


def _disagreement(attempt: Attempt, coarser: _Summary | None, grid: Grid) -> float:
    """The largest change in a sample's log-likelihood, a mode probability or a standardised moment."""
    finer = _summary(attempt)
    if finer is None or coarser is None:
        return np.inf
    spread = np.sqrt(np.maximum(np.einsum("iaa->ia", finer.cov), grid.spacing**2))
    changes = (
        finer.figures - coarser.figures,
        (finer.mean - coarser.mean) / spread,
        (finer.cov - coarser.cov) / spread[:, :, None] / spread[:, None] / 4,
    )
    return float(max(np.abs(change).max() for change in changes))


def _sharpening(attempt: Attempt, coarser: _Summary, size: int) -> bool:
    """Whether the densities still ripple, and a finer grid promises to mend that or costs little."""
    first = _RIPPLE < attempt.first_ripple < 0.05
    return bool(first or _RIPPLE < attempt.ripple < coarser.ripple / (2.5 if size > 400 else 1))


def _leaking(attempt: Attempt, coarser: _Summary | None) -> bool:
    """Whether mass truly leaves. Wide stencils leak as well, but less on each finer grid."""
    return coarser is not None and attempt.leak > max(10 * _SPILL, coarser.leak / 2)


def _spills(attempt: Attempt, coarser: _Summary | None) -> Floats:
    """(n, 2): 1 for each side that is too near. Ripples reach the edge too, but call for a finer grid."""
    floor = 0.01 if attempt.solution is None else max(_SPILL, 0.05 * attempt.ripple)
    sides = attempt.edges > floor
    # Mass can leave between samples without showing at the edge.
    emptied = 0.9 < attempt.leak < 1.001 and attempt.ripple < _RIPPLE
    if (emptied or _leaking(attempt, coarser)) and not sides.any():
        sides = attempt.edges >= 1e-3 * attempt.edges.max()
    return sides.astype(np.float64)


def _judge(attempt: Attempt, error: float, spills: bool, grid: Grid) -> Solution:
    where = f"(bounds={grid.bounds.tolist()}, points={list(grid.shape)})"
    if attempt.solution is None:
        raise InputError(
            f"the grid {where} holds no probability at row {attempt.failed_row}. If that sample is far from "
            "what the model expects, set it to NaN; otherwise give wider bounds or more points"
        )
    doubts = []
    if spills:
        mass = max(attempt.leak, attempt.edges.max())
        doubts.append(f"a probability of {mass:.1g} reaches the edge of the grid {where}; give wider bounds")
    if error >= _AGREEMENT:
        change = f"changed by {error:.1g} from" if np.isfinite(error) else "could not be checked against"
        doubts.append(
            f"the grid {where} may not resolve the problem: the result {change} a coarser grid. "
            "Give more points, and look for samples that the model finds very unlikely"
        )
    elif (ripple := max(attempt.ripple, attempt.first_ripple)) > _RIPPLE:
        what = "the densities (is there diffusion?)" if attempt.ripple > _RIPPLE else "the initial density"
        doubts.append(
            f"the grid {where} cannot resolve {what}, so negative mass of up to {ripple:.1g} appears. "
            "The log-likelihood, mode probabilities and moments did settle"
        )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=4)
    return attempt.solution


def _first_bounds(model: Model | GeneralModel, law: Law, times: Floats, outline: Floats) -> Floats:
    """The samples' outline; along an axis where they give none, a guess from the model."""
    if not np.isnan(outline).any():
        return outline
    mean, reach = law.mean[law.probs > 0], 6 * np.sqrt(np.einsum("kaa->ka", law.cov[law.probs > 0]))
    if isinstance(model, Model):
        trial = simulate(model, np.linspace(times[0], times[-1], 50), seed=0).states
        mean, reach = np.vstack([mean, trial]), np.vstack([reach, np.tile(3 * trial.std(axis=0), (50, 1))])
    else:
        reach = np.maximum(reach, 6 * np.sqrt(np.diag(model.noise_cov)))
    cloud = np.vstack([mean - reach, mean + reach])
    low, high = cloud.min(axis=0), cloud.max(axis=0)
    # A state that never moves has no scale of its own.
    pad = np.where(
        high - low > 1e-12 * np.abs(high), 0.1 * (high - low), np.where(high == 0, 1, np.abs(high))
    )
    return np.where(np.isnan(outline), np.column_stack([low - pad, high + pad]), outline)


def _given_bounds(bounds: ArrayLike, n: int) -> Floats:
    box = checks.finite("bounds", bounds)
    if box.shape not in ((2,), (n, 2)) or (np.diff(box) <= 0).any():
        raise InputError(f"bounds must be (low, high) with low < high, or one such pair for each of {n} axes")
    return np.broadcast_to(box, (n, 2)).copy()


def _given_points(points: int | Sequence[int], n: int) -> Floats:
    listed = list(points) if isinstance(points, Sequence | np.ndarray) else [points] * n
    if len(listed) != n:
        raise InputError(f"points must be one number, or one for each of the {n} axes")
    return np.array([checks.whole("points", count, _FEWEST_POINTS, 10**12) for count in listed], np.float64)


def _bytes(times: int, modes: int, shape: Floats) -> float:
    """Three densities at every time, and work space."""
    return float(8 * (3 * times + 200) * modes * shape.prod())


def _check_memory(times: int, modes: int, shape: Floats) -> None:
    if (needed := _bytes(times, modes, shape)) > MAX_GRID_BYTES:
        raise InputError(
            f"{times:,} times on a grid of {shape.prod():,.0f} points or more need {needed / 1e9:,.1f} GB of "
            f"memory, past the limit of {MAX_GRID_BYTES / 1e9:g} GB; use fewer samples or fewer points, "
            "and set any far outlier to NaN"
        )
