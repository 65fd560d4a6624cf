"""Variational EM, with its steps extrapolated (SQUAREM: Varadhan and Roland, 2008).

Plain EM crawls in continuous time, since Q's drift and diffusion stay close to the prior's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._infer.mixture_cells import mixture_step
from switchsde._kernel.engine import Engine, Problem, Settings, log_likelihood
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import grouping_for
from switchsde._kernel.samples import Block, Samples
from switchsde._learn.mixture.update import LEAST_RATE, Family, confined, spectral, updated
from switchsde._models.initial import stationary_law

_SWEEPS = {"natural": 8, "plain": 40}
_SETTLED_GAIN_PER_ROW = 2e-5
_MOST_CELLS = 256
_EXTRAPOLATED = ("rates", "drift_matrix", "drift_offset", "diffusion", "noise_cov")


class Point(NamedTuple):
    """Parameters, the objective of their Q in standard units, and where the M step takes them."""

    parameters: Parameters
    value: float
    successor: Parameters


@dataclass
class Climb:
    """EM on one set of samples.

    Attributes:
        learn_initial: whether to learn the initial law. Otherwise it is the stationary one, if there is one.
        history: the objective after each iteration, in the user's units.
    """

    samples: Samples
    settings: Settings
    family: Family
    gradient: str
    learn_initial: bool
    tick: Callable[[int], None]
    history: list[float] = field(default_factory=list)
    converged: bool = False
    seam: float = 0.0
    _log_scale: float = 0.0
    _longest: float = 4.0

    def run(self, start: Parameters, iterations: int) -> Parameters:
        """An iteration is two EM steps and a leap along them."""
        point, refined = self._regridded(confined(start, self.family)), False
        for _ in range(iterations):
            following = self._iterate(point)
            gain = following.value - point.value
            point = following if gain > 0 else point
            self.history.append(point.value - self._log_scale)
            settled = gain < _SETTLED_GAIN_PER_ROW * self.samples.rows
            # The objective depends on the grid, so the grid moves seldom, and never back once it is finer.
            ratio = mixture_step(point.parameters, _MOST_CELLS) / self.settings.step
            if ratio < (0.8 if settled else 0.5) or (ratio > 2 and not refined):
                point, refined = self._regridded(point.parameters), ratio < 1
            elif settled:
                self.converged = True
                break
        return point.parameters

    def log_likelihood(self, p: Parameters) -> float:
        """The filter's, in the user's units."""
        grouping = grouping_for(p, "gaussian", even=self.samples.even)
        engine = Engine(self.samples, replace(self.settings, grouping=grouping))
        return float(engine.run(partial(log_likelihood, gradient=False), p).objectives[0])

    def _regridded(self, p: Parameters) -> Point:
        self.settings = replace(self.settings, step=mixture_step(p, _MOST_CELLS))
        return self._point(p)

    def _iterate(self, point: Point) -> Point:
        second = self._point(point.successor)
        before, middle, after = map(_coordinates, (point.parameters, second.parameters, second.successor))
        first, bend = middle - before, after - 2 * middle + before
        length = min(float(np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-100)), self._longest)
        while length > 1.5:
            try:
                with np.errstate(over="raise"):
                    leap = _parameters(before + 2 * length * first + length**2 * bend, second.successor)
                landed = self._point(self._point(confined(leap, self.family)).successor)
                if landed.value > second.value:
                    self._longest = max(self._longest, 4 * length)
                    return landed
            except (FloatingPointError, np.linalg.LinAlgError):
                pass
            length = self._longest = max(length / 4, 1.5)
        self._longest = max(self._longest, 4.0)
        return max(second, self._point(second.successor), key=lambda found: found.value)

    def _point(self, p: Parameters) -> Point:
        self.tick(self.samples.rows)
        if not self.learn_initial:
            p = confined(p | (stationary_law(p) or {}), self.family)
        parts = self.samples.map(partial(_expect, p, self.settings, self.gradient))
        sums = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
        self.settings = replace(self.settings, margin=max(int(part["margin"]) for part in parts))
        self.seam, self._log_scale = max(float(part["seam"]) for part in parts), float(sums["log_scale"])
        return Point(p, float(sums["objective"]), updated(p, sums, self.family, self.learn_initial))


def _expect(p: Parameters, settings: Settings, gradient: str, block: Block) -> Parameters:
    """The E step on one block."""
    problem = Problem(p, block, settings)
    report = _core.mixture(problem, sweeps=_SWEEPS[gradient], direction=gradient, statistics=True)
    seen = np.asarray(~np.isnan(block.values).all(axis=1))
    totals = {
        "rows": sum(seen[start:stop].sum() for _, start, stop, _ in block.pieces),
        "objective": report.objectives[-1].sum(),
        "log_scale": block.log_scale,
        "margin": report.margin,
        "seam": report.seam,
    }
    return report.gradient | {name: np.array(value, np.float64) for name, value in totals.items()}


def _coordinates(p: Parameters) -> Floats:
    """Every value of these gives valid parameters."""
    logs = {name: spectral(p[name], np.log) for name in ("diffusion", "noise_cov")}
    logs["rates"] = np.log(p["rates"].clip(LEAST_RATE))
    return np.concatenate([(p | logs)[name].ravel() for name in _EXTRAPOLATED])


def _parameters(coordinates: Floats, like: Parameters) -> Parameters:
    parts = np.split(coordinates, np.cumsum([like[name].size for name in _EXTRAPOLATED])[:-1])
    p = {name: part.reshape(like[name].shape) for name, part in zip(_EXTRAPOLATED, parts, strict=True)}
    positive = {name: spectral(p[name], np.exp) for name in ("diffusion", "noise_cov")}
    return like | p | positive | {"rates": np.exp(p["rates"])}
