"""A model on its way to a peak, and the one score by which models are compared."""

from dataclasses import dataclass, replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters
from switchsde._kernel.grid import grid_step
from switchsde._kernel.groups import Grouping, grouping_for
from switchsde._learn.ascent.newton import Ascent
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec

# In nats for each parameter. A model that is only compared, or will be climbed further, ends this near its
# peak.
NEAR = 0.01
# A contender has this many iterations at most.
_MOST_ITERATIONS = 120
# A contender gives up unless its mark is within this many times its hope. A guessed curvature promises too
# little, so it gets more room, and more iterations before it is first judged.
_REACH, _GUESSED_REACH, _GUESSED_PATIENCE = 1.5, 4.0, 3
# Lags past this many only refine the filter. Too few bias the step and too many only cost time, so they pay
# their share of the price on all the data, but no less than three times what a needless one gains by chance.
FIRST_LAGS, _LEAST_LAG_PRICE = 4, 1.5


@dataclass(frozen=True, eq=False)
class Solution:
    """An ascent with its objective.

    Attributes:
        iterations: the most that any one ascent may take.
        stationary: whether the initial law is the stationary one.
        exhausted: whether the ascent used all its iterations.
    """

    objective: Objective
    ascent: Ascent
    iterations: int
    stationary: bool = False
    converged: bool = False
    exhausted: bool = False

    @classmethod
    def begun(
        cls, objective: Objective, iterations: int, theta: Floats | None = None, guess: Floats | None = None
    ) -> "Solution":
        """Makes the first pass, by default at the layout's start and with its guess at the curvature."""
        layout, rows = objective.layout, objective.engine.samples.rows
        ascent = Ascent(
            objective,
            layout.start if theta is None else theta,
            layout.box,
            layout.radial,
            lambda: layout.covariance(rows) if guess is None else guess,
        )
        return cls(objective, ascent, iterations)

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
    def settings(self) -> Settings:
        return self.objective.engine.settings

    @property
    def merit(self) -> float:
        """The log-likelihood, less the price of the parameters by the BIC."""
        lags, rows = max(self.layout.count("filters") - FIRST_LAGS, 0), self.rows
        each = max(np.log(self.spec.rows) / 2 * rows / self.spec.rows, _LEAST_LAG_PRICE)
        return float(self.ascent.value - (len(self.layout) - lags) * np.log(rows) / 2 - lags * each)

    @property
    def hope(self) -> float:
        """What climbing is expected to gain.

        A few odd blocks can swell the outer product and hide a gain, so a start is judged by the model's own
        information too.
        """
        gradient, own = self.ascent.point.gradient, self.layout.information * self.rows + 1
        inside = (self.ascent.theta != self.layout.box).all(axis=0) & (len(self.ascent.history) == 1)
        return max(self.ascent.hope, float((gradient**2 / own)[inside].max(initial=0)) / 2)

    def rival(self, layout: Layout) -> "Solution":
        """Returns another model at its start, on the same samples and settings, so that merits compare."""
        own, settings = self.objective, self.settings
        start = layout.spec.wide_law() | layout.parameters(layout.start)
        needs = resolving(start, replace(settings, grouping=Grouping()), even=own.engine.samples.even)
        # The rival may be too large to cross gaps in groups.
        settings = needs if settings.grouping.groups and not needs.grouping.groups else settings
        settings = replace(settings, territories=layout.spec.territories)
        law = own.law if own.law is None or layout.spec.modes == self.spec.modes else layout.spec.wide_law()
        objective = Objective(layout, own.engine.samples, settings, law, whole=own.whole, tick=own.tick)
        return replace(Solution.begun(objective, self.iterations), stationary=self.stationary)

    def contend(self, mark: float = -np.inf, patience: int = 0) -> "Solution":
        """Climbs to near the peak. After `patience` iterations it gives up once `mark` is out of its reach.

        With no patience, its first pass alone may rule it out. That is the score test.
        """
        while len(self.ascent.history) <= min(self.iterations, _MOST_ITERATIONS):
            if self.is_beaten(mark, patience) or self.ascent.run(1, NEAR * len(self.layout)):
                break
        return self

    def is_beaten(self, mark: float, patience: int = 0) -> bool:
        """Whether it has had `patience` iterations, and a merit of `mark` seems out of its reach."""
        history, guessed = self.ascent.history, self.ascent.point.information is None
        if not np.isfinite(history[-1]):
            return True
        if (
            len(history) <= (_GUESSED_PATIENCE * max(patience, 1) if guessed else patience)
            or self.merit > mark
        ):
            return False
        # An ascent gains less in its next steps than it did in the last third of those so far.
        recent = history[-1] - history[2 * len(history) // 3]
        return self.merit + recent + (_GUESSED_REACH if guessed else _REACH) * self.hope < mark


def resolving(p: Parameters, so_far: Settings, *, even: bool) -> Settings:
    """Returns settings that are fine enough for `p`, and no coarser than `so_far`."""
    if (grouping := grouping_for(p, so_far.likelihood, even=even)).groups:
        return replace(so_far, step=1.0, grouping=so_far.grouping.finer(grouping))
    return replace(so_far, step=min(so_far.step, grid_step(p, so_far.likelihood)))
