"""Whether the data bear out one level more."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import PLAIN_GAP, SWEEPS, Evidence
from switchsde._fitting.checks.levels import missing_level
from switchsde._fitting.checks.switches import no_switches
from switchsde._fitting.fit import checked, learned
from switchsde._fitting.scoring import bics
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._learn.witness import witness_of
from switchsde._models.lags import corners
from switchsde._models.levels import least_distance
from switchsde._models.model import Model
from switchsde._results.result import Fit

# With more samples than this, a model is first tried on a share of them.
LONG = 2**19
_SPARE = {
    "empty-mode",
    "duplicate-modes",
    "too-brief",
    "limit",
    "level-outside",
    "levels-lost",
    "slow-noise",
    "undetermined",
}
# In deviations of the noise. Levels nearer than the first are one, so their modes differ in other ways.
# Those of a signal that steps must be the second apart.
_SAME, _DISTINCT = 0.3, 1.0
# A level between two others must last this many samples, and rise times. A briefer one stands in for the
# average over a frame, a rounded step, or a flicker that is cut short.
_LASTING = 2.0
# A filter's rise time, times its corner frequency.
_RISE = 0.34
# Modes of one level differ by less than this share of the span.
_ROUNDING = 1e-9


def has_switches(two: Fit, options: Options, one: Callable[[], Fit]) -> bool:
    """Whether two modes beat noise of any spectrum, and one mode, which is fitted only if there is doubt."""
    evidence = Evidence(two, options)
    doubt = None if two.motion else no_switches(evidence, astray="level-outside" in spare(two))
    if doubt and doubt.kind == "no-switches":
        return False
    # That check's rival is as good as one mode only for one channel of plain Gaussian noise.
    plain = two.model.likelihood == "gaussian" and two.model.n_channels == 1 and not evidence.structured
    plain = plain and all(recording.errors is None for recording in two.recordings)
    return (plain and not doubt and not spare(two)) or _gains(two, one())


def may_lack_level(fit: Fit, options: Options) -> bool:
    """Whether a fit with one more is worth making. For one channel that steps, quicker tests can tell."""
    evidence = Evidence(fit, options)
    # The samples of a missing angle are spread over the turns of its neighbours, and so make no one peak.
    if fit.model.conditions or fit.recordings[0].period or (gap := _gap(evidence)) < _SAME:
        return True
    # Where recordings differ, or levels are plain, more modes would gain by following how real levels wander.
    misled = any(one.kind == "recordings-differ" for one in fit.findings)
    if not misled and (fit.model.n_channels > 1 or (evidence.structured and gap < PLAIN_GAP)):
        return True
    # Many recordings differ a little in their levels, which would give the idealisation more of them.
    if isinstance(peak := fit._errors, Peak) and len(fit.recordings) < SWEEPS:
        spec = peak.layout.spec.one_mode_per_level(fit.model.n_modes + 1)
        # A level that shows only in one harmless stretch is no state of the system.
        for odd in (x for x in fit.findings if (x.kind, x.severity) == ("stretch", "note")):
            start, stop = odd.start or 0.0, odd.stop or 0.0
            rest = [x for x in spec.sample if x.start > stop or x.start + x.duration < start]
            spec = replace(spec, sample=rest if 2 * len(rest) > len(spec.sample) else spec.sample)
        witness = witness_of(spec, np.random.default_rng(options.seed))
        if witness and len(witness.territories.levels) == spec.modes:
            return True
    return missing_level(evidence, misfit=True, split=True)[0] is not None


def with_one_more(
    recordings: Sequence[Recording], options: Options, smaller: Fit, earlier: Options, progress: bool | None
) -> Fit | None:
    """Returns the fit with one more level, if that is a true level and lowers the BIC.

    Most such trials fail, so the cheaper tests come first.
    """
    stepped = _gap(Evidence(smaller, earlier)) > _DISTINCT

    def is_sound(larger: Fit) -> bool:
        evidence, model = Evidence(larger, options), larger.model
        tick, live = evidence.setup.frame.tick, evidence.live
        stays = model.dwell_times[live][is_between(model.levels[live])] / tick
        blurred = _gap(evidence) < _DISTINCT or (stays < passing_time(model, tick)).any()
        return not (spare(larger) - spare(smaller) or (stepped and blurred))

    if smaller.n_samples > LONG and not is_sound(learned(recordings, replace(options, rough=True), progress)):
        return None
    larger = learned(recordings, options, progress)
    # Only a checked fit has the likelihood of the tracks' lengths.
    if not is_sound(larger) or not (options.focal_depth or _gains(larger, smaller)):
        return None
    larger = checked(larger, recordings, options)
    return larger if is_sound(larger) and (not options.focal_depth or _gains(larger, smaller)) else None


def is_between(levels: Floats) -> NDArray[np.bool_]:
    """Returns which levels (K, channels) lie between two others, in the channel that steps furthest."""
    own = levels[:, np.ptp(levels, axis=0).argmax()]
    return np.asarray(np.minimum(own - own.min(), own.max() - own) > _ROUNDING * np.ptp(own))


def passing_time(model: Model, tick: float) -> float:
    """Returns the samples for which a level may seem to hold while the signal only passes it."""
    return _LASTING * max(1.0, float(_RISE / corners(model, tick).min()) / tick if model.n_lags else 0.0)


def _gap(evidence: Evidence) -> float:
    """Returns the distance between the nearest levels of the live modes, in deviations of the noise."""
    levels = evidence.fit.model.levels[evidence.live]
    return 0.0 if evidence.fit.motion or evidence.walks else least_distance(levels / evidence.noise)


def spare(fit: Fit) -> set[str]:
    """Returns the kinds of its findings which say that a mode is no state of the system."""
    return {one.kind for one in fit.findings} & _SPARE


def _gains(larger: Fit, smaller: Fit) -> bool:
    return bool(np.subtract(*bics([larger, smaller])) < 0)
