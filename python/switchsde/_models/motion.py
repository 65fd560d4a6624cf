"""Models of movement. The first axes of the state are a position, which nothing pulls back."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError

Parameters = dict[str, Floats]

# "free" is any diffusion with no drift, as when a fit holds the drift at 0.
MOVING = ("walk", "velocity")
MOTIONS = (*MOVING, "free")


def check(motion: object, p: Parameters) -> None:
    if motion not in (None, *MOTIONS):
        raise InputError(f"motion must be 'walk' or 'velocity', not {motion!r}")
    m, n = p["observation_matrix"].shape
    shown = n == m * (1 + (motion == "velocity")) and np.array_equal(p["observation_matrix"], np.eye(m, n))
    if motion and (not shown or p["drift_matrix"][..., :m].any()):
        raise InputError(
            f"with motion={motion!r} the channels show the position, which is the start of the state and has "
            "no pull on it; a velocity follows it"
        )


def diffusion_coefficients(p: Parameters, velocity: bool) -> Floats:
    """(K,): the D of 2·D·t on each axis; for a velocity, over times longer than its memory."""
    m = len(p["observation_matrix"]) if velocity else 0
    noise = np.diagonal(p["diffusion"], axis1=1, axis2=2)[:, m:].mean(axis=1)
    return np.asarray(noise / 2 * (persistence_times(p) ** 2 if velocity else 1))


def persistence_times(p: Parameters) -> Floats:
    """(K,): how long a velocity remembers."""
    return np.asarray(1 / np.maximum(-p["drift_matrix"][:, -1, -1], 1e-100))


def speeds(p: Parameters) -> Floats:
    """(K,): the root mean square speed of a long stay."""
    return np.asarray(np.sqrt(np.trace(p["diffusion"], axis1=1, axis2=2) * persistence_times(p) / 2))
