"""The coordinates of one channel's step and noise, in which their likelihood has no curved ridge.

Within a stay, with a = exp(−relaxation), B a step back and e white surprises, the weighted samples u obey

    (1 − a B) u = (1 − b B) e        b = a (1 − gain)

So many relaxations, diffusions, noises and lag weights give the same noise, and differ only at a switch. The
coordinates part the two. The filter c that whitens the samples, and the size of its surprises, say what the
noise is. The lag, 1 / relaxation, and the gain say what a step looks like.
"""

import math
from functools import cache

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.blocks import Roots, roots_of

# Under these sizes, a lag in samples and a gain are searched on a linear scale. A surprise is searched on a
# logarithmic one down to this share of its start.
_LAG_SIZE, _GAIN_SIZE, _SURPRISE_SIZE = 0.6, 0.3, 0.02
# About the information in each row on the lag and the gain, which few rows tell of.
_STEP_INFORMATION = 0.02


class Response:
    """A block whose value is the lag, the gain and the deviation of a surprise, as recorded.

    Args:
        lags: the least and the greatest lag.
        floor: the least variance of the noise.
    """

    def __init__(self, start: Parameters, lags: tuple[float, float], floor: float) -> None:
        lag = float(np.clip(1 / max(start["relaxation"].mean(), 1e-300), *lags))
        self._shown = float(start["observation_matrix"].item())
        diffusion = float(start["diffusion"].mean()) * self._shown**2
        gain, surprise = _steady(lag, diffusion, float(start["noise_cov"].item()))
        size = math.sqrt(surprise) / abs(start["lag_weights"][0, 0] if "lag_weights" in start else 1)
        sizes = np.array([_LAG_SIZE, _GAIN_SIZE, _SURPRISE_SIZE * size])
        information = [_STEP_INFORMATION / (_LAG_SIZE + lag) ** 2, _STEP_INFORMATION / gain, 2 / size**2]
        self.roots: Roots = roots_of(
            np.array([lag, gain, size]), sizes, [lags[1], 1, 1e6], False, information
        )
        self.least, self._floor, self._modes = np.array([lags[0], 0, 0]), floor, len(start["rates"])

    def value(self, roots: Floats) -> Floats:
        return roots

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        return gradient

    def expanded(self, response: Floats, first_weight: float) -> Parameters:
        """Returns the parameters that the response stands for."""
        p = expanded(response, first_weight, self._shown, self._modes)
        return p | {"noise_cov": p["noise_cov"] + self._floor}

    def pulled(self, response: Floats, first_weight: float, gradient: Parameters) -> tuple[Floats, Floats]:
        """Returns the gradients in the response and in the first weight, with a row for each given one."""
        lag, gain, size = response.tolist()
        lost, scale, spread = -math.expm1(-2 / lag), first_weight**2, _spread(lag, gain)
        by_lag = gain * 4 * (1 - lost) / (lag**3 * lost**2) - spread / lag
        by_gain = spread + gain * 2 * (1 - lost) / (lag * lost)
        jacobian = [
            [-1 / lag**2, 0, 0],
            [scale * size**2 * gain * by_lag, scale * size**2 * by_gain, 2 * scale * size * gain * spread],
            [0, -scale * size**2, 2 * scale * size * (1 - gain)],
        ]
        totals = [gradient[name].reshape(len(gradient[name]), -1).sum(axis=1) for name in _EXPANDED]
        found = np.transpose(totals) / [1, self._shown**2, 1] @ jacobian
        return found, found[:, 2] * size / first_weight


_EXPANDED = "relaxation", "diffusion", "noise_cov"


def expanded(response: Floats, first_weight: float, shown: float, modes: int) -> Parameters:
    """Returns the relaxation, the diffusion and the noise. `shown` is the observation matrix."""
    lag, gain, size = response.tolist()
    surprise, each = (size * first_weight) ** 2, np.ones((modes, 1, 1))
    return {
        "relaxation": each / lag,
        "diffusion": each * surprise * gain * _spread(lag, gain) / shown**2,
        "noise_cov": np.array([surprise * (1 - gain)]),
    }


