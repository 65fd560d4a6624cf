"""One-mode inference by conditioning one big Gaussian. It shares no numerics with the package."""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Dense(NamedTuple):
    mean: np.ndarray  # (N, n)
    cov: np.ndarray  # (N, n, n)
    log_likelihood: float


def step(a, b, d, gap):
    """F, c and Q of one gap, from exponentials of the first- and second-moment equations."""

    def flow(matrix, source):
        size = len(source)
        scale = np.abs(source).max() * gap or 1.0
        joined = np.zeros((size + 1, size + 1))
        joined[:size] = np.column_stack([matrix, source / scale]) * gap
        result = linalg.expm(joined)
        return result[:size, :size], result[:size, size] * scale

    eye = np.eye(len(b))
    return *flow(a, b), flow(np.kron(a, eye) + np.kron(eye, a), d.ravel())[1].reshape(d.shape)


def prior(model, times):
    """The mean (N n,) and covariance (N n, N n) of the states at all times."""
    (a,), (b,), (d,) = model.drift_matrix, model.drift_offset, model.diffusion
    count, n = len(times), len(b)
    mean, cov = np.zeros((count, n)), np.zeros((count, n, count, n))
    if model.initial_mean is None:
        assert np.linalg.eigvals(a).real.max() < 0, (
            "a model with no stationary law must state its initial law"
        )
        mean[0], cov[0, :, 0] = np.linalg.solve(a, -b), linalg.solve_continuous_lyapunov(a, -d)
    else:
        mean[0], cov[0, :, 0] = model.initial_mean[0], model.initial_cov[0]
    for i, gap in enumerate(np.diff(times), 1):
        f, c, q = step(a, b, d, gap)
        mean[i] = f @ mean[i - 1] + c
        cov[i, :, :i] = np.tensordot(f, cov[i - 1, :, :i], 1)
        cov[:i, :, i] = cov[i, :, :i].transpose(1, 2, 0)
        cov[i, :, i] = f @ cov[i - 1, :, i - 1] @ f.T + q
    return mean.ravel(), cov.reshape(count * n, -1)


def condition(model, recording):
    """The posterior at the sample times, and the log-likelihood, for one mode with Gaussian noise."""
    assert model.likelihood == "gaussian"
    values = np.asarray(recording.values, dtype=float)
    count, n = len(values), model.n_dimensions
    mean, cov = prior(model, np.asarray(recording.times))
    seen = ~np.isnan(values).ravel()
    design = np.kron(np.eye(count), model.observation_matrix)[seen]
    noise = np.kron(np.eye(count), model.noise_cov)[np.ix_(seen, seen)]
    if recording.errors is not None:
        noise += np.diag(np.broadcast_to(recording.errors, values.shape).ravel()[seen] ** 2)
    residual = (values - model.observation_offset).ravel()[seen] - design @ mean
    factor = np.linalg.cholesky(design @ cov @ design.T + noise)
    white = linalg.solve_triangular(factor, residual, lower=True)
    gain = linalg.solve_triangular(factor, design @ cov, lower=True)
    log_likelihood = -white @ white / 2 - np.log(np.diag(factor)).sum() - seen.sum() * np.log(2 * np.pi) / 2
    blocks = np.einsum("iaib->iab", (cov - gain.T @ gain).reshape(count, n, count, n))
    return Dense((mean + gain.T @ white).reshape(count, n), blocks, float(log_likelihood))
