"""Intervals from how the data themselves vary: between clusters, or between refits. Never narrower than the
curvature's, since few clusters or draws can agree by chance."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.uncertainty import Uncertainty
from switchsde._results.joint import Moves

Intervals = dict[str, tuple[Floats, Floats]]

# A robust error is shown if chance would make it so much wider this seldom, and it is this many times wider.
_CHANCE, _WIDER = 0.001, 1.25


@dataclass(frozen=True, eq=False)
class Spread:
    """Robust standard errors by quantity, their degrees of freedom, and how the quantities vary together."""

    errors: dict[str, Floats]
    freedom: float
    moves: Moves | None = None

    @property
    def mark(self) -> float:
        """A robust error is shown if it is more than this many times the curvature's."""
        from scipy.special import chdtri

        return max(float(np.sqrt(chdtri(self.freedom, _CHANCE) / self.freedom)), _WIDER)

    def intervals(self, curvature: Uncertainty, level: float) -> Intervals:
        curvature.intervals(level)
        stretch = _student(level, self.freedom) / NormalDist().inv_cdf((1 + level) / 2)
        errors = {
            name: np.maximum(own, stretch * self._of(name, own)) for name, own in curvature.errors.items()
        }
        return replace(curvature, errors=errors).intervals(level)

    def shown(self, curvature: Uncertainty) -> Uncertainty:
        """The curvature's errors, with the robust ones in place of those that they disagree with."""
        wider = {name: self._of(name, own) > self.mark * own for name, own in curvature.errors.items()}
        if not any(where.any() for where in wider.values()):
            return curvature
        errors = {
            name: np.where(wider[name], self._of(name, own), own) for name, own in curvature.errors.items()
        }
        return Widened(curvature.model, errors, self, wider)

    def _of(self, name: str, own: Floats) -> Floats:
        """What is held has no error."""
        return np.asarray(self.errors.get(name, own) * (own > 0), np.float64) if name in self.errors else own


@dataclass(frozen=True, eq=False)
class Widened(Uncertainty):
    """`wider` marks the errors that are those of `spread`."""

    spread: Spread
    wider: dict[str, np.ndarray]

    def intervals(self, level: float) -> Intervals:
        plain = Uncertainty(self.model, self.errors)
        usual, robust = plain.intervals(level), self.spread.intervals(plain, level)
        return {name: tuple(np.where(where, robust[name], usual[name])) for name, where in self.wider.items()}


class Draws(NamedTuple):
    """Each quantity's change in each refit, along the first axis. `freedom` is ∞ for simulated data."""

    changes: dict[str, Floats]
    freedom: float

    def intervals(self, curvature: Uncertainty, level: float) -> Intervals:
        """Percentiles, taken further out to make up for few recordings."""
        found = curvature.intervals(level)
        tail = NormalDist().cdf(-_student(level, self.freedom) * np.sqrt(1 + 1 / self.freedom))
        for name, changes in self.changes.items():
            ends = getattr(curvature.model, name) + np.quantile(changes, [tail, 1 - tail], axis=0)
            free, (low, high) = curvature.errors[name] > 0, found[name]
            found[name] = (
                np.where(free, np.minimum(low, ends[0]), low),
                np.where(free, np.maximum(high, ends[1]), high),
            )
        return found


def _student(level: float, freedom: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(min(freedom, 1e9), (1 + level) / 2))
