"""Paths of a general model, by Euler-Maruyama steps that stop at every switch and sample."""

import math

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_EULER_STEPS
from switchsde._models.general import GeneralModel, dispersion_at, drift_at, rates_at

# The modes and states at the samples; the times of the switches and the modes that they enter.
Path = tuple[Ints, Floats, Floats, Ints]

# The largest product of the default step and the drift's slope. Variances are off by about half of it.
_STIFFNESS = 0.04


def path(
    model: GeneralModel, times: Floats, mode: int, state: Floats, step: float | None, rng: np.random.Generator
) -> Path:
    """With no step given, a trial run shows how stiff the drift is along the path."""
    drift_at(model, np.stack([state] * (len(state) + 1)), mode, times[0])
    dispersion_at(model, np.stack([state] * (len(state) + 1)), mode, times[0])
    gaps = np.diff(np.unique(times))
    if step is None and len(gaps):
        step = float(np.median(gaps)) / 20
        for _ in range(4):
            trial = np.linspace(times[0], min(times[-1], times[0] + 4000 * step), 201)
            modes, states, _, _ = _integrate(model, trial, mode, state, step, rng)
            slope = _slope(model, trial, modes, states) if np.isfinite(states).all() else np.inf
            if slope * step <= _STIFFNESS:
                break
            step = max(0.8 * _STIFFNESS / slope, step / 30)
    result = _integrate(model, times, mode, state, step or 1.0, rng)
    lost = ~np.isfinite(result[1]).all(axis=1)
    if lost.any():
        raise InputError(
            f"the state is not finite by time {times[lost][0]:g}; give a step smaller than {step:g}, "
            "or check that drift and dispersion are defined wherever the state goes"
        )
    return result


def _slope(model: GeneralModel, times: Floats, modes: Ints, states: Floats) -> float:
    """The drift's fastest local rate, leaving aside the stiffest twentieth of the path."""
    nudge = np.maximum(1e-5 * np.ptp(states, axis=0), 1e-10 * np.abs(states).max(axis=0))
    nudge[nudge == 0] = 1e-8
    offsets = np.vstack([np.zeros_like(nudge), np.diag(nudge)])
    try:
        with np.errstate(all="ignore"):
            f = np.array(
                [drift_at(model, y + offsets, z, t) for y, z, t in zip(states, modes, times, strict=True)]
            )
    except InputError:
        return np.inf
    jacobians = (f[:, 1:] - f[:, :1]) / nudge[:, None]
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.95))


def _integrate(
    model: GeneralModel, times: Floats, mode: int, state: Floats, step: float, rng: np.random.Generator
) -> Path:
    """A switch happens when the integrated exit rate uses up an exponential draw."""
    if times[-1] - times[0] > MAX_EULER_STEPS * step:
        raise InputError(
            f"a step of {step:g} needs more than {MAX_EULER_STEPS:,} steps; give a larger step or fewer times"
        )
    modes, states = np.zeros(len(times), np.int64), np.full((len(times), len(state)), np.nan)
    switch_times, switch_modes = [], []
    now, y, hazard = float(times[0]), state[None], rng.exponential()
    longest = step if callable(model.rates) else np.inf
    with np.errstate(all="ignore"):
        for row, end in enumerate(times.tolist()):
            while now < end:
                stop = min(end, max(now + longest, math.nextafter(now, end)))
                rates = rates_at(model, (now + stop) / 2)[mode]
                switches = hazard < -rates[mode] * (stop - now)
                if switches:
                    stop = now - hazard / rates[mode]
                try:
                    y = _advance(model, y, mode, now, stop - now, step, rng)
                except OverflowError:
                    y = y * np.nan
                if not np.isfinite(y).all():
                    return modes, states, np.empty(0), np.empty(0, np.int64)
                hazard += rates[mode] * (stop - now)
                now = stop
                if switches:
                    mode = int(rng.choice(len(rates), p=np.maximum(rates, 0) / -rates[mode]))
                    hazard = rng.exponential()
                    switch_times.append(now)
                    switch_modes.append(mode)
            modes[row], states[row] = mode, y[0]
    return modes, states, np.array(switch_times), np.array(switch_modes, np.int64)


def _advance(
    model: GeneralModel, y: Floats, mode: int, now: float, span: float, step: float, rng: np.random.Generator
) -> Floats:
    """The state (1, n) after `span` in one mode."""
    count = max(1, math.ceil(span / step - 1e-6))
    h, drift, spread = span / count, model.drift, model.dispersion
    if callable(spread):
        for k in range(count):
            q = dispersion_at(model, y, mode, now + k * h)[0]
            y = y + np.multiply(drift(y, mode, now + k * h), h) + q @ rng.normal(0, math.sqrt(h), q.shape[1])
        return y
    for first in range(0, count, 2**16):
        kicks = rng.normal(0, math.sqrt(h), (min(2**16, count - first), *y.shape)) @ spread[mode].T
        for k, kick in enumerate(kicks, first):
            y = y + kick + np.multiply(drift(y, mode, now + k * h), h)
    return y
