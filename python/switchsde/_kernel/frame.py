"""Standard units. Every computation runs in them, so that results do not depend on the user's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models import stationary
from switchsde._models.model import Model, initial_law

Parameters = dict[str, Floats]
"""A model's arrays in standard units, as the core takes them. `noise_cov` may be just the diagonal."""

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

    @classmethod
    def around(cls, model: Model, tick: float) -> Self:
        """The units in which the model's own initial law has mean 0 and variance 1."""
        probs, mean, cov = initial_law(model)
        moments = stationary.state_law(model.rates, model.drift_matrix, model.drift_offset, model.diffusion)
        if moments is not None:
            probs, (mean, cov) = model.stationary_probs, moments
        centre = probs @ mean
        spread = probs @ ((mean - centre) ** 2 + np.diagonal(cov, axis1=1, axis2=2))
        scale = np.maximum(np.sqrt(np.abs(spread)), _resolution(model, tick))
        matrix, channels = model.observation_matrix, model.n_channels
        if model.likelihood == "poisson":
            return cls(tick, np.zeros(channels), np.ones(channels), centre, scale)
        width = np.sqrt(matrix**2 @ scale**2 + np.diag(model.noise_cov))
        return cls(tick, matrix @ centre + model.observation_offset, width, centre, scale)

    def standard(self, model: Model) -> Parameters:
        """The model's arrays in these units. Its initial law must be stated or stationary."""
        law, origin, unit = initial_law(model), self.state_centre, self.state_scale
        noise = model.noise_cov / np.outer(self.scale, self.scale)
        if model.likelihood == "poisson":
            noise = np.ones(model.n_channels)
        elif np.count_nonzero(noise) == len(noise):
            noise = np.diag(noise).copy()
        offset = model.observation_offset + model.observation_matrix @ origin - self.centre
        return {
            "rates": model.rates * self.tick,
            "drift_matrix": model.drift_matrix * self.tick * unit / unit[:, None],
            "drift_offset": (model.drift_offset + model.drift_matrix @ origin) * self.tick / unit,
            "diffusion": model.diffusion * self.tick / np.outer(unit, unit),
            "observation_matrix": model.observation_matrix * unit / self.scale[:, None],
            "observation_offset": offset / self.scale,
            "noise_cov": noise,
            "initial_probs": law.probs,
            "initial_mean": (law.mean - origin) / unit,
            "initial_cov": law.cov / np.outer(unit, unit),
        }

    def restore(self, parameters: Parameters) -> Parameters:
        """The same arrays in the user's units, with `noise_cov` in full. The initial law may be absent."""
        p, origin, unit = parameters, self.state_centre, self.state_scale
        drift = p["drift_matrix"] / self.tick * unit[:, None] / unit
        matrix = p["observation_matrix"] * (self.scale[:, None] / unit)
        noise = np.diag(p["noise_cov"]) if p["noise_cov"].ndim == 1 else p["noise_cov"]
        arrays = {
            "rates": p["rates"] / self.tick,
            "drift_matrix": drift,
            "drift_offset": p["drift_offset"] * unit / self.tick - drift @ origin,
            "diffusion": p["diffusion"] * np.outer(unit, unit) / self.tick,
            "observation_matrix": matrix,
            "observation_offset": p["observation_offset"] * self.scale + (self.centre - matrix @ origin),
            "noise_cov": noise * np.outer(self.scale, self.scale),
        }
        if "initial_probs" in p:
            arrays["initial_probs"] = p["initial_probs"]
        if "initial_mean" in p:
            arrays["initial_mean"], arrays["initial_cov"] = self.state(p["initial_mean"], p["initial_cov"])
        return arrays

    def model(self, parameters: Parameters, likelihood: str = "gaussian", **rest: Any) -> Model:
        """`restore` as a model. Other arguments are `Model`'s, and take precedence."""
        arrays: dict[str, Any] = self.restore(parameters) | {"likelihood": likelihood}
        if likelihood == "poisson":
            del arrays["noise_cov"]
        return Model(**arrays | rest)

    def state(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Moments (..., n) and (..., n, n) in the user's units."""
        return self.state_centre + self.state_scale * mean, cov * np.outer(self.state_scale, self.state_scale)


def anchored(model: Model, first: Floats, tick: float) -> Model:
    """The model, given a wide initial law around the `first` sample if it has none and no stationary one."""
    moments = stationary.state_law(model.rates, model.drift_matrix, model.drift_offset, model.diffusion)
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
