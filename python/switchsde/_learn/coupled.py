"""From recordings to a fit, by the coupled method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.progress import Tick
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Engine, bound, log_likelihood
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.grid import grid_step
from switchsde._kernel.samples import Samples
from switchsde._learn.additions import Growth, with_spread
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.bleaching import looks_dark
from switchsde._learn.equalise import equalised, first_table
from switchsde._learn.family.derived import normalised, set_points
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec, specify
from switchsde._learn.options import Options
from switchsde._learn.readouts import Readouts, together
from switchsde._learn.search import moves
from switchsde._learn.search.race import SAME, Race
from switchsde._learn.search.redraw import has_many_peaks, redrawn
from switchsde._learn.search.starts import dressed, first_filter
from switchsde._learn.witness import Witness, witness_of
from switchsde._models.conditions import under
from switchsde._models.lags import SAME_SPACING, without_lags
from switchsde._models.model import Model
from switchsde._models.motion import speeds
from switchsde._models.parameters import ADDITIONS, LAW
from switchsde._models.wander import SPREAD
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

Placement = Callable[[Sequence[Recording], Frame], Samples]
"""Decides where the passes over all the data run."""

# Additions are decided on shares of up to this many rows. What does not show there moves no rate by much.
_DECIDING_ROWS = 2**18
# A rival from the first share has this many iterations on the next before it is judged.
_RIVAL_PATIENCE = 3
# This many sweeps settle the bound, for `refine=False`.
_BOUND_SWEEPS = 12
# Fewer recordings cannot show that they begin in other modes.
_FEWEST_STARTS = 5

_PLAIN = (
    "Every model with a filter or slow noise lost the levels that a plain hidden Markov model shows, so the "
    "plain one is returned. It misses brief stays, so its fast rates may be too low."
)
_ASTRAY = (
    "The modes do not keep to the levels between which the signal plainly steps, so the rates are not those "
    "of its steps. Look at the plot, and try another number of modes."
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
    """Returns the fit of recordings that need no correction, or have had it."""
    table = first_table(recordings, options.per_recording) if options.per_recording else None
    spec = specify(recordings if table is None else equalised(recordings, table), options)
    alike = recordings if table is None else equalised(recordings, table)
    witness = witness_of(spec, np.random.default_rng(options.seed))
    spec = witness.family(spec) if witness else spec
    stages = Stages(spec, place(alike, spec.frame), options.threads, options.max_iterations, tick)
    growth, readouts = Growth(witness) if options.deciding else None, None
    if table is None:
        optimum = _peak(stages, _near_peak(stages, options, witness, growth), options)
    else:
        # What equalising leaves would pass for a filter or for noise, so additions wait for the readouts.
        rough = _near_peak(stages, options, witness, None)
        readouts, samples = Readouts.of(spec, options.per_recording, table), place(recordings, spec.frame)
        optimum = together(stages, _peak(stages, rough, options), samples, readouts, growth)
    spec = optimum.spec
    found, (value, seam) = optimum.parameters, _scored(optimum, stages, options)
    step = grid_step(found, spec.likelihood) if optimum.settings.grouping.groups else optimum.settings.step
    order, history = _order(spec, found), np.array(optimum.ascent.history) - optimum.objective.log_scale
    findings = [] if optimum.converged else [Finding("unconverged", _unconverged(optimum, options))]
    if spec.diagonal:
        findings.append(Finding("diagonal", _DIAGONAL, "note"))
    if growth and witness and growth.strays(optimum):
        findings.append(Finding("levels-lost", _ASTRAY))
    elif growth and growth.plain:
        findings.append(Finding("plain", _PLAIN, "note"))
    if seam > 1e-3:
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
        log_likelihood=value,
        history=history,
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
        spread=options.spread,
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


def _near_peak(stages: Stages, options: Options, witness: Witness | None, growth: Growth | None) -> Solution:
    """Returns the best solution on the last share that is not all the data, or on the only one."""
    spec, rng = stages.spec, np.random.default_rng(options.seed)
    best, *rivals = _finalists(stages, options, witness, rng)
    shares = [stages.first_share(spec)] if not rivals else []
    shares += stages.later_shares(best.rows)
    if options.near:
        # A share, and a short margin, lose slow modes. So one decides the additions, and the rates are put back.
        shares, rates = [stages.share(_DECIDING_ROWS)], {"rates": best.parameters["rates"]}
    for samples in shares or [stages.samples]:
        best = stages.climb(
            best, best.objective.engine.samples if samples.rows == best.rows else samples, rough=True
        )
        for rival in rivals:
            rival = best.rival(Layout(spec, rival.parameters)).contend(best.merit, _RIVAL_PATIENCE)
            best, rivals = rival if rival.merit > best.merit + SAME else best, []
        first = samples is (shares or [samples])[0]
        if (spec.spread or "spreads" in best.parameters) and first:
            best = best.rival(Layout(*with_spread(best.spec, best.parameters, witness))).contend()
        best = growth(best) if growth and (samples.rows <= _DECIDING_ROWS or first) else best
        if options.start is None and has_many_peaks(spec) and first:
            best = redrawn(stages, best, rng)
    if options.near:
        return best.rival(Layout(best.spec, best.parameters | rates))
    return best


def _finalists(
    stages: Stages, options: Options, witness: Witness | None, rng: np.random.Generator
) -> list[Solution]:
    """Returns solutions on the first share, which have the additions that were asked for by name."""
    spec, start = stages.spec, options.start
    added: Parameters = {"noise_scales": np.ones(spec.modes)} if options.noise == "by-mode" else {}
    # Without lags, modes would go to the slopes of smooth noise.
    if spec.lags or (start is None and "lag_weights" in spec.tried and spec.smooth):
        added |= first_filter(spec)
    if start is None:
        return Race(stages, spec, added, rng, witness).finalists(_splits(spec, options.smaller))
    given = dressed(spec, _given(spec, options, start), added)
    return [stages.begin(Layout(spec, given), stages.first_share(spec))]


def _peak(stages: Stages, near: Solution, options: Options) -> Solution:
    """Returns the peak on all the data, of the filter's log-likelihood or else of the coupled bound."""
    best = stages.climb(near, stages.samples, rough=False)
    if _starts_differ(best):
        layout = Layout(best.spec, best.parameters, learn_initial=True)
        best = stages.climb(best.rival(layout), stages.samples, rough=False)
    if options.refine:
        return best
    return stages.climb(best, stages.samples, rough=False, sweep=partial(bound, sweeps=_BOUND_SWEEPS))


