"""Takes a fit of the tracks as they were seen to that of all the molecules, in focus or not."""

from collections.abc import Mapping, Sequence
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
from switchsde._learn.family.fixed import held_values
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
# The steps for a first difference and a second; the nats that may be left; the clusters for robust errors.
_STEP, _NUDGE, _NEAR, _CLUSTERS = 1e-6, 1e-2, 1e-3, 200

# The tracks as they were seen show these, since the focus picks them by their modes.
_EXPLAINED = "stays", "time-in-sweep"
# The least and the greatest common loss in a frame, and multiple of the depth that the lengths suggest.
_LOSSES = np.array([[1e-6, 1e-7], [10, 1e3]])
# A slab that is deeper than this many steps loses so little that the ascent could not leave it.
_DEEPEST_START = 10
# A suggested depth that is off by the first factor is worth a note, and by the second a warning, if it is so
# by this many errors.
_OTHER_DEPTH, _WRONG_DEPTH, _ERRORS = 1.5, 2.5, 3


def depth_of(depth: object) -> float | None:
    if isinstance(depth, bool | np.bool_ | str):
        raise InputError(f"focal_depth must be a length in the tracks' unit, such as 0.7, not {depth!r}")
    return None if depth is None else checks.positive("focal_depth", depth)


def check_focus(tracks: Sequence[Recording], options: Options) -> None:
    """Refuses what cannot work, before anything is fitted."""
    if tracks[0].n_channels > 2 or tracks[0].period:
        raise InputError("focal_depth is for tracks in x and y; leave it out, or choose those columns")
    fixed, m = options.fixed if isinstance(options.fixed, Mapping) else {}, tracks[0].n_channels
    scheme, _ = held_values(
        {"rates": fixed.get("rates", np.nan * options.scheme._open)}, options.scheme, m, m, "gaussian"
    )
    if not reachable(scheme._open.astype(np.float64)).all() or "initial_probs" in fixed:
        raise InputError(
            "focal_depth needs a scheme in which every mode can be reached from every other, and no fixed "
            "initial_probs; leave one of the two out"
        )
    if (count := len(Focus(tracks, 1.0).tracks)) < _FEWEST_TRACKS:
        raise InputError(f"focal_depth needs {_FEWEST_TRACKS} tracks or more, not {count}; leave it out")


