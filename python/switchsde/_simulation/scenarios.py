"""Simulated cases with a known truth, for tests, benchmarks and the paper's experiments."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.general import GeneralModel
from switchsde._models.model import Model
from switchsde._simulation.simulate import Simulation, poisson_times, simulate


@dataclass(frozen=True, eq=False)
class Scenario:
    """A true model and how it is sampled.

    Attributes:
        spacing: the gap between samples; its mean if they are `irregular` (Poisson).
        options: the keyword options of `fit` that the case calls for.
        minima: (K, n), of a potential. The true mode is then the nearest one.
        step: for Euler-Maruyama.
    """

    model: Model | GeneralModel
    samples: int = 20_000
    spacing: float = 1.0
    irregular: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    minima: Floats | None = None
    step: float | None = None

    @property
    def set_points(self) -> Floats:
        """(K, n), in the order of the true modes."""
        return self.model.set_points if isinstance(self.model, Model) else np.asarray(self.minima)

    @property
    def modes(self) -> int:
        return len(self.set_points)

    def run(self, seed: int, samples: int | None = None) -> Simulation:
        count = self.samples if samples is None else samples
        if self.irregular:
            times = poisson_times(1 / self.spacing, count=count, seed=seed)
        else:
            times = np.arange(count, dtype=np.float64) * self.spacing
        run = simulate(self.model, times, seed=seed, step=self.step)
        if self.minima is None:
            return run
        wells = np.linalg.norm(run.states[:, None] - self.minima, axis=2).argmin(axis=1)
        moved = np.flatnonzero(np.diff(wells)) + 1
        return replace(run, modes=wells, switch_times=times[moved], switch_modes=wells[moved])


def accuracy(true_modes: ArrayLike, found_modes: ArrayLike) -> float:
    """The share of samples given the true mode, under the best one-to-one matching of labels."""
    from scipy.optimize import linear_sum_assignment

    true, found = (np.unique(np.ravel(modes), return_inverse=True)[1] for modes in (true_modes, found_modes))
    if len(true) != len(found) or not len(true):
        raise InputError(
            f"true_modes has {len(true)} samples and found_modes {len(found)}; give one of each per sample"
        )
    shape = true.max() + 1, found.max() + 1
    table = np.bincount(true * shape[1] + found, minlength=shape[0] * shape[1]).reshape(shape)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(true))


def _linear(
    alpha: ArrayLike, beta: Any, diffusion: ArrayLike, rates: ArrayLike, noise: float, **rest: Any
) -> Model:
    """`rates` holds the off-diagonal entries, row by row."""
    generator = np.zeros((len(beta), len(beta)))
    generator[~np.eye(len(beta), dtype=bool)] = rates
    return Model.from_set_points(
        rates=generator, relaxation=alpha, set_points=beta, diffusion=diffusion, noise_cov=noise, **rest
    )


_BUMPS = np.array([[0, 1 / 3], [0, 5 / 3], [1, 0], [-1, 0]])
_BUMP_HEIGHTS = np.array([3.0, -3.0, -5.0, -5.0])


def _four_well_force(y: Floats, mode: int, time: float) -> Floats:
    """−∇V for V = 4 (y⁸ + Σ height exp(−80 (y − barrier)²))."""
    # Simulation asks for one state at a time, and plain floats are then several times faster.
    x: Any = y.item() if y.size == 1 else y
    force = -32 * x**7
    for barrier, height in (-0.5, 2.5), (0.0, 3.0), (0.5, 2.5):
        force += 640 * height * (x - barrier) * np.e ** (-80 * (x - barrier) ** 2)
    return np.array(force, ndmin=2)


def _three_well_force(y: Floats, mode: int, time: float) -> Floats:
    """−∇V for V = Σ height exp(−|y − bump|²) + 0.2 y₁⁴ + 0.2 (y₂ − ⅓)⁴."""
    apart = y[:, None] - _BUMPS
    bumps = _BUMP_HEIGHTS * np.exp(-(apart * apart).sum(axis=2))
    return np.asarray(2.0 * (bumps[:, None] @ apart)[:, 0] - 0.8 * apart[:, 0] ** 3)


def _wells(force: Any, minima: Any, diffusion: float, noise: float, **sampling: Any) -> Scenario:
    model = GeneralModel(
        drift=force,
        dispersion=diffusion**0.5,
        noise_cov=noise,
        initial_mean=minima[-1],
        initial_cov=noise / 2,
    )
    return Scenario(model, options={"fixed": {"noise_cov": noise}}, minima=np.array(minima), **sampling)


_CHANNEL_NOISE = 0.25e-12**2

SCENARIOS: dict[str, Scenario] = {
    "two-mode": Scenario(_linear(1.5, [-1, 1], 0.25, [0.2, 0.2], 0.1), spacing=0.35, irregular=True),
    "channel": Scenario(
        _linear(1, [0, 1, 1.7], [0.04, 0.06, 0.08], [0.015, 0.005, 0.03, 0.05, 0.01, 0.04], 0.01)
    ),
    "slow-filter": Scenario(_linear(0.2, [0, 1], 0.008, [0.03, 0.08], 0.02)),
    "noisy": Scenario(_linear(0.5, [0, 1], 0.02, [0.02, 0.04], 0.5)),
    "volatility": Scenario(_linear(0.1, [0, 0], [0.05, 0.5], [0.01, 0.02], 0.02), options={"shared": ()}),
    "heavy-filter": Scenario(
        _linear(1 / 15, [0, 1, 2], 0, [0.008, 0.002, 0.0075, 0.0075, 0.002, 0.008], 0.0625)
    ),
    "four-well": _wells(
        _four_well_force,
        [[-0.7396], [-0.2525], [0.2525], [0.7396]],
        4,
        0.0225,
        samples=5000,
        spacing=0.02,
        step=5e-4,
    ),
    "three-well": _wells(
        _three_well_force,
        [[-1.0481, -0.0421], [0, 1.5371], [1.0481, -0.0421]],
        1.5,
        0.2,
        samples=4000,
        spacing=0.1,
        step=5e-3,
    ),
    # Amperes and seconds. The paper's table gives no usable relaxation or diffusion, so the current relaxes
    # within one sample and wanders by 0.2 pA.
    "ion-channel": Scenario(
        _linear(
            5000,
            [4.4e-14, 3.8e-12, 6.2e-12],
            2 * 5000 * 0.2e-12**2,
            [18.58, 11.58, 23.35, 44.33, 2.86, 10.15],
            _CHANNEL_NOISE,
        ),
        samples=5000,
        spacing=2e-4,
        options={"fixed": {"noise_cov": _CHANNEL_NOISE}},
    ),
    "swirls": Scenario(
        _linear(
            [[[0.6, -1.4], [2.6, 0.6]], [[-0.1, 1.4], [-2.6, 0.6]]],
            [[-5, 0], [5, 0]],
            0.5,
            [0.3, 0.3],
            0.1,
            initial_probs=[0, 1],
            initial_mean=[[-5, 0], [5, 0]],
            initial_cov=0.49,
        ),
        samples=420,
        spacing=1 / 14,
        irregular=True,
        options={"fixed": {"noise_cov": 0.1}},
    ),
}