def _scored(optimum: Solution, stages: Stages, options: Options) -> tuple[float, float]:
    """Returns the log-likelihood, and how far windows disagree at their seams."""
    engine = optimum.objective.engine
    if options.refine and "spreads" not in optimum.parameters:
        return optimum.ascent.value - optimum.objective.log_scale, engine.seam
    settings = replace(optimum.settings, territories=None, blocks=0, tolerance=stages.settings.tolerance)
    settings = replace(settings, widest_margin=stages.settings.widest_margin)
    engine = Engine(engine.samples, settings)
    outcome = engine.run(partial(log_likelihood, gradient=False), optimum.parameters)
    return float(outcome.objectives[0]), engine.seam


def _starts_differ(found: Solution) -> bool:
    """Whether recordings begin in other modes than the stationary law expects, as after a stimulus."""
    spec, count = found.spec, len(found.objective.engine.samples.recordings)
    if (k := spec.modes) == 1 or "initial_probs" in spec.held or spec.frame.conditions:
        return False
    if spec.dark or count < _FEWEST_STARTS:
        return bool(spec.dark)
    seen, expected = found.objective.first_modes.clip(1e-12), count * found.parameters["initial_probs"]
    # This is about the 99.9th percentile of χ² with K − 1 degrees of freedom.
    return bool(2 * seen @ np.log(seen / expected.clip(1e-12)) > k + 3 + 5 * np.sqrt(k))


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
    lagged = lagged and spec.lags in (0, model.n_lags)
    p = _standard(spec, model if lagged else without_lags(model, spec.frame.tick))
    allowed = {
        "lag_weights": lagged,
        "noise_scales": options.noise == "by-mode" or "noise_scales" in spec.tried,
        **dict.fromkeys(SPREAD, spec.spread or "spreads" in spec.tried),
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


def _model(spec: Spec, optimum: Solution, p: Parameters) -> Model:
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
    if "spreads" in arrays:
        arrays["spreads"] = np.abs(arrays["spreads"])
    arrays.update(likelihood=spec.likelihood, degrees_of_freedom=spec.degrees_of_freedom)
    arrays.update(motion=spec.motion, conditions=spec.frame.conditions)
    if "set_points" in p:
        del arrays["drift_offset"]
        return Model.from_set_points(**arrays)
    return Model(drift_matrix=-arrays.pop("relaxation"), **arrays)


def _unconverged(optimum: Solution, options: Options) -> str:
    if optimum.exhausted:
        return (
            f"The fit did not converge within the limit of {options.max_iterations} iterations, so its "
            "numbers are not the best ones. Raise max_iterations, or try fewer modes."
        )
    return "The fit did not converge: the search stalled short of a peak. Try fewer modes, or another seed."
