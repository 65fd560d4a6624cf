"""The law of mode and state at a list of times."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_RESULT_VALUES
from switchsde._kernel.frame import Frame
from switchsde._models.lags import response
from switchsde._models.model import Model

# Keeps the moments of a count finite where its log rate is all but unknown.
_WIDEST_LOG = 200


class Paths(NamedTuple):
    """Modes (..., N) and states (..., N, n) at N times."""

    times: Floats
    modes: Ints
    states: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Marginals:
    """Mode probabilities (N, K), and the state's mean (N, n) and covariance (N, n, n), at N times."""

    model: Model
    times: Floats
    mode_probs: Floats
    mean: Floats
    cov: Floats
    _variance: Floats | None = field(default=None, kw_only=True)
    """(N, channels): that of a new sample, where it is known better than the model's noise tells."""

    @classmethod
    def unpack(cls, model: Model, frame: Frame, times: Floats, records: Floats) -> Self:
        """From the core's records, which start with these three fields."""
        k = model.n_modes
        return cls(model, times, records[:, :k].copy(), *frame.state(*moments(records[:, k:], model)))

    def _shifted(self, shifts: Floats) -> Self:
        """With the state moved by (N, n)."""
        return replace(self, mean=self.mean + shifts)

    @cached_property
    def modes(self) -> Ints:
        """(N,): the likeliest mode at each time."""
        return np.asarray(self.mode_probs.argmax(axis=1))

    @property
    def signal(self) -> Floats:
        """(N, channels): the mean of a new sample at each time."""
        linear = np.dot(self.mean, self.model.observation_matrix.T) + self.model.observation_offset
        if self.model.likelihood != "poisson":
            return np.asarray(linear)
        return np.asarray(np.exp((linear + self._spread() / 2).clip(-_WIDEST_LOG, _WIDEST_LOG)))

    @property
    def signal_std(self) -> Floats:
        """(N, channels): the standard deviation of a new sample, noise included."""
        model = self.model
        if model.likelihood == "poisson":
            return np.asarray(
                np.sqrt(self.signal + self.signal**2 * np.expm1(self._spread().clip(max=_WIDEST_LOG)))
            )
        if self._variance is not None:
            return np.asarray(np.sqrt(self._variance))
        noise = noise_variance(model) * (self.mode_probs @ model.noise_scales)[:, None]
        if model.n_lags:
            noise = noise * [response(weights) @ response(weights) for weights in model.lag_weights]
        return np.asarray(np.sqrt(self._spread() + noise))

    def _spread(self) -> Floats:
        matrix = self.model.observation_matrix
        pairs = (matrix[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)
        return np.asarray(np.dot(self.cov.reshape(len(self.cov), pairs.shape[1]), pairs.T).clip(0))

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self):,} times, {self.model.n_modes} modes>"


@dataclass(frozen=True, eq=False, repr=False)
class GaussianSums(Marginals):
    """Marginals that also hold the state's law in full: a sum of one Gaussian for each mode."""

    _frame: Frame
    _records: Floats

    @classmethod
    def unpack(cls, model: Model, frame: Frame, times: Floats, records: Floats) -> Self:
        base, parts = (
            Marginals.unpack(model, frame, times, records),
            records[:, model.n_modes + width(model) :],
        )
        return cls(model, times, base.mode_probs, base.mean, base.cov, frame, parts)

    def _shifted(self, shifts: Floats) -> Self:
        k, records = self.model.n_modes, self._records.copy()
        for first in range(k, records.shape[1], width(self.model)):
            records[:, first : first + shifts.shape[1]] += shifts / self._frame.state_scale
        return replace(self, mean=self.mean + shifts, _records=records)

    def density(self, y: ArrayLike) -> Floats:
        """(N, m): the state's density at m points, given as (m, n), or as (m,) in one dimension."""
        points = state_points(y, self.model.n_dimensions)
        if len(self) * points.size > MAX_RESULT_VALUES:
            raise InputError(
                f"the density at {len(self):,} times and {len(points):,} points would not fit in memory; "
                "use at(times).density(y) with fewer times"
            )
        points = (points - self._frame.state_centre) / self._frame.state_scale
        peaks, means, whitening = self._components()
        total = np.zeros((len(self), len(points)))
        for mode in range(self.model.n_modes):
            white = (points - means[:, mode, None]) @ whitening[:, mode]
            total += np.exp(peaks[:, mode, None] - (white**2).sum(axis=2) / 2)
        return total / float(self._frame.state_scale.prod())

    def map_path(self) -> Paths:
        """The mode and state of highest joint density, at each time on its own."""
        peaks, means, _ = self._components()
        modes = peaks.argmax(axis=1)
        states = means[np.arange(len(self)), modes]
        return Paths(self.times, modes, self._frame.state_centre + self._frame.state_scale * states)

    def _components(self) -> tuple[Floats, Floats, Floats]:
        """Each weighted Gaussian's log height, mean and whitening matrix, in standard units."""
        k = self.model.n_modes
        means, covs = moments(self._records[:, k:].reshape(len(self), k, -1), self.model)
        variances, axes = np.linalg.eigh(covs)
        # A state that is known exactly has no density, so it is given the width of its rounding.
        variances = np.maximum(variances, 1e-24)
        weights = np.maximum(self._records[:, :k], 1e-300)
        peaks = np.log(weights) - np.log(2 * np.pi * variances).sum(axis=2) / 2
        return peaks, means, axes / np.sqrt(variances)[..., None, :]


def noise_variance(model: Model) -> Floats:
    """(channels,), for a noise scale of 1."""
    noise, freedom = np.diag(model.noise_cov), model.degrees_of_freedom
    if model.likelihood == "student":
        return noise * (freedom / (freedom - 2) if freedom > 2 else np.inf)
    return noise


def core_dimensions(model: Model) -> int:
    """The core's state has more axes for slow noise and for the spread of levels."""
    return model.n_dimensions + bool(model.wander.any()) + int(model.spreads.any(axis=0).sum())


def width(model: Model) -> int:
    """The entries of a mean and a covariance in the core's records."""
    return core_dimensions(model) * (1 + core_dimensions(model))


def moments(records: Floats, model: Model, *, whole: bool = False) -> tuple[Floats, Floats]:
    """The mean and covariance at the front of each record: of the model's state, or the core's `whole`
    one."""
    n = core_dimensions(model)
    kept, cov = (
        n if whole else model.n_dimensions,
        records[..., n : n * (1 + n)].reshape(*records.shape[:-1], n, n),
    )
    return records[..., :kept], cov[..., :kept, :kept]


def state_points(y: ArrayLike, n: int) -> Floats:
    points = checks.finite("y", y)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if n == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != n or not points.size:
        raise InputError(f"y has shape {np.shape(y)}; give one point or more, as (points, {n})")
    return points
