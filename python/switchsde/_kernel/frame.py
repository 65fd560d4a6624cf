"""Standard units. Every computation runs in them, so that results do not depend on the user's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.model import Model, additions, initial_law
from switchsde._models.parameters import ADDITIONS, LAW, STORED, TABLE

Parameters = dict[str, Floats]
"""A model's arrays in standard units, as the core takes them. `noise_cov` may be just the diagonal.
An addition is there only if it is in use."""

# A state with no stationary law starts this many times wider than one sample can place it.
_DIFFUSE = 1e3


@dataclass(frozen=True, eq=False)
class Frame:
    """time = tick · t′, sample = centre + scale · x′ and state = state_centre + state_scale · y′."""

    tick: float
    centre: Floats
    scale: Floats
    state_centre: Floats
    state_scale: Floats
    conditions: tuple[str, ...] = ()
    """The names of those that the model depends on."""

    @classmethod
    def around(cls, model: Model, tick: float) -> Self:
        """The units in which the model's own initial law has mean 0 and variance 1."""
        probs, mean, cov = initial_law(model)
        moments = model._state_law
        if moments is not None:
            probs, (mean, cov) = model.stationary_probs, moments
        centre = probs @ mean
        spread = probs @ ((mean - centre) ** 2 + np.diagonal(cov, axis1=1, axis2=2))
        scale = np.maximum(np.sqrt(np.abs(spread)), _resolution(model, tick))
        matrix, channels = model.observation_matrix, model.n_channels
        if model.likelihood == "poisson":
            return cls(tick, np.zeros(channels), np.ones(channels), centre, scale, model.conditions)
        width = np.sqrt(matrix**2 @ scale**2 + np.diag(model.noise_cov))
        return cls(tick, matrix @ centre + model.observation_offset, width, centre, scale, model.conditions)

    def scaled(self, name: str, array: Floats) -> Floats:
        """One parameter in these units, entry by entry. An offset must already be about the new origins."""
        entry = TABLE[name]
        return (array - self.state_centre if entry.position else array) / self._unit(name, array)

    def unscaled(self, name: str, array: Floats) -> Floats:
        """The reverse of `scaled`."""
        return array * self._unit(name, array) + (self.state_centre if TABLE[name].position else 0)

    def _unit(self, name: str, array: Floats) -> Floats:
        return TABLE[name].unit(self.tick, {"n": self.state_scale, "m": self.scale}, array.ndim)

    def standard(self, model: Model) -> Parameters:
        """The model's arrays in these units. Its initial law must be stated or stationary."""
        p = {name: getattr(model, name) for name in STORED if name not in ADDITIONS}
        p |= additions(model) | dict(zip(LAW, initial_law(model), strict=True))
        p["drift_offset"] = model.drift_offset + model.drift_matrix @ self.state_centre
        p["observation_offset"] = (
            model.observation_offset + model.observation_matrix @ self.state_centre - self.centre
        )
        if model.likelihood == "poisson":
            p["noise_cov"] = self.scale**2
        elif np.count_nonzero(model.noise_cov) == model.n_channels:
            p["noise_cov"] = np.diag(model.noise_cov)
        return {name: self.scaled(name, array) for name, array in p.items()}

    def restore(self, parameters: Parameters) -> Parameters:
        """The same arrays in the user's units, with `noise_cov` in full.

        What `parameters` lacks is left out.
        """
        p = {name: self.unscaled(name, parameters[name]) for name in STORED if name in parameters}
        p["drift_offset"] -= p["drift_matrix"] @ self.state_centre
        p["observation_offset"] += self.centre - p["observation_matrix"] @ self.state_centre
        return p | {"noise_cov": np.diag(p["noise_cov"]) if p["noise_cov"].ndim == 1 else p["noise_cov"]}

    def model(self, parameters: Parameters, likelihood: str = "gaussian", **rest: Any) -> Model:
        """`restore` as a model. Other arguments are `Model`'s, and take precedence."""
        arrays: dict[str, Any] = self.restore(parameters) | {"likelihood": likelihood}
        arrays["conditions"] = self.conditions if "condition_values" in parameters else ()
        if likelihood == "poisson":
            del arrays["noise_cov"]
        return Model(**arrays | rest)

    def state(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Moments (..., n) and (..., n, n) in the user's units."""
        return self.state_centre + self.state_scale * mean, cov * np.outer(self.state_scale, self.state_scale)


def set_points(p: Parameters) -> Floats:
    """Returns (K, n): where each mode's drift vanishes, or is least."""
    if "set_points" in p:
        return p["set_points"]
    return np.asarray(np.linalg.pinv(-p["drift_matrix"]) @ p["drift_offset"][..., None])[..., 0]


def levels_of(p: Parameters) -> Floats:
    """Returns (K, channels): the set points as the channels show them. For counts these are log rates."""
    return np.asarray(set_points(p) @ p["observation_matrix"].T + p["observation_offset"])


def anchored(model: Model, first: Floats, tick: float) -> Model:
    """The model, given a wide initial law around the `first` sample if it has none and no stationary one."""
    if model.motion and model.initial_mean is not None:
        mean = model.initial_mean.copy()
        mean[:, : len(first)] = np.nan_to_num(first - model.observation_offset)
        return model.replace(initial_mean=mean)
    moments = model._state_law
    if model.initial_mean is not None or moments is not None:
        return model
    seen, width = ~np.isnan(first), _resolution(model, tick)
    target = np.log(first + 0.5) if model.likelihood == "poisson" else first
    matrix = model.observation_matrix[seen] * width
    mean = width * (np.linalg.pinv(matrix) @ (target - model.observation_offset)[seen])
    return model.replace(initial_mean=mean, initial_cov=np.diag((_DIFFUSE * width) ** 2))


def _resolution(model: Model, tick: float) -> Floats:
    """(n,): a small positive length along each axis of the state, in that axis's units."""
    noise = np.full(model.n_channels, 1e-5) if model.likelihood == "poisson" else np.diag(model.noise_cov)
    precision = (model.observation_matrix**2 / noise[:, None]).sum(axis=0)
    coupling = (model.drift_matrix**2).max(axis=0) * tick**2
    for _ in range(model.n_dimensions):
        # An axis that no channel shows is seen through the axes that it drives.
        precision = np.where(precision > 0, precision, precision @ coupling)
    wander = np.diagonal(model.diffusion, axis1=1, axis2=2).max(axis=0) * tick
    unseen = np.where(wander > 0, wander, 1.0)
    return np.asarray(np.sqrt(np.divide(1, precision, out=unseen, where=precision > 0)))
