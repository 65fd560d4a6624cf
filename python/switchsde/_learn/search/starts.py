"""Parameters to start from, in standard units."""

import math
from collections.abc import Iterator

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.family.assemble import has_response
from switchsde._learn.family.lagged import first_weights, quiet_noise
from switchsde._learn.family.response import expanded, weights_of
from switchsde._learn.family.signal import Signal
from switchsde._learn.family.spec import SHAREABLE, Spec
from switchsde._learn.search import labels as _labels
from switchsde._learn.search.regress import SAME, Steps, continuous
from switchsde._models.stationary import generator as generator

# The rows that are averaged to find levels: few, for brief stays, and many, for loud noise; and to judge a
# row's volatility, or to begin a mode from one stretch.
_SHARP, _BLURRED, _VOLATILE, _STRETCHES = 2, 12, 24, (12, 12, 40)
# Relaxations, per sample, that suit sharp labels and others. A slow state settles this many times in a stay,
# and is no faster than the last.
_QUICK, _USUAL, _SETTLINGS, _SLOW = 1.5, 1.0, 3, 0.3
# The best regressions that become starts.
_REGRESSIONS = 3
# From this many modes on, a plain hidden Markov model gives a start too, with this relaxation and up to this
# exit rate, both per sample.
_MANY_MODES, _INSTANT, FASTEST_START = 4, 5.0, 1.0
# Per sample. Labels that switch more often are taken to flicker.
_FLICKER = 0.05
# The share of the steps' variance that starts as noise, beside a slow state and beside a quick one; the least
# share of a level's variance that starts in the state; and the weight of the mean step beside the median.
_NOISE, _LEAST_WANDER, _SOME = (0.9, 0.5), 0.2, 0.05
# At 0 a rate or a diffusion has no slope, so each starts with this share of its neighbours.
_STIR = 0.1
# The ratio of the relaxations of axes that would otherwise be alike.
_APART = 4.0
# Per sample. Samples say nothing of a faster pole of a filter.
_FASTEST_POLE = 2.0
# Under lags, a step starts with this lag in samples, and this share of a surprise is kept by the state.
_FIRST_LAG, _FIRST_GAIN = 2.0, 0.8
# Two models have the same levels if these are within this share of the least gap between them.
_SAME_LEVEL = 0.25


def starts(spec: Spec, rng: np.random.Generator) -> Iterator[Parameters]:
    """Modes told apart by their levels, and by their dynamics."""
    yield from level_starts(spec, rng)
    k, (shown, signal) = spec.modes, _shown(spec)
    if k >= _MANY_MODES and len(shown) == 1:
        # Running means blur brief stays, and put levels between the true ones.
        plain = Steps(signal, "none")
        labels = plain.rearranged(plain.learned(_labels.by_level(signal, k, 1, rng), k), signal.values).labels
        yield completed(spec, shown, labels, about_levels(signal, labels, k, _INSTANT), FASTEST_START)

    dynamic = k > 1 and spec.shared != SHAREABLE
    if not dynamic and len(shown) == 1:
        return
    firsts = [_by_level(signal, k, window, rng) for window in (_SHARP, _BLURRED)[: 1 + dynamic]]
    if dynamic:
        firsts += [_labels.by_volatility(signal, k, _VOLATILE)]
        firsts += [_labels.by_stretch(signal, k, window, rng) for window in _STRETCHES]
    steps = Steps(signal, "own" if spec.diagonal else "all")
    found = sorted((steps.learned(labels, k) for labels in firsts), key=lambda one: -one.value)
    if k > 2:
        found.insert(0, steps.rearranged(found[0], signal.values))
    distinct = [one for i, one in enumerate(found) if not i or found[i - 1].value - one.value > SAME]
    for _, labels, regression in distinct[:_REGRESSIONS]:
        yield completed(spec, shown, labels, continuous(regression))


