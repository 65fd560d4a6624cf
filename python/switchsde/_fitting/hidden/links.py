"""Grows a graph a mode at a time on the stays alone, and at each size changes its links while that gains."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.hidden.graph import Graph
from switchsde._fitting.hidden.stays import Stays
from switchsde._learn.ascent.newton import Ascent
from switchsde._models.stationary import generator

# The graphs of a size, and the orders of their modes, grow faster than exponentially.
MOST_MODES = 10
# By the BIC, a graph within this many nats of the best is not ruled out.
ALIKE = 3.0
# So many graphs with other links are tried at each size.
_MOST_TRIALS = 40
# In nats. Of graphs that make the same signal, this puts first the one with the fewest links within a level,
# since the stays in its modes are nearest to the components that the data determine.
_INNER_LINK = 0.1
# An ascent runs in rounds of so many steps, until it has this many nats left to gain.
_ROUNDS, _STEPS, _TOLERANCE = 12, 6, 0.002
# It gives up unless it would catch up with the best in this many rounds like the last.
_REACH = 3.0
# A rate lies between this many switches in all the data, and this many in a dead time.
_SLOWEST, _FASTEST = 0.01, 3.0


class Trial(NamedTuple):
    """`merit` is the log-likelihood of the stays, less the price of the rates."""

    merit: float
    graph: Graph


class Links:
    """All the graphs that have been tried, from `plain`, which has a mode for each level.

    `price` is that of one rate, in nats.
    """

    def __init__(self, stays: Stays, plain: Graph, price: float) -> None:
        self._stays, self.price, self._trials = stays, price, dict[Any, Trial]()
        self._duration, self.size = float(stays.lengths.sum()) + stays.dead_time, len(plain.levels)
        self._try([plain])
        self._relink()

    def ranked(self, size: int | None = None) -> list[Trial]:
        """Returns those of one size, or all, with the best first."""
        own = (one for one in self._trials.values() if size in (None, len(one.graph.levels)))
        return sorted(own, key=lambda one: -one.merit)

    def grow(self) -> float:
        """Tries graphs of one more mode, and returns what the best of them gains on all the smaller ones."""
        mark, smaller = self.ranked()[0].merit, self.ranked(self.size)[0]
        self.size += 1
        self._try(smaller.graph.grown())
        # Other links are worth trying only if the new mode pays half its price.
        if self.ranked(self.size)[0].merit > smaller.merit - self.price:
            self._relink()
        return self.ranked(self.size)[0].merit - mark

    def _relink(self) -> None:
        """Graphs that are as good as the best are stepped from too, since they may lie on the way."""
        left, stepped = _MOST_TRIALS, set()
        while left > 0:
            ranked = self.ranked(self.size)
            near = (one.graph for one in ranked if one.merit > ranked[0].merit - ALIKE)
            if (source := next((one for one in near if one.shape not in stepped), None)) is None:
                break
            stepped.add(source.shape)
            fresh = {one.shape: one for one in source.relinked() if one.shape not in self._trials}
            self._try(sorted(fresh.values(), key=lambda graph: len(graph.links))[:left])
            left -= len(fresh)

    def _try(self, graphs: Iterable[Graph]) -> None:
        for graph in graphs:
            mark = max((one.merit for one in self.ranked(self.size)), default=-np.inf) - ALIKE
            found, earlier = self._climbed(graph, mark), self._trials.get(graph.shape)
            self._trials[graph.shape] = earlier if earlier and earlier.merit >= found.merit else found

    def _climbed(self, graph: Graph, mark: float) -> Trial:
        edges = np.nonzero(graph.rates > 0)
        inner = sum(graph.levels[i] == graph.levels[j] for i, j in graph.links)
        price, count = self.price * len(edges[0]) + _INNER_LINK * inner, len(edges[0])
        box = np.log([[_SLOWEST / self._duration] * count, [_FASTEST / self._stays.dead_time] * count])

        def guess() -> Floats:
            return np.diag(1 / (graph.traffic[1][edges] * self._duration + 1))

        objective = partial(self._stays.likelihood, graph.levels, edges)
        ascent = Ascent(objective, np.log(graph.rates[edges]).clip(*box), box, np.zeros(count, bool), guess)
        for _ in range(_ROUNDS):
            before = ascent.value
            if (
                ascent.run(_STEPS, _TOLERANCE)
                or ascent.value + _REACH * (ascent.value - before) < mark + price
            ):
                break
        rates = np.zeros_like(graph.rates)
        rates[edges] = np.exp(ascent.theta)
        return Trial(ascent.value - price, Graph(graph.levels, generator(rates)))
