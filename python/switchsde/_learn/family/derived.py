"""What follows from a model's parameters, in standard units."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.spec import Spec
from switchsde._models import stationary

# Of an even share of the time. No mode is taken to be rarer, when the errors are guessed.
_RAREST = 0.02


def surprise(p: Parameters) -> Floats:
    """(channels,): about the variance of a sample, given those before it and the mode."""
    noise, matrix = p["noise_cov"], p["observation_matrix"]
    memory = 1 / max(2 * np.abs(p["drift_matrix"]).max(), 1)
    moved = np.diag(matrix @ p["diffusion"].mean(axis=0) @ matrix.T) * memory
    return np.asarray((noise if noise.ndim == 1 else np.diag(noise)) + moved)


def normalised(spec: Spec, p: Parameters) -> Parameters:
    """The same model, with noise scales whose mean over time is 1: `noise_cov` is then the average noise."""
    if "noise_scales" not in p or "noise_scales" in spec.held or noise_held(spec):
        return p
    mean = _occupancy(spec, p) @ p["noise_scales"]
    return p | {"noise_scales": p["noise_scales"] / mean, "noise_cov": p["noise_cov"] * mean}


def _occupancy(spec: Spec, p: Parameters) -> Floats:
    """Dark modes take all of the long run, but not of a recording."""
    return np.full(spec.modes, 1 / spec.modes) if spec.dark else stationary.mode_law(p["rates"])


def stays_of(spec: Spec, p: Parameters) -> Floats:
    return _occupancy(spec, p).clip(_RAREST / spec.modes)


def noise_held(spec: Spec) -> bool:
    return not np.isnan(spec.held.get("noise_cov", np.nan)).all()