def _spread(lag: float, gain: float) -> float:
    """Returns the diffusion that gives surprises of variance 1, over the gain."""
    lost = -math.expm1(-2 / lag)
    return (lost + gain * (1 - lost)) * 2 / (lag * lost)


def _steady(lag: float, diffusion: float, noise: float) -> tuple[float, float]:
    """Returns the gain of the steady Kalman filter, and the variance of its surprises."""
    lost = -math.expm1(-2 / lag)
    added = max(diffusion * lag * lost / 2, 1e-14)
    half = (added - noise * lost) / 2
    root = math.sqrt(half**2 + added * noise)
    forecast = half + root if half > 0 else added * noise / (root - half)
    return forecast / (forecast + noise), forecast + noise


def impulse(response: Floats | None, length: int) -> Floats:
    """Returns (3, length): the terms of (1 − b B) / (1 − a B), and their slopes in the lag and the gain."""
    terms, steps = np.zeros((3, length)), np.arange(1, length)
    terms[0, 0] = 1
    if response is not None:
        lag, gain, _ = response
        terms[2, 1:] = np.exp(-steps / lag)
        terms[0, 1:] = gain * terms[2, 1:]
        terms[1, 1:] = terms[0, 1:] * steps / lag**2
    return terms


def convolver(terms: Floats) -> Floats:
    """Returns the matrices that convolve with each row of `terms`, and keep as many."""
    apart, earlier = _apart(terms.shape[-1])
    return np.asarray(terms.take(apart, axis=-1) * earlier)


@cache
def _apart(length: int) -> tuple[Ints, Floats]:
    """Returns how far each row lies after each column, and 1 where that is 0 or more."""
    return np.subtract.outer(np.arange(length), np.arange(length)), np.tri(length)


def weights_of(filters: Floats, response: Floats | None) -> Floats:
    """Returns the lag weights under which `filters` (channels, lags + 1) whiten the noise."""
    weights = filters @ convolver(impulse(response, filters.shape[1])[0]).T
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def filters_of(weights: Floats, response: Floats | None) -> Floats:
    """Returns the reverse of `weights_of`."""
    matrix = convolver(impulse(response, weights.shape[1])[0])
    return np.asarray(np.linalg.solve(matrix, (weights / weights[:, :1]).T).T)


def pulled_weights(
    filters: Floats, response: Floats | None, weights: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """Returns the gradients in the filters and in the response, from those (·, channels, lags + 1) given."""
    matrices = convolver(impulse(response, filters.shape[1]))
    unscaled = (gradient - (gradient * weights).sum(axis=2, keepdims=True)) * weights[:, :1]
    by_step = unscaled[:, 0] @ (matrices[1:] @ filters[0]).T
    return unscaled @ matrices[0], np.column_stack([by_step, np.zeros(len(by_step))])


class Filters:
    """Each channel's whitening filter, whose first term is 1.

    Lagged samples are nearly collinear. So roots are taken along axes on which the noise that the start
    whitens is uncorrelated. The inverse of its covariance is known in closed form (Gohberg and Semencul).
    """

    def __init__(self, start: Floats) -> None:
        early, late = convolver(start[:, :-1]), convolver(start[:, :0:-1])
        precisions, axes = np.linalg.eigh(early @ early.mT - late @ late.mT)
        self._start, self._basis = start, axes * np.sqrt(np.abs(precisions).clip(1e-12))[:, None]
        self.roots = roots_of(np.zeros(start[:, 1:].size), 1.0, 1e6, False, 1.0)

    def value(self, roots: Floats) -> Floats:
        filters = self._start.copy()
        filters[:, 1:] += (self._basis @ roots.reshape(len(filters), -1, 1))[..., 0]
        return filters

    def pull(self, roots: Floats, value: Floats, gradient: Floats) -> Floats:
        return np.asarray(np.hstack(list(gradient[:, :, 1:].swapaxes(0, 1) @ self._basis)))
