"""Seeks modes that share a level on the idealised stays, and confirms the few best on the full likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import PLAIN_GAP, Evidence
from switchsde._fitting.checks.stays import is_far
from switchsde._fitting.diagnosis import noted
from switchsde._fitting.fit import checked, learned
from switchsde._fitting.hidden.errors import StaysErrors
from switchsde._fitting.hidden.graph import Graph
from switchsde._fitting.hidden.levels import LONG, is_between, passing_time, spare
from switchsde._fitting.hidden.links import ALIKE, MOST_MODES, Links, Trial
from switchsde._fitting.hidden.stays import BREAK, Stays
from switchsde._fitting.scoring import bics
from switchsde._kernel.samples import typical_gap
from switchsde._learn.ascent.curvature import Peak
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
# Where the model misses some of the noise, the samples turn a mode into flickers that stand in for it. That
# has happened if its stay is cut to this share, though it was visited so many times or ends under the dead
# time; or if the level changes this many times as often as both the stays and the plain fit have it.
_SHRUNK, _VISITS, _MORE_SWITCHES = 1 / 3, 30, 2.0
# If the levels are clear and every mode lasts this many dead times, few stays are missed. Switches beyond
# this many times the stays' are then partial flickers, or of a mode that is too brief to measure.
_RESOLVED, _FEW_MORE = 5, 1.3
# An ascent is first looked at after so many iterations. No rate may be more than this many times the fastest
# of the stays', and of one switch in a dead time.
_GLANCE, _FASTER = 8, 4.0
# In dead times. A share of the data says enough of a mode whose stays are briefer.
_BRIEF = 10

_FROM_STAYS = (
    "The rates come from the idealised stays, corrected for those of under {} that are missed. A fit of the "
    "rates to the samples took noise, or partial steps, for flickers. Stays that are briefer than that may "
    "be left out, and the stays between them would then be shorter than they seem."
)
_UNLIKE = (
    "The stays at level {} are not the sum of exponentials that was fitted to them, so its time constants "
    "mean little. Look at their histogram."
)


def check_fixed(options: Options) -> None:
    if isinstance(options.fixed, Mapping) and {"rates", *LAW} & set(options.fixed):
        raise InputError("with levels the modes are searched, so fixed cannot hold rates or an initial law")


class Candidate(NamedTuple):
    """A graph, and its fit with these options. That is not yet checked, unless it is the plain one.

    With `options.from_stays`, the fit holds the graph's rates, since the samples would not keep them.
    """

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
        self._passing = passing_time(plain.model, self._tick)
        self._stays = Stays.of(plain, groups, self._tick, self._passing * (self._count > 2))
        # A switch that the plain fit never makes is still a link, for the search to drop.
        rates = generator((plain.model.rates[np.ix_(live, live)] * self._tick).clip(1 / plain.n_samples))
        self._plain, self.cut_short = Candidate(Graph(live, rates), plain, options), False
        self._links = Links(self._stays, self._plain.graph, float(np.log(plain.n_samples)) / 2)
        self._fitted: dict[Any, Candidate | None] = {self._plain.graph.shape: self._plain}
        self._checked, self._clear = {plain: plain}, Evidence(plain, options).gap > PLAIN_GAP

    def best(self) -> Candidate:
        """Returns the scheme that the data bear out, which may be the plain one."""
        links, toll = self._links, max(_TOLL * len(self._stays.levels) - 2 * self._links.price, 0)
        size = links.size
        while size < MOST_MODES and (gain := links.grow()) > toll:
            size += 1
        self.cut_short = size == MOST_MODES or (gain > 0 and toll > 0)
        most = size + (not toll)
        while True:
            found = self._best_within(most, size)
            # A mode that the checks find spare only stands in for noise, however much it gains.
            if not spare(self.checked(found)) - spare(self._plain.fit):
                return found
            if (most := len(found.graph.levels) - 1) < self._count:
                return self._plain

    def _best_within(self, most: int, shown: int) -> Candidate:
        """Returns the best of up to `most` modes. Any beyond those `shown` must be seen in the samples."""
        found, ranked = [self._plain], self._lasting(self._links.ranked())
        for graph in _few_best([one for one in ranked if len(one.graph.levels) <= most]):
            if one := self._on_samples(graph) or (len(graph.levels) <= shown and self._from_stays(graph)):
                found += [one] * (one is not self._plain)
                if one.options.from_stays:
                    # The samples cannot be trusted to choose, and the stays put the others behind this one.
                    break
        return _lowest(found)

    def of_size(self, size: int) -> Candidate:
        """Returns the best scheme with so many modes."""
        while self._links.size < size:
            self._links.grow()
        ranked = self._links.ranked(size)
        graphs = _few_best(self._lasting(ranked) or ranked)
        if not self._on_samples(graphs[0]):
            return self._from_stays(graphs[0])
        return _lowest(list(filter(None, map(self._on_samples, graphs))))

    def of_scheme(self, scheme: Scheme) -> Candidate | None:
        """Returns the fit of a scheme, if the search comes upon that very one and the samples keep it."""
        while self._links.size < len(scheme):
            self._links.grow()
        graphs = (one.graph for one in self._links.ranked(len(scheme)))
        graph = next((one for one in graphs if one.scheme._arguments() == scheme._arguments()), None)
        found = self._on_samples(graph) if graph else None
        return None if found is self._plain else found

    def checked(self, one: Candidate) -> Fit:
        """Returns a candidate's fit with its findings."""
        if one.fit not in self._checked:
            self._checked[one.fit] = self._with_findings(one)
        return self._checked[one.fit]

    def _with_findings(self, one: Candidate) -> Fit:
        fit = checked(one.fit, self._recordings, one.options)
        if not one.options.from_stays or not isinstance(fit._errors, Peak):
            return fit
        errors = StaysErrors(fit._errors, fit.model, one.graph, self._stays)
        free: dict[str, Any] = fit.scheme._arguments() | {"fixed": {}}
        fit = replace(
            fit, scheme=Scheme(**free), _errors=errors, dead_time=float(self._stays.dead_time * self._tick)
        )
        dead_time = f"{fit.dead_time:.2g} {fit.time_unit or ''}".rstrip()
        each = enumerate(self._stays.distances(one.graph.levels, one.graph.rates))
        if far := [level for level, pair in each if is_far(*pair, self._count)]:
            fit = noted(fit, {"stays": _UNLIKE.format(far[0])}, "serious")
        return noted(fit, {"from-stays": _FROM_STAYS.format(dead_time)})

    def alternatives(self, chosen: Candidate) -> tuple[Scheme, ...]:
        """Returns the other schemes of that size that describe the stays as well, the better first."""
        ranked = self._links.ranked(len(chosen.graph.levels))
        mark = next(one.merit for one in ranked if one.graph.shape == chosen.graph.shape) - ALIKE
        near = [one.graph for one in ranked if one.merit > mark and one.graph.shape != chosen.graph.shape]

        def is_beaten(graph: Graph) -> bool:
            other = self._fitted.get(graph.shape)
            return bool(other and np.subtract(*bics([other.fit, chosen.fit])) > 2 * ALIKE)

        return tuple(graph.scheme for graph in near if not is_beaten(graph))

    def _on_samples(self, graph: Graph) -> Candidate | None:
        """Fits a graph to the samples. Returns None if they put its modes to another use."""
        if graph.shape not in self._fitted:
            self._fitted[graph.shape] = self._climbed(graph, self._options(graph))
        return self._fitted[graph.shape]

    def _climbed(self, graph: Graph, options: Options) -> Candidate | None:
        if self._plain.fit.n_samples > LONG:
            # A share loses slow modes, but it shows at little cost what becomes of the brief ones.
            rough = replace(options, rough=True, max_iterations=min(_GLANCE, options.max_iterations))
            model, stays = self._learned(rough).model, -1 / np.diag(graph.rates)
            least = np.where(stays < _BRIEF * self._stays.dead_time, _SHRUNK * stays, 0)
            if (model.dwell_times[: len(stays)] / self._tick < least.clip(max=self._stays.dead_time)).any():
                return None
        start, most = options.start, _GLANCE
        while True:
            glance = replace(options, start=start, max_iterations=min(most, options.max_iterations))
            if not self._keeps(graph, fit := self._learned(glance)):
                return None
            if fit.converged or most >= options.max_iterations:
                return Candidate(graph, fit, options)
            start, most = fit.model, 3 * most

    def _from_stays(self, graph: Graph) -> Candidate:
        """Fits all but the rates to the samples."""
        edges = np.argwhere(graph.rates > 0).tolist()
        scheme = graph.holding({(i, j): float(f"{graph.rates[i, j] / self._tick:.4g}") for i, j in edges})
        options = replace(self._options(graph), scheme=scheme, from_stays=True)
        fit = self._learned(options)
        return Candidate(graph, replace(fit, n_parameters=fit.n_parameters + len(edges)), options)

    def _learned(self, options: Options) -> Fit:
        """Keeps the plain fit's drift and hum, so that no scheme wins by its baseline."""
        plain, first = self._plain.fit, self._recordings[0]
        alone = not (plain.transient or first.period or first.error_classes is not None)
        return learned(
            self._recordings, replace(options, corrections=plain._corrections * alone), self._progress
        )

    def _options(self, graph: Graph) -> Options:
        """Returns those of a fit that starts from a graph's rates and the rest of the plain fit."""
        plain, options, size = self._plain.fit, self._plain.options, len(graph.levels)
        arrays = {name: x for name in STORED if (x := getattr(plain.model, name)) is not None}
        arrays = moves.taking(arrays, [*graph.levels, *range(self._count, plain.model.n_modes)])
        arrays["rates"][:size, :size] = graph.rates / self._tick
        model = plain.model.replace(**arrays | {"rates": generator(arrays["rates"])})
        fixed = {
            name: np.asarray(value)[graph.levels] if self._is_by_level(name, value) else value
            for name, value in (options.fixed or {}).items()
        }
        fastest = _FASTER * max(-graph.rates.min(), -self._plain.graph.rates.min(), 1 / self._stays.dead_time)
        return replace(
            options, scheme=graph.scheme, start=model, fixed=fixed, near=True, deciding=False, fastest=fastest
        )

    def _keeps(self, graph: Graph, fit: Fit) -> bool:
        """Whether a fit's modes are still those that the stays showed."""
        size = len(graph.levels)
        found = Graph(graph.levels, generator(fit.model.rates[:size, :size] * self._tick))
        rare = graph.traffic[1].sum(axis=1) * self._stays.lengths.sum() < _VISITS
        least = np.minimum(-_SHRUNK / np.diag(graph.rates), np.where(rare, self._stays.dead_time, np.inf))
        most = _MORE_SWITCHES * max(graph.switches, self._plain.graph.switches)
        if self._clear and -graph.rates.min() * _RESOLVED * self._stays.dead_time < 1:
            most = _FEW_MORE * graph.switches
        return bool((-np.diag(found.rates) * least <= 1).all() and found.switches <= most)

    def _lasting(self, ranked: list[Trial]) -> list[Trial]:
        """Returns those in which no added mode is only the signal on its way past a level."""
        between = is_between(self._plain.fit.model.levels[: self._count])
        return [
            one
            for one in ranked
            if not (
                one.graph.shared & between[one.graph.levels] & (-np.diag(one.graph.rates) * self._passing > 1)
            ).any()
        ]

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
