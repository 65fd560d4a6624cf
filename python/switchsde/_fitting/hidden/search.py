"""Seeks modes that share a level on the idealised stays, and confirms the few best on the full likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.diagnosis import noted
from switchsde._fitting.fit import checked, learned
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
# No mode that shares a level may be briefer than just over a sample, or than this share of the dead time, which
# hides nineteen in twenty of its stays. Left free, such a mode runs off to stand in for noise and the shape of
# the steps, and takes the other rates with it.
_BRIEFEST, _SEEN = 1.02, 1 / 3
# A mode that would pass that limit is held at it, if the stays put it within this factor. If not, it is not the
# mode that they showed, and is not kept. A rate may go past the limit by the second factor, to show that it would.
_PROPOSED, _PAST = 2.0, 1.25

_UNRESOLVED = (
    "Some stays are too brief to measure, so the mean stay in {} is held at {}. The true one may be shorter. "
    "More such stays would then go unseen, and those between them would be shorter than they seem."
)


def check_fixed(options: Options) -> None:
    if isinstance(options.fixed, Mapping) and {"rates", *LAW} & set(options.fixed):
        raise InputError("with levels the modes are searched, so fixed cannot hold rates or an initial law")


class Candidate(NamedTuple):
    """A graph, and its fit with these options. That is not yet checked, unless it is the plain one."""

    graph: Graph
    fit: Fit
    options: Options


class Search:
    """`plain` has one mode for each level, and was fitted to the recordings with these options.

    Attributes:
        cut_short: whether `best` left out modes that would lower the BIC on the stays.
    """

    def __init__(
        self, recordings: Sequence[Recording], plain: Fit, options: Options, progress: bool | None
    ) -> None:
        self._recordings, self._progress, self._tick = recordings, progress, typical_gap(plain.recordings)
        self._count, live = len(options.scheme), np.arange(len(options.scheme))
        groups = np.append(live, [BREAK] * (plain.model.n_modes - self._count)).astype(np.int64)
        self._stays = Stays.of(plain, groups, self._tick)
        # A switch that the plain fit never makes is still a link, for the search to drop.
        rates = generator((plain.model.rates[np.ix_(live, live)] * self._tick).clip(1 / plain.n_samples))
        self._plain, self.cut_short = Candidate(Graph(live, rates), plain, options), False
        self._links = Links(self._stays, self._plain.graph, float(np.log(plain.n_samples)) / 2)
        self._fitted: dict[Any, Candidate] = {self._plain.graph.shape: self._plain}
        # In samples. A plain model whose own modes are briefer is not held to it.
        self._limit = min(max(_BRIEFEST, _SEEN * self._stays.dead_time), -1 / (_PROPOSED * rates.min()))

    def best(self) -> Candidate:
        """Returns the scheme that the data bear out, which may be the plain one."""
        links, toll = self._links, max(_TOLL * len(self._stays.levels) - 2 * self._links.price, 0)
        size = links.size
        while size < MOST_MODES and (gain := links.grow()) > toll:
            size += 1
        self.cut_short = size == MOST_MODES or (gain > 0 and toll > 0)
        for most in range(size + (not toll), self._count - 1, -1):
            found = self._confirmed([one for one in links.ranked() if len(one.graph.levels) <= most])
            if sound := [one for one in found if not self._too_brief(one).any()]:
                return _lowest([self._plain, *(one for one in sound if one is not self._plain)])
        return self._plain

    def of_size(self, size: int) -> Candidate:
        """Returns the best scheme with so many modes."""
        while self._links.size < size:
            self._links.grow()
        found = self._confirmed(self._links.ranked(size))
        return _lowest([one for one in found if not self._too_brief(one).any()] or found)

    def checked(self, one: Candidate) -> Fit:
        """Returns a candidate's fit with its findings."""
        if one is self._plain:
            return one.fit
        fit = checked(one.fit, self._recordings, one.options)
        held = [f"mode {fit.scheme.names[mode]}" for mode in sorted({mode for mode, _ in fit.scheme._fixed})]
        stay = f"{self._limit * self._tick:.2g} {fit.time_unit or ''}".rstrip()
        return noted(fit, {"unresolved": _UNRESOLVED.format(" and ".join(held), stay)} if held else {})

    def alternatives(self, chosen: Candidate) -> tuple[Scheme, ...]:
        """Returns the other schemes of that size that describe the stays as well, the better first."""
        ranked = self._links.ranked(len(chosen.graph.levels))
        mark = next(one.merit for one in ranked if one.graph.shape == chosen.graph.shape) - ALIKE
        near = [one.graph for one in ranked if one.merit > mark and one.graph.shape != chosen.graph.shape]

        def is_beaten(graph: Graph) -> bool:
            other = self._fitted.get(graph.shape)
            return bool(other and np.subtract(*bics([other.fit, chosen.fit])) > 2 * ALIKE)

        return tuple(graph.scheme for graph in near if not is_beaten(graph))

    def _confirmed(self, ranked: list[Trial]) -> list[Candidate]:
        """Fits the best graph of each kind that may win. The stays choose among links of the same number."""
        kinds: dict[Any, Graph] = {}
        for merit, graph in ranked:
            if merit >= ranked[0].merit - _DOUBT:
                kinds.setdefault((graph.shape[0], len(graph.links)), graph)
        graphs = list(kinds.values())[:_MOST_CONFIRMED]
        for graph in (graph for graph in graphs if graph.shape not in self._fitted):
            stays = np.where(graph.shared, -1 / np.diag(graph.rates), np.inf)
            found = self._candidate(graph, held := stays < self._limit)
            if (brief := self._too_brief(found)).any() and (stays[brief] < _PROPOSED * self._limit).all():
                found = self._candidate(graph, held | brief)
            self._fitted[graph.shape] = found
        return [self._fitted[graph.shape] for graph in graphs]

    def _candidate(self, graph: Graph, held: NDArray[np.bool_]) -> Candidate:
        """Fits a graph from its rates and the rest of the plain fit. The `held` modes last the limit."""
        (_, plain, options), size = self._plain, len(graph.levels)
        rates = graph.rates / np.where(held, -np.diag(graph.rates) * self._limit, 1)[:, None] / self._tick
        arrays = {name: x for name in STORED if (x := getattr(plain.model, name)) is not None}
        arrays = moves.taking(arrays, [*graph.levels, *range(self._count, plain.model.n_modes)])
        arrays["rates"][:size, :size] = rates
        switches = np.argwhere(held[:, None] & (rates > 0)).tolist()
        options = replace(
            options,
            scheme=graph.holding({(i, j): float(f"{rates[i, j]:.3g}") for i, j in switches}),
            start=plain.model.replace(**arrays | {"rates": generator(arrays["rates"])}),
            fixed={
                name: np.asarray(value)[graph.levels] if self._is_by_level(name, value) else value
                for name, value in (options.fixed or {}).items()
            },
            near=True,
            fastest=_PAST / self._limit,
        )
        return Candidate(graph, learned(self._recordings, options, self._progress), options)

    def _too_brief(self, one: Candidate) -> NDArray[np.bool_]:
        """Returns which modes share a level, and are briefer than the limit though they are not held at it."""
        brief = one.fit.model.dwell_times[: len(one.graph.levels)] < self._limit * self._tick
        brief[[mode for mode, _ in one.options.scheme._fixed]] = False
        return np.asarray(brief & one.graph.shared)

    def _is_by_level(self, name: str, value: Any) -> bool:
        each = name in TABLE and TABLE[name].axes.startswith("K") and np.shape(value)[:1] == (self._count,)
        return each and (np.ndim(value) == len(TABLE[name].axes) or self._plain.fit.model.n_dimensions == 1)


def _lowest(found: list[Candidate]) -> Candidate:
    return found[int(np.argmin(bics([one.fit for one in found])))] if len(found) > 1 else found[0]
