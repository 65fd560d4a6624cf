"""The log-likelihood, or the bound, as a function of θ."""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.progress import Tick, silent
from switchsde._kernel import engine
from switchsde._kernel.engine import Engine, Settings, Sweep
from switchsde._kernel.frame import Parameters, levels_of
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.newton import BLOCKS_PER_COORDINATE, Point
from switchsde._learn.family.layout import Layout
from switchsde._models import initial
from switchsde._models.parameters import LAW

# The filter cannot follow counts toward a level whose logarithm is further from 0 than this.
_WIDEST_LOG_RATE = 50.0


class Objective:
    """It is in standard units, so that no decision depends on the user's. `log_scale` converts it.

    Args:
        law: the initial law; None for the stationary one of each θ.
        whole: whether the samples start where their recordings do, so that a held initial law applies.
    """

    def __init__(
        self,
        layout: Layout,
        samples: Samples,
        settings: Settings,
        law: Parameters | None,
        *,
        whole: bool = False,
        sweep: Sweep = engine.log_likelihood,
        tick: Tick = silent,
    ) -> None:
        self.log_scale, self.first_modes, self.whole, self.tick = 0.0, np.zeros(0), whole, tick
        self._held = {name: layout.spec.held[name] for name in LAW if whole and name in layout.spec.held}
        settled = tuple(name for name in LAW if law is None and name not in {*self._held, *layout.places})
        self.layout, self.law, self.sweep = layout, law, sweep
        self.engine = Engine(samples, replace(settings, settled=settled))

    def parameters(self, theta: Floats) -> Parameters:
        """Returns the parameters with the initial law, if there is one at θ."""
        p = self.layout.parameters(theta)
        return (self.law or self.layout.spec.stationary_law(p) or {}) | p | self._held

    def __call__(self, theta: Floats) -> Point:
        self.tick(self.engine.samples.rows)
        p, failure = self.layout.parameters(theta), Point(-np.inf, np.zeros(len(theta)))
        law = self.law or self.layout.spec.stationary_law(p)
        if law is None or not np.isfinite(np.concatenate(list(p.values()), axis=None)).all():
            return failure
        full = law | p | self._held
        try:
            outcome = self.engine.run(self.sweep, full)
        except FloatingPointError:
            return failure
        if outcome.objectives[-1] + outcome.log_scale > self._ceiling(p):
            return failure
        self.log_scale, self.first_modes = (
            outcome.log_scale,
            outcome.gradient["initial_probs"] * full["initial_probs"],
        )
        if self.law is None:
            try:
                initial.add_gradient(p, law, set(self.engine.settings.settled), outcome.gradient)
            except np.linalg.LinAlgError:
                return failure
        value, blocks = float(outcome.objectives[-1] + self.log_scale), outcome.scores
        stack = {name: total[None] for name, total in outcome.gradient.items()}
        if blocks is None or len(blocks.rows) < BLOCKS_PER_COORDINATE * len(theta):
            return Point(value, self.layout.pull(theta, p, stack)[0])
        stack = {name: np.concatenate([total, blocks.gradient[name]]) for name, total in stack.items()}
        pulled = self.layout.pull(theta, p, stack)
        scores = pulled[1:] - np.outer(blocks.rows / blocks.rows.sum(), pulled[1:].sum(axis=0))
        return Point(value, pulled[0], scores.T @ scores)

    def _ceiling(self, p: Parameters) -> float:
        """Returns a bound far above any true value, which only rounding in a wild state can pass."""
        noise, samples = p["noise_cov"], self.engine.samples
        if self.layout.spec.likelihood == "poisson":
            return 0.0 if np.abs(levels_of(p)).max() < _WIDEST_LOG_RATE else -np.inf
        if (
            self.layout.spec.dimensions == 1
            or "lag_weights" in p
            or self.engine.settings.readouts is not None
        ):
            return np.inf
        least = (noise if noise.ndim == 1 else np.linalg.eigvalsh(noise)).min() * np.min(
            p.get("noise_scales", 1)
        )
        return float(samples.rows * len(noise) * (1 - np.log(np.clip(least, 1e-300, 1)) / 2))
