"""How the channels show the state, where the user has not said."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._learn.family.fixed import Held
from switchsde._learn.family.signal import Signal, loadings, pivots, roughness
from switchsde._models.model import Model

# Holding any of these gives the state a scale of its own.
_SCALING = {"relaxation", "diffusion", "set_points", "drift_offset", "initial_mean"}


def first_readout(held: Held, signal: Signal, n: int, start: Model | None, k: int) -> tuple[Floats, Floats]:
    """A first C and d, in the user's units. Adds to `held` whatever is needed to make the state unique."""
    m = signal.values.shape[1]
    matrix, offset = _direct(held, n, m, start, k) if m <= n else _mixed(held, signal, n, start)
    return matrix, np.where(np.isnan(held["observation_offset"]), offset, held["observation_offset"])


def _direct(held: Held, n: int, m: int, start: Model | None, k: int) -> tuple[Floats, Floats]:
    """Each channel shows an axis of its own, unless the user or the start says otherwise."""
    matrix, offset = (
        (start.observation_matrix, start.observation_offset) if start else (np.eye(m, n), np.zeros(m))
    )
    if n > m and "observation_matrix" not in held and np.array_equal(matrix, np.eye(m, n)):
        _hold_derivatives(held, k, n, m)
    given = held.setdefault("observation_matrix", matrix)
    held.setdefault("observation_offset", offset)
    return np.where(np.isnan(given), matrix, given), offset


def _mixed(held: Held, signal: Signal, n: int, start: Model | None) -> tuple[Floats, Floats]:
    """The state is the noise-free value of the most telling channels, unless what is held defines it."""
    m, centre = signal.values.shape[1], signal.values.mean(axis=0)
    held.setdefault("noise_cov", np.full(m, np.nan))
    given = held.setdefault("observation_matrix", np.full((m, n), np.nan))
    matrix = np.where(
        np.isnan(given), start.observation_matrix if start else loadings(signal.values, n), given
    )
    telling = pivots(matrix / np.maximum(roughness(signal.values), 1e-100)[:, None])
    if np.isnan(given).all() and not _SCALING & set(held):
        if not start:
            matrix = matrix @ np.linalg.pinv(matrix[telling])
            matrix[telling] = np.eye(n)
        given[telling] = matrix[telling]

    offset = start.observation_offset if start else centre
    if "observation_offset" not in held:
        held["observation_offset"] = np.full(m, np.nan)
        if not np.isnan(given[telling]).any():
            if not start:
                offset = centre - matrix @ np.linalg.lstsq(matrix[telling], centre[telling])[0]
                offset[telling] = 0
            if not {"set_points", "drift_offset"} & set(held):
                held["observation_offset"][telling] = offset[telling]
    return matrix, offset


def _hold_derivatives(held: Held, k: int, n: int, m: int) -> None:
    """Makes the state the signal and its derivatives, with noise driving only the highest."""
    if n % m:
        raise InputError(
            f"dimensions={n} must be at most the {m} channels, or a multiple of them; "
            "otherwise give fixed={'observation_matrix': ...}"
        )
    relaxation, diffusion, set_points = -np.eye(n, k=m), np.zeros((n, n)), np.zeros(n)
    relaxation[-m:], diffusion[-m:, -m:], set_points[:m] = np.nan, np.nan, np.nan
    held.setdefault("diffusion", np.tile(diffusion, (k, 1, 1)))
    if "relaxation" not in held:
        held["relaxation"] = np.tile(relaxation, (k, 1, 1))
        if "drift_offset" not in held:
            held.setdefault("set_points", np.tile(set_points, (k, 1)))
