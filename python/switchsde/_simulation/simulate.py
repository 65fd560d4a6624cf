"""Draw recordings from a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_SIMULATED_VALUES, MAX_SWITCHES
from switchsde._data.recording import Recording, condition
from switchsde._models import stationary
from switchsde._models.colour import coloured
from switchsde._models.conditions import stepped
from switchsde._models.general import GeneralModel
from switchsde._models.lags import suited
from switchsde._models.model import Law, Model, additions, initial_law
from switchsde._models.parameters import ADDITIONS, LAW, STORED, TABLE
from switchsde._models.wander import SLOW, level_numbers, lifted
from switchsde._simulation import euler, jumps
from switchsde._simulation.linear_steps import apply, root, scan, transitions

# A gap with more switches than this is run only until the process has forgotten how the gap began.
_CROWDED_GAP = 1e6
# Gaps that differ by less than this share are those of one clock, rounded.
_SAME_GAP = 1e-9
_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A recording and the truth behind it.

    Attributes:
        modes, states: (N,) and (N, n), at the sample times.
        switch_times, switch_modes: when the mode changed, and the mode that it entered.
    """

    recording: Recording
    modes: Ints
    states: Floats
    switch_times: Floats
    switch_modes: Ints

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.modes):,} samples, {len(self.switch_times):,} switches>"


def simulate(
    model: Model | GeneralModel,
    times: ArrayLike,
    *,
    seed: int | None = None,
    step: float | None = None,
    conditions: Mapping[str, ArrayLike] | None = None,
    exposure: float | None = None,
) -> Simulation:
    """Draw the modes, states and samples of `model`, which starts from its initial law at ``times[0]``.

    A `Model` is drawn exactly. In a gap that would hold over a million switches, only those that it takes
    to forget the start of the gap are drawn and listed.

    Args:
        step: the longest Euler-Maruyama step for a `GeneralModel`. By default a twentieth of the median
            gap, or less if the drift is stiff. A `Model` needs none.
        conditions, exposure: as for `Recording`.
    """
    law = start_of(model)
    stamps = ordered_times(times)
    step = None if step is None else checks.positive("step", step)
    if len(stamps) * (model.n_dimensions + model.n_channels) > MAX_SIMULATED_VALUES:
        raise InputError(f"{len(stamps):,} times are too many to hold in memory; simulate shorter pieces")
    rng = np.random.default_rng(checks.seed_of(seed))
    if isinstance(model, Model) and (additions(model) or conditions or exposure):
        clock = Recording(np.zeros(len(stamps)), stamps, conditions=conditions, exposure=exposure)
        return _with_additions(model, stamps, clock, rng)
    if conditions or exposure:
        raise InputError("a GeneralModel takes no conditions or exposure; make its functions depend on time")
    mode = int(rng.choice(model.n_modes, p=law.probs / law.probs.sum()))
    state = law.mean[mode] + root(law.cov[mode]) @ rng.standard_normal(model.n_dimensions)
    if isinstance(model, Model):
        path = _linear_path(model, stamps, mode, state, rng)
    else:
        path = euler.path(model, stamps, mode, state, step, rng)
    return Simulation(Recording(_observe(model, path[1], rng), stamps), *path)


def simulate_like(model: Model, real: Recording, seed: int) -> Simulation:
    """With the times, conditions, exposure, known errors and holes of a real recording."""
    times = np.arange(len(real)) * real.dt if real.dt else real.times
    conditions = {name: condition(real, name) for name in model.conditions}
    run = simulate(model, times, seed=seed, conditions=conditions, exposure=real.exposure)
    values = run.recording.values
    if real.errors is not None:
        values = values + real.errors * np.random.default_rng([seed, 1]).standard_normal(values.shape)
    return replace(
        run, recording=real.replace(values=np.where(np.isnan(real.values), np.nan, values), known_modes=None)
    )


