"""Turn arguments into arrays and numbers, or say what is wrong with them."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def finite(name: str, value: ArrayLike) -> Floats:
    """A float copy of `value`, with every entry finite."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers")
    return array


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be one positive number, not {value!r}")
    return float(number)


def whole(name: str, value: Any, low: int, high: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if isinstance(value, bool) or not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return number


def seed_of(seed: int | None) -> int:
    """A 64-bit seed; None draws a fresh one."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return whole("seed", seed, 0, 2**64 - 1)


def per_mode_vectors(name: str, value: ArrayLike, modes: int, n: int) -> Floats:
    """(modes, n) from a number, one vector, one number per mode (n = 1) or one vector per mode."""
    array = finite(name, value)
    if n == 1 and array.shape == (modes,):
        array = array[:, None]
    if array.shape not in ((), (n,), (modes, n)):
        raise InputError(
            f"{name} has shape {array.shape}; {modes} modes in {n} dimensions need ({modes}, {n})"
        )
    return np.broadcast_to(array, (modes, n)).copy()


def per_mode_matrices(name: str, value: ArrayLike, modes: int, n: int) -> Floats:
    """(modes, n, n) from a number or one per mode (times the identity), one matrix or one per mode."""
    array = finite(name, value)
    if n == 1 and array.shape == (modes, 1):
        array = array[:, 0]
    if array.shape in ((), (1,), (modes,)):
        array = array[..., None, None] * np.eye(n)
    if array.shape not in ((n, n), (1, n, n), (modes, n, n)):
        raise InputError(
            f"{name} has shape {array.shape}; give a number, one number per mode, "
            f"one ({n}, {n}) matrix or ({modes}, {n}, {n})"
        )
    return np.broadcast_to(array, (modes, n, n)).copy()


def covariances(name: str, matrices: Floats, *, definite: bool = False) -> Floats:
    """Check symmetry and sign on the correlation scale, so that units do not matter."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    kind = "positive definite" if definite else "positive semi-definite"
    if (variances < 0).any() or (definite and (variances == 0).any()):
        raise InputError(f"{name} must be {kind}, but it has a variance of {variances.min():g}")
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    unit = matrices / scale[..., :, None] / scale[..., None, :]
    if np.abs(unit - unit.mT).max() > 1e-8:
        raise InputError(f"{name} must be symmetric: it is a covariance matrix")
    stray = ((variances == 0)[..., None] & (matrices != 0)).any()
    if stray or np.linalg.eigvalsh(unit).min() < (1e-13 if definite else -1e-9):
        raise InputError(f"{name} must be {kind}; make its off-diagonal entries smaller")
    return (matrices + matrices.mT) / 2


def rate_matrix(name: str, value: ArrayLike) -> Floats:
    """A generator with row = from. A diagonal of zeros is filled in."""
    rates = finite(name, value)
    if rates.size == 1:
        rates = rates.reshape(1, 1)
    if rates.ndim != 2 or rates.shape[0] != rates.shape[1] or not rates.size:
        raise InputError(f"{name} must be a square matrix (row = from, column = to), not shape {rates.shape}")
    diagonal = np.diag(rates).copy()
    np.fill_diagonal(rates, 0.0)
    if (rates < 0).any():
        i, j = np.argwhere(rates < 0)[0]
        raise InputError(f"{name}[{i}, {j}] is {rates[i, j]:g}; a rate between two modes cannot be negative")
    exits = rates.sum(axis=1)
    unbalanced = np.abs(diagonal + exits) > 1e-6 * exits
    if diagonal.any() and unbalanced.any():
        row = int(np.argmax(unbalanced))
        raise InputError(
            f"row {row} of {name} sums to {diagonal[row] + exits[row]:g}, not 0; give rates rather than "
            "probabilities, with minus the exit rate (or all zeros) on the diagonal"
        )
    return np.asarray(rates - np.diag(exits))


def probabilities(name: str, value: ArrayLike, modes: int) -> Floats:
    probs = np.atleast_1d(finite(name, value))
    if probs.shape != (modes,) or (probs < 0).any() or abs(probs.sum() - 1) > 1e-6:
        raise InputError(f"{name} must be {modes} probabilities that sum to 1, not {probs}")
    return probs
