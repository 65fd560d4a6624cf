"""Rates and levels that depend on conditions: what is held, and the blocks of their slopes."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, condition
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.blocks import Block, Entries, Mapped, by_log_rates
from switchsde._models.model import check_signs
from switchsde._models.scheme import Scheme
from switchsde._models.stationary import generator

# Within one deviation of a condition, a rate changes by no more than the exponential of this.
_STEEPEST = 30.0
_MOST_ROWS = 4096


def surveyed(recordings: Sequence[Recording], scheme: Scheme) -> tuple[Parameters, Floats]:
    """What is held, and each condition's deviation.

    The model is stated at typical conditions, where the data tell its rates apart from their slopes.
    """
    names, powers, exponential, linear = scheme._depends
    stated, spreads = np.zeros((2, len(names)))
    for c, name in enumerate(names):
        given = [condition(one, name) for one in recordings]
        low, high = min(x.min() for x in given), max(x.max() for x in given)
        check_signs([name], powers[..., [c]], np.array([low]))
        parts = [np.atleast_1d(x)[:: x.size // _MOST_ROWS + 1] for x in given]
        values = np.concatenate(parts)
        weights = np.repeat(
            [len(one) / len(x) for one, x in zip(recordings, parts, strict=True)], [len(x) for x in parts]
        )
        if low == high and (exponential[..., c].any() or linear[:, c].any() or not high):
            raise InputError(
                f"{name!r} is {high:g} throughout, so the data cannot determine how anything depends on it; "
                "add recordings at other values, or leave it out of depends"
            )
        stated[c] = np.average(values, weights=weights)
        spreads[c] = np.sqrt(np.average((values - stated[c]) ** 2, weights=weights)) or high - low or 1
        if powers[..., c].any():
            positive = values > 0
            stated[c] = (
                np.exp(np.average(np.log(values[positive]), weights=weights[positive]))
                if positive.any()
                else high
            )
    return {"condition_values": stated, "rate_powers": powers} if names else {}, spreads


def slope_blocks(
    scheme: Scheme, spreads: Floats, start: Parameters, stays: Floats, offsets: Floats
) -> dict[str, Block]:
    """`stays` are the occupancies, and `offsets` (K, n) the information in the set points."""
    (k, n), count, one, copies = offsets.shape, len(spreads), scheme._single, scheme._copies
    by_rate, by_level = [np.zeros((k, k, count, 0))], [np.zeros((k, n, count, 0))]
    for c in range(count):
        unit, levels = np.eye(count)[c] / spreads[c], np.unique(one._levels[one._depends.linear[:, c]])
        rates = one._slope_basis(c).reshape(len(one), len(one), -1)
        members = (one._levels[:, None] == levels) * 1.0
        rates, members = (copies.by_pair(rates), copies.by_mode(members)) if copies else (rates, members)
        by_rate.append(rates[:, :, None] * unit[:, None])
        by_level.append(np.einsum("kl,ab,c->kaclb", members, np.eye(n), unit).reshape(k, n, count, -1))

    def block(name: str, parts: list[Floats], information: Floats, largest: float) -> Block:
        basis = np.concatenate(parts, axis=3)
        matrix, base = basis.reshape(k * basis.shape[1] * count, basis.shape[3]), np.zeros(basis.shape[:3])
        roots = np.asarray(np.linalg.lstsq(matrix, start.get(name, base).ravel())[0])
        known = (information[..., None] * spreads**2).ravel() @ matrix**2
        return Mapped(
            Entries(roots[None], None, np.zeros(1, np.int64), known[None], 1.0, largest), matrix, base
        )

    return {
        "rate_slopes": block("rate_slopes", by_rate, stays[:, None] * start["rates"].clip(0), _STEEPEST),
        "level_slopes": block("level_slopes", by_level, offsets, 1e6),
    }


class Constraints:
    """A scheme fixes and ties the constants of its rates, and a fit moves the rates at typical conditions. So
    a rate that follows from others takes a factor, which is 1 if they all depend on the conditions alike."""

    def __init__(self, scheme: Scheme, held: Parameters) -> None:
        own, self._stated = scheme._rate_map(1.0), held["condition_values"]
        self._edges, self._matrix = own.edges, np.eye(len(own.offset))
        self._matrix[:, own.free] -= own.matrix
        self._logs = held["rate_powers"][own.edges] @ np.log(np.where(self._stated > 0, self._stated, 1))

    def rates(self, p: Parameters) -> Floats:
        rates, logs = p["rates"].copy(), self._logs + p["rate_slopes"][self._edges] @ self._stated
        rates[self._edges] *= np.exp((self._matrix @ logs).clip(-200, 200))
        return generator(rates)

    def slopes(self, p: Parameters, gradient: Parameters) -> Floats:
        """Returns the whole of each gradient in the slopes of the rates."""
        by_log = by_log_rates(gradient["rates"], p["rates"], self._edges)
        found = gradient["rate_slopes"].copy()
        found[:, *self._edges] += (by_log @ self._matrix)[..., None] * self._stated
        return found
