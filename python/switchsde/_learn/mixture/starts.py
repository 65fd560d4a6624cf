"""Where variational EM starts, in standard units."""

import numpy as np

from switchsde._infer.mixture_cells import drift_norms
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.spec import Spec
from switchsde._learn.mixture.update import FASTEST_RELAXATION
from switchsde._learn.search.labels import by_level
from switchsde._models.model import Model

# The paper sets its rates and slopes to 1 in its own unit of time, which is about this many gaps.
_GAPS_PER_UNIT = 10.0


def from_clusters(spec: Spec, rng: np.random.Generator) -> Parameters:
    """The paper's start: k-means on the samples gives the set points, the spreads and the initial law."""
    k, n, values = spec.modes, spec.dimensions, spec.rough.values
    members = (by_level(spec.rough, k, 1, rng) == np.arange(k)[:, None]).astype(np.float64)
    members /= members.sum(axis=1, keepdims=True).clip(1)
    mean = members @ values
    cov = np.einsum("zi,ia,ib->zab", members, values, values) - mean[..., None] * mean[:, None]
    cov += 1e-4 * np.eye(n)
    matrix, rate = spec.readout["observation_matrix"], 1 / _GAPS_PER_UNIT
    return spec.readout | {
        "rates": np.full((k, k), rate / max(k - 1, 1)),
        "drift_matrix": np.tile(-rate * np.eye(n), (k, 1, 1)),
        "drift_offset": rate * mean,
        "diffusion": np.tile(rate * cov.mean(axis=0), (k, 1, 1)),
        "noise_cov": matrix @ cov.mean(axis=0) @ matrix.T,
        "initial_probs": np.full(k, 1 / k),
        "initial_mean": mean,
        "initial_cov": cov,
    }


def from_model(spec: Spec, model: Model) -> Parameters:
    """A state too quick for the sweep is slowed, with its set points and the samples' variance unchanged."""
    p = spec.frame.standard(model)
    if model.initial_mean is None:
        p |= spec.wide_law() | {"initial_probs": p["initial_probs"]}
    slowing = (FASTEST_RELAXATION / drift_norms(p).clip(FASTEST_RELAXATION))[:, None, None]
    p["drift_matrix"], p["diffusion"] = p["drift_matrix"] * slowing, p["diffusion"] * slowing
    p["drift_offset"] = p["drift_offset"] * slowing[:, 0]
    if p["noise_cov"].ndim == 1 < model.n_channels:
        p["noise_cov"] = np.diag(p["noise_cov"])
    if model.n_channels == 1 and slowing.max() < 1 and not {"noise_cov", "diffusion"} & set(spec.held):
        # Such a state was white, and once slowed it would not be. So most of its variance goes to the noise.
        variance = (p["diffusion"] * (1 - slowing)).mean() / (2 * FASTEST_RELAXATION)
        p["noise_cov"] = p["noise_cov"] + variance * p["observation_matrix"].item() ** 2
        p["diffusion"] = p["diffusion"] * slowing
    return p
