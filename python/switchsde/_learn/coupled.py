"""From recordings to a fit, by the coupled method."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from switchsde._base.progress import Tick
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.stages import Optimum, Stages
from switchsde._learn.family import initial
from switchsde._learn.family.layout import set_points
from switchsde._learn.family.spec import Spec, specify
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._learn.search.race import Search
from switchsde._models.model import Model
from switchsde._models.parameters import LAW
from switchsde._results.result import Fit

Placement = Callable[[Sequence[Recording], Frame], Samples]
"""Decides where the passes over all the data run."""


def learn(recordings: Sequence[Recording], options: Options, tick: Tick, place: Placement = Samples) -> Fit:
    spec = specify(recordings, options)
    if options.start is not None:
        finalists = [_standard(spec, options.start)]
    else:
        search = Search(spec, options.threads, options.max_iterations, tick)
        extra = _splits(spec, options.smaller) + ([_standard(spec, options.rival)] if options.rival else [])
        finalists = search.finalists(np.random.default_rng(options.seed), extra)
    stages = Stages(spec, place(recordings, spec.frame), options.threads, options.max_iterations, tick)
    optimum = stages.climb(finalists, refine=options.refine)

    found, engine = optimum.parameters, optimum.objective.engine
    order = np.lexsort(set_points(found).T[::-1]) if spec.sortable else np.arange(spec.modes)
    doubts = [] if optimum.converged else [_unconverged(optimum, options)]
    if engine.seam > 1e-3:
        doubts.append(
            "The fitted model forgets so slowly that windows of the data disagree where they meet, so its "
            "likelihood is approximate. Check for modes that look alike."
        )
    first = recordings[0]
    return Fit(
        model=_model(spec, optimum, moves.taking(found, order)),
        method="coupled",
        converged=optimum.converged,
        log_likelihood=float(optimum.history[-1])
        if options.refine
        else optimum.log_likelihood(optimum.settings),
        history=optimum.history,
        shared=spec.shared,
        fixed=tuple(options.fixed or ()),
        scheme=spec.scheme,
        n_parameters=len(optimum.objective.layout),
        n_samples=spec.samples,
        warnings=tuple(doubts),
        recordings=tuple(recordings),
        units=first.units,
        time_unit=first.time_unit,
        channels=first.channels,
        _step=optimum.settings.step * spec.frame.tick,
        _threads=options.threads,
        _errors=Peak.of(optimum, order)
        if options.refine
        else "they need the refined likelihood, and refine was off",
    )


def _standard(spec: Spec, model: Model) -> Parameters:
    p = spec.frame.standard(model) | spec.wide_law()
    if model.likelihood == "poisson" and spec.likelihood != "poisson":
        p["noise_cov"] = np.full(model.n_channels, 0.5)
    return p


def _splits(spec: Spec, smaller: Model | None) -> list[Parameters]:
    """A learned observation matrix defines the same state in both fits only by luck, so it gives none."""
    if smaller is None or np.isnan(spec.held["observation_matrix"]).any():
        return []
    p, rows = _standard(spec, smaller), sum(map(len, spec.sample))
    commonest = np.argsort(-smaller.stationary_probs)[:4].tolist()
    return [moves.split(p, mode, rows, in_level=in_level) for mode in commonest for in_level in (True, False)]


def _model(spec: Spec, optimum: Optimum, p: Parameters) -> Model:
    """It states an initial law only where that is not the stationary one. Held values come back exactly."""
    stated = set(spec.held) | set(optimum.objective.layout.parameters(optimum.ascent.theta))
    if not optimum.stationary or initial.stationary_law(p) is None:
        stated |= set(LAW)
    arrays: dict[str, Any] = spec.frame.restore({k: v for k, v in p.items() if k in stated or k not in LAW})
    arrays["relaxation"] = -arrays.pop("drift_matrix")
    if "set_points" in p:
        arrays["set_points"] = spec.frame.unscaled("set_points", p["set_points"])
    for name, held in spec.asked.items():
        held = np.diag(held) if held.ndim < arrays[name].ndim else held
        arrays[name] = np.where(np.isnan(held), arrays[name], held)
    for edge, rate in spec.scheme._fixed.items():
        arrays["rates"][edge] = rate
    np.fill_diagonal(arrays["rates"], 0)
    if spec.likelihood == "poisson":
        del arrays["noise_cov"]
    arrays.update(likelihood=spec.likelihood, degrees_of_freedom=spec.degrees_of_freedom)
    if "set_points" in p:
        del arrays["drift_offset"]
        return Model.from_set_points(**arrays)
    return Model(drift_matrix=-arrays.pop("relaxation"), **arrays)


def _unconverged(optimum: Optimum, options: Options) -> str:
    if optimum.exhausted:
        return (
            f"The fit did not converge within the limit of {options.max_iterations} iterations, so its "
            "numbers are not the best ones. Raise max_iterations, or try fewer modes."
        )
    return "The fit did not converge: the search stalled short of a peak. Try fewer modes, or another seed."
