"""Whether more samples are wild than in the replica."""

import math

import numpy as np

from switchsde._fitting.checks.evidence import Evidence
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.0025
# Fewer rows have no tail to speak of.
_LEAST_ROWS = 192
# As shares of the switches. So few wild samples move no rate by much, or are not worth a word.
_FEW, _VERY_FEW = 0.05, 0.02
# Surprise is minus the log density of a row. Its tail is what this share of the replica's rows pass, and
# it is exponential, so a row this many nats beyond them all has a chance of about e⁻¹⁵.
_TAIL, _BEYOND, _TIMES_AS_MANY = 1e-3, 15.0, 3.0
_ADVICE = {
    "gaussian": "They can be marked as missing, with NaN.",
    "student": "Mark them as missing with NaN; posterior.residuals() shows them.",
    "poisson": "The counts vary more than Poisson counts do, as a camera's do: fit them as Gaussian.",
}


def wild_samples(evidence: Evidence) -> Finding | None:
    """Returns a finding if very surprising samples are common enough to pass for stays."""
    usable, likelihood = evidence.data.forecast.any(axis=1), evidence.fit.model.likelihood
    real, drawn = -evidence.data.densities[usable], -evidence.replica.densities[usable]
    if len(drawn) < _LEAST_ROWS:
        return None
    edge = np.quantile(drawn, 1 - _TAIL)
    # One wild sample spoils the next two forecasts as well, so such a cluster counts once.
    count, expected = (
        int(np.count_nonzero(np.diff(np.flatnonzero(x > edge), prepend=-9) > 2)) for x in (real, drawn)
    )
    # This is the chance that one of two Poisson counts with the same mean is so far above the other.
    many = count > _TIMES_AS_MANY * expected and (
        sum(math.comb(count + expected, k) for k in range(expected + 1)) / 2 ** (count + expected)
        < FALSE_ALARMS
    )
    # Student-t noise gives a few wild samples no weight, however wild they are.
    beyond = 0 if likelihood == "student" else np.count_nonzero(real > drawn.max() + _BEYOND)
    excess = max(beyond, many * (count - expected))
    switches = np.count_nonzero(np.diff(evidence.idealised))
    # Where switches are plain, a wild sample adds two at most.
    if excess <= (evidence.severity_of_noise == "note") * _VERY_FEW * switches:
        return None
    message = (
        "Some samples lie much further from their forecasts than the model's noise allows, and can pass for "
        f"brief stays or for fast movement. {_ADVICE[likelihood]}"
    )
    slight = likelihood == "student" or (excess < _FEW * switches and evidence.gap)
    remedy = {"robust": True} if likelihood == "gaussian" else None
    return Finding("wild-samples", message, "note" if slight else "serious", remedy=remedy)
