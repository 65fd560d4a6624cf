"""Recordings like the given ones, drawn from a fitted model. Checks and the bootstrap both come here."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording, condition
from switchsde._kernel.samples import even_gap, typical_gap
from switchsde._models.model import Model
from switchsde._signal.correction import elapsed
from switchsde._simulation.simulate import simulate


def replicas(
    model: Model, recordings: Sequence[Recording], rng: np.random.Generator, *, joined: bool = False
) -> list[Recording]:
    """Returns recordings with the same times, conditions, exposure, errors and holes.

    A walk starts where its recording does. If `joined`, all are cut from one path, which spares the fixed
    cost of a simulation for each. That needs one exposure, and a model that `starts_anywhere`.
    """
    groups, walks = [recordings] if joined else [[one] for one in recordings], is_walk(model)
    drawn, found = [values for group in groups for values in _drawn(model, group, rng)], []
    for one, values in zip(recordings, drawn, strict=True):
        real = one.values
        if one.errors is not None:
            values = values + one.errors * rng.standard_normal(values.shape)
        if walks and model.likelihood != "poisson":
            values = values + (real - values)[np.isnan(real).argmin(axis=0), np.arange(one.n_channels)]
        found.append(one.replace(values=np.where(np.isnan(real), np.nan, values), known_modes=None))
    return found


def starts_anywhere(model: Model) -> bool:
    """Returns whether any part of a path may stand for a recording's start."""
    moved = is_walk(model) and model.likelihood != "poisson"
    return (moved or (model.initial_probs is None and model.initial_mean is None)) and not model.conditions


def is_walk(model: Model) -> bool:
    """Returns whether the state has no pull toward a level."""
    return bool(model.motion) or not model.drift_matrix.any()


def _drawn(model: Model, recordings: Sequence[Recording], rng: np.random.Generator) -> list[Floats]:
    """Returns the values of each, from one path on which they lie end to end."""
    lengths, gap = [len(one) for one in recordings], typical_gap(recordings)
    if even_gap(recordings) is not None:
        times = np.arange(sum(lengths)) * gap
    else:
        origins = np.cumsum([0, *(one.duration + gap for one in recordings[:-1])])
        pairs = zip(origins, recordings, strict=True)
        times = np.concatenate([origin + elapsed(one, np.arange(len(one))) for origin, one in pairs])
    first, seed = recordings[0], int(rng.integers(2**32))
    conditions = {name: condition(first, name) for name in model.conditions}
    run = simulate(model, times, seed=seed, conditions=conditions, exposure=first.exposure)
    return np.split(run.recording.values, np.cumsum(lengths[:-1], dtype=np.int64))