def _with_additions(model: Model, times: Floats, clock: Recording, rng: np.random.Generator) -> Simulation:
    """The states are those of the signal as recorded: they go through the filter, as the samples do."""
    n, exposure = model.n_dimensions, clock.exposure
    if len(times) > 1:
        model = suited(model, clock.dt, clock.duration / (len(times) - 1) or 1.0)
    # The shutter opens before each row, and no earlier than the row before.
    opens = np.maximum(times - (exposure or 0), np.append(-np.inf, times[:-1]))
    nodes, each = (np.column_stack([opens, times]).ravel(), 2) if exposure else (times, 1)
    columns = [stepped(np.broadcast_to(condition(clock, name), len(times))) for name in model.conditions]
    table = np.reshape(columns, (len(columns), len(times))).T.repeat(each, axis=0)
    paths: list[euler.Path] = []
    renewed = n + bool(model.wander.any()) + np.arange(model.spreads.any(axis=0).sum())
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(table, axis=0).any(axis=1)) + 1), len(nodes)]):
        own = model.at(**dict(zip(model.conditions, table[start], strict=True)))
        whole = _whole(own, summing=bool(exposure))
        if not start:
            law = initial_law(whole)
            mode = int(rng.choice(model.n_modes, p=law.probs / law.probs.sum()))
            state, resting = (
                law.mean[mode] + root(law.cov[mode]) @ rng.standard_normal(whole.n_dimensions),
                own.levels[mode],
            )
        modes, states, when, entered = _linear_path(
            whole, nodes[max(start - 1, 0) : stop], mode, state, rng, renewed, level_numbers(vars(model))
        )
        paths.append((modes[min(start, 1) :], states[min(start, 1) :], when, entered))
        mode, state = int(modes[-1]), states[-1]
    modes, states, switch_times, entered = map(np.concatenate, zip(*paths, strict=True))
    seen = (states[1::2, -n:] - states[::2, -n:]) / (times - opens)[:, None] if exposure else states[:, :n]
    modes, states = modes[each - 1 :: each], states[each - 1 :: each, :n]
    values = _observe(model, seen, rng, model.noise_scales[modes])
    if model.n_lags:
        signal = states @ model.observation_matrix.T + model.observation_offset
        if any(np.abs(np.roots(weights)).max() >= 1 for weights in model.lag_weights):
            raise InputError("lag_weights are those of an unstable filter, which cannot be simulated")
        # The filter has been at rest on the first level.
        values, passed = (coloured(model.lag_weights, x, resting) for x in (values, signal))
        states = states + (passed - signal) @ np.linalg.pinv(model.observation_matrix).T
    return Simulation(clock.replace(values=values), modes, states, switch_times, entered)


def _whole(model: Model, *, summing: bool) -> Model:
    """With its slow noise and its spread as more axes. If `summing`, the integral of the state comes last."""
    stated = {name: getattr(model, name) for name in STORED if name not in ADDITIONS}
    slow = {name: x for name, x in additions(model).items() if name in SLOW}
    arrays: dict[str, Any] = lifted(stated | dict(zip(LAW, initial_law(model), strict=True)) | slow)
    if n := model.n_dimensions * summing:
        arrays = {
            name: np.pad(x, [(0, n * (axis == "n")) for axis in TABLE[name].axes])
            for name, x in arrays.items()
        }
        arrays["drift_matrix"][:, -n:, :n] = np.eye(n)
    return Model(**arrays, likelihood=model.likelihood)


def poisson_times(
    rate: float, duration: float | None = None, *, count: int | None = None, seed: int | None = None
) -> Floats:
    """The events of a Poisson process that starts at 0: those within `duration`, or the first `count`."""
    rate = checks.positive("rate", rate)
    # A stream of its own, so that passing one seed here and to `simulate` does not tie them together.
    rng = np.random.default_rng(checks.seed_of(seed)).spawn(1)[0]
    if (duration is None) == (count is None):
        raise InputError("give either duration or count")
    if count is not None:
        return np.cumsum(rng.exponential(1 / rate, checks.whole("count", count, 1, MAX_SIMULATED_VALUES)))
    span = checks.positive("duration", duration)
    if rate * span > MAX_SIMULATED_VALUES:
        raise InputError(f"rate × duration is {rate * span:g}, too many times to hold; lower one of them")
    return np.sort(rng.uniform(0, span, rng.poisson(rate * span)))


def start_of(model: Model | GeneralModel) -> Law:
    if isinstance(model, Model):
        return initial_law(model)
    if isinstance(model, GeneralModel):
        return Law(model.initial_probs, model.initial_mean, model.initial_cov)
    raise InputError(f"model must be a Model or a GeneralModel, not {type(model).__name__}")


def ordered_times(times: ArrayLike) -> Floats:
    stamps = checks.finite("times", times)
    if stamps.ndim != 1 or not len(stamps):
        raise InputError(
            f"times must list one time or more, such as np.arange(1000) * dt, not shape {stamps.shape}"
        )
    backward = np.flatnonzero(np.diff(stamps) < 0)
    if len(backward):
        raise InputError(f"times go backward at row {backward[0] + 1}; sort them")
    return stamps


