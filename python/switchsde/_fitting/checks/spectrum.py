"""Whether the residuals are as white as the replica's, from one sample to the next and over longer spans."""

from statistics import NormalDist
from typing import Any

import numpy as np

from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.innovations import LAGS, SPANS, WEAK_CORRELATION
from switchsde._infer.oscillation import oscillation
from switchsde._kernel.samples import even_gap
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.005
# A correlation this strong may move rates however plain the switches are.
_STRONG = 0.4
# Blur gives a walk's steps a correlation of up to a quarter, and takes up to a third from its diffusion.
_BLURRED = 0.05
# So many lags undo most filters.
_LAGS_ON_TRIAL = 16


def hum(evidence: Evidence) -> Finding | None:
    """Returns a finding if the signal holds a spectral line."""
    if not (found := oscillation(evidence.data, evidence.noise, removed := evidence.options.cleaning.mains)):
        return None
    return Finding("hum", found[0], remedy={"mains": found[1]} if found[1] and not removed else None)


def correlated_residuals(evidence: Evidence) -> Finding | None:
    """Returns a finding for the strongest correlation that neither chance nor the replica accounts for."""
    real, errors = evidence.data.correlations
    beyond = np.abs(real) * (np.abs(real) > -NormalDist().inv_cdf(FALSE_ALARMS / 2 / real.size) * errors)
    if beyond.max() < _BLURRED:
        return None
    beyond = np.minimum(beyond, np.abs(real - evidence.replica.correlations[0]))
    if evidence.walks and (beyond[0] * np.sign(real[0])).max() > _BLURRED:
        message = (
            f"Each step of the walk resembles the last (correlation {real[0].max():.2f}), so its diffusion "
            "is misjudged. If a sample is a mean over a camera's exposure, that is motion blur: give the "
            "recording its exposure=. Or the movement has momentum."
        )
        return Finding("blur", message, parameter="diffusion", remedy={"motion": "velocity"})
    at, channel = np.unravel_index(beyond.argmax(), beyond.shape)
    if beyond[at, channel] < WEAK_CORRELATION:
        return None
    model, remedy = evidence.fit.model, dict[str, Any]()
    if at < len(LAGS):
        where, cause = f"at lag {LAGS[at]}", "It may lack a mode, or the filter that the signal went through."
        if not model.n_lags and even_gap(evidence.recordings) and not evidence.walks:
            remedy = {"lags": _LAGS_ON_TRIAL}
        elif evidence.fit.shared:
            remedy = {"shared": ()}
    else:
        where = f"between spans of {SPANS[at - len(LAGS)]} samples"
        cause = (
            "The noise has a slow part, or a slow level is missing; compare more modes with switchsde.select."
        )
        if real[at, channel] < 0:
            cause = "The signal swings back, as it does behind a high-pass filter; record it without one."
    message = (
        f"The residuals are not white (correlation {real[at, channel]:.2f} {where}), so the model misses "
        f"something. {cause}"
    )
    severity = "serious" if beyond.max() > _STRONG else evidence.severity_of_noise
    return Finding("correlated", message, severity, remedy=remedy or None)
