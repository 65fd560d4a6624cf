"""Slow noise and the spread of levels, as more axes of the state, which only the core and the simulator see.

Each is a process B of variance 1 that relaxes at the rate γ, and moves a mode's set point by ``g_z B``:

    dY = A_z (Y − g_z B) dt + b_z dt + D_z^½ dW        dB = −γ_z B dt + (2γ_z)^½ dW′

Slow noise is one such axis. The spread has one for each axis of Y that has any, and these come last. They are
drawn afresh at each switch to another level, so each stay has a level of its own.
"""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._models.renewal import Renewing

Parameters = dict[str, Floats]

WANDER, SPREAD = ("wander", "wander_relaxation"), ("spreads", "spread_relaxation")
SLOW = (*WANDER, *SPREAD)

_STATE_AXES = {
    "drift_matrix": 2,
    "drift_offset": 1,
    "diffusion": 2,
    "observation_matrix": 1,
    "initial_mean": 1,
    "initial_cov": 2,
}
# The core reads an axis's variance from its noise over its rate, so a level that stays put gets this share of
# the state's own rate.
_ALL_BUT_STILL = 1e-12


def spread_axes(p: Parameters) -> Ints:
    """Returns the axes of the state along which stays differ in level."""
    return np.flatnonzero(p["spreads"].any(axis=0)) if "spreads" in p else np.zeros(0, np.int64)


def extra_axes(p: Parameters) -> int:
    """Returns how many axes `lifted` adds."""
    return ("wander" in p) + len(spread_axes(p))


def level_numbers(p: Parameters) -> Ints:
    """Returns, for each mode, the first mode with the same drift. A switch between such keeps the level."""
    names = [name for name in ("drift_matrix", "drift_offset", "level_slopes") if name in p]
    drifts = np.hstack([p[name].reshape(len(p["rates"]), -1) for name in names])
    return np.asarray((drifts[:, None] == drifts).all(axis=2).argmax(axis=1))


def renewing_of(p: Parameters) -> Renewing | None:
    """Returns which switches draw the last axes of `lifted(p)` afresh, if it has such axes."""
    return Renewing(tuple(level_numbers(p).tolist()), axes) if (axes := len(spread_axes(p))) else None


def lifted(p: Parameters) -> Parameters:
    """Returns the parameters of (Y, B). An initial law that has the extra axes already is kept."""
    if "wander" not in p and "spreads" not in p:
        return p
    g, rates = _loadings(p)
    _, n, extra = g.shape
    full = {name: array for name, array in p.items() if name not in SLOW}
    for name, axes in _STATE_AXES.items():
        if p[name].shape[-1] == n:
            full[name] = np.zeros((*p[name].shape[:-axes], *[n + extra] * axes))
            _corner(full[name], n, axes)[:] = p[name]
    if "level_slopes" in p:
        full["level_slopes"] = np.pad(p["level_slopes"], [(0, 0), (0, extra), (0, 0)])
    own = np.arange(n, n + extra)
    full["drift_matrix"][:, :n, n:] = -p["drift_matrix"] @ g
    full["drift_matrix"][:, own, own], full["diffusion"][:, own, own] = -rates, 2 * rates
    if p["initial_cov"].shape[-1] == n:
        along = np.concatenate([g, np.broadcast_to(np.eye(extra), (len(g), extra, extra))], axis=1)
        full["initial_cov"] += along @ along.mT
    return full


def lowered(p: Parameters, gradient: Parameters) -> Parameters:
    """Returns the gradient in `p`, from that in `lifted(p)`. Its arrays may have more axes in front."""
    if "wander" not in p and "spreads" not in p:
        return gradient
    g, _ = _loadings(p)
    n, slow = g.shape[1], int("wander" in p)
    own = gradient | {name: _corner(gradient[name], n, axes) for name, axes in _STATE_AXES.items()}
    if "level_slopes" in own:
        own["level_slopes"] = own["level_slopes"][..., :n, :]
    by_drift, by_cov = gradient["drift_matrix"], gradient["initial_cov"] + gradient["initial_cov"].mT
    own["drift_matrix"] = own["drift_matrix"] - by_drift[..., :n, n:] @ g.mT
    by_loading = by_cov[..., :n, :n] @ g + by_cov[..., :n, n:] - p["drift_matrix"].mT @ by_drift[..., :n, n:]
    by_rate = np.diagonal(2 * gradient["diffusion"] - by_drift, axis1=-2, axis2=-1)[..., n:]
    if slow:
        own["wander"] = by_loading[..., 0]
        own["wander_relaxation"] = by_rate[..., 0].sum(axis=-1, keepdims=True)
    if "spreads" in p:
        own["spreads"] = np.einsum("...ae,ae->...a", by_loading[..., slow:], np.eye(n)[:, spread_axes(p)])
        own["spread_relaxation"] = by_rate[..., slow:].sum(axis=-1)
    return own


def unrenewed(p: Parameters) -> Parameters:
    """Returns what stands in where no axis can be drawn afresh: a level that is forgotten within a stay."""
    return p | {"spread_relaxation": p["spread_relaxation"] - np.diag(p["rates"])} if "spreads" in p else p


def _loadings(p: Parameters) -> tuple[Floats, Floats]:
    """Returns g (K, n, extra axes) and γ (K, extra axes)."""
    (k, n), axes = p["drift_offset"].shape, spread_axes(p)
    loadings, rates = [], []
    if "wander" in p:
        loadings.append(p["wander"][..., None])
        rates.append(np.full((k, 1), p["wander_relaxation"][0]))
    if "spreads" in p:
        least = _ALL_BUT_STILL * max(-p["rates"].min(), np.abs(np.diagonal(p["drift_matrix"], 0, 1, 2)).max())
        loadings.append(p["spreads"][..., None] * np.eye(n)[:, axes])
        rates.append(p["spread_relaxation"].clip(least)[:, None].repeat(len(axes), axis=1))
    return np.concatenate(loadings, axis=2), np.hstack(rates)


def _corner(array: Floats, n: int, axes: int) -> Floats:
    return array[..., :n] if axes == 1 else array[..., :n, :n]
