"""Recordings like the given ones, drawn from a fitted model. Checks and the bootstrap both come here."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording, condition
from switchsde._kernel.samples import even_gap, typical_gap
from switchsde._models.model import Model
from switchsde._signal.correction import elapsed
from switchsde._simulation.simulate import simulate

# A simulation has a fixed cost, so more recordings than this are cut from one path where they can be.
_FEW = 4


def replicas(model: Model, recordings: Sequence[Recording], rng: np.random.Generator) -> list[Recording]:
    """With the same times, conditions, exposure, errors and holes. A walk starts where its recording does."""
    alike = len({one.exposure for one in recordings}) == 1
    joined, walks = len(recordings) > _FEW and alike and starts_anywhere(model), _walks(model)
    groups = [recordings] if joined else [[one] for one in recordings]
    drawn, found = [values for group in groups for values in _drawn(model, group, rng)], []
    for one, values in zip(recordings, drawn, strict=True):
        real = one.values
        if one.errors is not None:
            values = values + one.errors * rng.standard_normal(values.shape)
        if walks:
            values = values + (real - values)[np.isnan(real).argmin(axis=0), np.arange(one.n_channels)]
        found.append(one.replace(values=np.where(np.isnan(real), np.nan, values), known_modes=None))
    return found


def starts_anywhere(model: Model) -> bool:
    """Whether any part of a path may stand for a recording's start."""
    settled = _walks(model) or (model.initial_probs is None and model.initial_mean is None)
    return settled and not model.conditions


def _walks(model: Model) -> bool:
    return bool(model.motion) or (not model.drift_matrix.any() and model.likelihood != "poisson")


def _drawn(model: Model, recordings: Sequence[Recording], rng: np.random.Generator) -> list[Floats]:
    """End to end, with a pause as long as each before the next, so that they are all but independent."""
    lengths, gap = np.array([len(one) for one in recordings]), typical_gap(recordings)
    if even_gap(recordings) is not None:
        # Lags need the samples of the pauses too.
        starts = 2 * (lengths.cumsum() - lengths)
        times = np.arange(starts[-1] + lengths[-1]) * gap
    else:
        starts, spans = lengths.cumsum() - lengths, 2 * np.array([one.duration + gap for one in recordings])
        pairs = zip(spans.cumsum() - spans, recordings, strict=True)
        times = np.concatenate([origin + elapsed(one, np.arange(len(one))) for origin, one in pairs])
    first, seed = recordings[0], int(rng.integers(2**32))
    conditions = {name: condition(first, name) for name in model.conditions}
    values = simulate(
        model, times, seed=seed, conditions=conditions, exposure=first.exposure
    ).recording.values
    return [values[start : start + length] for start, length in zip(starts, lengths, strict=True)]
