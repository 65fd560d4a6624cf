"""How the channels show the state, where the user has not said."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._learn.family.fixed import Held
from switchsde._learn.family.signal import Signal, loadings, pivots, roughness
from switchsde._models.model import Model


def first_readout(held: Held, signal: Signal, n: int, start: Model | None, k: int) -> tuple[Floats, Floats]:
    """A first C and d, in the user's units. Adds to `held` whatever is needed to make the state unique."""
    m, centre = signal.values.shape[1], signal.values.mean(axis=0)
    given = held.get("observation_matrix", np.full((m, n), np.nan))
    unknown = np.isnan(given).all()
    if m <= n:
        matrix, offset = (
            (start.observation_matrix, start.observation_offset) if start else (np.eye(m, n), np.zeros(m))
        )
        if n > m and "observation_matrix" not in held and np.array_equal(matrix, np.eye(m, n)):
            _hold_derivatives(held, k, n, m)
        held.setdefault("observation_matrix", matrix)
        held.setdefault("observation_offset", offset)
        matrix = np.where(np.isnan(given), matrix, given)
        return matrix, np.where(np.isnan(held["observation_offset"]), offset, held["observation_offset"])

    held.setdefault("noise_cov", np.full(m, np.nan))
    noise = np.maximum(roughness(signal.values), 1e-100)[:, None]
    matrix = np.where(
        np.isnan(given), start.observation_matrix if start else loadings(signal.values, n), given
    )
    rows = pivots(matrix / noise)
    offset = start.observation_offset if start else centre
    # The state is then the noise-free value of these channels, unless what the user holds defines it.
    unscaled = unknown and not {
        "relaxation",
        "diffusion",
        "set_points",
        "drift_offset",
        "initial_mean",
    } & set(held)
    if unscaled:
        if not start:
            matrix = matrix @ np.linalg.pinv(matrix[rows])
            matrix[rows] = np.eye(n)
        given[rows] = matrix[rows]
    held["observation_matrix"] = given
    if "observation_offset" not in held:
        held["observation_offset"] = np.full(m, np.nan)
        if not np.isnan(given[rows]).any():
            if not start:
                offset = centre - matrix @ np.linalg.lstsq(matrix[rows], centre[rows])[0]
                offset[rows] = 0
            if not {"set_points", "drift_offset"} & set(held):
                held["observation_offset"][rows] = offset[rows]
    return matrix, np.where(np.isnan(held["observation_offset"]), offset, held["observation_offset"])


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
