"""The one table of a model's parameters. Checking, scaling, permuting modes, errors and files all read it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_LAGS

Sizes = Mapping[str, int]
"""The length of each kind of axis: K modes, n dimensions of the state, m channels, L lag weights,
C conditions, and 1."""


@dataclass(frozen=True)
class Parameter:
    """
    Attributes:
        axes: a letter of `Sizes` for each.
        powers: for each axis, the power of its unit in the parameter's.
        per_time: whether that unit is also divided by the unit of time.
        form: which values are valid, and so how a fit maps free coordinates to them.
        position: whether it is a place in the state's space, and so moves with the origin.
        stored: whether `Model` takes and keeps it. The others are a second way to write the drift.
        reported: whether a fit gives its standard error.
        absent: for an addition to the published model, the value at which it does nothing. A model or a file
            that lacks it has that value.
    """

    axes: str
    powers: tuple[int, ...]
    per_time: bool = False
    form: Literal["any", "covariance", "rates", "probabilities", "positive", "weights"] = "any"
    position: bool = False
    stored: bool = True
    reported: bool = True
    absent: float | None = None

    def shape(self, sizes: Sizes) -> tuple[int, ...]:
        return tuple(sizes.get(axis, 1) for axis in self.axes)

    def unit(self, tick: float, units: Mapping[str, Floats], ndim: int) -> Floats:
        """What 1 in standard units is in the user's, entry by entry. A covariance may be its diagonal."""
        unit = np.array(1 / tick if self.per_time else 1.0)
        for axis, power in zip(self.axes, self.powers, strict=True):
            unit = unit[..., None] * (units[axis] ** power if power else 1.0)
        return np.diagonal(unit) if ndim < len(self.axes) else unit

    def shaped(self, label: str, value: ArrayLike, sizes: Sizes) -> Floats:
        """In full shape. A number is that multiple of the identity, and one value holds for every mode."""
        if self.form == "probabilities":
            return checks.probabilities(label, value, sizes["K"])
        if self.axes == "Knn":
            return checks.per_mode_matrices(label, value, sizes["K"], sizes["n"])
        if self.axes == "Kn":
            return checks.per_mode_vectors(label, value, sizes["K"], sizes["n"])
        array, shape = checks.finite(label, value), self.shape(sizes)
        if self.form == "weights":
            return _weights(label, array, sizes["m"])
        if self.form == "covariance" and array.ndim < 2:
            shape = shape[1:]
        if array.ndim == 0 and (len(shape) <= 1 or shape == (1, 1) or "C" in self.axes):
            return np.full(shape, array)
        if array.squeeze().shape != np.empty(shape).squeeze().shape:
            raise InputError(f"{label} has shape {array.shape}; it must be {shape}")
        return array.reshape(shape)

    def checked(self, label: str, value: ArrayLike, sizes: Sizes) -> Floats:
        array = self.shaped(label, value, sizes)
        if self.form == "positive" and (array <= 0).any():
            raise InputError(f"{label} must be positive, not {array.min():g}")
        return checks.covariances(label, array) if self.form == "covariance" else array


def _weights(label: str, array: Floats, channels: int) -> Floats:
    """One row holds for every channel."""
    rows = np.atleast_2d(array)
    if rows.ndim != 2 or len(rows) not in (1, channels) or not 0 < rows.shape[1] <= MAX_LAGS + 1:
        raise InputError(
            f"{label} has shape {array.shape}; it must be ({channels}, lags + 1), for up to {MAX_LAGS} lags"
        )
    if (np.abs(rows.sum(axis=1) - 1) > 1e-6 * np.abs(rows).sum(axis=1)).any() or not rows[:, 0].all():
        raise InputError(f"{label} must sum to 1 in each channel, and the first must not be 0")
    return np.broadcast_to(rows, (channels, rows.shape[1])).copy()


TABLE = {
    "rates": Parameter("KK", (0, 0), per_time=True, form="rates"),
    "drift_matrix": Parameter("Knn", (0, 1, -1), per_time=True, reported=False),
    "drift_offset": Parameter("Kn", (0, 1), per_time=True, reported=False),
    "set_points": Parameter("Kn", (0, 1), position=True, stored=False),
    "relaxation": Parameter("Knn", (0, 1, -1), per_time=True, stored=False),
    "diffusion": Parameter("Knn", (0, 1, 1), per_time=True, form="covariance"),
    "noise_cov": Parameter("mm", (1, 1), form="covariance"),
    "observation_matrix": Parameter("mn", (1, -1)),
    "observation_offset": Parameter("m", (1,)),
    "initial_probs": Parameter("K", (0,), form="probabilities", reported=False),
    "initial_mean": Parameter("Kn", (0, 1), position=True, reported=False),
    "initial_cov": Parameter("Knn", (0, 1, 1), form="covariance", reported=False),
    "lag_weights": Parameter("mL", (0, 0), form="weights", absent=1.0),
    "noise_scales": Parameter("K", (0,), form="positive", absent=1.0),
    "wander": Parameter("Kn", (0, 1), absent=0.0),
    "wander_relaxation": Parameter("1", (0,), per_time=True, absent=0.0),
    "spreads": Parameter("Kn", (0, 1), absent=0.0),
    "spread_relaxation": Parameter("K", (0,), per_time=True, absent=0.0),
    "condition_values": Parameter("C", (0,), reported=False, absent=0.0),
    "rate_powers": Parameter("KKC", (0, 0, 0), reported=False, absent=0.0),
    "rate_slopes": Parameter("KKC", (0, 0, 0), reported=False, absent=0.0),
    "level_slopes": Parameter("KnC", (0, 1, 0), reported=False, absent=0.0),
}

STORED = tuple(name for name, entry in TABLE.items() if entry.stored)
REPORTED = tuple(name for name, entry in TABLE.items() if entry.reported)
ADDITIONS = tuple(name for name, entry in TABLE.items() if entry.absent is not None)
# Those with one entry for each mode, and for each pair of modes.
PER_MODE = tuple(name for name, entry in TABLE.items() if entry.axes.count("K") == 1)
PER_PAIR = tuple(name for name, entry in TABLE.items() if entry.axes.count("K") == 2)
# How the model depends on conditions, which keep the user's units.
DEPENDENCE = tuple(name for name, entry in TABLE.items() if "C" in entry.axes)
# The law at the first sample.
LAW = tuple(name for name in TABLE if name.startswith("initial_"))
