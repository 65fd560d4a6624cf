"""Grows a scheme a mode at a time, and at each size changes its links for as long as that lowers the BIC.

Every trial is an ascent of the full likelihood, so even stays that a threshold would miss count.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.errors import InputError
from switchsde._base.progress import progress_bar
from switchsde._data.recording import Recording
from switchsde._fitting.fit import fit_quietly
from switchsde._fitting.hidden.graph import Graph
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.equalise import equalised
from switchsde._learn.family.layout import Layout
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.parameters import LAW, PER_MODE, TABLE
from switchsde._models.scheme import Scheme

# The graphs of a size, and the orders of their modes, grow faster than exponentially.
MOST_MODES = 10
# The search sees this many rows, in stretches that are long enough for slow modes.
_ROWS, _STRETCH = 2**18, 2**15
# By the BIC, a scheme within this many nats of the best is not ruled out.
_ALIKE = 3.0
# A trial is first judged after this many iterations.
_PATIENCE = 4
# Of graphs with other links, at each size.
_MOST_TRIALS = 30
# Switches a sample, both ways along one link; and nats a row, which put such a scheme behind all others.
_FLICKER, _FLICKER_PRICE = 1.0, 10.0
# Trials have windows with this margin, in so many blocks.
_MARGIN, _BLOCKS = 64, 256


class Trial(NamedTuple):
    """`merit` is that of the solution, less the price of any flicker."""

    merit: float
    graph: Graph
    parameters: Parameters


class Search:
    def __init__(
        self, recordings: Sequence[Recording], levels: int, most: int, options: Options, progress: bool | None
    ) -> None:
        if isinstance(options.fixed, Mapping) and {"rates", *LAW} & set(options.fixed):
            raise InputError(
                "with levels the modes are searched, so fixed cannot hold rates or an initial law"
            )
        self._options, self._levels = options, levels
        self._plain = fit_quietly(recordings, replace(options, scheme=Scheme(levels)), progress)
        peak = self._plain._errors
        assert isinstance(peak, Peak)
        self._peak, spec = peak, replace(peak.layout.spec, held=_by_mode(peak.layout.spec.held, peak.order))
        recordings = (
            equalised(peak.recordings, own) if (own := self._plain._readouts) is not None else peak.recordings
        )
        self._samples = Samples(stretches(recordings, _ROWS, _STRETCH), spec.frame)
        self._trials: dict[Any, Trial] = {}
        self._spec, p = spec, moves.taking(peak.layout.parameters(peak.theta), peak.order)
        with progress_bar(progress, "searching for hidden modes") as tick:
            stages = Stages(spec, self._samples, options.threads, options.max_iterations, tick)
            # Hidden modes have long memories, and a scheme has more parameters than the plain model.
            stages.settings = replace(stages.settings, margin=_MARGIN, blocks=_BLOCKS)
            self._first = stages.begin(Layout(spec, p), self._samples)
            best = self._tried(Graph(np.arange(levels), p["rates"]), p, np.arange(levels), -np.inf)
            best = self._relinked(best)
            for size in range(levels + 1, most + 1):
                self._try(best.graph.grown(), best)
                smaller, best = best, self._best(size)
                # Other links are worth trying only if the new mode comes near paying for itself.
                if best.merit > smaller.merit - np.log(self._samples.rows) / 2:
                    best = self._relinked(best)

    def options_for(self, size: int) -> Options:
        """For a fit of the best scheme of that size, from where the search left it."""
        trial, plain = self._best(size), self._plain.model
        start = self._spec.frame.model(
            trial.parameters,
            plain.likelihood,
            degrees_of_freedom=plain.degrees_of_freedom,
            lag_spacing=plain.lag_spacing,
        )
        fixed = {
            name: np.asarray(value)[self._peak.order][trial.graph.levels]
            if self._is_by_level(name, value)
            else value
            for name, value in (self._options.fixed or {}).items()
        }
        return replace(self._options, scheme=trial.graph.scheme, start=start, fixed=fixed)

    def alternatives(self, size: int) -> tuple[Scheme, ...]:
        """Those of that size that are as good as the best, the better first."""
        best = self._best(size)
        near = [one for one in self._ranked(size)[1:] if one.merit > best.merit - _ALIKE]
        return tuple(one.graph.scheme for one in near)

    def _is_by_level(self, name: str, value: Any) -> bool:
        each = name in TABLE and TABLE[name].axes.startswith("K") and np.shape(value)[:1] == (self._levels,)
        return each and (np.ndim(value) == len(TABLE[name].axes) or self._spec.dimensions == 1)

    def _ranked(self, size: int) -> list[Trial]:
        own = [one for one in self._trials.values() if len(one.graph.levels) == size]
        return sorted(own, key=lambda one: -one.merit)

    def _best(self, size: int) -> Trial:
        return self._ranked(size)[0]

    def _relinked(self, best: Trial) -> Trial:
        """Schemes that are as good as the best are stepped from too, since they may lie on the way."""
        size, left, stepped = len(best.graph.levels), _MOST_TRIALS, set()
        while left > 0:
            near = (one for one in self._ranked(size) if one.merit > self._best(size).merit - _ALIKE)
            if (source := next((one for one in near if one.graph.shape not in stepped), None)) is None:
                break
            stepped.add(source.graph.shape)
            fresh = {one.shape: one for one in source.graph.relinked() if one.shape not in self._trials}
            chosen = sorted(fresh.values(), key=lambda graph: len(graph.links))[:left]
            self._try(chosen, source)
            left -= len(chosen)
        return self._best(size)

    def _try(self, graphs: Iterable[Graph], source: Trial) -> None:
        for graph in graphs:
            mark = max((one.merit for one in self._ranked(len(graph.levels))), default=-np.inf) - _ALIKE
            self._tried(graph, source.parameters, source.graph.levels, mark)

    def _tried(self, graph: Graph, p: Parameters, levels: Ints, mark: float) -> Trial:
        """From the graph's rates, and the rest of `p`, whose modes are at `levels`."""
        spec = replace(self._spec, scheme=graph.scheme, held=_by_mode(self._spec.held, graph.levels))
        start = _by_mode(p, np.searchsorted(levels, graph.levels)) | {"rates": graph.rates}
        solution = self._first.rival(Layout(spec, start)).contend(mark, _PATIENCE)
        p = solution.layout.parameters(solution.ascent.theta)
        # Two modes that flicker between samples act as a level or as noise, and are no states.
        flickers = bool(np.minimum(p["rates"], p["rates"].T).max() > _FLICKER)
        merit = solution.merit - _FLICKER_PRICE * solution.rows * flickers
        found = Trial(merit, replace(graph, rates=p["rates"]), p)
        if graph.shape not in self._trials or found.merit > self._trials[graph.shape].merit:
            self._trials[graph.shape] = found
        return found


def _by_mode(arrays: Parameters, modes: Ints) -> Parameters:
    """Each mode takes the values of the one that `modes` names. The first mode's law is left out."""
    return {
        name: array[modes] if name in PER_MODE else array
        for name, array in arrays.items()
        if name != "initial_probs"
    }
