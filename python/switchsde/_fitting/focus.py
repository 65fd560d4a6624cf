"""Takes a fit of the tracks as they were seen to that of all the molecules, in focus or not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.resample import Resampler
from switchsde._infer.focus import Focus, Likelihood
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.newton import Ascent, Point
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.sandwich import Sandwich
from switchsde._learn.family.layout import Layout
from switchsde._learn.options import Options
from switchsde._learn.search import moves
from switchsde._models.stationary import generator, reachable
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

# Fewer tracks say nothing of how tracks end.
_FEWEST_TRACKS = 20
# The ascent starts with each free rate at least this fast, per frame, since at 0 a rate has no slope.
_FIRST_RATE = 2e-3
# The step in θ for a first difference; the nats that may be left; and the clusters for robust errors.
_STEP, _NEAR, _CLUSTERS = 1e-6, 1e-3, 200

# The tracks as they were seen show these, since the focus picks them by their modes.
_EXPLAINED = "stays", "time-in-sweep"
# These multiples of the depth, and of the longest step, are tried as the depth. One must gain so many nats.
_OTHER_DEPTHS, _IN_STEPS, _CLEAR_GAIN = np.array([1 / 1.5, 1.5]), np.array([2, 6]), 10


def depth_of(depth: object) -> float | None:
    if isinstance(depth, bool | np.bool_ | str):
        raise InputError(f"focal_depth must be a length in the tracks' unit, such as 0.7, not {depth!r}")
    return None if depth is None else checks.positive("focal_depth", depth)


def check_focus(tracks: Sequence[Recording], options: Options) -> None:
    """Refuses what cannot work, before anything is fitted."""
    if tracks[0].n_channels > 2 or tracks[0].period:
        raise InputError("focal_depth is for tracks in x and y; leave it out, or choose those columns")
    if not reachable(options.scheme._open * 1.0).all() or "initial_probs" in (options.fixed or ()):
        raise InputError(
            "focal_depth needs a scheme in which every mode can be reached from every other, and no fixed "
            "initial_probs; leave one of the two out"
        )
    if (count := len(Focus(tracks, 1.0).tracks)) < _FEWEST_TRACKS:
        raise InputError(f"focal_depth needs {_FEWEST_TRACKS} tracks or more, not {count}; leave it out")


class _Focused(Objective):
    """The filter's gradient comes back to θ through differences of the small map between them."""

    def __init__(self, peak: "_Peak", tracks: Sequence[Recording]) -> None:
        frame = peak.layout.spec.frame
        super().__init__(peak.layout, Samples(tracks, frame), peak.settings, peak.law)
        self.focus = Focus(tracks, peak.depth)
        self.likelihood = Likelihood(self.focus, frame, peak.settings)

    def __call__(self, theta: Floats) -> Point:
        try:
            value, slopes, _ = self.scores(theta, 0)
        except (FloatingPointError, np.linalg.LinAlgError):
            return Point(-np.inf, np.zeros(len(theta)))
        return Point(value, slopes[0])

    def scores(self, theta: Floats, blocks: int) -> tuple[float, Floats, Ints]:
        """Returns the value, and the gradient and rows of each block of tracks, or else of them all."""
        here, added, last = self.likelihood.lasting(self.parameters(theta))
        outcome, spans = self.likelihood.run(here, last, blocks), self.focus.spans
        firsts = outcome.scores.owners if outcome.scores else np.zeros(1, np.int64)
        gradient = outcome.scores.gradient if outcome.scores else outcome.gradient
        slopes = np.zeros((len(firsts), len(theta)))
        for i, nudge in enumerate(_STEP * np.eye(len(theta))):
            there, more, _ = self.likelihood.lasting(self.parameters(theta + nudge), last)
            slopes[:, i] = np.add.reduceat(more - added, firsts)
            for name in set(gradient) & set(here):
                slopes[:, i] += gradient[name].reshape(len(firsts), -1) @ (there[name] - here[name]).ravel()
        self.log_scale = outcome.log_scale
        value = float(outcome.objectives[0] + outcome.log_scale + added.sum())
        return value, slopes / _STEP, np.add.reduceat(spans, firsts).astype(np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Peak(Peak):
    depth: float

    def objective(self, recordings: Sequence[Recording], *, whole: bool = True) -> _Focused:
        return _Focused(self, recordings)

    @cached_property
    def curvature(self) -> Floats:
        return self._measured(self.objective(self.recordings), 1.0)


class _Sandwich(Sandwich):
    def scores(self) -> tuple[Floats, Ints]:
        peak = self.peak
        assert isinstance(peak, _Peak)
        return peak.objective(peak.recordings).scores(peak.theta, min(_CLUSTERS, len(peak.recordings)))[1:]


def with_focus(fit: Fit, options: Options) -> Fit:
    """The findings of the fit stand, since they are of the tracks as they were seen."""
    seen, depth = fit._errors, options.focal_depth
    assert isinstance(seen, Peak)
    assert depth is not None
    spec, p = seen.layout.spec, moves.taking(seen.layout.parameters(seen.theta), seen.order)
    start = spec.wide_law() | p | {"rates": generator(p["rates"].clip(_FIRST_RATE) * spec.scheme._open)}
    layout, tracks = Layout(spec, start), Focus(seen.recordings, depth).tracks
    # At 0 a root has no slope to leave by.
    theta = np.where(layout.radial, layout.start.clip(0.1), layout.start)
    guess, order = layout.covariance(spec.rows), np.arange(spec.modes)
    peak = _Peak(layout, theta, guess, seen.settings, spec.wide_law(), tracks, order, depth=depth)
    objective = peak.objective(tracks)
    ascent = Ascent(objective, theta, layout.box, layout.radial, lambda: guess)
    converged = ascent.run(options.max_iterations, _NEAR) and np.isfinite(ascent.value)
    peak, p = replace(peak, theta=ascent.theta, inverse=ascent.inverse), objective.parameters(ascent.theta)
    found = spec.frame.restore(p)
    model = fit.model.replace(
        **{
            name: found[name] for name in ("rates", "diffusion", "noise_cov", "noise_scales") if name in found
        },
        initial_probs=None,
    )
    findings = tuple(one for one in fit.findings if one.kind not in _EXPLAINED)
    findings += _other_depth(objective, p, ascent.value - objective.log_scale)
    if not converged:
        message = (
            "The fit with focal_depth did not converge. Check the depth and its unit, or try fewer modes."
        )
        findings += (Finding("unconverged", message),)
    return replace(
        fit,
        model=model,
        focal_depth=depth,
        converged=fit.converged and bool(converged),
        log_likelihood=ascent.value - objective.log_scale,
        history=np.array(ascent.history) - objective.log_scale,
        n_parameters=fit.n_parameters - len(seen.layout) + len(layout) + 1,
        warnings=tuple(one.message for one in findings),
        _findings=findings,
        _errors=peak,
        _robust=_Sandwich(peak, False),
        _resample=Resampler(peak, model, tracks, options.cleaning, options.threads, True),
    )


def _other_depth(objective: _Focused, p: Parameters, value: float) -> tuple[Finding, ...]:
    """Returns a finding if the tracks' lengths suit quite another depth, even with nothing fitted to it."""
    depth, scale = objective.focus.depth, objective.layout.spec.frame.state_scale[0]
    tried = np.append(depth * _OTHER_DEPTHS, scale * np.sqrt(p["diffusion"].max()) * _IN_STEPS)
    tried = tried[np.abs(np.log(tried / depth)) > 0.99 * np.log(_OTHER_DEPTHS[1])]
    values = [objective.likelihood.at_depth(one)(p) for one in tried.tolist()]
    if max(values) < value + _CLEAR_GAIN:
        return ()
    sooner = tried[np.argmax(values)] < depth
    message = (
        f"Fast tracks end {'sooner' if sooner else 'later'} than a focal_depth of {depth:g} would make them, "
        "so the occupancies are biased. Check the depth and its unit."
    )
    return (Finding("focal-depth", message + " The tracker may also miss long steps." * bool(sooner)),)
