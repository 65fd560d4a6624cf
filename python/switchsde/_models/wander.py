"""Slow noise as one more axis of the state, which only the core and the simulator see.

It is a process B of variance 1 that relaxes at the rate γ, and moves each mode's set point by ``g_z B``:

    dY = A_z (Y − g_z B) dt + b_z dt + D_z^½ dW        dB = −γ B dt + (2γ)^½ dW′
"""

import numpy as np

from switchsde._base.checks import Floats

Parameters = dict[str, Floats]

_STATE_AXES = {
    "drift_matrix": 2,
    "drift_offset": 1,
    "diffusion": 2,
    "observation_matrix": 1,
    "initial_mean": 1,
    "initial_cov": 2,
}


def lifted(p: Parameters) -> Parameters:
    """The parameters of (Y, B). An initial law that has the extra axis already is kept."""
    if "wander" not in p:
        return p
    (g, rate), n = (p["wander"], p["wander_relaxation"][0]), p["wander"].shape[1]
    full = {name: array for name, array in p.items() if not name.startswith("wander")}
    for name, axes in _STATE_AXES.items():
        if p[name].shape[-1] == n:
            full[name] = np.zeros((*p[name].shape[:-axes], *[n + 1] * axes))
            _corner(full[name], n, axes)[:] = p[name]
    if "level_slopes" in p:
        full["level_slopes"] = np.pad(p["level_slopes"], [(0, 0), (0, 1), (0, 0)])
    full["drift_matrix"][:, :n, n] = -(p["drift_matrix"] @ g[..., None])[..., 0]
    full["drift_matrix"][:, n, n], full["diffusion"][:, n, n] = -rate, 2 * rate
    if p["initial_cov"].shape[-1] == n:
        along = np.append(g, np.ones((len(g), 1)), axis=1)
        full["initial_cov"] += along[:, :, None] * along[:, None]
    return full


def lowered(p: Parameters, gradient: Parameters) -> Parameters:
    """The gradient in `p`, from that in `lifted(p)`. Its arrays may have more axes in front."""
    if "wander" not in p:
        return gradient
    g, n = p["wander"], p["wander"].shape[1]
    own = gradient | {name: _corner(gradient[name], n, axes) for name, axes in _STATE_AXES.items()}
    if "level_slopes" in own:
        own["level_slopes"] = own["level_slopes"][..., :n, :]
    by_drift, by_cov = gradient["drift_matrix"], gradient["initial_cov"] + gradient["initial_cov"].mT
    own["drift_matrix"] = own["drift_matrix"] - by_drift[..., :n, n:] * g[:, None]
    by_start = by_cov[..., :n, :n] @ g[..., None] + by_cov[..., :n, n:]
    own["wander"] = (by_start - p["drift_matrix"].mT @ by_drift[..., :n, n:])[..., 0]
    own["wander_relaxation"] = (2 * gradient["diffusion"] - by_drift)[..., n, n].sum(axis=-1, keepdims=True)
    return own


def _corner(array: Floats, n: int, axes: int) -> Floats:
    return array[..., :n] if axes == 1 else array[..., :n, :n]
