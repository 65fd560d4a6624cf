"""The law at the first sample as a function of the parameters, and its gradient."""

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._models import stationary

Parameters = dict[str, Floats]

# The variance of a first position, in standard units: that of a hundred typical steps.
ANYWHERE = 1e4
# The gradient solves for this many moments at most.
MOST_MOMENTS = 700
# A variance further below 0 than this share of the moments is no rounding error: the state is unstable.
_ROUNDING = 1e-9


def stationary_law(
    p: Parameters, *, anywhere: bool = False, renewed: NDArray[np.bool_] | None = None
) -> Parameters | None:
    """What `initial_law` gives a model that states none; None if the state has no stationary law.

    If it may start `anywhere`, a position or a sum is given a wide law, and the other axes keep theirs.
    `renewed` (K, K, n) says whether each jump draws each axis afresh; see `Renewing`.
    """
    p = _tethered(p) if anywhere else p
    if renewed is not None and stationary.reachable(p["rates"]).all():
        moments = _renewed_law(p, renewed)
    else:
        moments = stationary.state_law(p["rates"], p["drift_matrix"], p["drift_offset"], p["diffusion"])
    if moments is None:
        return None
    return {
        "initial_probs": stationary.first_probs(p["rates"]),
        "initial_mean": moments[0],
        "initial_cov": moments[1],
    }


def _tethered(p: Parameters) -> Parameters:
    loose = ~p["drift_matrix"].any(axis=(0, 1))
    kept = np.outer(~loose, ~loose)
    return p | {
        "drift_matrix": p["drift_matrix"] * kept - np.diag(loose * 1.0),
        "drift_offset": p["drift_offset"] * ~loose,
        "diffusion": p["diffusion"] * kept + np.diag(2 * ANYWHERE * loose),
    }


def _renewed_law(p: Parameters, renewed: NDArray[np.bool_]) -> tuple[Floats, Floats] | None:
    k, n = p["drift_offset"].shape
    totals = np.zeros((k, n + 1, n + 1))
    totals[:, n, n] = 1
    try:
        moments = np.linalg.solve(_system(p, _jumps(p, renewed), mixing=True), totals.ravel())
    except np.linalg.LinAlgError:
        return None
    moments = moments.reshape(totals.shape)
    moments /= moments[:, n:, n:]
    mean = np.asarray(moments[:, :n, n], np.float64)
    cov = (moments + moments.mT)[:, :n, :n] / 2 - mean[:, :, None] * mean[:, None]
    sound = np.isfinite(cov).all() and np.linalg.eigvalsh(cov).min() > -_ROUNDING * np.abs(moments).max()
    return (mean, cov) if sound else None


def _variances(p: Parameters, renewed: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Returns each renewed axis's stationary variance (K, n), and its slope in the diffusion."""
    drift = np.diagonal(p["drift_matrix"], axis1=1, axis2=2)
    times = np.divide(-0.5, drift, out=np.zeros_like(drift), where=renewed.any(axis=0))
    return times * np.diagonal(p["diffusion"], axis1=1, axis2=2), times


def _jumps(p: Parameters, renewed: NDArray[np.bool_] | None) -> Floats:
    """Returns the matrix by which each jump maps the flattened moments X."""
    k, n = p["drift_offset"].shape
    if renewed is None:
        return np.broadcast_to(np.eye((n + 1) ** 2), (k, k, (n + 1) ** 2, (n + 1) ** 2))
    kept = np.pad(1.0 - renewed, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    jumps = (kept[..., None] * kept[..., None, :]).reshape(k, k, -1, 1) * np.eye((n + 1) ** 2)
    jumps[:, :, (n + 2) * np.arange(n), -1] = renewed * _variances(p, renewed)[0]
    return np.asarray(jumps)


def _system(p: Parameters, jumps: Floats, *, mixing: bool) -> Floats:
    """Returns the matrix of the equations that `add_gradient` states."""
    k, n = p["drift_offset"].shape
    drift, noise = np.zeros((2, k, n + 1, n + 1))
    drift[:, :n, :n], drift[:, :n, n], noise[:, :n, :n] = p["drift_matrix"], p["drift_offset"], p["diffusion"]
    blocks = stationary.lyapunov(drift)
    blocks[:, :, -1] += noise.reshape(k, -1)
    system = ((p["rates"] * mixing)[..., None, None] * jumps).transpose(1, 2, 0, 3)
    system[np.arange(k), :, np.arange(k), :] += blocks
    # The equations for q sum to 0, so adding its total to each of them loses nothing and fixes the scale.
    system[:, -1, :, -1] += 1 if mixing else np.eye(k)
    return np.asarray(system.reshape(k * (n + 1) ** 2, -1))


def add_gradient(
    p: Parameters,
    law: Parameters,
    names: set[str],
    gradient: Parameters,
    renewed: NDArray[np.bool_] | None = None,
) -> None:
    """Carries the gradient in the `names` of the stationary `law` on to the parameters.

    With ỹ = (y, 1), the moments X_i = q_i E[ỹ ỹᵀ | i] solve a linear system, whose transpose does that:

        Ã_i X_i + X_i Ã_iᵀ + q_i D_i + Σ_j Λ_ji X_j = 0        Σ q_i = 1
    """
    (k, n), probs, mean = law["initial_mean"].shape, law["initial_probs"], law["initial_mean"]
    by_probs, by_mean, by_cov = (gradient[name] * (name in names) for name in law)
    held, p = p["drift_matrix"].any(axis=(0, 1)), _tethered(p)
    by_mean, by_cov = by_mean * held, by_cov * np.outer(held, held)
    lifted = np.append(mean, np.ones((k, 1)), axis=1)
    moments = lifted[:, :, None] * lifted[:, None]
    moments[:, :n, :n] += law["initial_cov"]
    slope = np.zeros_like(moments)
    slope[:, :n, :n] = (by_cov + by_cov.mT) / 2
    slope[:, n, :n] = slope[:, :n, n] = by_mean / 2 - (slope[:, :n, :n] @ mean[..., None])[..., 0]
    slope[:, n, n] = -(slope * moments).sum(axis=(1, 2))
    slope /= probs[:, None, None]
    slope[:, n, n] += by_probs
    moments *= probs[:, None, None]

    # Modes that cannot all be reached keep a law of their own each, as in `state_law`.
    mixing, jumps = bool(stationary.reachable(p["rates"]).all()), _jumps(p, renewed)
    adjoint = -np.linalg.solve(_system(p, jumps, mixing=mixing).T, slope.ravel()).reshape(moments.shape)

    by_drift = (adjoint + adjoint.mT) @ moments
    gradient["drift_matrix"] += by_drift[:, :n, :n]
    gradient["drift_offset"] += by_drift[:, :n, n]
    gradient["diffusion"] += probs[:, None, None] * adjoint[:, :n, :n]
    arriving = (jumps @ moments.reshape(k, 1, -1, 1))[..., 0]
    gradient["rates"] += mixing * (arriving * adjoint.reshape(k, -1)).sum(axis=2)
    if renewed is not None and mixing:
        (variances, times), axes = _variances(p, renewed), np.arange(n)
        by_diffusion = times * adjoint[:, axes, axes] * np.einsum("i,ij,ija->ja", probs, p["rates"], renewed)
        gradient["diffusion"][:, axes, axes] += by_diffusion
        gradient["drift_matrix"][:, axes, axes] += 2 * variances * by_diffusion
