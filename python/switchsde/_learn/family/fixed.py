"""The `fixed` option, checked and in full shape."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.scheme import Scheme

Held = dict[str, Floats]
"""Arrays by parameter, with NaN for each entry that is to be learned."""


def held_values(
    fixed: Mapping[str, Any], scheme: Scheme, n: int, m: int, likelihood: str
) -> tuple[Scheme, Held]:
    """Fixed rates join the scheme, and a fixed `drift_matrix` becomes a `relaxation`."""
    k = len(scheme)
    matrices, vectors = (
        partial(checks.per_mode_matrices, modes=k, n=n),
        partial(checks.per_mode_vectors, modes=k, n=n),
    )
    shapers: dict[str, Callable[[str, Floats], Floats]] = {
        "rates": partial(_exactly, (k, k)),
        **dict.fromkeys(("relaxation", "drift_matrix", "diffusion", "initial_cov"), matrices),
        **dict.fromkeys(("set_points", "drift_offset", "initial_mean"), vectors),
        "noise_cov": lambda name, x: _exactly((m, m) if x.ndim == 2 else (m,), name, x),
        "observation_matrix": partial(_exactly, (m, n)),
        "observation_offset": partial(_exactly, (m,)),
        "initial_probs": partial(checks.probabilities, modes=k),
    }
    held = {}
    for name, value in fixed.items():
        if name not in shapers:
            raise InputError(f"fixed names {name!r}, which is no parameter; they are {', '.join(shapers)}")
        try:
            array = np.array(value, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"fixed[{name!r}] must be an array of real numbers: {error}") from None
        label, free = f"fixed[{name!r}]", np.isnan(array)
        if free.any() and name.startswith("initial"):
            raise InputError(f"{label} must be given in full, without NaN")
        held[name] = shapers[name](label, np.where(free, 0.0, array))
        if free.any():
            held[name][shapers[name](label, free.astype(np.float64)) != 0] = np.nan

    for first, second in ("relaxation", "drift_matrix"), ("set_points", "drift_offset"):
        if first in held and second in held:
            raise InputError(f"fixed may hold {first} or {second}, not both")
    if ("initial_mean" in held) != ("initial_cov" in held):
        raise InputError("fixed must hold initial_mean and initial_cov together, or neither")
    if likelihood == "poisson" and "noise_cov" in held:
        raise InputError("Poisson counts have no noise_cov; leave it out of fixed")
    if "drift_matrix" in held:
        held["relaxation"] = -held.pop("drift_matrix")
    for name in {"diffusion", "noise_cov", "initial_cov"} & set(held):
        _check_covariance(name, held[name])
    return (_with_rates(scheme, held.pop("rates")) if "rates" in held else scheme), held


def _exactly(shape: tuple[int, ...], name: str, array: Floats) -> Floats:
    array = checks.finite(name, array)
    if array.ndim == 0 and (len(shape) == 1 or shape == (1, 1)):
        return np.full(shape, array)
    if array.squeeze().shape != np.empty(shape).squeeze().shape:
        raise InputError(f"{name} has shape {array.shape}; this fit needs {shape}")
    return array.reshape(shape)


def _check_covariance(name: str, array: Floats) -> None:
    matrices = np.diag(array) if array.ndim == 1 else array
    free = np.isnan(np.diagonal(matrices, axis1=-2, axis2=-1))
    block, edge = free[..., None] & free[..., None, :], free[..., None] | free[..., None, :]
    if (np.isnan(matrices) & ~block).any() or np.nan_to_num(matrices)[edge].any():
        raise InputError(
            f"fixed[{name!r}] may learn (NaN) a covariance only along with both variances, "
            "and must hold at 0 the other entries beside a learned variance"
        )
    known = np.nan_to_num(matrices) + free[..., None] * np.eye(free.shape[-1])
    checks.covariances(f"fixed[{name!r}]", known, definite=name == "noise_cov")


def _with_rates(scheme: Scheme, rates: Floats) -> Scheme:
    if not np.isnan(rates).any():
        rates = checks.rate_matrix("fixed['rates']", rates)
    arguments = scheme._arguments()
    for i, j in np.argwhere(~np.isnan(rates) & ~np.eye(len(rates), dtype=bool)).tolist():
        arguments["fixed"][scheme._label(i, j)] = rates[i, j]
    return Scheme(**arguments)