class _Focused(Objective):
    """The filter's gradient comes back through differences of the small map from θ to its parameters.

    θ may be followed by the logarithms of the two losses. If not, they keep to their best values for θ.
    """

    def __init__(self, peak: "_Peak", tracks: Sequence[Recording]) -> None:
        frame = peak.layout.spec.frame
        super().__init__(peak.layout, Samples(tracks, frame), peak.settings, peak.law)
        self.focus, self._peak = Focus(tracks, peak.depth), peak
        self._likelihood = Likelihood(self.focus, frame, peak.settings)

    def __call__(self, theta: Floats) -> Point:
        try:
            value, slopes, _ = self.scores(theta, 0)
        except (FloatingPointError, np.linalg.LinAlgError):
            return Point(-np.inf, np.zeros(len(theta)))
        return Point(value, slopes[0])

    def scores(self, theta: Floats, blocks: int) -> tuple[float, Floats, Ints]:
        """Returns the value, and the gradient and rows of each block of tracks, or else of them all."""
        here, added, last = self._lasting(theta, None)
        outcome = self._likelihood.run(here, last, blocks)
        firsts = outcome.scores.owners if outcome.scores else np.zeros(1, np.int64)
        gradient = outcome.scores.gradient if outcome.scores else outcome.gradient
        slopes = np.zeros((len(firsts), len(theta)))
        for i, nudge in enumerate(_STEP * np.eye(len(theta))):
            there, more, _ = self._lasting(theta + nudge, last)
            slopes[:, i] = np.add.reduceat(more - added, firsts)
            for name in sorted(set(gradient) & set(here)):
                slopes[:, i] += gradient[name].reshape(len(firsts), -1) @ (there[name] - here[name]).ravel()
        self.log_scale = outcome.log_scale
        value = float(outcome.objectives[0] + outcome.log_scale + added.sum())
        return value, slopes / _STEP, np.add.reduceat(self.focus.spans, firsts).astype(np.int64)

    def _lasting(self, x: Floats, last: int | None) -> tuple[Parameters, Floats, int]:
        peak, (theta, logs) = self._peak, np.split(x, [len(self.layout)])
        logs = logs if len(logs) else peak.logs + peak.following @ (theta - peak.theta)
        return self._likelihood.lasting(self.parameters(theta), np.exp(logs), last)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Peak(Peak):
    """`logs` are those of the two losses, and `following` is how their best values move with θ."""

    depth: float
    logs: Floats
    following: Floats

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
    layout, focus, order = Layout(spec, start), Focus(seen.recordings, depth), np.arange(spec.modes)
    # At 0 a root has no slope to leave by.
    theta, count = np.where(layout.radial, layout.start.clip(0.1), layout.start), len(layout)
    deepest = _DEEPEST_START * np.sqrt(fit.model.diffusion.max() * focus.tick + fit.model.noise_cov.max())
    guess, logs = layout.covariance(spec.rows), np.log([0.5 / focus.spans.mean(), min(deepest / depth, 1)])
    peak = _Peak(
        *(layout, theta, guess, seen.settings, spec.wide_law(), focus.tracks, order),
        depth=depth,
        logs=logs,
        following=np.zeros((2, count)),
    )
    objective, box = peak.objective(focus.tracks), np.hstack([layout.box, np.log(_LOSSES)])
    joint = np.pad(guess, (0, 2)) + np.diag(np.arange(count + 2) >= count) / len(focus.tracks)
    ascent = Ascent(objective, np.append(theta, logs), box, np.pad(layout.radial, (0, 2)), lambda: joint)
    converged = ascent.run(options.max_iterations, _NEAR) and np.isfinite(ascent.value)
    (theta, logs), slope = np.split(ascent.theta, [count]), ascent.point.gradient
    bends = np.array(
        [slope - objective(ascent.theta + s).gradient for s in _NUDGE * np.eye(count + 2)[count:]]
    )
    # The identity stands for what is known of the losses beforehand, if the lengths cannot tell them apart.
    covariance = np.linalg.inv(bends[:, count:] / _NUDGE + np.eye(2))
    following, p = -covariance @ bends[:, :count] / _NUDGE, objective.parameters(theta)
    peak = replace(peak, theta=theta, inverse=ascent.inverse[:count, :count], logs=logs, following=following)
    found, tracks = spec.frame.restore(p), focus.tracks
    model = fit.model.replace(
        **{
            name: found[name] for name in ("rates", "diffusion", "noise_cov", "noise_scales") if name in found
        },
        initial_probs=None,
    )
    findings = tuple(one for one in fit.findings if one.kind not in _EXPLAINED)
    findings += _other_depth(depth, logs[1], abs(covariance[1, 1]) ** 0.5)
    if not converged:
        message = (
            "The fit with focal_depth did not converge. Check the depth and its unit, or try fewer modes."
        )
        findings += (Finding("unconverged", message),)
    return replace(
        fit,
        model=model,
        focal_depth=depth,
        _losses=np.exp(logs),
        converged=fit.converged and bool(converged),
        log_likelihood=ascent.value - objective.log_scale,
        history=np.array(ascent.history) - objective.log_scale,
        n_parameters=fit.n_parameters - len(seen.layout) + len(layout) + len(logs),
        warnings=tuple(one.message for one in findings),
        _findings=findings,
        _errors=peak,
        _robust=_Sandwich(peak, False),
        _resample=Resampler(peak, model, tracks, options.cleaning, options.threads, True),
    )


def _other_depth(depth: float, log: float, error: float) -> tuple[Finding, ...]:
    """Returns a finding if the tracks' lengths suggest quite another depth, by a factor with this `log`."""
    if abs(log) < max(np.log(_OTHER_DEPTH), _ERRORS * error):
        return ()
    message = (
        f"Fast tracks end {'later' if log > 0 else 'sooner'} than a focal_depth of {depth:g} would make "
        f"them: their lengths suggest {depth * np.exp(log):.2g}. The occupancies rest on the given depth, so "
        "check it and its unit. A tracker that links wrongly, or misses long steps, changes the lengths too."
    )
    return (Finding("focal-depth", message, "serious" if abs(log) > np.log(_WRONG_DEPTH) else "note"),)
