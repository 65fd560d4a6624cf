"""The switching model with any drift and dispersion."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_DIMENSIONS, MAX_MODES
from switchsde._models.model import _frozen, _noise_cov

Field = Callable[[Floats, int, float], ArrayLike]


class GeneralModel:
    """A jump process Z that steers ``dY = drift(Y, Z, t) dt + dispersion(Y, Z, t) dW`` (Itô). Immutable.

    A sample is Y plus Gaussian noise. The model can be simulated and solved on a grid, but not fitted.

    Args:
        drift: a function of states (m, n), one mode and one time, which returns (m, n).
        dispersion: a function like `drift` that returns (m, n, w) for w noise sources, (m, n) for one
            source per dimension, or a number. Or a constant: a number, one per mode, one (n, n) matrix or
            one per mode. It is a square root of `Model`'s ``diffusion``.
        noise_cov: a number, one variance per dimension, or (n, n).
        initial_mean, initial_cov: the state's law at the first sample, for all modes or for each.
            With several modes in several dimensions, the mean must be (K, n) or (1, n).
        rates: (K, K), row = from, or a function of time that returns it. One mode by default.
        initial_probs: equal by default.
    """

    drift: Field
    dispersion: Field | Floats
    rates: Callable[[float], ArrayLike] | Floats
    noise_cov: Floats
    initial_probs: Floats
    initial_mean: Floats
    initial_cov: Floats

    def __init__(
        self,
        *,
        drift: Field,
        dispersion: Field | ArrayLike,
        noise_cov: ArrayLike,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
        rates: Callable[[float], ArrayLike] | ArrayLike = 0.0,
        initial_probs: ArrayLike | None = None,
    ) -> None:
        if not callable(drift):
            raise InputError("drift must be a function of (y, z, t); for a linear drift use Model")
        if not callable(rates):
            rates = checks.rate_matrix("rates", rates)
            k = len(rates)
        elif initial_probs is None:
            k = len(checks.rate_matrix("rates(0)", rates(0.0)))
        else:
            k = checks.finite("initial_probs", initial_probs).size
        checks.whole("the number of modes", k, 1, MAX_MODES)
        mean = checks.finite("initial_mean", initial_mean)
        n = mean.shape[-1] if mean.ndim > 1 or (mean.ndim == 1 and (k == 1 or len(mean) != k)) else 1
        checks.whole("the state's dimension", n, 1, MAX_DIMENSIONS)
        if not callable(dispersion):
            dispersion = checks.per_mode_matrices("dispersion", dispersion, k, n)
        probs = np.full(k, 1 / k) if initial_probs is None else initial_probs
        cov = checks.per_mode_matrices("initial_cov", initial_cov, k, n)
        self.__setstate__(
            {
                "drift": drift,
                "dispersion": dispersion,
                "rates": rates,
                "noise_cov": _noise_cov(noise_cov, n, "gaussian"),
                "initial_probs": checks.probabilities("initial_probs", probs, k),
                "initial_mean": checks.per_mode_vectors(
                    "initial_mean", mean[0] if mean.shape == (1, n) else mean, k, n
                ),
                "initial_cov": checks.covariances("initial_cov", cov),
            }
        )

    @property
    def n_modes(self) -> int:
        return len(self.initial_probs)

    @property
    def n_dimensions(self) -> int:
        return len(self.noise_cov)

    @property
    def n_channels(self) -> int:
        return len(self.noise_cov)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a GeneralModel is immutable; make a new one")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a GeneralModel is immutable")

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({k: _frozen(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()})

    def __repr__(self) -> str:
        return f"<GeneralModel: {self.n_modes} modes, {self.n_dimensions} dimensions>"


def drift_at(model: GeneralModel, y: Floats, mode: int, time: float) -> Floats:
    """The drift (m, n) at states (m, n), checked."""
    value = checks.finite(f"the drift in mode {mode} at time {time:g}", model.drift(y, mode, time))
    if value.shape == (len(y),) and y.shape[1] == 1:
        value = value[:, None]
    if value.shape not in ((), y.shape[1:], y.shape):
        raise InputError(f"drift returned shape {value.shape} for states {y.shape}; return the same shape")
    return np.broadcast_to(value, y.shape)


def dispersion_at(model: GeneralModel, y: Floats, mode: int, time: float) -> Floats:
    """The dispersion (m or 1, n, w) at states (m, n), checked."""
    if not callable(model.dispersion):
        return model.dispersion[mode : mode + 1]
    value = checks.finite(f"the dispersion in mode {mode} at time {time:g}", model.dispersion(y, mode, time))
    m, n = y.shape
    if value.shape == (m,) and n == 1:
        value = value[:, None]
    if value.shape in ((), (m, n)):
        return (value[..., None] * np.eye(n)).reshape(-1, n, n)
    if value.ndim != 3 or value.shape[:2] not in ((1, n), (m, n)):
        raise InputError(
            f"dispersion returned shape {value.shape} for states {y.shape}; return a number, "
            f"({m}, {n}) for independent noise, or ({m}, {n}, sources) or (1, {n}, sources) for a matrix"
        )
    return value


def rates_at(model: GeneralModel, time: float) -> Floats:
    """The generator (K, K) at one time, checked."""
    if not callable(model.rates):
        return model.rates
    rates = checks.rate_matrix(f"rates({time:g})", model.rates(time))
    if len(rates) != model.n_modes:
        raise InputError(f"rates({time:g}) has {len(rates)} modes, but the model has {model.n_modes}")
    return rates
