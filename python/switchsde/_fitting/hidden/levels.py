"""Whether the data bear out one level more."""

from collections.abc import Callable

import numpy as np

from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.levels import missing_level
from switchsde._fitting.checks.switches import no_switches
from switchsde._fitting.scoring import bics
from switchsde._infer.values import least_distance
from switchsde._learn.options import Options
from switchsde._models.lags import corners
from switchsde._results.result import Fit

# A fit with one of these findings has a mode that is no state of the system.
_SPARE = {
    "empty-mode",
    "duplicate-modes",
    "too-brief",
    "limit",
    "level-outside",
    "levels-lost",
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


def has_switches(two: Fit, options: Options, one: Callable[[], Fit]) -> bool:
    """Whether two modes beat noise of any spectrum, and one mode, which is fitted only if there is doubt."""
    evidence = Evidence(two, options)
    doubt = None if two.motion else no_switches(evidence, astray="level-outside" in _spare(two))
    if doubt and doubt.kind == "no-switches":
        return False
    # That check's rival is as good as one mode only for one channel of plain Gaussian noise.
    plain = two.model.likelihood == "gaussian" and two.model.n_channels == 1 and not evidence.structured
    plain = plain and all(recording.errors is None for recording in two.recordings)
    return (plain and not doubt and not _spare(two)) or _gains(two, one())


def may_lack_level(fit: Fit, options: Options) -> bool:
    """Whether a fit with one more is worth making. For one channel that steps, the checks can tell."""
    evidence = Evidence(fit, options)
    # The samples of a missing angle are spread over the turns of its neighbours, and so make no one peak.
    if evidence.structured or fit.recordings[0].period or fit.model.n_channels > 1 or evidence.gap < _SAME:
        return True
    return missing_level(evidence, misfit=True, split=True)[0] is not None


def is_better(larger: Fit, options: Options, smaller: Fit, earlier: Options) -> bool:
    """Whether a fit with one more level has the lower BIC, and its levels are still distinct and lasting."""
    evidence, model = Evidence(larger, options), larger.model
    if _spare(larger) - _spare(smaller):
        return False
    if _gap(Evidence(smaller, earlier)) > _DISTINCT:
        tick, levels = evidence.setup.frame.tick, model.levels[evidence.live] / evidence.noise
        rise = _RISE / corners(model, tick).min() if model.n_lags else 0.0
        between = np.argsort(levels[:, np.ptp(levels, axis=0).argmax()])[1:-1]
        if _gap(evidence) < _DISTINCT or model.dwell_times[between].min() < _LASTING * max(tick, rise):
            return False
    return _gains(larger, smaller)


def _gap(evidence: Evidence) -> float:
    """Returns the distance between the nearest levels of the live modes, in deviations of the noise."""
    levels = evidence.fit.model.levels[evidence.live]
    return 0.0 if evidence.fit.motion or evidence.walks else least_distance(levels / evidence.noise)


def _spare(fit: Fit) -> set[str]:
    return {one.kind for one in fit.findings} & _SPARE


def _gains(larger: Fit, smaller: Fit) -> bool:
    return bool(np.subtract(*bics([larger, smaller])) < 0)
