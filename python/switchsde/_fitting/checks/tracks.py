"""What biases tracks and leaves each of them looking sound: a shared drift, a thin focus, unequal errors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import Evidence
from switchsde._results.finding import Finding

# The chance of a false alarm in each check.
FALSE_ALARMS = 0.001
# Tracks are the units of two tests, and fewer of them give no test.
_FEWEST_DRIFTING, _FEWEST_ENDING = 6, 50
# The drift is taken as steady over all the time, and then in each of so many parts of it.
_WINDOWS = 1, 4, 16
# In deviations of a forecast. A drift of less in each step adds little to the slowest diffusion.
_SLIGHT_DRIFT = 0.04
# If one mode's tracks end less than this many times as soon as another's, the occupancies hardly move.
_SOONER = 1.2
# This share of the misses are large. Undoing them by fewer deviations than the second number biases little.
_LARGE, _UNDONE = 0.1, 0.2


def common_drift(evidence: Evidence) -> Finding | None:
    """Returns a finding if the tracks that run at one time miss their forecasts in one direction."""
    from scipy.special import chdtrc, stdtr

    data, fit = evidence.data, evidence.fit
    if not fit.motion or fit.baseline or min(len(data.parts), len(fit.recordings)) < _FEWEST_DRIFTING:
        return None
    owners, seen = _owners(evidence), data.forecast.all(axis=1)
    times = np.concatenate([one.times for one in data.parts])
    for count in _WINDOWS:
        windows = np.digitize(times, np.linspace(times.min(), times.max(), count + 1)[1:-1])
        logs, excess = list[float](), 0.0
        for rows in (seen & (windows == window) for window in range(count)):
            present = np.unique(owners[rows], return_inverse=True)[1]
            if (tracks := present.max(initial=-1) + 1) >= _FEWEST_DRIFTING:
                sums = np.array([np.bincount(present, own) for own in data.clipped[rows].T])
                total, variance = sums.sum(axis=1), tracks * sums.var(axis=1, ddof=1) + 1e-300
                logs.extend(np.log(2 * stdtr(tracks - 1, -np.abs(total) / variance**0.5) + 1e-300))
                excess += (total**2 - variance).sum() / rows.sum()
        # This is Fisher's way to join the tests.
        rare = logs and chdtrc(2 * len(logs), -2 * sum(logs)) < FALSE_ALARMS / len(_WINDOWS)
        if rare and excess > _SLIGHT_DRIFT**2 * seen.sum():
            message = (
                "The tracks share a drift, as when the stage creeps or the sample flows, and the fit takes "
                "it for movement of their own. The baseline option is for such a drift."
            )
            return Finding("drift", message, parameter="diffusion", remedy={"baseline": True})
    return None


def early_ends(evidence: Evidence) -> Finding | None:
    """Returns a finding if, among tracks of one age, those that seem fast are likelier to end.

    This is the log-rank test. Under the model, where a track ends has nothing to do with its modes.
    """
    from scipy.special import ndtr

    data, fit = evidence.data, evidence.fit
    if not fit.motion or evidence.options.focal_depth or len(data.parts) < _FEWEST_ENDING:
        return None
    owners, speeds = _owners(evidence), fit.model.diffusion_coefficients
    last, seen = np.diff(owners, append=-1) != 0, data.forecast.all(axis=1)
    ages, fast = np.arange(len(owners)) - data.starts[owners], (speeds > speeds.min()) @ data.mode_probs
    ages, fast, last = ages[seen], fast[seen], last[seen] * 1.0
    apart, hazards = fast - _means(ages, fast), _means(ages, last)
    gain, variance = apart @ last, apart**2 @ (hazards * (1 - hazards))
    if not variance or ndtr(-gain / variance**0.5) > FALSE_ALARMS:
        return None
    # The chance of ending, as a line in the chance of being fast, is read off at its two ends.
    risk = hazards > 0
    slope = gain / (apart[risk] @ apart[risk])
    slow = hazards[risk].mean() - slope * fast[risk].mean()
    if slow + slope < _SOONER * slow:
        return None
    message = (
        "Tracks end sooner in a fast mode than in the slowest, as when molecules leave the focus. The fit "
        "does not know that, so its occupancies and rates are biased."
    )
    if fit.motion == "walk" and fit.model.n_channels <= 2:
        message += " Give focal_depth=, the thickness of the slab in which molecules are seen."
    return Finding("early-ends", message, parameter="occupancy")


def unequal_errors(evidence: Evidence) -> Finding | None:
    """Returns a finding if the next fix tends to undo a large miss, and not a small one.

    Under the model, a miss says nothing of the next.
    """
    from scipy.special import ndtr

    data = evidence.data
    rows = np.flatnonzero(data.forecast[:-1].all(axis=1) & data.forecast[1:].all(axis=1))
    if not evidence.fit.motion or len(rows) * _LARGE < _FEWEST_ENDING:
        return None
    sizes = np.linalg.norm(data.clipped[rows], axis=1)
    along = np.vecdot(data.clipped[rows], data.clipped[rows + 1]) / sizes.clip(1e-9)
    large = sizes >= np.quantile(sizes, 1 - _LARGE)
    undone, error = (
        min(along[~large].mean(), 0) - along[large].mean(),
        along[large].std() / large.sum() ** 0.5,
    )
    if not undone > _UNDONE or ndtr(-undone / error) > FALSE_ALARMS:
        return None
    message = (
        "Some fixes have far larger errors than others, which the fit takes for movement. If the file gives "
        "each fix a class or an error, read it with error_classes= or errors=."
    )
    if evidence.fit.class_errors:
        message = (
            "Even within a class, some fixes have far larger errors than others, which pass for movement."
        )
    remedy = {"robust": True} if evidence.fit.model.likelihood == "gaussian" else None
    return Finding("unequal-errors", message, parameter="diffusion", remedy=remedy)


def heading(symptoms: Mapping[str, Finding], differs: bool) -> Finding | None:
    """Returns the finding that steps resemble each other, if other checks fail too, as they then will.

    Its remedy is named and not tried, since on such tracks a trial takes ten times as long as the fit.
    """
    if (found := symptoms.get("blur")) is None or not (differs or len(symptoms) > 1):
        return None
    advice = " For that, try motion='velocity'." * bool(found.remedy)
    return replace(found, message=found.message + advice, remedy=None)


def _owners(evidence: Evidence) -> Ints:
    parts = evidence.data.parts
    return np.repeat(np.arange(len(parts)), list(map(len, parts)))


def _means(groups: Ints, values: Floats) -> Floats:
    """Returns the mean of each value's group."""
    return np.asarray((np.bincount(groups, values) / np.bincount(groups).clip(1))[groups])
