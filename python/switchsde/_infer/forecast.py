"""A forecast of the samples as recorded, from one of their weighted sums."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._models.lags import response


def horizon(weights: Floats) -> int:
    """The samples after which the filter has forgotten its past, and a forecast is only delayed by it."""
    tails = [np.cumsum(response(row)[1023::-1] ** 2)[::-1] for row in weights]
    return int(max(4 * weights.shape[1], *((tail > 1e-8 * tail[0]).sum() for tail in tails)))


def recorded(weights: Floats, past: Floats, signal: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance (steps, channels) of the next samples.

    Args:
        past: (lags, channels), the last samples, oldest first.
        signal, covariances: (steps, channels) and (channels, steps, steps), of the weighted sums.
    """
    from scipy.linalg import toeplitz
    from scipy.signal import lfilter, lfiltic

    mean, variance = np.empty((2, *signal.shape))
    for c, row in enumerate(weights):
        mean[:, c] = lfilter([1], row, signal[:, c], zi=lfiltic([1], row, past[::-1, c]))[0]
        passed = np.tril(toeplitz(response(row)[: len(signal)]))
        variance[:, c] = ((passed @ covariances[c]) * passed).sum(axis=1)
    return mean, variance


def signal_covariances(p: Parameters, gap: float, probs: Floats, mean: Floats, cov: Floats) -> Floats:
    """(channels, steps, steps), of `C Y` at even steps, from each mode's law at each step, in standard units.

    The first moments φ = (1_z, 1_z Y) obey a linear equation, and so
    ``E[φ_t Y_sᵀ] = exp(L (t − s)) E[φ_s Y_sᵀ]``.
    """
    from scipy.linalg import block_diag, expm

    (steps, k, n), matrix = mean.shape, p["observation_matrix"]
    own = np.zeros((k, n + 1, n + 1))
    own[:, 1:, 0], own[:, 1:, 1:] = p["drift_offset"], p["drift_matrix"]
    step = expm(gap * (block_diag(*own) + np.kron(p["rates"].T, np.eye(n + 1))))
    apart = mean - np.einsum("sk,ska->sa", probs, mean)[:, None]
    moments = np.concatenate([apart[:, :, None], cov + mean[..., None] * apart[:, :, None]], axis=2)
    crossed = (probs[..., None, None] * moments @ matrix.T).reshape(steps, k * (n + 1), -1)
    seen = np.tile(np.pad(matrix, [(0, 0), (1, 0)]), k)
    found = np.zeros((len(matrix), steps, steps))
    for lag in range(steps):
        rows = np.arange(steps - lag)
        found[:, rows, rows + lag] = found[:, rows + lag, rows] = np.einsum("cf,sfc->cs", seen, crossed[rows])
        seen = seen @ step
    return found
