"""The peak of an ascent as a `Fit`, in the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchsde._base.checks import Ints
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Engine, Settings, log_likelihood
from switchsde._kernel.frame import Parameters, set_points
from switchsde._kernel.grid import grid_step
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.bleaching import looks_dark
from switchsde._learn.family.derived import normalised
from switchsde._learn.family.spec import Spec
from switchsde._learn.options import Options
from switchsde._learn.readouts import Readouts
from switchsde._learn.search import moves
from switchsde._models.model import Model
from switchsde._models.motion import speeds
from switchsde._models.parameters import LAW
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

PLAIN = Finding(
    "plain",
    "Every model with a filter or slow noise lost the levels that a plain hidden Markov model shows, so the "
    "plain one is returned. It misses brief stays, so its fast rates may be too low.",
    "note",
)
ASTRAY = Finding(
    "levels-lost",
    "The modes do not keep to the levels between which the signal plainly steps, so the rates are not those "
    "of its steps. Look at the plot, and try another number of modes.",
)
BURSTS = Finding(
    "stays",
    "Switches come in bursts, so the stays at one level are of more than one kind, and each rate is an "
    "average over them. A fit with no number of modes looks for the hidden ones.",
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


def fit_of(
    optimum: Solution,
    checked: Settings,
    recordings: Sequence[Recording],
    options: Options,
    readouts: Readouts | None,
    doubts: list[Finding],
) -> Fit:
    """Returns the fit, with these `doubts` among its findings. `checked` says how well seams must agree."""
    spec = optimum.spec
    found, (value, seam) = optimum.parameters, _scored(optimum, checked, options)
    step = grid_step(found, spec.likelihood) if optimum.settings.grouping.groups else optimum.settings.step
    order, history = _order(spec, found), np.array(optimum.ascent.history) - optimum.objective.log_scale
    findings = [] if optimum.converged else [Finding("unconverged", _unconverged(optimum, options))]
    if spec.diagonal:
        findings.append(Finding("diagonal", _DIAGONAL, "note"))
    findings += doubts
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


def _scored(optimum: Solution, checked: Settings, options: Options) -> tuple[float, float]:
    """Returns the log-likelihood, and how far windows disagree at their seams."""
    engine = optimum.objective.engine
    if options.refine and "spreads" not in optimum.parameters and engine.seam <= checked.tolerance:
        return optimum.ascent.value - optimum.objective.log_scale, engine.seam
    settings = replace(optimum.settings, territories=None, blocks=0, tolerance=checked.tolerance)
    settings = replace(settings, widest_margin=checked.widest_margin)
    engine = Engine(engine.samples, settings)
    outcome = engine.run(partial(log_likelihood, gradient=False), optimum.parameters)
    return float(outcome.objectives[0]), engine.seam


def _order(spec: Spec, p: Parameters) -> Ints:
    """Returns the order of the modes. Those that nothing told apart go by rising level or speed."""
    if not spec.sortable:
        return np.arange(spec.modes)
    if spec.motion:
        return np.argsort(
            speeds(p) if spec.motion == "velocity" else np.trace(p["diffusion"], axis1=1, axis2=2),
            kind="stable",
        )
    return np.lexsort(set_points(p).T[::-1])


def _model(spec: Spec, optimum: Solution, p: Parameters) -> Model:
    """Returns the model in the user's units, with held values exactly as they were given.

    It states an initial law only where that is not the stationary one.
    """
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
