"""The switching linear model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS, MAX_DIMENSIONS, MAX_MODES
from switchsde._models import conditions as _conditions
from switchsde._models import display, stationary
from switchsde._models import motion as _motion
from switchsde._models.kinetics import Kinetics, Levels, resolution_of
from switchsde._models.parameters import ADDITIONS, DEPENDENCE, LAW, STORED, TABLE

Likelihood = Literal["gaussian", "student", "poisson"]

FIELDS = (*STORED, "likelihood", "degrees_of_freedom", "lag_spacing", "motion", "conditions")


class Law(NamedTuple):
    """Mode probabilities (K,), and the state's mean (K, n) and covariance (K, n, n) in each mode."""

    probs: Floats
    mean: Floats
    cov: Floats


class Model:
    """A Markov jump process Z that steers a linear diffusion Y, seen through noise. Immutable.

    ``dY = (drift_matrix[Z] Y + drift_offset[Z]) dt + diffusion[Z]^½ dW``, and a sample is
    ``observation_matrix Y + observation_offset`` plus noise of covariance ``noise_cov``.

    A number stands for that multiple of the identity, and a parameter given once holds for all modes.

    Args:
        rates: (K, K), row = from. The diagonal is minus the exit rate, or all zeros.
        likelihood: ``"gaussian"``; ``"student"``, where ``noise_cov`` is the scale matrix; or
            ``"poisson"``, for counts of mean ``exp(observation_matrix Y + observation_offset)``.
        degrees_of_freedom: of the Student-t noise.
        initial_probs, initial_mean, initial_cov: the law at the first sample. Stationary by default.
        lag_weights: (channels, lags + 1), summing to 1. The above then describes ``Σ w[k] x[i − k]``, and
            not the sample ``x[i]`` itself. They undo an amplifier's filter.
        lag_spacing: the time between the samples that the weights are for; by default any even spacing.
        noise_scales: (K,): each mode's noise is `noise_cov` times this.
        wander, wander_relaxation: slow noise. The set points stray together, by standard deviations of
            `wander` (K, n), and return at that rate.
        spreads, spread_relaxation: each stay has its own set point, drawn about its mode's with standard
            deviations of `spreads` (K, n). During the stay it wanders at that rate (K,), which may be 0.
        motion: ``"walk"`` or ``"velocity"`` if the channels show a position, which may be anywhere. Its
            `initial_mean` then counts from a track's first fix.
        conditions, condition_values: the names of C conditions, and the values at which the above holds.
        rate_powers, rate_slopes, level_slopes: (K, K, C) twice, and (K, n, C). A rate goes as a power of a
            condition, and its logarithm and a set point as straight lines. See `at`.
    """

    rates: Floats
    drift_matrix: Floats
    drift_offset: Floats
    diffusion: Floats
    noise_cov: Floats
    observation_matrix: Floats
    observation_offset: Floats
    likelihood: Likelihood
    degrees_of_freedom: float
    initial_probs: Floats | None
    initial_mean: Floats | None
    initial_cov: Floats | None
    lag_weights: Floats
    lag_spacing: float | None
    noise_scales: Floats
    wander: Floats
    wander_relaxation: Floats
    spreads: Floats
    spread_relaxation: Floats
    motion: str | None
    conditions: tuple[str, ...]
    condition_values: Floats
    rate_powers: Floats
    rate_slopes: Floats
    level_slopes: Floats

    def __init__(
        self,
        *,
        rates: ArrayLike,
        drift_matrix: ArrayLike,
        drift_offset: ArrayLike,
        diffusion: ArrayLike,
        noise_cov: ArrayLike | None = None,
        observation_matrix: ArrayLike | None = None,
        observation_offset: ArrayLike = 0.0,
        likelihood: Likelihood = "gaussian",
        degrees_of_freedom: float = 4.0,
        initial_probs: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        lag_weights: ArrayLike = 1.0,
        lag_spacing: float | None = None,
        noise_scales: ArrayLike = 1.0,
        wander: ArrayLike = 0.0,
        wander_relaxation: ArrayLike = 0.0,
        spreads: ArrayLike = 0.0,
        spread_relaxation: ArrayLike = 0.0,
        motion: str | None = None,
        conditions: Sequence[str] = (),
        condition_values: ArrayLike = 0.0,
        rate_powers: ArrayLike = 0.0,
        rate_slopes: ArrayLike = 0.0,
        level_slopes: ArrayLike = 0.0,
    ) -> None:
        given = dict(locals())
        generator = checks.rate_matrix("rates", rates)
        k = checks.whole("the number of modes", len(generator), 1, MAX_MODES)
        n = _dimensions(k, ("drift_matrix", drift_matrix), ("drift_offset", drift_offset))
        matrix = _observation_matrix(observation_matrix, n)
        if likelihood not in ("gaussian", "student", "poisson"):
            raise InputError(f"likelihood must be 'gaussian', 'student' or 'poisson', not {likelihood!r}")
        if (initial_mean is None) != (initial_cov is None):
            raise InputError("give initial_mean and initial_cov together, or neither")
        if not isinstance(conditions, list | tuple) or len({str(name) for name in conditions}) < len(
            conditions
        ):
            raise InputError(f"conditions must list distinct names, not {conditions!r}")
        sizes = {"K": k, "n": n, "m": len(matrix), "C": len(conditions)}
        fields: dict[str, Any] = {
            "rates": generator,
            "noise_cov": _noise_cov(noise_cov, len(matrix), likelihood),
            "observation_matrix": matrix,
            "likelihood": likelihood,
            "motion": motion,
            "conditions": tuple(map(str, conditions)),
            "degrees_of_freedom": checks.positive("degrees_of_freedom", degrees_of_freedom),
            "lag_spacing": None if lag_spacing is None else checks.positive("lag_spacing", lag_spacing),
        }
        for name in (name for name in STORED if name not in fields):
            unstated = name in LAW and given[name] is None
            fields[name] = None if unstated else TABLE[name].checked(name, given[name], sizes)
        self.__setstate__(fields)
        _motion.check(motion, fields)
        if (self.condition_values[self.rate_powers.any(axis=(0, 1))] <= 0).any():
            raise InputError("condition_values must be positive for a condition that a rate is a power of")
        if self.wander.any() and self.wander_relaxation[0] <= 0:
            raise InputError("wander needs a positive wander_relaxation, the rate at which the levels return")
        if min(self.spreads.min(), self.spread_relaxation.min()) < 0:
            raise InputError("spreads and spread_relaxation cannot be negative")
        if self.spreads.any() and motion:
            raise InputError("a motion has no levels, and so no spreads; leave one of the two out")
        if likelihood == "poisson" and {"lag_weights", "noise_scales"} & set(additions(self)):
            raise InputError("Poisson counts have no lag_weights or noise_scales; leave them out")

    @classmethod
    def from_set_points(
        cls,
        *,
        rates: ArrayLike,
        relaxation: ArrayLike,
        set_points: ArrayLike,
        diffusion: ArrayLike,
        **rest: Any,
    ) -> Self:
        """The model with drift ``relaxation[Z] (set_points[Z] − Y)``. Other arguments are `Model`'s."""
        k = len(checks.rate_matrix("rates", rates))
        n = _dimensions(k, ("relaxation", relaxation), ("set_points", set_points))
        alpha = checks.per_mode_matrices("relaxation", relaxation, k, n)
        beta = checks.per_mode_vectors("set_points", set_points, k, n)
        offset = (alpha @ beta[..., None])[..., 0]
        return cls(rates=rates, drift_matrix=-alpha, drift_offset=offset, diffusion=diffusion, **rest)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments of `Model` or of `from_set_points` changed."""
        unknown = set(changes) - {*FIELDS, "relaxation", "set_points"}
        if unknown:
            raise InputError(f"a model has no parameter {min(unknown)!r}; it has {', '.join(FIELDS)}")
        # An addition that does nothing must not hold the model to its sizes.
        unused = set(ADDITIONS) - set(additions(self))
        fields = {name: value for name, value in self.__getstate__().items() if name not in unused}
        if not {"relaxation", "set_points"} & set(changes):
            return type(self)(**fields | changes)
        if {"drift_matrix", "drift_offset"} & set(changes):
            raise InputError("change relaxation and set_points, or drift_matrix and drift_offset, not both")
        del fields["drift_matrix"], fields["drift_offset"]
        fields.update(relaxation=self.relaxation, set_points=self.set_points)
        return type(self).from_set_points(**fields | changes)

    def at(self, /, **conditions: float) -> Self:
        """The model under these conditions, as in ``model.at(voltage=-60)``. It then depends on none."""
        if wrong := set(conditions) ^ set(self.conditions):
            cause = "a value is needed for" if min(wrong) in self.conditions else "nothing depends on"
            raise InputError(
                f"{cause} {min(wrong)!r}; the conditions are: {', '.join(self.conditions) or 'none'}"
            )
        if not conditions:
            return self
        values = checks.finite("the conditions", [conditions[name] for name in self.conditions])
        if values.ndim != 1:
            raise InputError("each condition must be one number")
        check_signs(self.conditions, self.rate_powers, values)
        fields: dict[str, Any] = _conditions.under(self.__getstate__(), values)
        fields["conditions"] = ()
        return type(self)(**fields)

    def kinetics(self, /, **conditions: float) -> Kinetics:
        """Each level's occupancy, mean stay and time constants, as `Fit.kinetics` but without errors."""
        return Levels(self, conditions).kinetics(resolution_of(self, None))

    @property
    def n_modes(self) -> int:
        return len(self.rates)

    @property
    def n_dimensions(self) -> int:
        return int(self.drift_offset.shape[1])

    @property
    def n_channels(self) -> int:
        return len(self.observation_matrix)

    @property
    def n_lags(self) -> int:
        return int(self.lag_weights.shape[1]) - 1

    @property
    def relaxation(self) -> Floats:
        """(K, n, n): minus the drift matrix."""
        return _frozen(-self.drift_matrix)

    @cached_property
    def set_points(self) -> Floats:
        """(K, n): where the drift vanishes, or is least if the drift matrix is singular."""
        try:
            solved = np.linalg.solve(self.relaxation, self.drift_offset[..., None])
        except np.linalg.LinAlgError:
            solved = np.linalg.pinv(self.relaxation) @ self.drift_offset[..., None]
        return _frozen(np.asarray(solved[..., 0], np.float64))

    @property
    def levels(self) -> Floats:
        """(K, channels): the set points as the channels show them; mean counts for a Poisson model."""
        levels = self.set_points @ self.observation_matrix.T + self.observation_offset
        return _frozen(np.exp(levels) if self.likelihood == "poisson" else levels)

    @property
    def level_spreads(self) -> Floats:
        """(K, channels): the standard deviation of a stay's own level about its mode's."""
        spreads = np.sqrt(self.spreads**2 @ self.observation_matrix.T**2)
        return _frozen(spreads * self.levels if self.likelihood == "poisson" else spreads)

    @property
    def diffusion_coefficients(self) -> Floats:
        """(K,): the D of 2·D·t on each axis, so half of `diffusion`. For a velocity, that over long times."""
        return _frozen(_motion.diffusion_coefficients(vars(self), self.motion == "velocity"))

    @property
    def speeds(self) -> Floats:
        """(K,): the root mean square speed in each mode, if `motion` is ``"velocity"``."""
        if self.motion != "velocity":
            raise AttributeError("only a model with motion='velocity' has speeds; see diffusion_coefficients")
        return _frozen(_motion.speeds(vars(self)))

    @property
    def rate_constants(self) -> Floats:
        """(K, K): the k of a rate ``k · c · exp(q · v)``, whose q is in `rate_slopes`."""
        return _frozen(_conditions.constants(vars(self)))

    @property
    def dwell_times(self) -> Floats:
        """(K,): the mean stay in each mode; infinite for a mode with no way out."""
        with np.errstate(divide="ignore"):
            return _frozen(np.asarray(1 / np.abs(np.diag(self.rates))))

    @cached_property
    def stationary_probs(self) -> Floats:
        """(K,): the long-run share of time in each mode."""
        return _frozen(stationary.mode_law(self.rates))

    @cached_property
    def _state_law(self) -> tuple[Floats, Floats] | None:
        """The state's long-run mean and covariance in each mode, if it has them."""
        law = stationary.state_law(self.rates, self.drift_matrix, self.drift_offset, self.diffusion)
        return law and (_frozen(law[0]), _frozen(law[1]))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Model is immutable; use model.replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Model is immutable")

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIELDS}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A model that an earlier release pickled has no spreads.
        sizes = fields["drift_offset"].shape
        fields = {"spreads": np.zeros(sizes), "spread_relaxation": np.zeros(sizes[0])} | fields
        vars(self).update({k: _frozen(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in FIELDS)

    def __hash__(self) -> int:
        return hash((*self.rates.flat, *self.drift_offset.flat))

    def __repr__(self) -> str:
        return (
            f"<Model: {self.n_modes} modes, {self.n_dimensions} dimensions, "
            f"{self.n_channels} {self.likelihood} channels>"
        )

    def _repr_html_(self) -> str:
        return display.as_html(self)


def additions(model: Model) -> dict[str, Floats]:
    """What the model has beyond the published one, by name."""
    found = {name: x for name in ADDITIONS if ((x := getattr(model, name)) != TABLE[name].absent).any()}
    for size, rate in ("wander", "wander_relaxation"), ("spreads", "spread_relaxation"):
        found.pop(rate, None)
        found |= {rate: getattr(model, rate)} if size in found else {}
    return found | {name: getattr(model, name) for name in DEPENDENCE if model.conditions}


def check_signs(names: Sequence[str], powers: Floats, least: Floats) -> None:
    """`least` is the lowest value of each condition."""
    for name, value, used in zip(names, least, np.abs(powers).sum(axis=(0, 1)), strict=True):
        if used and value < 0:
            raise InputError(
                f"{name!r} is {value:g}, but a rate is proportional to it, so it cannot be negative"
            )


def initial_law(model: Model, fallback: tuple[Floats, Floats] | None = None) -> Law:
    """The law at the first sample: what the model states, and otherwise its stationary law.

    Modes start equally likely if some cannot be reached from others. A state with no stationary law takes
    the mean and covariance in `fallback`, or starts exactly at its set point.
    """
    k, n = model.drift_offset.shape
    probs = stationary.first_probs(model.rates) if model.initial_probs is None else model.initial_probs
    if model.initial_mean is not None and model.initial_cov is not None:
        return Law(probs, model.initial_mean, model.initial_cov)
    moments = model._state_law
    mean, cov = moments or fallback or (model.set_points, np.zeros((n, n)))
    return Law(probs, np.broadcast_to(mean, (k, n)).copy(), np.broadcast_to(cov, (k, n, n)).copy())


def _frozen(array: NDArray[Any]) -> Floats:
    array.flags.writeable = False
    return array


def _dimensions(modes: int, matrix: tuple[str, ArrayLike], vector: tuple[str, ArrayLike]) -> int:
    """The state's dimension, read from a matrix parameter or, failing that, a vector one."""
    matrices, vectors = checks.finite(*matrix), checks.finite(*vector)
    if matrices.ndim >= 2:
        n = matrices.shape[-1]
    elif vectors.ndim == 2 or (vectors.ndim == 1 and modes == 1):
        n = vectors.shape[-1]
    else:
        n = 1
    return checks.whole("the state's dimension", n, 1, MAX_DIMENSIONS)


def _observation_matrix(value: ArrayLike | None, n: int) -> Floats:
    if value is None:
        return np.eye(n)
    matrix = checks.finite("observation_matrix", value)
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if n == 1 else matrix.reshape(1, -1)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"observation_matrix has shape {matrix.shape}; it must be (channels, {n})")
    checks.whole("the number of channels", len(matrix), 1, MAX_CHANNELS)
    return matrix


def _noise_cov(value: ArrayLike | None, channels: int, likelihood: str) -> Floats:
    if likelihood == "poisson":
        if value is not None and checks.finite("noise_cov", value).any():
            raise InputError("Poisson counts have no noise_cov; leave it out")
        return np.zeros((channels, channels))
    if value is None:
        raise InputError("noise_cov is missing; give the variance of the observation noise")
    cov = checks.finite("noise_cov", value)
    if cov.shape in ((), (channels,)):
        cov = cov * np.eye(channels)
    if cov.shape != (channels, channels):
        raise InputError(
            f"noise_cov has shape {cov.shape}; give a number, one variance per channel or a "
            f"({channels}, {channels}) matrix. It is common to all modes"
        )
    return checks.covariances("noise_cov", cov, definite=True)
