"""The M step: new parameters from the sums that the core's `mixture::statistics` gathers under Q."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._infer.mixture_cells import drift_norms
from switchsde._kernel.frame import Parameters
from switchsde._models.parameters import LAW

# In standard units: per typical gap, and as a share of the signal's variance.
FASTEST_RELAXATION = 4.0
FASTEST_RATE = 2.0
LEAST_RATE = 1e-12
LEAST_VARIANCE = 1e-8
# Every sum gets this much of the old parameters, so that a mode of no weight keeps them.
_PADDING = 1e-6


class Family(NamedTuple):
    """What is common to all modes, and what is held: arrays by name, with NaN for the rates to learn."""

    shared: tuple[str, ...]
    held: Parameters


def updated(p: Parameters, sums: Parameters, family: Family, learn_initial: bool) -> Parameters:
    """`sums` also holds `rows`, the number of samples that are not wholly missing."""
    k, n = p["drift_offset"].shape
    moments = sums["drift_matrix"].reshape(k, 2 * n + 1, 2 * n + 1).copy()
    moments[:, n:, n:] += _PADDING * np.eye(n + 1)
    new = p | _drift(p, moments, family) | {"rates": _rates(p, sums["rates"].reshape(k, k))}
    new["diffusion"] = _diffusion(p, new, moments, sums["diffusion"].reshape(k, n, n), family)
    new["noise_cov"] = _noise(p["noise_cov"], sums["noise_cov"] / sums["rows"])
    if learn_initial:
        new |= _initial_law(p, sums)
    return confined(new, family)


def confined(p: Parameters, family: Family) -> Parameters:
    """Within the limits of what the sweep can resolve, and with the held values put back."""
    p, held = dict(p), family.held
    rates = p["rates"].clip(LEAST_RATE, FASTEST_RATE)
    if "rates" in held:
        rates = np.where(np.isnan(held["rates"]), rates, held["rates"])
    np.fill_diagonal(rates, 0)
    p["rates"] = rates - np.diag(rates.sum(axis=1))

    slowing = FASTEST_RELAXATION / drift_norms(p).clip(FASTEST_RELAXATION)
    if "relaxation" in held:
        p["drift_matrix"] = -held["relaxation"]
    else:
        p["drift_matrix"], p["drift_offset"] = (
            p["drift_matrix"] * slowing[:, None, None],
            p["drift_offset"] * slowing[:, None],
        )
    if "set_points" in held:
        p["drift_offset"] = -_times(p["drift_matrix"], held["set_points"])
    for name in "diffusion", "noise_cov":
        p[name] = spectral(p[name], lambda variances: variances.clip(LEAST_VARIANCE))
    return p | {name: held[name] for name in ("drift_offset", "diffusion", "noise_cov", *LAW) if name in held}


def spectral(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A function of symmetric matrices (..., n, n), or of one given by its diagonal (n,)."""
    if matrices.ndim == 1:
        return function(matrices)
    values, axes = np.linalg.eigh(matrices)
    result = (axes * function(values)[..., None, :]) @ axes.mT
    return np.asarray((result + result.mT) / 2)


def _rates(p: Parameters, flows: Floats) -> Floats:
    """Λ_ij = ∫ q_i Λ̃_ij / ∫ q_i"""
    return np.asarray((flows + _PADDING * p["rates"]) / (np.diag(flows)[:, None] + _PADDING))


def _drift(p: Parameters, moments: Floats, family: Family) -> Parameters:
    """The regression of Q's drift g on y, weighted by D⁻¹. It is written as `A (y − centre) + offset`."""
    n, held = p["drift_offset"].shape[1], family.held
    gram = moments[:, n:, n:]
    cross = _affine(p) @ gram + p["diffusion"] @ moments[:, :n, n:]
    if "set_points" in held:
        centre, offset = held["set_points"], np.zeros_like(p["drift_offset"])
    elif "drift_offset" in held:
        centre, offset = np.zeros_like(p["drift_offset"]), held["drift_offset"]
    else:
        centre, offset = gram[:, :n, n] / gram[:, n, n:], cross[:, :, n] / gram[:, n, n:]
    shift = np.append(np.broadcast_to(np.eye(n), (len(gram), n, n)), -centre[..., None], axis=2)
    spread = shift @ gram @ shift.mT
    response = (cross - offset[..., None] * gram[:, None, n]) @ shift.mT

    if "relaxation" in held:
        matrix = -held["relaxation"]
    elif "relaxation" in family.shared:
        weights = np.linalg.inv(p["diffusion"])
        system = np.einsum("zab,zcd->acbd", weights, spread).reshape(n * n, n * n)
        common = np.linalg.solve(system, (weights @ response).sum(axis=0).ravel()).reshape(n, n)
        matrix = np.tile(common, (len(gram), 1, 1))
    else:
        matrix = np.linalg.solve(spread, response.mT).mT
    return {"drift_matrix": matrix, "drift_offset": offset - _times(matrix, centre)}


def _diffusion(
    old: Parameters, new: Parameters, moments: Floats, curvature: Floats, family: Family
) -> Floats:
    """With Q's drift held, the gradient in D is `½ D⁻¹ G D⁻¹ − ½ M`, and this D makes it vanish.

    G is `∫ q E[(g − f)(g − f)ᵀ]` and M is `∫ S`, which is twice `∫ Ψ`.
    """
    current = old["diffusion"]
    miss = np.append(current, _affine(old) - _affine(new), axis=2)
    strain = miss @ moments @ miss.mT + _PADDING * current @ current
    curvature = curvature + _PADDING * np.eye(current.shape[-1])
    if "diffusion" in family.shared:
        strain, curvature = strain.sum(axis=0, keepdims=True), curvature.sum(axis=0, keepdims=True)
    root = spectral(curvature, lambda values: np.sqrt(values.clip(_PADDING)))
    inverse = np.linalg.inv(root)
    solved = inverse @ spectral(root @ strain @ root, lambda values: np.sqrt(values.clip(0))) @ inverse
    return np.broadcast_to(solved, current.shape).copy()


def _noise(cov: Floats, gradient: Floats) -> Floats:
    """The mean of `(x − y)(x − y)ᵀ`, in a form that holds for partly missing rows too."""
    if cov.ndim == 1:
        return cov + 2 * cov * gradient * cov
    return cov + 2 * cov @ gradient.reshape(cov.shape) @ cov


def _initial_law(p: Parameters, sums: Parameters) -> Parameters:
    """The moments of Q⁰, over the recordings."""
    mean, cov = p["initial_mean"], p["initial_cov"]
    weights = sums["initial_probs"] + _PADDING
    first = (sums["initial_mean"].reshape(mean.shape) + _PADDING * mean) / weights[:, None]
    second = sums["initial_cov"].reshape(cov.shape) + _PADDING * (cov + mean[..., None] * mean[:, None])
    spread = second / weights[:, None, None] - first[..., None] * first[:, None]
    return {
        "initial_probs": weights / weights.sum(),
        "initial_mean": first,
        "initial_cov": spectral(spread, lambda variances: variances.clip(LEAST_VARIANCE)),
    }


def _affine(p: Parameters) -> Floats:
    """(K, n, n + 1): [A b]"""
    return np.append(p["drift_matrix"], p["drift_offset"][..., None], axis=2)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
