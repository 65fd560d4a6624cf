"""The `fixed` option, checked and in full shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.parameters import ADDITIONS, DEPENDENCE, LAW, TABLE
from switchsde._models.scheme import Scheme

Held = dict[str, Floats]
"""Arrays by parameter, with NaN for each entry that is to be learned."""


def held_values(
    fixed: Mapping[str, Any], scheme: Scheme, n: int, m: int, likelihood: str
) -> tuple[Scheme, Held]:
    """Fixed rates join the scheme, and a fixed `drift_matrix` becomes a `relaxation`."""
    sizes, held = {"K": len(scheme), "n": n, "m": m}, {}
    for name, value in fixed.items():
        if name not in (known := [own for own in TABLE if own not in DEPENDENCE]):
            raise InputError(f"fixed names {name!r}, which is no parameter; they are {', '.join(known)}")
        try:
            array = np.array(value, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"fixed[{name!r}] must be an array of real numbers: {error}") from None
        label, free = f"fixed[{name!r}]", np.isnan(array)
        if free.any() and name in LAW + ADDITIONS:
            raise InputError(f"{label} must be given in full, without NaN")
        held[name] = TABLE[name].shaped(label, np.where(free, 0.0, array), sizes)
        if free.any():
            held[name][TABLE[name].shaped(label, free.astype(np.float64), sizes) != 0] = np.nan

    for first, second in ("relaxation", "drift_matrix"), ("set_points", "drift_offset"):
        if first in held and second in held:
            raise InputError(f"fixed may hold {first} or {second}, not both")
    if ("initial_mean" in held) != ("initial_cov" in held):
        raise InputError("fixed must hold initial_mean and initial_cov together, or neither")
    if ("wander" in held) != ("wander_relaxation" in held):
        raise InputError("fixed must hold wander and wander_relaxation together, or neither")
    if "spread_relaxation" in held and "spreads" not in held:
        raise InputError("fixed may hold spread_relaxation only along with spreads")
    if "spreads" in held:
        rates = held.setdefault("spread_relaxation", np.zeros(len(scheme)))
        if min(held["spreads"].min(), rates.min()) < 0:
            raise InputError("fixed['spreads'] and fixed['spread_relaxation'] cannot be negative")
    for name in {"noise_scales", "wander_relaxation"} & set(held):
        if (held[name] <= 0).any():
            raise InputError(f"fixed[{name!r}] must be positive")
    if likelihood == "poisson" and "noise_cov" in held:
        raise InputError("Poisson counts have no noise_cov; leave it out of fixed")
    if "drift_matrix" in held:
        held["relaxation"] = -held.pop("drift_matrix")
    for name, array in held.items():
        if TABLE[name].form == "covariance":
            _check_covariance(name, array)
    return (_with_rates(scheme, held.pop("rates")) if "rates" in held else scheme), held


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
    if scheme._copies or scheme._depends.names:
        raise InputError(
            "with copies or depends, hold rates in the scheme, as in Scheme(fixed={'C -> O': 10})"
        )
    if not np.isnan(rates).any():
        rates = checks.rate_matrix("fixed['rates']", rates)
    arguments = scheme._arguments()
    for i, j in np.argwhere(~np.isnan(rates) & ~np.eye(len(rates), dtype=bool)).tolist():
        arguments["fixed"][scheme._label(i, j)] = rates[i, j]
    return Scheme(**arguments)
