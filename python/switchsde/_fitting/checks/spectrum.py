"""Whether the residuals are as white as the replica's, from one sample to the next and over longer spans."""

from statistics import NormalDist

import numpy as np

from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.innovations import LAGS, SPANS, WEAK_CORRELATION
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.005
# A correlation this strong may move rates however plain the switches are.
_STRONG = 0.4
# Blur gives a walk's steps a correlation of up to a quarter, and takes up to a third from its diffusion.
_BLURRED = 0.05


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
            "recording its exposure=. If the movement has momentum, give motion='velocity'."
        )
        return Finding("blur", message, parameter="diffusion")
    at, channel = np.unravel_index(beyond.argmax(), beyond.shape)
    if beyond[at, channel] < WEAK_CORRELATION:
        return None
    if at < len(LAGS):
        model = evidence.fit.model
        where, remedy = f"at lag {LAGS[at]}", "Try more modes, or shared=()."
        if not model.n_lags and evidence.recordings[0].dt and model.likelihood != "poisson":
            remedy = "If the signal went through a steep filter, give lags=16; or try more modes."
    else:
        where = f"between spans of {SPANS[at - len(LAGS)]} samples"
        remedy = (
            "The noise has a slow part, or a slow level is missing; compare more modes with switchsde.select."
        )
        if real[at, channel] < 0:
            remedy = "The signal swings back, as it does behind a high-pass filter; record it without one."
    message = (
        f"The residuals are not white (correlation {real[at, channel]:.2f} {where}), so the model misses "
        f"something. {remedy}"
    )
    return Finding("correlated", message, "serious" if beyond.max() > _STRONG else evidence.severity_of_noise)
