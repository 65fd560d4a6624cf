"""New starts made from a fitted model: with a mode dropped or split, or laid out as a scheme."""

from collections.abc import Iterator, Sequence
from itertools import islice, permutations, product

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, set_points
from switchsde._models import stationary
from switchsde._models.parameters import PER_MODE, PER_PAIR
from switchsde._models.scheme import Scheme
from switchsde._models.stationary import generator

# Per sample: the exit rate to start from if a single mode gives none. Otherwise a mode that is split, or laid
# out as a scheme, starts with no fewer than so many switches in the data.
_FIRST_RATE, _FEW_SWITCHES, _FEWEST_SWITCHES = 0.01, 10, 3
# Halves part by the state's deviation, with this share of the noise's variance, but by no more than so much.
_BLUR, _FURTHEST = 0.2, 0.5
# Halves that were alike would stay so. These are factors on their diffusions, or on their exit rates.
_UNLIKE_NOISE, _UNLIKE_STAYS = (0.7, 1.2), (0.3, 4.0)
# As shares of a mode's exit rate: that of a switch within its level, and of one that has not been seen.
_WITHIN, _UNSEEN = 0.3, 0.05
# Every order of this few levels is tried, and as many orders of more.
_FEW_LEVELS, _MOST_ORDERS = 4, 24
# All those of two levels with four modes each.
_MOST_RENAMINGS = 576


def taking(p: Parameters, modes: Sequence[int] | Ints) -> Parameters:
    """These modes, in this order. A mode taken twice shares the switches into it."""
    chosen = np.asarray(modes)
    copies = np.bincount(chosen)[chosen]
    taken = {name: array[chosen] if name in PER_MODE else array for name, array in p.items()}
    taken |= {name: p[name][np.ix_(chosen, chosen)] for name in PER_PAIR if name in p}
    taken["rates"] = generator(p["rates"].clip(0)[np.ix_(chosen, chosen)] / copies)
    if "initial_probs" in p:
        taken["initial_probs"] = taken["initial_probs"] / copies / (taken["initial_probs"] / copies).sum()
    return taken


def without(p: Parameters, mode: int) -> Parameters:
    """Switches into the mode go on to where it would have led."""
    rates = p["rates"].clip(0)
    onward = np.outer(rates[:, mode], rates[mode]) / (rates[mode].sum() + 1e-300)
    return taking(p | {"rates": generator(rates + onward)}, np.delete(np.arange(len(rates)), mode))


def split(p: Parameters, mode: int, rows: int, *, in_level: bool = True) -> Parameters:
    """One more mode, beside `mode`: at a nearby level, or at the same level with shorter stays."""
    k = len(p["rates"])
    new = taking(p, [*range(k), mode])
    rates, exits = (
        new["rates"].clip(0),
        max(-p["rates"][mode, mode], _FIRST_RATE if k == 1 else _FEW_SWITCHES / rows),
    )
    if in_level:
        speed = max(np.abs(np.linalg.eigvals(p["drift_matrix"][mode])).max(), exits)
        noise = p["noise_cov"] if p["noise_cov"].ndim == 1 else np.diag(p["noise_cov"])
        blur = 1 / (p["observation_matrix"] ** 2 / noise[:, None]).sum(axis=0).clip(1)
        variances, axes = np.linalg.eigh(p["diffusion"][mode] / (2 * speed) + _BLUR * np.diag(blur))
        shift = p["drift_matrix"][mode] @ axes[:, -1] * min(np.sqrt(variances[-1]), _FURTHEST)
        new["drift_offset"][[mode, k]] += shift, -shift
        new["diffusion"][[mode, k]] *= np.array(_UNLIKE_NOISE)[:, None, None]
        rates[mode, k] = rates[k, mode] = exits
    else:
        rates[[mode, k]] *= np.array(_UNLIKE_STAYS)[:, None]
        rates[mode, k] = rates[k, mode] = _WITHIN * exits
    new.pop("set_points", None)
    return new | {"rates": _stirred(rates, rows)}


def as_scheme(
    p: Parameters,
    scheme: Scheme,
    rows: int,
    rng: np.random.Generator,
    *,
    in_order: bool = False,
    zero: float | None = None,
) -> Iterator[Parameters]:
    """From a model with one mode for each level: each way to match levels, with stays of varied lengths.

    If they are `in_order`, its modes are the scheme's levels as they come. Ways that the scheme cannot tell
    apart count once if the signal's `zero` is given: its first mode is then the one nearer to that, as a shut
    channel is.
    """
    count, alike = len(p["rates"]), scheme._levels[:, None] == scheme._levels
    orders = (np.arange(count) if in_order else np.argsort(set_points(p)[:, 0], kind="stable"))[None]
    if not scheme._ordered and not in_order:
        some = (rng.permutation(orders[0]) for _ in range(_MOST_ORDERS - 2))
        orders = np.array(
            list(permutations(orders[0])) if count <= _FEW_LEVELS else [orders[0], orders[0, ::-1], *some]
        )
        if zero is not None and not (scheme._fixed or scheme._tied):
            ends = np.abs(set_points(p)[orders[0, [0, -1]], 0] - zero)
            orders = _unlike(orders[::-1] if ends[1] < ends[0] and count <= _FEW_LEVELS else orders, scheme)
    exits = np.maximum(-np.diag(p["rates"]), _FIRST_RATE if count == 1 else _FEWEST_SWITCHES / rows)
    for order in orders:
        modes = order[scheme._levels]
        new, leaving = taking(p, modes), scheme._open & ~alike
        rates = (
            np.where(alike, _WITHIN * exits[modes, None], new["rates"] + _UNSEEN * exits[modes, None])
            * scheme._open
        )
        # Modes of one level must differ in their stays from the start. Those with no way out of it are slow.
        rank = np.tril(alike, -1).sum(axis=1) - (alike.sum(axis=1) - 1) / 2
        inner = np.where(leaving.any(axis=1), 1.0, -1.0) * (alike.sum(axis=1) > 1)
        patterns = [inner + 0.5 * rank, 2 * rank, -2 * rank, *rng.normal(size=(2, len(modes)))]
        for pattern in islice(patterns, 1 if count == len(modes) else 5 if len(orders) <= 2 else 2):
            yield new | {"rates": generator(rates * np.exp(pattern)[:, None])}


def _unlike(orders: Ints, scheme: Scheme) -> Ints:
    """The first of each set of orders that give the levels the same switches."""
    found: dict[bytes, Ints] = {}
    for order in orders:
        found.setdefault(shape_under(order, scheme), order)
    return np.array(list(found.values()))


def shape_under(order: Ints, scheme: Scheme) -> bytes:
    """The same for two orders of its levels if, with modes renamed, they make the same scheme."""
    _, powers, exponential, linear = scheme._depends
    places = order[scheme._levels]
    members = (np.flatnonzero(places == place) for place in range(len(order)))
    each = (islice(permutations(own), _MOST_RENAMINGS) for own in members)
    return min(
        b"".join(x.tobytes() for x in (np.sort(places), linear[back]))
        + b"".join(x[np.ix_(back, back)].tobytes() for x in (scheme._open, powers, exponential))
        for back in (np.concatenate(choice) for choice in islice(product(*each), _MOST_RENAMINGS))
    )


def _stirred(rates: Floats, rows: int) -> Floats:
    """With no rate so near 0 that an ascent could not leave it."""
    stays = stationary.mode_law(generator(rates)).clip(0.01)
    return generator(np.maximum(rates, np.minimum(0.5 / (rows * stays), 0.01)[:, None]))
