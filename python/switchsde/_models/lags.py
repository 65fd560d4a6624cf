"""What lag weights say about the amplifier, and the nearest model that does without them."""

import warnings

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning, InputError
from switchsde._models.model import Model, additions

# In samples. No filter that lags can undo rings for longer.
_RESPONSE = 4096
# Of the autoregression that whitens what the state adds to the noise: one pole, and the zero beside it.
_STATE_ORDER = 12
# Two spacings that differ by less than this share are the same clock, rounded.
SAME_SPACING = 2e-3


def response(weights: Floats) -> Floats:
    """The recorded samples that follow a unit impulse: the inverse of one channel's weights."""
    return np.fft.irfft(1 / np.fft.rfft(weights, _RESPONSE))


def delays(model: Model) -> Floats:
    """(channels,): the samples by which the recording lags what the weights make of it, on average."""
    return np.asarray(-model.lag_weights @ np.arange(model.n_lags + 1))


def noise_covariances(model: Model, dt: float, count: int) -> Floats:
    """(count, channels): those of the weighted samples within a stay, at rising lags, averaged over modes."""
    from scipy.linalg import expm, solve_continuous_lyapunov

    probs, matrix, n = model.stationary_probs, model.observation_matrix, model.n_dimensions
    drift, diffusion = (np.tensordot(probs, x, 1) * dt for x in (model.drift_matrix, model.diffusion))
    # A state that does not settle is made to, too slowly to show within `count`.
    drift = drift - max(np.linalg.eigvals(drift).real.max() + 1 / _RESPONSE, 0) * np.eye(n)
    step, spreads = expm(drift), (solve_continuous_lyapunov(drift, -diffusion) @ matrix.T)[None]
    while len(spreads) < count:
        spreads, step = np.concatenate([spreads, step @ spreads]), step @ step
    found = np.einsum("ca,lac->lc", matrix, spreads[:count])
    found[0] += np.diag(model.noise_cov) * (probs @ model.noise_scales)
    return np.asarray(found)


def recorded_noise(model: Model, dt: float) -> Floats:
    """(channels,): the variance of the samples as recorded, within a stay and slow noise aside."""
    covariances = noise_covariances(model, dt, _RESPONSE // 8)
    covariances[1:] *= 2
    overlaps = np.fft.irfft(np.abs(np.fft.rfft(model.lag_weights, _RESPONSE)) ** -2.0)[:, : len(covariances)]
    return np.asarray((overlaps.T * covariances).sum(axis=0))


def whiteners(model: Model, dt: float) -> tuple[Floats, Floats]:
    """Weights (channels, ·) that sum to 1 and leave the noise white, and (channels,) its deviation then."""
    from scipy.linalg import solve_toeplitz

    weights, noise = [], []
    for own, covariances in zip(
        model.lag_weights, noise_covariances(model, dt, _STATE_ORDER + 1).T, strict=True
    ):
        state = np.append(1, -solve_toeplitz(covariances[:-1], covariances[1:]))
        weights.append(np.convolve(own, state / state.sum()))
        noise.append(np.sqrt(abs(state @ covariances)) / state.sum())
    return np.array(weights), np.array(noise)


def corners(model: Model, dt: float) -> Floats:
    """(channels,): where the relaxation and the weights together pass half of a switch's power, in cycles per
    unit of time. Infinite if that is beyond the samples."""
    from scipy.linalg import expm

    cycles, weights = np.fft.rfftfreq(_RESPONSE), np.abs(np.fft.rfft(model.lag_weights, _RESPONSE))
    drift = np.tensordot(model.stationary_probs, model.drift_matrix, 1) * dt
    jump = model.set_points[model.levels[:, 0].argmax()] - model.set_points[model.levels[:, 0].argmin()]
    jump, eye = jump if jump.any() else np.eye(len(jump))[0], np.eye(len(jump))
    # The weights were learned on samples, so the relaxation is taken between samples too.
    step = expm(drift)
    turned = eye - np.exp(-2j * np.pi * cycles)[:, None, None] * step * (1 - 1e-12)
    gains = np.abs(model.observation_matrix @ np.linalg.solve(turned, ((eye - step) @ jump)[:, None]))[
        ..., 0
    ].T
    below = gains / weights < gains[:, :1] / np.sqrt(2)
    return np.where(below.any(axis=1), cycles[below.argmax(axis=1)] / dt, np.inf)


def without_lags(model: Model, dt: float) -> Model:
    """With the same delay after a switch and the same variance within a stay, for samples `dt` apart."""
    if not model.n_lags:
        return model
    dt = model.lag_spacing or dt
    speed = np.abs(np.linalg.eigvals(model.drift_matrix)).max()
    slowing = 1 / (1 + speed * dt * max(delays(model).mean(), 0))
    # Half of the noise goes through the relaxation and half does not, which suits any spacing tolerably.
    share = recorded_noise(model, dt) / noise_covariances(model, dt, 1)[0]
    return model.replace(
        drift_matrix=model.drift_matrix * slowing,
        drift_offset=model.drift_offset * slowing,
        diffusion=model.diffusion * slowing * share.mean() / 2,
        noise_cov=(model.noise_cov * np.sqrt(np.outer(share, share)) + np.diag(recorded_noise(model, dt)))
        / 2,
        lag_weights=1.0,
        lag_spacing=None,
    )


def suited(model: Model, dt: float | None, typical: float) -> Model:
    """The model, or with a warning the nearest without lags, for samples `dt` apart or else uneven."""
    spacing = model.lag_spacing or dt
    if not model.n_lags or (dt and spacing and abs(dt / spacing - 1) < SAME_SPACING):
        return model
    wanted = f"{model.lag_spacing:g} apart" if model.lag_spacing else "evenly spaced"
    warnings.warn(
        f"The model's lag weights are for samples {wanted}, and these are not, so a first-order filter "
        "stands in for them and brief events will be misread. Fit these samples, or fit with lags=0.",
        FitWarning,
        stacklevel=4,
    )
    return without_lags(model, typical)


def published(model: Model, dt: float, user: str) -> Model:
    """The model, or with a warning the nearest that has no additions, for a `user` that knows none."""
    if model.conditions:
        raise InputError(
            f"{user} does not support conditions that change; give it model.at(...), for one value of each"
        )
    if not (found := additions(model)):
        return model
    warnings.warn(
        f"{user} does not support {' or '.join(found)}, so the nearest model without stands in, and its "
        "results are rough. Fit with lags=0 and noise='shared' for a model that it takes as it is.",
        FitWarning,
        stacklevel=4,
    )
    plain, probs = without_lags(model, dt), model.stationary_probs
    slow = plain.wander @ plain.observation_matrix.T
    noise = plain.noise_cov * (probs @ plain.noise_scales) + (slow.T * probs) @ slow
    noise += np.diag(probs @ plain.level_spreads**2)
    return plain.replace(
        noise_cov=noise if model.likelihood != "poisson" else None, noise_scales=1, wander=0, spreads=0
    )
