"""Standard errors and intervals of a model's parameters, and of what follows from them."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models import conditions, motion, stationary
from switchsde._models.model import Model
from switchsde._models.parameters import REPORTED, TABLE

QUANTITIES = ("rates", "dwell_times", "stationary_probs", "levels", *REPORTED[1:])

# Those that only some models have.
OPTIONAL = ("diffusion_coefficients", "speeds", "rate_constants", "rate_slopes", "level_slopes")
_POSITIVE = (
    *("rates", "dwell_times", "stationary_probs", "noise_scales", "wander_relaxation"),
    *("spreads", "spread_relaxation", *OPTIONAL[:3]),
)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`errors` has an array for each of QUANTITIES: 0 where it is held, and ∞ where the data cannot tell."""

    model: Model
    errors: dict[str, Floats]

    @classmethod
    def of(cls, model: Model, errors: dict[str, Floats]) -> Self:
        """An addition that has no errors was held, at the value that does nothing."""
        usual = {name: errors.get(name, np.zeros(getattr(model, name).shape)) for name in QUANTITIES}
        return cls(model, usual | {name: errors[name] for name in OPTIONAL if name in errors})

    def intervals(self, level: float) -> dict[str, tuple[Floats, Floats]]:
        """Symmetric in the logarithm of a positive quantity, and in the log odds of a probability."""
        if not checks.positive("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, as in 0.95, not {level!r}")
        width, found = NormalDist().inv_cdf((1 + level) / 2), {}
        for name, errors in self.errors.items():
            values = getattr(self.model, name)
            with np.errstate(all="ignore"):
                ends = values + width * np.multiply.outer([-1, 1], errors)
                stretch = np.exp(width * np.multiply.outer([-1, 1], errors / values))
                if name == "stationary_probs":
                    ends = 1 / (1 + (1 / values - 1) / stretch ** (1 / (1 - values)))
                else:
                    ends = np.where(signed(name, values, self.model.likelihood), values * stretch, ends)
            low, high = np.where(
                errors == 0, values, np.nan_to_num(ends, nan=np.inf, posinf=np.inf, neginf=-np.inf)
            )
            found[name] = np.where(np.isinf(errors) & (low == np.inf), 0.0, low), high
        return found

    @property
    def unidentified(self) -> tuple[str, ...]:
        names = []
        for name, errors in self.errors.items():
            unknown = np.isinf(errors) & (~np.eye(len(errors), dtype=bool) if name == "rates" else True)
            if _is_covariance(name):
                unknown = np.tril(unknown)
            if unknown.any() and (unknown == np.ones_like(unknown)).all():
                names.append(name)
                continue
            for index in np.argwhere(unknown).tolist():
                shown = [i for i, size in zip(index, errors.shape, strict=True) if size > 1]
                names.append(f"{name}{shown}")
        return tuple(names)


def _is_covariance(name: str) -> bool:
    return name in TABLE and TABLE[name].form == "covariance"


def signed(name: str, values: Floats, likelihood: str) -> NDArray[np.bool_]:
    """Which entries of a quantity have a sign that cannot change."""
    if _is_covariance(name) or (name == "relaxation" and values.shape[-1] == 1):
        return np.broadcast_to(np.eye(values.shape[-1], dtype=bool), values.shape)
    always = name in _POSITIVE or (name, likelihood) == ("levels", "poisson")
    return np.full(values.shape, always)


def quantities(arrays: dict[str, Floats], set_points: Floats, likelihood: str) -> dict[str, Floats]:
    """What `Model` gives for each of QUANTITIES that is in use, without its checks."""
    levels = set_points @ arrays["observation_matrix"].T + arrays["observation_offset"]
    derived = {
        "dwell_times": 1 / np.maximum(-np.diag(arrays["rates"]), 1e-300),
        "stationary_probs": stationary.mode_law(arrays["rates"]),
        "levels": np.exp(levels.clip(max=300)) if likelihood == "poisson" else levels,
        "set_points": set_points,
        "relaxation": -arrays["drift_matrix"],
    }
    derived |= {"spreads": np.abs(arrays["spreads"])} if "spreads" in arrays else {}
    m, n = arrays["observation_matrix"].shape
    if not arrays["drift_matrix"][..., :m].any():
        velocity = n == 2 * m and bool(arrays["drift_matrix"][:, :m].any())
        derived["diffusion_coefficients"] = motion.diffusion_coefficients(arrays, velocity)
        derived |= {"speeds": motion.speeds(arrays)} if velocity else {}
    if "condition_values" in arrays:
        derived["rate_constants"] = conditions.constants(arrays)
    return {
        name: values for name in QUANTITIES + OPTIONAL if (values := (arrays | derived).get(name)) is not None
    }
