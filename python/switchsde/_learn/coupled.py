"""From recordings to a fit, by the coupled method."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.progress import Tick
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.grid import grid_step
from switchsde._kernel.samples import Samples
from switchsde._learn.additions import Additions
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.optimum import Optimum
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.dyes import looks_dark
from switchsde._learn.evening import evened, first_table
from switchsde._learn.family.derived import normalised, set_points
from switchsde._learn.family.lagged import first_weights
from switchsde._learn.family.spec import Spec, specify
from switchsde._learn.incomplete import learn_incomplete
from switchsde._learn.individual import Readouts, together
from switchsde._learn.options import Options
from switchsde._learn.redraw import has_many_peaks, redrawn
from switchsde._learn.search import moves
from switchsde._learn.search.race import Search
from switchsde._learn.search.whitened import whitened
from switchsde._models.conditions import under
from switchsde._models.lags import SAME_SPACING, without_lags
from switchsde._models.model import Model
from switchsde._models.motion import speeds
from switchsde._models.parameters import ADDITIONS, LAW
from switchsde._results.finding import Finding
from switchsde._results.result import Fit
from switchsde._signal import holes

Placement = Callable[[Sequence[Recording], Frame], Samples]
"""Decides where the passes over all the data run."""

_BURSTS = (
    "Switches come in bursts, so the stays at one level are of more than one kind, and each rate is an "
    "average over them. The levels and events stand. For rates, give a Scheme with a second mode at the "
    "resting level."
)
_DIAGONAL = (
    "There are too few samples for full matrices, so each channel relaxes on its own and has noise of its "
    "own. The diffusion is still joint. For the full model, give shared=()."
)
_LOOKS_DARK = (
    "A live mode's efficiency is as low as that of a pair without its acceptor, so its stays may be taken "
    "for blinks and bleaching, and the rates may be wrong. Cut the traces by their total light, and leave "
    "bleaching out."
)


def learn(recordings: Sequence[Recording], options: Options, tick: Tick, place: Placement = Samples) -> Fit:
    table = first_table(recordings, options.per_recording) if options.per_recording else None
    spec = specify(recordings if table is None else evened(recordings, table), options)
    lagged = spec.lags or (options.start is not None and options.start.n_lags and options.lags != 0)
    if (
        table is None
        and (lagged or ("lag_weights" in spec.tried and spec.smooth))
        and holes.are_common(recordings)
    ):

        def on_complete(filled: Sequence[Recording], given: Options) -> Fit:
            return _learn(filled, specify(filled, given), given, tick, place)

        return learn_incomplete(recordings, spec, options, on_complete)
    return _learn(recordings, spec, options, tick, place, table)


def _learn(
    recordings: Sequence[Recording],
    spec: Spec,
    options: Options,
    tick: Tick,
    place: Placement,
    table: Floats | None = None,
) -> Fit:
    """`table` guesses what each recording has of its own. `spec` is then for those evened by it."""
    scales: Parameters = {"noise_scales": np.ones(spec.modes)} if options.noise == "by-mode" else {}

    def starts(lags: Parameters) -> list[Parameters]:
        if options.start is not None:
            return [scales | _given(spec, options, options.start) | lags]
        plain = whitened(spec, lags["lag_weights"]) if lags else spec
        search = Search(plain, options.threads, options.max_iterations, tick)
        found = search.finalists(np.random.default_rng(options.seed), _splits(spec, options.smaller))
        return [scales | start | lags for start in found]

    asked: Parameters = {}
    if spec.lags and (options.start is None or options.start.n_lags != spec.lags):
        asked["lag_weights"] = spec.held.get("lag_weights", first_weights(spec, spec.lags))
    alike = recordings if table is None else evened(recordings, table)
    stages = Stages(spec, place(alike, spec.frame), options.threads, options.max_iterations, tick)
    additions = Additions(stages, starts)
    deciding = options.deciding and spec.tried - (set() if spec.lags else {"wander"})
    redrawing = options.start is None and has_many_peaks(spec)

    def extend(best: Optimum) -> Optimum:
        best = additions(best) if deciding else best
        return redrawn(stages, best, np.random.default_rng(options.seed)) if redrawing else best

    climb = partial(
        stages.climb, starts(asked), refine=options.refine, extend=extend if deciding or redrawing else None
    )
    readouts = None
    if table is None:
        optimum = climb()
        optimum = climb() if not additions.bursts and additions.swallows(optimum) else optimum
    else:
        # What evening leaves would pass for a filter or for noise, so additions wait, unless lags are plain
        # to see.
        rough = climb(extend=extend if deciding and spec.smooth else None)
        readouts, samples = Readouts.of(spec, options.per_recording, table), place(recordings, spec.frame)
        optimum = together(stages, rough, samples, readouts, additions if deciding else None)
    spec = optimum.spec
    found, engine = optimum.parameters, optimum.objective.engine
    step = grid_step(found, spec.likelihood) if optimum.settings.grouping.groups else optimum.settings.step
    order = _order(spec, found)
    findings = [] if optimum.converged else [Finding("unconverged", _unconverged(optimum, options))]
    if spec.diagonal:
        findings.append(Finding("diagonal", _DIAGONAL, "note"))
    if additions.bursts:
        findings.append(Finding("stays", _BURSTS))
    if engine.seam > 1e-3:
        message = (
            "The fitted model forgets so slowly that windows of the data disagree where they meet, so its "
            "likelihood is approximate. Check for modes that look alike."
        )
        findings.append(Finding("slow-to-forget", message))
    first, model = recordings[0], _model(spec, optimum, moves.taking(normalised(spec, found), order))
    if spec.dark and looks_dark(model, spec.modes - spec.dark, first.channels):
        findings.append(Finding("looks-dark", _LOOKS_DARK))
    return Fit(
        model=model,
        method="coupled",
        converged=optimum.converged,
        log_likelihood=float(optimum.history[-1])
        if options.refine
        else optimum.log_likelihood(optimum.settings),
        history=optimum.history,
        shared=tuple(name for name in spec.shared if name != "diffusion" or not optimum.layout.tied),
        fixed=tuple(options.fixed or ()),
        scheme=spec.scheme,
        n_parameters=len(optimum.objective.layout) + (readouts.freedom if readouts else 0),
        n_samples=spec.samples,
        warnings=tuple(one.message for one in findings),
        _findings=tuple(findings),
        recordings=tuple(recordings),
        units=first.units,
        time_unit=first.time_unit,
        channels=first.channels,
        lags=options.lags,
        noise=options.noise,
        motion=options.motion,
        per_recording=options.per_recording,
        bleaching=options.bleaching,
        _readouts=readouts.restored(spec.frame) if readouts else None,
        _own_freedom=readouts.freedom if readouts else 0,
        _step=step * spec.frame.tick,
        _threads=options.threads,
        _errors=Peak.of(optimum, order, readouts)
        if options.refine
        else "they need the refined likelihood, and refine was off",
    )


def _order(spec: Spec, p: Parameters) -> Ints:
    """Modes that nothing told apart beforehand go by rising level, or by rising speed."""
    if not spec.sortable:
        return np.arange(spec.modes)
    if spec.motion:
        return np.argsort(
            speeds(p) if spec.motion == "velocity" else np.trace(p["diffusion"], axis1=1, axis2=2),
            kind="stable",
        )
    return np.lexsort(set_points(p).T[::-1])


def _given(spec: Spec, options: Options, model: Model) -> Parameters:
    """A start keeps those of its additions that the options and the recordings allow."""
    spacing = (model.lag_spacing or spec.frame.tick) / spec.frame.tick
    lagged = (spec.lags or "lag_weights" in spec.tried) and abs(spacing - 1) < SAME_SPACING
    p = _standard(spec, model if lagged else without_lags(model, spec.frame.tick))
    allowed = {
        "lag_weights": lagged,
        "noise_scales": options.noise == "by-mode" or "noise_scales" in spec.tried,
    }
    slopes = {name: p[name] for name in ("rate_slopes", "level_slopes") if name in p}
    same = model.conditions == spec.frame.conditions and slopes
    p = under(p, spec.held["condition_values"] if same else model.condition_values)
    kept = {k: x for k, x in p.items() if k not in ADDITIONS or allowed.get(k, "wander" in spec.tried)}
    return kept | slopes if same else kept


def _standard(spec: Spec, model: Model) -> Parameters:
    p = spec.frame.standard(model) | spec.wide_law()
    if model.likelihood == "poisson" and spec.likelihood != "poisson":
        p["noise_cov"] = np.full(model.n_channels, 0.5)
    return p


def _splits(spec: Spec, smaller: Model | None) -> list[Parameters]:
    """A learned observation matrix defines the same state in both fits only by luck, so it gives none."""
    if smaller is None or spec.motion or spec.dark or np.isnan(spec.held["observation_matrix"]).any():
        return []
    p = {name: array for name, array in _standard(spec, smaller).items() if name not in ADDITIONS}
    rows = sum(map(len, spec.sample))
    commonest = np.argsort(-smaller.stationary_probs)[:4].tolist()
    return [moves.split(p, mode, rows, in_level=in_level) for mode in commonest for in_level in (True, False)]


def _model(spec: Spec, optimum: Optimum, p: Parameters) -> Model:
    """It states an initial law only where that is not the stationary one. Held values come back exactly."""
    stated = set(spec.held) | set(optimum.objective.layout.parameters(optimum.ascent.theta))
    if not optimum.stationary or spec.stationary_law(p) is None:
        stated |= set(LAW)
    if spec.motion:
        stated |= {"initial_mean", "initial_cov"}
    arrays: dict[str, Any] = spec.frame.restore({k: v for k, v in p.items() if k in stated or k not in LAW})
    arrays["relaxation"] = -arrays.pop("drift_matrix")
    if "set_points" in p:
        arrays["set_points"] = spec.frame.unscaled("set_points", p["set_points"])
    for name, held in spec.asked.items():
        held = np.diag(held) if held.ndim < arrays[name].ndim else held
        arrays[name] = np.where(np.isnan(held), arrays[name], held)
    for edge, rate in spec.scheme._fixed.items():
        arrays["rates"][edge] = arrays["rates"][edge] if spec.frame.conditions else rate
    np.fill_diagonal(arrays["rates"], 0)
    if spec.likelihood == "poisson":
        del arrays["noise_cov"]
    if "lag_weights" in arrays:
        arrays["lag_spacing"] = spec.frame.tick
    if "wander" in arrays and "wander" not in spec.held and arrays["wander"].sum() < 0:
        arrays["wander"] = -arrays["wander"]
    arrays.update(likelihood=spec.likelihood, degrees_of_freedom=spec.degrees_of_freedom)
    arrays.update(motion=spec.motion, conditions=spec.frame.conditions)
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
