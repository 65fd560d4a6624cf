"""Maps from free numbers, called roots, to valid parameters. Each stands beside its adjoint.

A rate or a variance is a floor plus the square of a root. So 0 is an ordinary point, which Newton steps reach
at once: many rates are 0.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._models.scheme import Scheme

# A root may grow to this, in standard units, where nothing else limits it.
UNLIMITED = 1e6
# No mode's noise is more than about a hundred times another's, in deviation.
_WIDEST_LOG_SCALE = 6.5
# What a place of −1 picks.
_ZERO = np.zeros(1)


class Roots(NamedTuple):
    """
    Attributes:
        size: below this a root is searched on a linear scale, and above it on a logarithmic one.
        radial: whether 0 is a stationary point by symmetry alone.
        information: about the Fisher information in it, for each row of data.
    """

    start: Floats
    size: Floats
    largest: Floats
    radial: Floats
    information: Floats


class Block(Protocol):
    """One parameter."""

    roots: Roots

    def value(self, roots: Floats) -> Floats: ...

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        """Returns gradients in the roots, from a stack of gradients in the entries of the value."""


def roots_of(start: Floats, *columns: ArrayLike) -> Roots:
    """The other fields, in order, are broadcast against `start`."""
    zeros = np.zeros(start.shape)
    return Roots(start, *(zeros + np.asarray(column) for column in columns))


class Entries:
    """Each entry that is not `held` is a root. Modes with the same number in `groups` share theirs."""

    def __init__(
        self,
        start: Floats,
        held: Floats | None,
        groups: Ints,
        information: Floats,
        size: Floats | float = 1.0,
        largest: float = UNLIMITED,
        radial: bool = False,
    ) -> None:
        held = np.full(start.shape, np.nan) if held is None else held
        self._base = np.nan_to_num(held)
        self.places, self.roots = _pooled(
            np.isnan(held), groups, roots_of(start, size, largest, radial, information)
        )

    def value(self, roots: Floats) -> Floats:
        return np.asarray(self._base + np.concatenate((roots, _ZERO))[self.places])

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        return _gathered(self.places, gradient, len(roots))


class Squares:
    """A stack of symmetric matrices, each a floor plus L Lᵀ for a triangle of roots, laid out as `shape`."""

    def __init__(
        self,
        start: Floats,
        held: Floats | None,
        groups: Ints,
        information: Floats,
        floor: float = 0.0,
        largest: float = UNLIMITED,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        held = np.full(start.shape, np.nan) if held is None else held.reshape(start.shape)
        free, eye = np.isnan(held), np.eye(start.shape[-1])
        variances, axes = np.linalg.eigh(np.where(free, start, eye))
        # A singular start has no Cholesky factor, and no slope to leave 0 by.
        least = np.maximum(1e-9 * variances.max(axis=1, keepdims=True), 1e-14)
        factors = np.linalg.cholesky((axes * np.maximum(variances, least)[:, None]) @ axes.mT)
        size = 0.3 * np.linalg.norm(factors, axis=2, keepdims=True)
        self._base, self._shape = np.nan_to_num(held) + floor * free * eye, shape or start.shape
        self.places, self.roots = _pooled(
            np.tril(free), groups, roots_of(factors, size, largest**0.5, eye, information)
        )

    def factors(self, roots: Floats) -> Floats:
        return np.asarray(np.concatenate((roots, _ZERO))[self.places])

    def value(self, roots: Floats) -> Floats:
        factors = self.factors(roots)
        return np.asarray(self._base + factors @ factors.mT).reshape(self._shape)

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        factors, gradient = self.factors(roots), gradient.reshape(-1, *self._base.shape)
        return _gathered(self.places, (gradient + gradient.mT) @ factors, len(roots))


class Mapped:
    """``base + matrix @ inner``, with the inner block's value taken flat."""

    def __init__(self, inner: Block, matrix: Floats, base: Floats) -> None:
        self._inner, self._matrix, self._base, self.roots = inner, matrix, base, inner.roots

    def value(self, roots: Floats) -> Floats:
        return self._base + (self._matrix @ self._inner.value(roots).ravel()).reshape(self._base.shape)

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        own = self._inner.value(roots)
        inner = gradient.reshape(len(gradient), -1) @ self._matrix
        return self._inner.pull(roots, own, inner.reshape(len(gradient), *own.shape))


