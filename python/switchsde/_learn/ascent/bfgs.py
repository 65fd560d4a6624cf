"""Quasi-Newton ascent in a box.

SciPy's optimisers cannot pause, take a curvature from a smaller share of the data and stop on a gain in nats,
and a fit needs all three: they are what keeps passes over all the data few.
"""

from collections.abc import Callable

import numpy as np

from switchsde._base.checks import Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""A value and its gradient. The value is −∞ where it cannot be computed."""

_LONGEST_STEP = 1.0
# Coordinates. With more, the curvature is neither learned in a few steps nor cheap to measure.
MANY = 40
# An ascent that gains less than this many nats a step, over so many steps, is crawling.
_CRAWL, _RECENT = 2e-3, 5
# Along a flatter direction than this, one nat is several units of θ away: the data say nothing.
FLAT = 0.25


class Ascent:
    """BFGS on ``|θ| ≤ limit``. `inverse` stands for the inverse of minus the Hessian."""

    def __init__(self, objective: Objective, theta: Floats, limit: Floats, inverse: Floats) -> None:
        self.objective, self.theta, self.limit, self.inverse = objective, theta, limit, inverse
        self.value, self.gradient = objective(theta)
        self.history, self._length = [self.value], 1.0

    def run(self, iterations: int, tolerance: float) -> bool:
        """True once a Newton step promises less than `tolerance`, or steps no longer gain it."""
        if not np.isfinite(self.value):
            return True
        for _ in range(iterations):
            direction = self._direction()
            if direction @ self.gradient < 2 * tolerance or not self._search(direction):
                return True
            self.history.append(self.value)
            # Along flat ridges the promise is never kept, and the gain made is the better guide.
            recent, least = self.history[-1 - _RECENT :], max(_CRAWL, tolerance * (len(direction) > MANY))
            if len(recent) > _RECENT and self.value - recent[0] < _RECENT * least:
                return True
        return self.promise < tolerance

    @property
    def promise(self) -> float:
        """The gain that a Newton step is expected to bring."""
        return float(self._direction() @ self.gradient / 2)

    def measure(self) -> None:
        """Replaces the estimated curvature by a measured one."""
        curvature = measured_curvature(self.objective, self.theta, np.diag(self.inverse), self.gradient)
        values, axes = np.linalg.eigh(curvature)
        self.inverse = (axes / np.maximum(np.abs(values), FLAT)) @ axes.T

    def _direction(self) -> Floats:
        free = direction = self.inverse @ self.gradient
        at_limit, pinned = np.abs(self.theta) >= self.limit, np.zeros(len(free), bool)
        while (outward := at_limit & ~pinned & (direction * self.theta > 0)).any():
            pinned |= outward
            block = self.inverse[np.ix_(pinned, pinned)]
            direction = free - self.inverse[:, pinned] @ np.linalg.lstsq(block, free[pinned])[0]
            direction[pinned] = 0
        return np.asarray(direction)

    def _search(self, direction: Floats) -> bool:
        """Takes a step that gains enough, and stretches it while the slope stays steep."""
        clipped = direction.clip(-_LONGEST_STEP, _LONGEST_STEP)
        # Among many coordinates a few are always far from their peak, and should not hold the rest back.
        if len(direction) > MANY and clipped @ self.gradient > direction @ self.gradient / 2:
            direction = clipped
        slope, longest = direction @ self.gradient, _LONGEST_STEP / np.abs(direction).max()
        length, best, shrunk = min(self._length, longest), None, False
        for _ in range(10):
            theta = (self.theta + length * direction).clip(-self.limit, self.limit)
            value, gradient = self.objective(theta)
            if value > (best[1] if best else self.value + 1e-4 * length * slope):
                best = theta, value, gradient
                if shrunk or length >= longest or direction @ gradient < 0.9 * slope:
                    break
                length = min(4 * length, longest)
            elif best:
                break
            else:
                peak = slope * length / (2 * (slope * length - (value - self.value)))
                length, shrunk = length * float(np.clip(peak, 0.1, 0.5)), True
        if best is None:
            return False
        # A step that was too long will then be so again.
        self._length = min(1.0, length * (1.25 if shrunk else 1.5)) if len(direction) > MANY else 1.0
        self._update(best[0] - self.theta, self.gradient - best[2])
        self.theta, self.value, self.gradient = best
        return True

    def _update(self, step: Floats, change: Floats) -> None:
        bend = step @ change
        if bend > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            image = self.inverse @ change / bend
            pair = np.array([step, (1 + change @ image) / (2 * bend) * step - image])
            self.inverse = self.inverse + pair.T @ pair[::-1]


def measured_curvature(
    objective: Objective, theta: Floats, variances: Floats, gradient: Floats | None = None
) -> Floats:
    """Minus the Hessian, by differences of the gradient: forward from `gradient`, or else central."""
    steps = np.clip(0.02 * np.sqrt(np.abs(variances)), 1e-7, 1e-4 if gradient is not None else 1e-3)
    rows = np.zeros((len(theta), len(theta)))
    for i, shift in enumerate(np.diag(steps)):
        value, ahead = objective(theta + shift)
        other, behind = objective(theta - shift) if gradient is None else (0.0, gradient)
        if np.isfinite(value + other):
            rows[i] = (behind - ahead) / steps[i] / (2 if gradient is None else 1)
    return (rows + rows.T) / 2