def _linear_path(
    model: Model,
    times: Floats,
    mode: int,
    state: Floats,
    rng: np.random.Generator,
    renewed: Ints = _NONE,
    levels: Ints = _NONE,
) -> euler.Path:
    """The `renewed` axes are drawn afresh at each switch between modes whose `levels` differ."""
    gaps = np.diff(times)
    frequency = model.stationary_probs @ -np.diag(model.rates)
    crowded = gaps * frequency > _CROWDED_GAP
    if crowded.any():
        gaps[crowded] = np.minimum(gaps[crowded], stationary.memory(model.rates, model.drift_matrix))
    clock = np.append(0.0, np.cumsum(gaps))
    if clock[-1] * frequency > MAX_SWITCHES:
        raise InputError(
            f"the model would switch about {clock[-1] * frequency:.0e} times, past the limit of "
            f"{MAX_SWITCHES:,}; check that rates and times have the same unit, or simulate a shorter span"
        )
    switches, entered = jumps.gillespie(model.rates, mode, clock[-1], rng)
    after = np.searchsorted(clock, switches, side="right")
    nodes = np.insert(clock, after, switches)
    modes = jumps.modes_at(nodes, mode, switches, entered)
    is_sample = np.insert(np.ones(len(clock), bool), after, False)
    fresh = np.zeros((len(nodes) - 1, len(state)), bool)
    if len(renewed):
        fresh[:, renewed] = np.diff(levels[modes])[:, None] != 0
    states = _linear_states(model, np.diff(nodes), modes[:-1], state, rng, fresh)[is_sample]
    if not gaps.all():
        # Equal times share a state to the last bit.
        states = states[np.searchsorted(times, times)]
    switch_times = np.minimum(times[after - 1] + (switches - clock[after - 1]), times[after])
    return modes[is_sample], states, switch_times, entered


def _linear_states(
    model: Model, gaps: Floats, modes: Ints, state: Floats, rng: np.random.Generator, fresh: NDArray[np.bool_]
) -> Floats:
    """Returns the state at the start and after each gap. A `fresh` entry is a new standard draw."""
    n = len(state)
    states = np.vstack([state, rng.standard_normal((len(gaps), n))])
    block = max(256, 2**16 // n**2)
    for first in range(0, len(gaps), block):
        held, y = modes[first : first + block], states[first : first + block + 1]
        own = gaps[first : first + block]
        # Most steps are one mode's across the usual gap, so only the others are sorted.
        usual = np.partition(own, len(own) // 2)[len(own) // 2]
        odd, which = np.flatnonzero(np.abs(own - usual) > _SAME_GAP * usual), np.empty_like(held)
        table: list[tuple[Floats, Floats, Floats]] = []
        with np.errstate(over="ignore", invalid="ignore"):
            for z in np.flatnonzero(np.bincount(held)):
                rows, known = odd[held[odd] == z], sum(len(f) for f, *_ in table)
                distinct, places = np.unique(own[rows], return_inverse=True)
                which[held == z], which[rows] = known, known + 1 + places
                dynamics = model.drift_matrix[z], model.drift_offset[z], model.diffusion[z]
                table.append(transitions(*dynamics, np.append(usual, distinct)))
            f, c, q = map(np.concatenate, zip(*table, strict=True))
            noise = np.where(np.isfinite(q), root(q), np.nan)
            y[1:] = c.take(which, axis=0) + apply(noise.take(which, axis=0), y[1:])
            # The first row has no step before it, so any will do.
            steps = f.take(np.append(0, which), axis=0)
            if (new := fresh[first : first + block]).any():
                steps[1:][new], y[1:][new] = 0, rng.standard_normal(new.sum())
            y[:] = scan(steps, y)
        if not np.isfinite(y).all():
            raise InputError(
                "the state overflows, as drift_matrix is unstable; check its sign, or shorten times"
            )
    return states


def _observe(
    model: Model | GeneralModel, states: Floats, rng: np.random.Generator, scales: Floats | float = 1.0
) -> Floats:
    signal, likelihood = states, "gaussian"
    if isinstance(model, Model):
        signal, likelihood = states @ model.observation_matrix.T + model.observation_offset, model.likelihood
    if likelihood == "poisson":
        if signal.max() > 40:
            raise InputError(
                f"a mean count reaches exp({signal.max():.3g}); the state is the logarithm of the mean"
            )
        return rng.poisson(np.exp(signal)).astype(np.float64)
    noise = rng.standard_normal(signal.shape) @ root(model.noise_cov).T * np.sqrt(scales)[..., None]
    if isinstance(model, Model) and likelihood == "student":
        noise /= np.sqrt(rng.chisquare(model.degrees_of_freedom, (len(noise), 1)) / model.degrees_of_freedom)
    return np.asarray(signal + noise)