class Rates:
    """The logarithms of a scheme's rates are linear in those of its free ones.

    `stays` are occupancies, and `fastest` limits each rate out of each mode.
    """

    def __init__(
        self, start: Floats, scheme: Scheme, tick: float, stays: Floats, rows: int, fastest: Floats
    ) -> None:
        self._map, self._modes = scheme._rate_map(tick), len(start)
        # A millionth of a switch in all the data.
        self._least = 1e-6 / rows
        sources, targets = (side[self._map.free] for side in self._map.edges)
        roots, stays = np.sqrt(start[sources, targets].clip(0)), stays[sources]
        self.roots = roots_of(roots, np.sqrt(1 / (rows * stays)), fastest[sources] ** 0.5, True, 2 * stays)

    def value(self, roots: Floats) -> Floats:
        rates = np.zeros((self._modes, self._modes))
        rates[self._map.edges] = np.exp(self._map.matrix @ np.log(self._least + roots**2) + self._map.offset)
        return np.asarray(rates - np.diag(rates.sum(axis=1)))

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        by_log = by_log_rates(gradient, value, self._map.edges) @ self._map.matrix
        return np.asarray(by_log * 2 * roots / (self._least + roots**2))


class Probabilities:
    """Proportional to the squares of the roots, with 1 in place of the likeliest at the start."""

    def __init__(self, start: Floats) -> None:
        roots = np.sqrt(start.clip(1e-3))
        self._anchor = int(roots.argmax())
        self.roots = roots_of(np.delete(roots, self._anchor) / roots.max(), 1.0, 1e3, True, 1e-3)

    def value(self, roots: Floats) -> Floats:
        weights = np.insert(roots**2, self._anchor, 1.0) + 1e-9
        return np.asarray(weights / weights.sum())

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        by_weight = np.delete(gradient - (gradient @ value)[:, None], self._anchor, axis=1)
        return np.asarray(2 * roots * by_weight / (1 + roots @ roots))


class Scales:
    """Positive factors, one for each group of modes.

    Their product is 1 unless what they multiply is `held`.
    """

    def __init__(self, start: Floats, groups: Ints, stays: Floats, held: bool) -> None:
        members = groups == np.unique(groups)[:, None]
        # Orthonormal columns, each summing to 0 over the groups.
        contrasts = np.eye(len(members)) if held else np.linalg.svd(np.ones((1, len(members))))[2][1:].T
        self._basis = members.T @ contrasts
        logs = members @ np.log(start) / members.sum(axis=1)
        self.roots = roots_of(logs @ contrasts, 1.0, _WIDEST_LOG_SCALE, False, stays @ self._basis**2 / 4)

    def value(self, roots: Floats) -> Floats:
        return np.asarray(np.exp(self._basis @ roots))

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        return np.asarray((gradient * value) @ self._basis)


def by_log_rates(gradient: Floats, rates: Floats, edges: tuple[Ints, Ints]) -> Floats:
    """Returns gradients in the logarithms of the rates on `edges`, whose rows keep their sum of 0."""
    sources, targets = edges
    return np.asarray((gradient[:, sources, targets] - gradient[:, sources, sources]) * rates[edges])


def _pooled(free: NDArray[np.bool_], groups: Ints, each: Roots) -> tuple[Ints, Roots]:
    """One root for each free place in each group: every entry's root, or −1, and the roots."""
    places = np.arange(free[0].size).reshape(free.shape[1:])
    keys = (groups.reshape(-1, *[1] * places.ndim) * places.size + places)[free]
    _, first, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    start, size, largest, radial, information = (column[free] for column in each)
    index = np.full(free.shape, -1)
    index[free] = which
    start, size = (np.bincount(which, column) / counts for column in (start, size))
    return index, roots_of(start, size, largest[first], radial[first], np.bincount(which, information))


def _gathered(places: Ints, gradient: Floats, count: int) -> Floats:
    """Returns (gradients, count): each root's total over its places."""
    slots = places.ravel() + 1 + (count + 1) * np.arange(len(gradient))[:, None]
    totals = np.bincount(slots.ravel(), gradient.ravel(), len(gradient) * (count + 1))
    return np.asarray(totals.reshape(len(gradient), -1)[:, 1:], np.float64)
