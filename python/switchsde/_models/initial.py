"""The law at the first sample as a function of the parameters, and its gradient."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models import stationary

Parameters = dict[str, Floats]

# The variance of a first position, in standard units: that of a hundred typical steps.
ANYWHERE = 1e4
# The gradient solves for this many moments at most.
MOST_MOMENTS = 700


def stationary_law(p: Parameters, *, anywhere: bool = False) -> Parameters | None:
    """What `initial_law` gives a model that states none; None if the state has no stationary law.

    If it may start `anywhere`, a position or a sum is given a wide law, and the other axes keep theirs.
    """
    p = _tethered(p) if anywhere else p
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


def add_gradient(p: Parameters, law: Parameters, names: set[str], gradient: Parameters) -> None:
    """Carries the gradient in the `names` of the stationary `law` on to the parameters.

    With ỹ = (y, 1), the moments X_i = q_i E[ỹ ỹᵀ | i] solve a linear system, whose transpose does that:

        Ã_i X_i + X_i Ã_iᵀ + q_i D_i + Σ_j Λ_ji X_j = 0        Σ q_i = 1
    """
    (k, n), probs, mean = law["initial_mean"].shape, law["initial_probs"], law["initial_mean"]
    by_probs, by_mean, by_cov = (gradient[name] * (name in names) for name in law)
    held, p = p["drift_matrix"].any(axis=(0, 1)), _tethered(p)
    by_mean, by_cov = by_mean * held, by_cov * np.outer(held, held)
    size, lifted = (n + 1) ** 2, np.append(mean, np.ones((k, 1)), axis=1)
    moments = lifted[:, :, None] * lifted[:, None]
    moments[:, :n, :n] += law["initial_cov"]
    slope = np.zeros_like(moments)
    slope[:, :n, :n] = (by_cov + by_cov.mT) / 2
    slope[:, n, :n] = slope[:, :n, n] = by_mean / 2 - (slope[:, :n, :n] @ mean[..., None])[..., 0]
    slope[:, n, n] = -(slope * moments).sum(axis=(1, 2))
    slope /= probs[:, None, None]
    slope[:, n, n] += by_probs
    moments *= probs[:, None, None]

    drift, noise = np.zeros((2, k, n + 1, n + 1))
    drift[:, :n, :n], drift[:, :n, n], noise[:, :n, :n] = p["drift_matrix"], p["drift_offset"], p["diffusion"]
    blocks = stationary.lyapunov(drift)
    blocks[:, :, -1] += noise.reshape(k, size)
    # Modes that cannot all be reached keep a law of their own each, as in `state_law`.
    mixing = bool(stationary.reachable(p["rates"]).all())
    system = (p["rates"].T * mixing)[:, None, :, None] * np.eye(size)[:, None]
    system[np.arange(k), :, np.arange(k), :] += blocks
    # The equations for q sum to 0, so adding its total to each of them loses nothing and fixes the scale.
    system[:, -1, :, -1] += 1 if mixing else np.eye(k)
    adjoint = -np.linalg.solve(system.reshape(k * size, -1).T, slope.ravel()).reshape(moments.shape)

    by_drift = (adjoint + adjoint.mT) @ moments
    gradient["drift_matrix"] += by_drift[:, :n, :n]
    gradient["drift_offset"] += by_drift[:, :n, n]
    gradient["diffusion"] += probs[:, None, None] * adjoint[:, :n, :n]
    gradient["rates"] += mixing * moments.reshape(k, size) @ adjoint.reshape(k, size).T
