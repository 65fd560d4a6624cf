"""A scheme as a graph with a guess at its rates, and the graphs that are one step away."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations, product
from string import ascii_lowercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._models import stationary
from switchsde._models.scheme import Scheme
from switchsde._models.stationary import generator

# A new mode starts with stays this many times as long as those at its level, and takes this share of the
# switches. The two guesses are a brief mode and a lasting one.
_GUESSES = ((0.1, 0.3), (5.0, 0.1))
# An added link starts with this share of the switches of its quieter end.
_FAINT = 0.1


@dataclass(frozen=True, eq=False)
class Graph:
    """Each mode's level, in rising order, and the rates between modes, which are 0 where there is no link."""

    levels: Ints
    rates: Floats

    @cached_property
    def links(self) -> list[tuple[int, int]]:
        return [(i, j) for i, j in combinations(range(len(self.levels)), 2) if self.rates[i, j] > 0]

    @cached_property
    def shape(self) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """The same for graphs that differ only in the order of a level's modes."""
        each = (
            permutations(np.flatnonzero(self.levels == level).tolist()) for level in np.unique(self.levels)
        )
        orders = ([mode for own in choice for mode in own] for choice in product(*each))
        links = min(sorted(tuple(sorted((order[i], order[j]))) for i, j in self.links) for order in orders)
        return tuple(self.levels.tolist()), tuple(links)

    @cached_property
    def shared(self) -> NDArray[np.bool_]:
        """Which modes share their level."""
        return np.asarray(np.bincount(self.levels)[self.levels] > 1)

    @property
    def switches(self) -> float:
        """How often the level changes."""
        return float(self.traffic[1][self.levels[:, None] != self.levels].sum())

    @cached_property
    def scheme(self) -> Scheme:
        return self.holding({})

    def holding(self, fixed: Mapping[Any, float]) -> Scheme:
        """Returns the scheme with some rates fixed."""
        names = [
            f"{own}{ascii_lowercase[(self.levels[:i] == own).sum()]}" for i, own in enumerate(self.levels)
        ]
        allowed = [f"{names[i]} <-> {names[j]}" for i, j in self.links]
        return Scheme(names, levels=self.levels.tolist(), allowed=allowed, fixed=fixed)

    def grown(self) -> Iterator["Graph"]:
        """With one more mode, at any level, on a link to any mode."""
        probs, flux = self.traffic
        for level, anchor in product(np.unique(self.levels).tolist(), range(len(probs))):
            here = self.levels == level
            stay = probs[here].sum() / flux[np.ix_(here, ~here)].sum()
            # A mode behind another of its level is only worth having if it lasts.
            for length, share in _GUESSES[int(here[anchor]) :]:
                more, through = np.pad(flux, (0, 1)), share * flux[anchor].sum()
                more[anchor, -1] = more[-1, anchor] = through
                times = np.append(probs, min(through * length * stay, probs[here].sum()))
                yield _of(np.append(self.levels, level), times, more)

    def relinked(self) -> Iterator["Graph"]:
        """With one link dropped, moved or added."""
        probs, flux = self.traffic
        absent = [pair for pair in combinations(range(len(probs)), 2) if pair not in self.links]
        for old, new in product([*self.links, None], [None, *absent]):
            changed = flux.copy()
            if old:
                changed[old] = changed[old[::-1]] = 0
            if new:
                changed[new] = changed[new[::-1]] = (
                    flux[old] if old else _FAINT * flux[list(new)].sum(axis=1).min()
                )
            if (old or new) and stationary.reachable(changed).all():
                yield _of(self.levels, probs, changed)

    @property
    def traffic(self) -> tuple[Floats, Floats]:
        """Each mode's occupancy, and how often each link is crossed, which a step keeps where it can."""
        probs = stationary.mode_law(self.rates).clip(1e-9)
        flux = probs[:, None] * self.rates.clip(0)
        return probs, (flux + flux.T) / 2


def _of(levels: Ints, probs: Floats, flux: Floats) -> Graph:
    order = np.argsort(levels, kind="stable")
    return Graph(levels[order], generator((flux / probs[:, None])[np.ix_(order, order)]))


def linked(scheme: Scheme) -> str:
    return ", ".join(
        f"{scheme.names[i]} <-> {scheme.names[j]}" for i, j in np.argwhere(np.triu(scheme._open))
    )
