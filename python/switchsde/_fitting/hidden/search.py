"""Seeks modes that share a level on the idealised stays, and confirms the few best on the full likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.diagnosis import noted
from switchsde._fitting.fit import checked, learned
from switchsde._fitting.hidden.graph import Graph
from switchsde._fitting.hidden.levels import is_between, passing_time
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
# A mode that shares its level is held at a limit if it would be briefer. Left free, it runs off to stand in
# for noise, and takes the other rates with it. The limit is just over a sample, or the share of the dead time
# at which nineteen in twenty stays are missed; but well below the plain fit's own stays.
_BRIEFEST, _SEEN, _BELOW = 1.02, 1 / 3, 0.5
# A rate may go past the limit by this factor, to show that it would.
_PAST = 1.25
# A mode stands in for noise if the samples cut its stay to this share, and to under the dead time.
_SHRUNK = 1 / 3

_UNRESOLVED = (
    "Some stays are too brief to measure, so the mean stay in {} is held at {}. They may be flickers or "
    "noise. The mean stay between them depends on that, but the occupancies hardly do."
)


def check_fixed(options: Options) -> None:
    if isinstance(options.fixed, Mapping) and {"rates", *LAW} & set(options.fixed):
        raise InputError("with levels the modes are searched, so fixed cannot hold rates or an initial law")


class Candidate(NamedTuple):
    """A graph, and its fit with these options. That is not yet checked, unless it is the plain one.

    It is `sound` unless a mode only stands in for noise, or for the shape of the steps.
    """

    graph: Graph
    fit: Fit
    options: Options
    sound: bool = True

    @property
    def held(self) -> list[str]:
        """The names of the modes whose stays are too brief to measure."""
        scheme = self.options.scheme
        return [scheme.names[mode] for mode in sorted({mode for mode, _ in scheme._fixed})]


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
        self._passing = passing_time(plain.model, self._tick)
        self._stays = Stays.of(plain, groups, self._tick, self._passing * (self._count > 2))
        # A switch that the plain fit never makes is still a link, for the search to drop.
        rates = generator((plain.model.rates[np.ix_(live, live)] * self._tick).clip(1 / plain.n_samples))
        self._plain, self.cut_short = Candidate(Graph(live, rates), plain, options), False
        self._links = Links(self._stays, self._plain.graph, float(np.log(plain.n_samples)) / 2)
        self._fitted: dict[Any, Candidate] = {self._plain.graph.shape: self._plain}
        self._limit = min(max(_BRIEFEST, _SEEN * self._stays.dead_time), -_BELOW / rates.min())

    def best(self) -> Candidate:
        """Returns the scheme that the data bear out, which may be the plain one."""
        links, toll = self._links, max(_TOLL * len(self._stays.levels) - 2 * self._links.price, 0)
        size = links.size
        while size < MOST_MODES and (gain := links.grow()) > toll:
            size += 1
        self.cut_short = size == MOST_MODES or (gain > 0 and toll > 0)

        def is_tried(graph: Graph) -> bool:
            # One more mode than the stays bear out is tried only if they could see it.
            more = len(graph.levels) - size
            return more <= 0 or (more == 1 and not toll and -1 / graph.rates.min() > self._stays.dead_time)

        found = list[Candidate]()
        for graph in _few_best([one for one in links.ranked() if is_tried(one.graph)]):
            if (one := self._confirmed(graph)).sound and (len(graph.levels) <= size or not one.held):
                found.append(one)
            elif not found:
                self.cut_short = True
                break
        # Noise takes the first mode that it can, so after a failure the smallest schemes are tried first.
        for smaller in range(self._count + 1, size) if not found else ():
            if not (one := self._confirmed(links.ranked(smaller)[0].graph)).sound:
                break
            found.append(one)
        return _lowest([self._plain, *(one for one in found if one is not self._plain)])

    def of_size(self, size: int) -> Candidate:
        """Returns the best scheme with so many modes."""
        while self._links.size < size:
            self._links.grow()
        found = [self._confirmed(graph) for graph in _few_best(self._links.ranked(size))]
        return _lowest([one for one in found if one.sound] or found)

    def checked(self, one: Candidate) -> Fit:
        """Returns a candidate's fit with its findings."""
        if one is self._plain:
            return one.fit
        fit = checked(one.fit, self._recordings, one.options)
        held = [f"mode {name}" for name in one.held]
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

    def _confirmed(self, graph: Graph) -> Candidate:
        """Fits a graph to the samples, from its rates and the rest of the plain fit."""
        if graph.shape in self._fitted:
            return self._fitted[graph.shape]
        plain, options, size = self._plain.fit, self._plain.options, len(graph.levels)
        arrays = {name: x for name in STORED if (x := getattr(plain.model, name)) is not None}
        arrays = moves.taking(arrays, [*graph.levels, *range(self._count, plain.model.n_modes)])
        arrays["rates"][:size, :size] = graph.rates / self._tick
        model = plain.model.replace(**arrays | {"rates": generator(arrays["rates"])})
        fixed = {
            name: np.asarray(value)[graph.levels] if self._is_by_level(name, value) else value
            for name, value in (options.fixed or {}).items()
        }
        options = replace(options, fixed=fixed, near=True, fastest=_PAST / self._limit)
        # A mode is not sound if it shrinks out of their sight, or is only passed through.
        least = np.minimum(-_SHRUNK / np.diag(graph.rates), self._stays.dead_time)
        least = np.maximum(least, self._passing * (graph.shared & is_between(model.levels[:size])))
        held = graph.shared & (-1 / np.diag(graph.rates) < self._limit)
        for deciding in True, *[False] * size:
            rates = model.rates[:size, :size] * model.dwell_times[:size, None] / (self._limit * self._tick)
            switches = np.argwhere(held[:, None] & (graph.rates > 0)).tolist()
            scheme = graph.holding({(i, j): float(f"{rates[i, j]:.3g}") for i, j in switches})
            options = replace(options, scheme=scheme, start=model, deciding=deciding)
            model = (fit := learned(self._recordings, options, self._progress)).model
            stays = model.dwell_times[:size] / self._tick
            brief = graph.shared & ~held & (stays < self._limit)
            if not (sound := bool((stays >= least).all())) or not brief.any():
                break
            held |= brief
        return self._fitted.setdefault(graph.shape, Candidate(graph, fit, options, sound))

    def _is_by_level(self, name: str, value: Any) -> bool:
        each = name in TABLE and TABLE[name].axes.startswith("K") and np.shape(value)[:1] == (self._count,)
        return each and (np.ndim(value) == len(TABLE[name].axes) or self._plain.fit.model.n_dimensions == 1)


def _few_best(ranked: list[Trial]) -> list[Graph]:
    """Returns the best graph of each kind that may win. The stays choose among links of the same number."""
    kinds: dict[Any, Graph] = {}
    for merit, graph in ranked:
        if merit >= ranked[0].merit - _DOUBT:
            kinds.setdefault((graph.shape[0], len(graph.links)), graph)
    return list(kinds.values())[:_MOST_CONFIRMED]


def _lowest(found: list[Candidate]) -> Candidate:
    return found[int(np.argmin(bics([one.fit for one in found])))] if len(found) > 1 else found[0]
