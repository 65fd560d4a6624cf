"""Seeks modes that share a level on the idealised stays, and confirms the few best on the full likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.fit import fit_quietly
from switchsde._fitting.hidden.graph import Graph
from switchsde._fitting.hidden.links import ALIKE, MOST_MODES, Links, Trial
from switchsde._fitting.hidden.stays import BREAK, Stays
from switchsde._fitting.scoring import bics
from switchsde._kernel.samples import typical_gap
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.parameters import LAW, STORED, TABLE
from switchsde._models.scheme import Scheme
from switchsde._models.stationary import generator
from switchsde._results.result import Fit

# The samples say more than the stays do, so a graph that is this many nats behind on those may still win. So
# many are fitted at most.
_DOUBT, _MOST_CONFIRMED = 5.0, 3
# In nats for each stay. The idealisation's own errors grow with the stays as a true gain does, so on a long
# recording the BIC alone would go on adding modes. A mode that is added unasked must gain this much too.
_TOLL = 0.02
# As a share of the dead time. Nineteen in twenty stays of a briefer mode are missed, and what it gains comes
# from the shape of the steps.
_BRIEFEST = 1 / 3


def check_fixed(options: Options) -> None:
    if isinstance(options.fixed, Mapping) and {"rates", *LAW} & set(options.fixed):
        raise InputError("with levels the modes are searched, so fixed cannot hold rates or an initial law")


class Search:
    """`plain` has one mode for each level, and was fitted to the recordings with these options."""

    def __init__(
        self, recordings: Sequence[Recording], plain: Fit, options: Options, progress: bool | None
    ) -> None:
        self._recordings, self._plain, self._options, self._progress = recordings, plain, options, progress
        self._count, self._tick = len(options.scheme), typical_gap(plain.recordings)
        live = np.arange(self._count)
        groups = np.append(live, [BREAK] * (plain.model.n_modes - self._count)).astype(np.int64)
        self._stays = Stays.of(plain, groups, self._tick)
        # A switch that the plain fit never makes is still a link, for the search to drop.
        rates = generator((plain.model.rates[np.ix_(live, live)] * self._tick).clip(1 / plain.n_samples))
        self._links = Links(self._stays, Graph(live, rates), float(np.log(plain.n_samples)) / 2)
        self._fits: dict[Any, Fit] = {}
        self.cut_short = False

    def best(self) -> Fit:
        """Returns the fit of the scheme that the data bear out, which may be the plain one.

        It sets `cut_short` if more modes would lower the BIC on the stays.
        """
        links, toll = self._links, max(_TOLL * len(self._stays.levels) - 2 * self._links.price, 0)
        size = links.size
        while size < MOST_MODES and (gain := links.grow()) > toll:
            size += 1
        self.cut_short = size == MOST_MODES or (gain > 0 and toll > 0)
        for most in range(size + (not toll), self._count - 1, -1):
            graphs = _few_best([one for one in links.ranked() if len(one.graph.levels) <= most])
            fits = [self._plain if self._is_plain(one) else self._fitted(one) for one in graphs]
            if sound := [fit for fit in fits if not self._stands_in(fit)]:
                return _lowest([self._plain, *(fit for fit in sound if fit is not self._plain)])
        return self._plain

    def of_size(self, size: int) -> Fit:
        """Returns the fit of the best scheme with so many modes."""
        while self._links.size < size:
            self._links.grow()
        fits = [self._fitted(graph) for graph in _few_best(self._links.ranked(size))]
        return _lowest([fit for fit in fits if not self._stands_in(fit)] or fits)

    def alternatives(self, fit: Fit) -> tuple[Scheme, ...]:
        """Returns the other schemes of a fit's size that describe the stays as well, the better first."""
        if fit is self._plain:
            return ()
        graph = self.graph_of(fit)
        ranked = self._links.ranked(len(graph.levels))
        mark = next(one.merit for one in ranked if one.graph is graph) - ALIKE
        # One that was fitted too has been judged on the samples.
        rivals = {shape: bics([fit, other]) for shape, other in self._fits.items() if other is not fit}
        beaten = {shape for shape, (own, other) in rivals.items() if other - own > 2 * ALIKE} | {graph.shape}
        return tuple(x.graph.scheme for x in ranked if x.merit > mark and x.graph.shape not in beaten)

    def graph_of(self, fit: Fit) -> Graph:
        return next(one.graph for one in self._links.ranked() if self._fits.get(one.graph.shape) is fit)

    def options_for(self, graph: Graph) -> Options:
        """Returns options that start from the plain fit, with the graph's modes and rates."""
        model, size = self._plain.model, len(graph.levels)
        arrays = {name: x for name in STORED if (x := getattr(model, name)) is not None}
        arrays = moves.taking(arrays, [*graph.levels, *range(self._count, model.n_modes)])
        arrays["rates"][:size, :size] = graph.rates / self._tick
        start = model.replace(**arrays | {"rates": generator(arrays["rates"])})
        fixed = {
            name: np.asarray(value)[graph.levels] if self._is_by_level(name, value) else value
            for name, value in (self._options.fixed or {}).items()
        }
        return replace(self._options, scheme=graph.scheme, start=start, fixed=fixed, near=True)

    def _fitted(self, graph: Graph) -> Fit:
        if graph.shape not in self._fits:
            self._fits[graph.shape] = fit_quietly(self._recordings, self.options_for(graph), self._progress)
        return self._fits[graph.shape]

    def _is_plain(self, graph: Graph) -> bool:
        return len(graph.levels) == self._count and graph.scheme._is_plain()

    def _stands_in(self, fit: Fit) -> bool:
        """Whether a mode that shares its level is too brief to be seen."""
        levels = fit.scheme._levels
        stays = fit.model.dwell_times[np.bincount(levels)[levels] > 1] / self._tick
        return bool((stays < _BRIEFEST * self._stays.dead_time).any())

    def _is_by_level(self, name: str, value: Any) -> bool:
        each = name in TABLE and TABLE[name].axes.startswith("K") and np.shape(value)[:1] == (self._count,)
        return each and (np.ndim(value) == len(TABLE[name].axes) or self._plain.model.n_dimensions == 1)


def _few_best(ranked: list[Trial]) -> Iterable[Graph]:
    """Returns the best graph of each kind that may win. The stays choose among links of the same number."""
    kinds: dict[Any, Graph] = {}
    for merit, graph in ranked:
        if merit >= ranked[0].merit - _DOUBT:
            kinds.setdefault((*graph.levels, len(graph.links), len(graph.levels)), graph)
    return list(kinds.values())[:_MOST_CONFIRMED]


def _lowest(fits: list[Fit]) -> Fit:
    return fits[int(np.argmin(bics(fits)))] if len(fits) > 1 else fits[0]
