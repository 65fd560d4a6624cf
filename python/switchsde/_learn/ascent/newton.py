"""The one ascent: Newton steps in a box.

The curvature is the outer product of the blocks' scores, which is about right from the first step. It is then
bent to agree with the last few changes of the gradient. With too few blocks it is a given guess, bent by all
of them. SciPy's optimisers can neither take such a curvature nor stop on a gain in nats.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats

# No coordinate moves further in a step. Each is scaled so that this is a large change, but not a wild one.
_STRIDE = 0.8
# The curvature that every coordinate is lent. Along a flatter direction the data say nothing.
FLAT = 0.1
# With fewer blocks than this for each coordinate, their outer product would be mostly chance.
BLOCKS_PER_COORDINATE = 3
# Older changes of the gradient come from too far away to mend the present outer product.
_SECANTS = 8
# An ascent that takes more steps than this is misled by the outer product, as where a few blocks hold all the
# switches. From then on it keeps its curvature, and bends that by every change.
_FRESH_STEPS = 10
# The outer product is first scaled to agree with the latest, within these limits.
_SCALES = (0.3, 1e3)
# One that shows under this share of the expected curvature is from a convex part, and is left out.
_LEAST_BEND = 0.05
# A step that meets more walls than this ends there, since each wall costs a solve.
_MOST_WALLS = 40
# A step is shortened at most this many times, each time to between these shares of its length.
_RETRIES, _SHORTER = 10, (0.3, 0.6)
# A step that gains under the first share of its promise shortens the next. One over the second lengthens it.
_POOR, _GOOD = 0.25, 0.6
# Along a flat ridge the promise is never kept. So an ascent also ends when each of so many steps has gained
# less than its tolerance on average, or than this many nats.
_CRAWL, _CRAWLING_GAIN = 5, 1e-3


class Point(NamedTuple):
    """A value of the objective, which is −∞ where it cannot be computed, and its slopes."""

    value: float
    gradient: Floats
    information: Floats | None = None
    """The outer product of the blocks' scores, if there are enough of them."""


class Ascent:
    """Climbs `objective` from `theta`.

    Args:
        box: (2, coordinates): the least and the greatest θ.
        radial: the coordinates whose square is what matters, so that their scores vanish at 0.
        guess: gives the inverse of minus the Hessian, for when there is no outer product.

    Attributes:
        inverse: the present estimate of the inverse of minus the Hessian.
        promise: what the next step is expected to gain.
    """

    def __init__(
        self,
        objective: Callable[[Floats], Point],
        theta: Floats,
        box: Floats,
        radial: Floats,
        guess: Callable[[], Floats],
    ) -> None:
        self.objective, self.theta, self._box, self._radial = objective, theta, box, radial
        self.point = objective(theta)
        self.history, self._secants, self._radius = [self.value], list[tuple[Floats, Floats]](), _STRIDE
        self.inverse = guess() if self.point.information is None else np.zeros((0, 0))
        self._plan()

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def hope(self) -> float:
        """What all further steps are expected to gain. At a first point, this is the score test."""
        return self._best_step(np.inf)[1]

    def run(self, iterations: int, tolerance: float) -> bool:
        """Takes steps until less than `tolerance` is left to gain, and says whether it got there."""
        for _ in range(iterations):
            recent = self.history[-1 - _CRAWL :]
            crawling = len(recent) > _CRAWL and self.value - recent[0] < _CRAWL * max(
                tolerance, _CRAWLING_GAIN
            )
            if self.promise < tolerance or crawling or not self._advance():
                return True
        return self.promise < tolerance

    def _advance(self) -> bool:
        """Takes one step that gains. One that loses still tells of the curvature, and shortens the next."""
        for retry in range(_RETRIES):
            step, promise = self._best_step(self._radius)
            if not promise > 0:
                break
            theta, slope = (self.theta + step).clip(*self._box), step @ self.point.gradient
            point, length = self.objective(theta), np.abs(step).max()
            gain, change = point.value - self.value, self.point.gradient - point.gradient
            secant = np.isfinite(gain) and step @ change > _LEAST_BEND * 2 * (slope - promise)
            if gain > 0:
                self.theta, self.point = theta, point
                self.history.append(point.value)
            if not gain > _POOR * promise:
                self._radius = length * float(np.clip(slope / (2 * (slope - gain)), *_SHORTER))
            elif gain > _GOOD * promise and not retry:
                self._radius = min(max(self._radius, 2 * length), _STRIDE)
            self._plan((step, change) if secant else None)
            if gain > 0:
                return True
        return False

    def _plan(self, secant: tuple[Floats, Floats] | None = None) -> None:
        """Sets the curvature and the promise at the present point."""
        _, gradient, information = self.point
        fresh = [] if secant is None else [secant]
        if information is not None and len(self.history) <= _FRESH_STEPS:
            fresh = self._secants = [*self._secants, *fresh][-_SECANTS:]
            # A root that is heading for 0 has a curvature that its vanishing scores do not show.
            inward = np.divide(
                -gradient, self.theta, out=0 * gradient, where=self._radial & (self.theta != 0)
            )
            curvature = information + np.diag(FLAT + inward.clip(0))
            # Where the model's noise is wrong, all the scores are too large or too small alike.
            for moved, change in fresh[-1:]:
                curvature *= min(max(moved @ change / (moved @ curvature @ moved), _SCALES[0]), _SCALES[1])
            self.inverse = np.linalg.inv(curvature)
        for moved, change in fresh:
            self.inverse = _bent(self.inverse, moved, change)
        self._steps: dict[float, tuple[Floats, float]] = {}
        self.promise = self._best_step(_STRIDE)[1]

    def _best_step(self, stride: float) -> tuple[Floats, float]:
        """Returns `_newton`, which is kept until the next plan."""
        if stride not in self._steps:
            self._steps[stride] = self._newton(stride)
        return self._steps[stride]

    def _newton(self, stride: float) -> tuple[Floats, float]:
        """Returns the best step within the box and the stride, and what it would gain.

        It walks toward the peak of the quadratic. A coordinate that meets a wall stays there, and the others
        go on toward their peak given that.
        """
        low, high = (self._box - self.theta).clip(-stride, stride)
        step, left, free = np.zeros(len(low)), self.inverse @ self.point.gradient, np.ones(len(low), bool)
        gain, square, walls = 0.0, float(left @ self.point.gradient), np.zeros((0, len(low)))
        while square > 0:
            with np.errstate(all="ignore"):
                room = np.where(left == 0, np.inf, (np.where(left > 0, high, low) - step) / left)
            share = min(max(float(room[at := room.argmin()]), 0.0), 1.0)
            step, gain = step + share * left, gain + square * share * (1 - share / 2)
            if share == 1 or (share > 0 and len(walls) >= _MOST_WALLS):
                break
            left, square = (1 - share) * left, (1 - share) ** 2 * square
            column = self.inverse[at] - walls[:, at] @ walls
            if not column[at] > 0:
                break
            square -= left[at] ** 2 / column[at]
            free[at], walls = False, np.vstack([walls, column / np.sqrt(column[at])])
            left = (left - column * left[at] / column[at]) * free
        return step, gain


def _bent(inverse: Floats, moved: Floats, change: Floats) -> Floats:
    """Returns the inverse curvature after the BFGS update for one step and its change of the gradient."""
    bend = moved @ change
    image = inverse @ change / bend
    pair = np.array([moved, (1 + change @ image) / (2 * bend) * moved - image])
    return np.asarray(inverse + pair.T @ pair[::-1])
