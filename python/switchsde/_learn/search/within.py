"""Searches that first look at some rows only: those before bleaching, or at one value of a condition."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, condition
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.bleaching import ACCEPTOR_DARK, LIVE, efficiencies, live_scheme, row_states
from switchsde._learn.family.signal import Signal, signal_of
from switchsde._learn.family.spec import Spec
from switchsde._learn.search import moves
from switchsde._learn.search.starts import drifting
from switchsde._models.stationary import generator

Plain = Callable[[Spec], Parameters]
"""Finds the best model of a family with no scheme."""

# Levels are first sought within this share of a condition's range, at one of its ends.
_NEAR_END = 0.1
# Where the levels might meet, in half ranges from the middle of the condition's. Ohm's law is tried too.
_REVERSALS = (-3.0, -1.0, 0.0, 1.0, 3.0)
# A first guess at a blink's length, in samples, and at the noise of a ratio whose dyes are both out.
_BLINK, _WILD = 10.0, 300.0


def only(spec: Spec, kept: Sequence[NDArray[np.bool_]]) -> Spec:
    """With the other rows of its sample missing."""
    parts = [
        one.replace(values=np.where(rows[:, None], one.values, np.nan))
        for one, rows in zip(spec.sample, kept, strict=True)
        if rows.any()
    ]
    signal = signal_of(parts, spec.frame.centre, spec.likelihood)
    return replace(
        spec, sample=parts, rough=Signal(_states(spec, signal.values), signal.gaps / spec.frame.tick)
    )


def _states(spec: Spec, values: Floats) -> Floats:
    values = (values - spec.frame.centre) / spec.frame.scale - spec.readout["observation_offset"]
    return np.asarray(values @ np.linalg.pinv(spec.readout["observation_matrix"]).T)


def moving_levels(spec: Spec, plain: Plain, rng: np.random.Generator) -> Iterator[Parameters]:
    """From the levels at the end of the condition's range where the signal varies most."""
    linear, rows = spec.scheme._depends.linear, sum(map(len, spec.sample))
    c = int(linear.any(axis=0).argmax())
    values = [np.broadcast_to(condition(one, spec.frame.conditions[c]), len(one)) for one in spec.sample]
    low, high = min(x.min() for x in values), max(x.max() for x in values)
    ends = {
        end: only(spec, [np.abs(x - end) <= _NEAR_END * (high - low) for x in values]) for end in (low, high)
    }
    end = max(ends, key=lambda end: ends[end].rough.values.var(axis=0).sum())
    reversals = [0.0, *((low + high) / 2 + (high - low) / 2 * np.array(_REVERSALS))]
    for p in moves.as_scheme(plain(ends[end].one_mode_per_level()), spec.scheme, rows, rng):
        levels, field = set_points(p), []
        rest = levels[np.argmin(linear[:, c])]
        for reversal in (x for x in reversals if abs(x - end) > _NEAR_END * (high - low)):
            slopes = np.zeros((*levels.shape, len(spec.spreads)))
            slopes[..., c] = linear[:, [c]] * (levels - rest) / (end - reversal)
            moved = levels + slopes[..., c] * (spec.held["condition_values"][c] - end)
            field.append(
                p | drifting(-p["drift_matrix"], moved) | {"set_points": moved, "level_slopes": slopes}
            )
        yield from field


def bleaching(spec: Spec, plain: Plain, rng: np.random.Generator) -> Iterator[Parameters]:
    """The live modes from the rows that look live, by rising efficiency, and the dark ones from the rest."""
    states, scheme = row_states(spec.sample), live_scheme(spec.scheme, spec.dark)
    values, labels, k = (
        np.concatenate([one.values for one in spec.sample]),
        np.concatenate(states),
        len(scheme),
    )
    if (labels == LIVE).sum() < 5 * k + 3:
        raise InputError(
            "the traces look dark throughout; give efficiencies, or the donor and then the acceptor"
        )
    found = plain(
        only(spec, [own == LIVE for own in states]).one_mode_per_level(int(scheme._levels.max()) + 1)
    )
    levels = spec.frame.restore(found)
    signal = spec.frame.unscaled("set_points", set_points(found)) @ levels["observation_matrix"].T
    found = moves.taking(
        found, np.argsort(efficiencies(signal + levels["observation_offset"], spec.sample[0].channels))
    )
    dark = _states(
        spec, np.array([_dark_level(values, labels, state, spec.sample[0]) for state in (1, 1, 2)])
    )
    rate = len(spec.sample) / (labels == LIVE).sum() / 2
    for p in moves.as_scheme(found, scheme, len(labels), rng, in_order=scheme._ordered):
        points = np.vstack([set_points(p), dark[: spec.dark]])
        p = moves.taking(p, [*range(k), *[0] * spec.dark]) | spec.wide_law() | {"live": p["rates"]}
        rates = np.full((spec.modes, spec.modes), rate)
        rates[:k, :k], rates[k, :k] = p.pop("live"), 1 / (_BLINK * k)
        p |= drifting(-p["drift_matrix"], points) | {
            "set_points": points,
            "rates": generator(rates * spec.scheme._open),
        }
        if spec.dark == 3 and values.shape[1] == 1 and np.ptp(spec.scheme._levels[-2:]):
            # The scales multiply the white noise, so that must hold what the state had taken of it.
            within = p["diffusion"][0, 0, 0] / (2 * np.abs(p["drift_matrix"][0, 0, 0]) + 1)
            p["noise_cov"] = p["noise_cov"] + within
            p["noise_scales"] = np.append(np.ones(spec.modes - 1), _WILD)
            p["diffusion"] = p["diffusion"] * p["noise_scales"][:, None, None] ** spec.scales_diffusion(p)
        yield p


def _dark_level(values: Floats, labels: Ints, state: int, like: Recording) -> Floats:
    """(channels,). If no row looks so, it is where the physics would put it."""
    whole = ~np.isnan(values).any(axis=1)
    if (whole & (labels == state)).any():
        return np.asarray(np.median(values[whole & (labels == state)], axis=0))
    donor = 1 - efficiencies(np.eye(values.shape[1]), like.channels)
    return np.asarray((state == ACCEPTOR_DARK) * donor * values[whole & (labels == LIVE)].sum(axis=1).mean())
