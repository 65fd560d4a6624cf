"""Whether the residuals are as white as the replica's, from one sample to the next and over longer spans."""

from statistics import NormalDist

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.residuals import Reading
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.005
# Correlations are taken at these lags, and between the sums of neighbouring spans of these lengths.
_LAGS, _SPANS, _FEWEST_SPANS = (1, 2, 3, 4, 6, 8, 12, 16), (4, 16, 64, 256), 64
# A weaker correlation moves no rate, and a stronger one may do so however plain the switches are.
_WEAK, _STRONG = 0.15, 0.4
# Blur gives a walk's steps a correlation of up to a quarter, and takes up to a third from its diffusion.
_BLURRED = 0.05


def coloured(evidence: Evidence) -> Finding | None:
    assert evidence.replica is not None
    likelihood = evidence.fit.model.likelihood
    (real, errors), (drawn, _) = (_correlations(one, likelihood) for one in (evidence.data, evidence.replica))
    beyond = np.minimum(np.abs(real), np.abs(real - drawn))
    beyond *= np.abs(real) > -NormalDist().inv_cdf(FALSE_ALARMS / 2 / real.size) * errors
    if evidence.walks and (beyond[0] * np.sign(real[0])).max() > _BLURRED:
        message = (
            f"Each step of the walk resembles the last (correlation {real[0].max():.2f}), so its diffusion "
            "is misjudged. If a sample is a mean over a camera's exposure, that is motion blur: give the "
            "recording its exposure=. If the movement has momentum, give motion='velocity'."
        )
        return Finding("blur", message, parameter="diffusion")
    at, channel = np.unravel_index(beyond.argmax(), beyond.shape)
    if beyond[at, channel] < _WEAK:
        return None
    if at < len(_LAGS):
        where, remedy = f"at lag {_LAGS[at]}", "Try more modes, or shared=()."
        if not evidence.fit.model.n_lags and evidence.recordings[0].dt and likelihood != "poisson":
            remedy = "If the signal went through a steep filter, give lags=16; or try more modes."
    else:
        where = f"between spans of {_SPANS[at - len(_LAGS)]} samples"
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


def _correlations(reading: Reading, likelihood: str) -> tuple[Floats, Floats]:
    """(lags and spans, channels), and their errors, which allow for noise that is louder at some times."""
    z = np.nan_to_num(reading.tame(likelihood))
    z[reading.starts] = 0
    series = [(z, lag) for lag in _LAGS]
    for span in _SPANS:
        count = len(z) // span if len(z) >= span * _FEWEST_SPANS else 0
        series.append((z[: count * span].reshape(count, span, z.shape[1]).sum(axis=1), 1))
    found = []
    for x, lag in series:
        products, power = x[lag:] * x[:-lag], np.einsum("ic,ic->c", x, x) + 1e-300
        found.append([products.sum(axis=0), np.sqrt(np.einsum("ic,ic->c", products, products))] / power)
    return np.array(found)[:, 0], np.array(found)[:, 1]
