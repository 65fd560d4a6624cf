"""Where an ascent ended."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel import engine
from switchsde._kernel.engine import Engine, Settings
from switchsde._kernel.frame import Parameters
from switchsde._learn.ascent.bfgs import Ascent
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec


@dataclass(frozen=True, eq=False)
class Optimum:
    objective: Objective
    ascent: Ascent
    converged: bool
    exhausted: bool
    """Whether it used all its iterations."""
    stationary: bool
    """Whether the initial law is the stationary one."""

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def rows(self) -> int:
        return self.objective.engine.samples.rows

    @property
    def spec(self) -> Spec:
        return self.objective.layout.spec

    @property
    def parameters(self) -> Parameters:
        return self.objective.parameters(self.ascent.theta)

    @property
    def history(self) -> Floats:
        """In the user's units."""
        return np.array([value - self.objective.log_scale for value in self.ascent.history])

    @property
    def settings(self) -> Settings:
        return self.objective.engine.settings

    def log_likelihood(self, settings: Settings) -> float:
        """Values compare only under the same settings."""
        samples = self.objective.engine.samples
        sweep = partial(engine.log_likelihood, gradient=False)
        return float(Engine(samples, settings).run(sweep, self.parameters).objectives[0])
