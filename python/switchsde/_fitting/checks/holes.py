"""Whether samples go missing at random. The replica has the same holes, and there they do."""

from statistics import NormalDist

import numpy as np

from switchsde._fitting.checks.evidence import MOST_CHANNELS, Evidence
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.002
# Fewer holes, or a smaller share of the rows in them, can hide little.
_FEWEST, _LEAST_SHARE = 20, 0.01
# In deviations. Rows beside holes that differ by less from the rest say little of what is in them.
_SLIGHT = 0.25


def selective_holes(evidence: Evidence) -> Finding | None:
    """Returns a finding if the rows before holes are unlike the rest, and unlike those of the replica."""
    missing = np.asarray(np.isnan(evidence.data.values).all(axis=1))
    if missing.mean() < _LEAST_SHARE:
        return None
    # Once the dyes are out a ratio is wild, and its holes hide no stay.
    counted = ~missing & (evidence.live @ evidence.data.mode_probs > 0.5)
    before = np.flatnonzero(counted[:-1] & missing[1:])
    if len(before) < _FEWEST:
        return None
    found = []
    for one in evidence.data, evidence.replica:
        traits = np.hstack([one.clipped[:, :MOST_CHANNELS], one.mode_probs.T])
        traits = (traits - traits[counted].mean(axis=0)) / (traits[counted].std(axis=0) + 1e-9)
        # Holes may be closer than stays are long, so their errors come from runs of them.
        runs = np.array([run.mean(axis=0) for run in np.array_split(traits[before], _FEWEST)])
        found.append((runs.mean(axis=0), runs.var(axis=0, ddof=1) / _FEWEST))
    (real, variance), (drawn, more) = found
    needed = -NormalDist().inv_cdf(FALSE_ALARMS / 2 / len(real)) * np.sqrt(variance + more)
    if not (np.minimum(np.abs(real), np.abs(real - drawn)) > np.maximum(needed, _SLIGHT)).any():
        return None
    message = (
        "Whether a sample is missing depends on the signal, as when values out of range are dropped. The fit "
        "takes holes to fall at random, so it misjudges the stays that they hide. Fit the samples as they "
        "were recorded."
    )
    return Finding("selective-holes", message)