def level_starts(spec: Spec, rng: np.random.Generator, *, slow: bool = True) -> Iterator[Parameters]:
    """Fast relaxation, and `slow`, about levels that are found in several ways."""
    k, (shown, signal) = spec.modes, _shown(spec)
    sharp, blurred = (_by_level(signal, k, window, rng) for window in (_SHARP, _BLURRED))
    pace = (
        min(_SLOW, _SETTLINGS * (np.count_nonzero(np.diff(blurred)) + 1) / len(blurred))
        if k > 1
        else _SLOW / _SETTLINGS
    )
    choices = [(sharp, _QUICK), (blurred, pace)]
    if k > 1:
        rare = _labels.by_rare_level(signal, k, rng)
        choices += [(blurred, _USUAL), (rare, _USUAL), (rare, pace)]
    for labels, relaxation in choices:
        if slow or relaxation > _SLOW:
            yield completed(spec, shown, labels, about_levels(signal, labels, k, relaxation))


def first_filter(spec: Spec) -> Parameters:
    """Returns the lag weights that whiten the quiet stretches, unless some are held, and the noise left."""
    weights = (
        spec.held["lag_weights"] if "lag_weights" in spec.held else first_weights(spec, spec.lags or None)
    )
    return {"lag_weights": weights, "noise_cov": quiet_noise(spec, weights) ** 2}


def dressed(spec: Spec, start: Parameters, added: Parameters) -> Parameters:
    """Returns the start with the additions that it lacks. Lag weights come as `first_filter` gives them."""
    if "noise_scales" in added:
        start = {"noise_scales": np.ones(len(start["rates"]))} | start
    if "lag_weights" not in added or "lag_weights" in start:
        return start
    weights, noise, k = added["lag_weights"], added["noise_cov"], len(start["rates"])
    if not has_response(spec) or "lag_weights" in spec.held:
        back = np.linalg.pinv(start["observation_matrix"])
        own = (
            {"diffusion": start["diffusion"] * _STIR + back * noise @ back.T}
            if len(back) == len(noise)
            else {}
        )
        return start | own | {"lag_weights": weights, "noise_cov": noise / 2}
    response = np.array([_FIRST_LAG, _FIRST_GAIN, np.sqrt(noise[0]) / weights[0, 0]])
    weights = weights_of(weights / weights[0, 0], response)
    own = expanded(response, weights[0, 0], start["observation_matrix"].item(), k)
    return start | drifting(own.pop("relaxation"), set_points(start)) | own | {"lag_weights": weights}


def same_levels(start: Parameters, other: Parameters) -> bool:
    """Whether a start has the levels of another model, and so would lead to the same peak."""
    ours, theirs = (np.sort(set_points(p)[:, 0]) for p in (start, other))
    return len(ours) > 1 and bool(np.abs(ours - theirs).max() < _SAME_LEVEL * np.diff(theirs).min())


def _shown(spec: Spec) -> tuple[Ints, Signal]:
    """The axes that the channels show, and the signal along them."""
    shown = np.flatnonzero(spec.rough.values.std(axis=0) > 0)
    return shown, Signal(spec.rough.values[:, shown], spec.rough.gaps)


