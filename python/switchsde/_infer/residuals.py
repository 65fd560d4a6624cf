"""What a given model leaves unexplained: hum, drift, correlated residuals, or the whole signal."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.innovations import LAGS, MOST_CHANNELS, WEAK_CORRELATION, Innovations
from switchsde._infer.oscillation import hum_length, oscillation
from switchsde._infer.setup import Setup
from switchsde._infer.values import white_noise
from switchsde._kernel.samples import stretches
from switchsde._models.levels import least_distance
from switchsde._signal.request import Cleaning

# This many values are read. Fewer rows than the second show no pattern, and than the third no typical size.
_VALUES, _LEAST_ROWS, _FEWEST_SEEN = 2**15, 200, 20
# In deviations: a typical residual beyond the first, or a signal that varies by less than the second, is
# that of other data.
_FAR, _STILL = 2.5, 0.2
# A drift with a smaller share of the noise's variance moves no rate. The share rises to its upper bound as
# the square of the gap between levels, over this many deviations.
_DRIFT_SHARES, _CLEAR_GAP = (0.02, 0.2), 80
# In standard errors. Smoothing has no replica to compare with, so it asks for far more than chance gives.
_BEYOND_CHANCE = 5.5
# The rows are cut into this many long spans, each of this many short ones, of at least this many rows.
_LONG_SPANS, _SHORT_SPANS, _LEAST_SPAN = (4, 16, 64), 8, 16

DRIFT = "The signal drifts, so modes may follow the drift and not real levels."
DRIFT_LEFT = "The residuals still drift. Look at posterior.baseline, and give baseline a shorter time scale."


def of_residuals(setup: Setup, recordings: Sequence[Recording], cleaning: Cleaning) -> list[str]:
    """Returns the warnings. Correlation is reported only when nothing else accounts for it."""
    model, length = setup.model, hum_length(recordings)
    data = Innovations(setup, stretches(recordings, max(_VALUES // model.n_dimensions, length), length))
    noise = white_noise(model, setup.frame.tick)
    if message := mismatch(data, noise):
        return [message]
    if len(data.values) < _LEAST_ROWS:
        return []
    message, mains = oscillation(data, noise, cleaning.mains) or ("", None)
    found = [message + (f" If it is hum, give mains={mains} to take it out." if mains else "")]
    if model.likelihood != "poisson":
        harmless = np.clip((least_distance(model.levels / noise) / _CLEAR_GAP) ** 2, *_DRIFT_SHARES)
        if _drifts(data, harmless):
            found.append(DRIFT_LEFT if cleaning.baseline else f"{DRIFT} Give baseline=True to take it out.")
    return [message for message in found if message] or _correlated(data)


def mismatch(data: Innovations, noise: Floats) -> str | None:
    """Returns a warning if the model is of other data altogether. `noise` is the deviation within a stay."""
    model = data.setup.model
    least = np.minimum(np.sqrt(np.diag(model.noise_cov) * model.noise_scales.min()), noise)
    for channel, name in enumerate(data.parts[0].channels[:MOST_CHANNELS]):
        sizes = np.abs(data.residuals[:, channel][seen := data.forecast[:, channel]])
        if len(sizes) < _FEWEST_SEEN:
            continue
        if 2 * np.count_nonzero(sizes > _FAR) > len(sizes):
            typical = np.median(sizes)
            cause = f"a typical sample of {name!r} is {typical:.2g} standard deviations from its forecast"
        elif data.values[:, channel][seen].std() < _STILL * least[channel]:
            cause = f"{name!r} varies far less than the model's noise alone would make it"
        else:
            continue
        return f"The model does not describe these data: {cause}. Check the units of the signal and of time."
    return None


def _drifts(data: Innovations, harmless: float) -> bool:
    """Returns whether means over long spans differ more than short ones imply, or follow a line."""
    z, along = data.clipped, np.linspace(-1, 1, len(data.values))
    shares = (along @ z) ** 2 / (along @ along) / ((z**2).sum(axis=0) + 1e-300)
    if (shares > max(_BEYOND_CHANCE**2 / len(z), harmless / 2)).any():
        return True
    for count in _LONG_SPANS:
        if (width := len(z) // (_SHORT_SPANS * count)) < _LEAST_SPAN:
            break
        sums, seen = (
            x[: _SHORT_SPANS * count * width, :MOST_CHANNELS]
            .reshape(count, _SHORT_SPANS, width, -1)
            .sum(axis=2)
            for x in (z, data.forecast)
        )
        means = sums / seen.clip(1)
        between = means.mean(axis=1).var(axis=0, ddof=1)
        within = means.var(axis=1, ddof=1).mean(axis=0) / _SHORT_SPANS
        if ((between > (2 + 50 / count) * within) & (between - within > harmless)).any():
            return True
    return False


def _correlated(data: Innovations) -> list[str]:
    correlations, errors = (x[: len(LAGS)] for x in data.correlations)
    excess = np.abs(correlations) - np.maximum(WEAK_CORRELATION, _BEYOND_CHANCE * errors)
    at, channel = np.unravel_index(excess.argmax(), excess.shape)
    if excess[at, channel] < 0:
        return []
    return [
        f"The residuals are not white (correlation {correlations[at, channel]:.2f} at lag {LAGS[at]}), so "
        "the model misses something, and its rates and errors may be off. Try more modes, shared=(), or "
        "for a steep filter lags; check the unit of time if the model came from other data."
    ]
