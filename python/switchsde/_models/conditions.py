"""A model under other conditions. With c₀ the conditions at which its rates and set points are stated:

    rate = rate₀ · Π (c / c₀)^power · exp(Σ slope · (c − c₀))
    set point = set point₀ + Σ slope · (c − c₀)

Arrays may be in any units of time and of the signal.
"""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.parameters import DEPENDENCE

Parameters = dict[str, Floats]

# A concentration of 0 counts as this share of c₀, so that every mode can still be reached.
_LEAST_SHARE = 1e-9
# No factor on a rate has a logarithm past this, which keeps it finite.
_WIDEST_LOG = 200.0
# A condition with more values than this, as in a ramp, is taken in this many even steps. A quarter as many
# more go where its values are commonest.
STEPS = 256


def log_factors(p: Parameters, values: Floats) -> Floats:
    """(V, K, K): the logarithms of the factors on the rates, at conditions (V, C)."""
    stated, used = p["condition_values"], p["rate_powers"].any(axis=(0, 1))
    shares = np.divide(values, stated, out=np.ones_like(values), where=used).clip(_LEAST_SHARE)
    logs = p["rate_powers"] @ np.log(shares).T + p["rate_slopes"] @ (values - stated).T
    return np.asarray(np.moveaxis(logs, -1, 0).clip(-_WIDEST_LOG, _WIDEST_LOG))


def rates_at(p: Parameters, values: Floats, fastest: float = np.inf) -> Floats:
    """(V, K, K)"""
    rates = (p["rates"].clip(0) * np.exp(log_factors(p, values))).clip(max=fastest)
    return np.asarray(rates - rates.sum(axis=2, keepdims=True) * np.eye(len(p["rates"])))


def shifts_at(p: Parameters, values: Floats) -> Floats:
    """(V, K, n): how far the set points move."""
    return np.moveaxis(p["level_slopes"] @ (values - p["condition_values"]).T, -1, 0)


def under(p: Parameters, values: Floats, fastest: float = np.inf) -> Parameters:
    """The parameters at conditions (C,), which then depend on none."""
    if "condition_values" not in p:
        return p
    shift, plain = shifts_at(p, values[None])[0], {k: x for k, x in p.items() if k not in DEPENDENCE}
    offset = p["drift_offset"] - (p["drift_matrix"] @ shift[..., None])[..., 0]
    return plain | {"rates": rates_at(p, values[None], fastest)[0], "drift_offset": offset}


def constants(p: Parameters) -> Floats:
    """(K, K): the k of ``k · c · exp(q · v)``, for each rate."""
    stated, used = p["condition_values"], p["rate_powers"].any(axis=(0, 1))
    logs = p["rate_powers"] @ np.log(np.where(used, stated, 1)) + p["rate_slopes"] @ stated
    return np.asarray(p["rates"].clip(0) * np.exp(-logs.clip(-_WIDEST_LOG, _WIDEST_LOG)))


def stepped(values: Floats, steps: int = STEPS) -> Floats:
    """The values of a condition, with each at the mean of its step if there are many."""
    if len(np.unique(values)) <= steps:
        return values
    even = np.linspace(values.min(), values.max(), steps + 1)[1:-1]
    which = np.searchsorted(np.union1d(even, np.quantile(values, np.linspace(0, 1, steps // 4))), values)
    return np.asarray(np.bincount(which, values)[which] / np.bincount(which)[which])