def _by_level(signal: Signal, modes: int, window: int, rng: np.random.Generator) -> Ints:
    """A short signal gets a shorter window, so that each mode has a few."""
    return _labels.by_level(signal, modes, min(window, len(signal.gaps) // (4 * modes) + 1), rng)


def drifting(relaxation: Floats, set_points: Floats) -> Parameters:
    return {"drift_matrix": -relaxation, "drift_offset": (relaxation @ set_points[..., None])[..., 0]}


def about_levels(signal: Signal, labels: Ints, modes: int, relaxation: float) -> Parameters:
    values, n = signal.values, signal.values.shape[1]
    levels = np.array(
        [values[labels == mode].mean(axis=0) if mode in labels else values[mode] for mode in range(modes)]
    )
    spread = ((values - levels[labels]) ** 2).mean(axis=0) + 1e-8
    # The median passes over switches, and the mean over runs of equal samples.
    steps = np.diff(values, axis=0) ** 2
    white = np.clip(np.median(steps, axis=0) + _SOME * steps.mean(axis=0), 1e-8, spread)
    noise = white * _NOISE[int(relaxation > _SLOW)]
    wander = np.maximum(spread - noise, _LEAST_WANDER * spread)
    # The state's own steps can be no larger than those that are seen.
    diffusion = np.minimum(2 * relaxation * wander, (4 * relaxation + _STIR) * white)
    return {
        "relaxation": np.tile(relaxation * np.eye(n), (modes, 1, 1)),
        "set_points": levels,
        "diffusion": np.tile(np.diag(diffusion), (modes, 1, 1)),
        "noise": noise,
    }


def counted_rates(labels: Ints, k: int, fastest: float = _FLICKER) -> Floats:
    """Labels flicker, so no mode is left much more often than `fastest`, and no switch is ruled out."""
    switches = np.bincount(labels[:-1] * k + labels[1:], minlength=k * k).reshape(k, k)
    rates = generator((switches + 0.5) / (switches.sum(axis=1, keepdims=True) + k))
    rates /= np.maximum(-np.diag(rates) / fastest, 1)[:, None] if k > 1 else 1
    return generator(rates - np.diag(rates)[:, None] * _STIR / k)


def completed(
    spec: Spec, shown: Ints, labels: Ints, guess: Parameters, fastest: float = _FLICKER
) -> Parameters:
    """Adds rates, noise and the axes of the state that no channel shows. Modes go in order of level."""
    k, n, seen = spec.modes, spec.dimensions, len(shown)
    rates, first, matrix = (
        counted_rates(labels, k, fastest),
        guess["relaxation"],
        spec.readout["observation_matrix"],
    )
    if np.linalg.matrix_rank(matrix) < seen:
        # Axes that the channels only show summed would otherwise stay twins.
        first = first / _APART ** np.arange(seen)
    relaxation, diffusion = first, guess["diffusion"]
    if n > seen:
        relaxation, diffusion = _with_derivatives(first, diffusion, n, free="diffusion" not in spec.held)
    place = np.argsort(np.concatenate([shown, np.setdiff1d(np.arange(n), shown)]))
    relaxation, diffusion = (array[:, place][:, :, place] for array in (relaxation, diffusion))
    points = np.pad(guess["set_points"], [(0, 0), (0, n - seen)])[:, place]

    noise = matrix[:, shown] ** 2 @ guess["noise"] + _unexplained(spec)
    by_level = np.argsort(points[:, shown[0]], kind="stable")
    per_mode = drifting(relaxation, points) | {"diffusion": diffusion}
    ordered = {name: array[by_level] for name, array in per_mode.items()}
    return (
        ordered
        | spec.readout
        | spec.wide_law()
        | {"rates": rates[np.ix_(by_level, by_level)], "noise_cov": noise}
    )


def _with_derivatives(first: Floats, noise: Floats, n: int, *, free: bool) -> tuple[Floats, Floats]:
    """The relaxation and diffusion of a critically damped filter with the same delay, on `n` axes or more."""
    (k, seen, _), speed = first.shape, np.abs(np.linalg.eigvals(first)).max(axis=1)[:, None, None]
    order = -(-n // seen)
    pole, size = np.minimum(order * speed, _FASTEST_POLE), order * seen
    relaxation, diffusion = np.tile(-np.eye(size, k=seen), (k, 1, 1)), np.zeros((k, size, size))
    terms = [math.comb(order, j) * pole ** (order - j) * np.eye(seen) for j in range(order)]
    relaxation[:, -seen:] = np.concatenate(terms, axis=2)
    diffusion[:, -seen:, -seen:] = noise * (pole**order / speed) ** 2
    if size > n or free:
        diffusion += (
            _STIR * np.eye(size) * np.tile(np.diagonal(diffusion, 0, 1, 2)[:, -seen:], order)[:, None]
        )
    # If some derivatives are cut off, the rest must settle without them.
    return relaxation + pole * np.eye(size) * (size > n), diffusion


def _unexplained(spec: Spec) -> Floats:
    """Each channel's variance about the best linear view of the state; 0 unless there are spare channels."""
    matrix, offset = spec.readout["observation_matrix"], spec.readout["observation_offset"]
    if len(matrix) <= spec.dimensions or spec.likelihood == "poisson":
        return np.zeros(len(matrix))
    values = np.concatenate([part.values for part in spec.sample])
    values = (values[~np.isnan(values).all(axis=1)] - spec.frame.centre) / spec.frame.scale
    return np.asarray((np.nan_to_num(values - spec.rough.values @ matrix.T - offset) ** 2).mean(axis=0))
