"""Takes a start to the optimum: on growing shares of the data, and last on all of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.progress import Tick
from switchsde._kernel import engine
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters
from switchsde._kernel.grid import grid_step, needs_twins
from switchsde._kernel.groups import Grouping, grouping_for
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.bfgs import MANY, Ascent
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.optimum import Optimum
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._models import initial

# Each share of the data is this many times the last.
_GROWTH = 8
# A share is cut from up to this many places, so that no one spell of the recording decides.
_STRETCHES = 64
# Up to these, a pass for each parameter takes a second or so.
_MOST_MEASURED_ROWS, _MOST_MEASURED_WORK = 2**18, 1e8
# Enough to settle the bound, for `refine=False`.
_BOUND_SWEEPS = 12
# The seam that is allowed. Rows so few cost little, so they get a far finer one.
_SEAM, _FEW_ROWS, _FINE_SEAM = 1e-6, 1000, 1e-11
# In standard units. A stationary law any wider stands for a state that has none.
_WIDEST_LAW = 100
# Fewer recordings cannot show that they begin in other modes.
_FEWEST_STARTS = 5
# Additions are decided on this many rows: what does not show there moves no rate by much. The number of lags
# takes more, so a filtered signal gives an eighth of its rows, up to the second number.
_DECIDING_ROWS = 2**15, 2**17
# Rows of a stretch that only give the others their lags.
_LEAD = 64
# In nats. A trial need only be near its peak, and has this many iterations to get there.
_NEAR, _TRIAL_ITERATIONS = 0.1, 120
# In nats, what an ascent may leave ungained, with few parameters and with many: in all, if passes are cheap;
# and otherwise for each parameter, which is a tenth or a seventh of its standard error. A share leaves its
# part of that, since what is left grows with the rows, or else the third.
_PEAK, _EACH, _ROUGH = (1e-5, 2e-3), (0.005, 0.01), 0.05


class Stages:
    def __init__(self, spec: Spec, samples: Samples, threads: int, iterations: int, tick: Tick) -> None:
        self.spec, self.samples, self.iterations, self.tick = spec, samples, iterations, tick
        seam = _SEAM if spec.rows > _FEW_ROWS else _FINE_SEAM
        self.settings = Settings(
            1.0,
            spec.likelihood,
            spec.degrees_of_freedom,
            tolerance=seam,
            threads=threads,
            anchored=bool(spec.motion),
        )

    def climb(
        self,
        finalists: Sequence[Parameters],
        *,
        refine: bool = True,
        extend: Callable[[Optimum], Optimum] | None = None,
    ) -> Optimum:
        """`refine` maximises the filter's log-likelihood, and otherwise the coupled bound.

        `extend` may give a richer model in place of the best on a first share of the data.
        """
        spec, rows = self.spec, sum(map(len, self.spec.sample))
        sizes = [spec.rows]
        while sizes[0] > 2 * _GROWTH * rows:
            sizes.insert(0, sizes[0] // _GROWTH)
        needs = self._resolving(finalists[0], replace(self.settings, step=np.inf))
        if sizes[0] > 3 * rows and not self._measurable(sizes[0], len(Layout(spec, finalists[0])), needs):
            sizes.insert(0, rows)
        if extend is not None:
            deciding = int(np.clip(spec.smooth * spec.rows // _GROWTH, *_DECIDING_ROWS))
            deciding = deciding if spec.rows > 1.5 * deciding else spec.rows
            sizes = [deciding, *(size for size in sizes if size > 3 * deciding or size == spec.rows)]
        first, rough = self.share(sizes[0]), extend is not None
        best = self._begin(spec, finalists[0], first, rough=rough)
        for start in finalists[1:]:
            rival = self._begin(spec, start, first, rough=rough)
            if rival.log_likelihood(best.settings) > best.log_likelihood(best.settings) + _NEAR:
                best = rival
        best = best if extend is None else extend(best)
        for size in sizes[1:]:
            best = self.resume(best, self.share(size))
        if self._starts_differ(best):
            best = self._begin(best.spec, best.parameters, self.samples, learn_initial=True)
        if not refine:
            best = self.resume(best, self.samples, partial(engine.bound, sweeps=_BOUND_SWEEPS))
        return best

    def share(self, rows: int, parts: int = _STRETCHES) -> Samples:
        """With the survey's sample, which holds the rare levels."""
        spec, sample = self.spec, self.spec.sample
        if rows >= spec.rows:
            return self.samples
        length = max(max(map(len, sample)), rows // parts)
        return Samples(
            [*stretches(self.samples.recordings, rows, length), *sample[-4:]], spec.frame, lead=_LEAD
        )

    def near(
        self,
        layout: Layout,
        rival: Optimum,
        theta: Floats | None = None,
        *,
        mark: float = -np.inf,
        patience: int = 0,
        enough: bool = False,
        samples: Samples | None = None,
    ) -> Optimum:
        """Ascends as `rival` did, by default on its samples, from `theta` of its layout or else the start.

        After `patience` iterations, it gives up as soon as `mark` seems out of reach. If reaching that
        is `enough`, it ends there.
        """
        earlier, settings = rival.objective, rival.settings
        samples, start = samples or earlier.engine.samples, layout.parameters(layout.start)
        needs = self._resolving(self.spec.wide_law() | start, replace(settings, grouping=Grouping()))
        # The trial may be too large to cross gaps as its rival does.
        settings = needs if settings.grouping.groups and not needs.grouping.groups else settings
        objective = Objective(
            layout, samples, settings, earlier.law, whole=samples is self.samples, tick=self.tick
        )
        inverse = rival.ascent.inverse
        if theta is None:
            inverse = layout.inherited(rival.layout, rival.ascent.theta, inverse, samples.rows)
        ascent = Ascent(objective, layout.start if theta is None else theta, layout.limit, inverse)
        burst, most = patience or len(layout), min(self.iterations, _TRIAL_ITERATIONS)
        while (left := most + 1 - len(ascent.history)) > 0:
            before = ascent.value
            stopped = ascent.run(min(burst, left), _NEAR)
            # An ascent gains less in each burst than in the last, and a rough curvature promises too little.
            if not ascent.value + 2 * (ascent.value - before) * (not stopped) + 4 * ascent.promise > mark:
                break
            if enough and ascent.value > mark:
                break
            if stopped and "lag_weights" in start and ascent.value - before > 10 * _NEAR:
                # The relaxation and the weights trade along a curved ridge, which BFGS is slow to see.
                ascent.measure()
            elif stopped:
                break
            burst = min(2 * burst, len(layout))
        return Optimum(objective, ascent, False, False, rival.stationary)

    def _begin(
        self,
        spec: Spec,
        start: Parameters,
        samples: Samples,
        *,
        learn_initial: bool = False,
        rough: bool = False,
    ) -> Optimum:
        layout = Layout(spec, start, learn_initial=learn_initial)
        inverse = layout.covariance(samples.rows)
        return self._ascend(layout, layout.start, inverse, samples, engine.log_likelihood, rough=rough)

    def resume(
        self, earlier: Optimum, samples: Samples, sweep: engine.Sweep = engine.log_likelihood
    ) -> Optimum:
        inverse = earlier.ascent.inverse * earlier.rows / samples.rows
        self.settings = replace(self.settings, margin=earlier.objective.engine.settings.margin)
        return self._ascend(earlier.objective.layout, earlier.ascent.theta, inverse, samples, sweep)

    def _ascend(
        self,
        layout: Layout,
        theta: Floats,
        inverse: Floats,
        samples: Samples,
        sweep: engine.Sweep,
        *,
        rough: bool = False,
    ) -> Optimum:
        """The grid is refined as the parameters move, and never made coarser again, so this ends.

        A `rough` ascent will be resumed, so it need not reach the very peak.
        """
        spec, whole = self.spec, samples is self.samples
        # What a smaller share of the data put at 0 may not be 0 on this one, and at 0 there is no slope.
        least = np.minimum(0.5 * np.sqrt(np.abs(np.diag(inverse))), 0.5)
        theta = np.where(layout.radial & (np.abs(theta) < least), least, theta)
        settings, left, stationary = replace(self.settings, step=np.inf), self.iterations, whole and not rough
        while True:
            p = layout.parameters(theta)
            law = spec.stationary_law(p) if stationary else None
            moving = law is not None and spec.modes * (spec.dimensions + 1) ** 2 <= initial.MOST_MOMENTS
            settings = self._resolving((law or spec.wide_law()) | p, settings)
            held = None if moving else law or spec.wide_law()
            objective = Objective(layout, samples, settings, held, whole=whole, sweep=sweep, tick=self.tick)
            ascent = Ascent(objective, theta, layout.limit, inverse)
            if not np.isfinite(ascent.value):
                raise InputError(
                    "the data have no finite likelihood at the start; check the units of start and fixed"
                )
            # On a share, only the ridge between lags and relaxation is worth the passes.
            thorough = not rough and (whole or "lag_weights" in p)
            cheap = thorough and self._measurable(samples.rows, len(layout), settings)
            many = len(layout) > MANY
            measured, tolerance = cheap and not many, _PEAK[many]
            if not (cheap and whole):
                tolerance = max(
                    _ROUGH * (rough or not whole), _EACH[many] * len(layout) * samples.rows / spec.rows
                )
            converged = _settle(ascent, left, tolerance, measured)
            theta, inverse, left = ascent.theta, ascent.inverse, left - len(ascent.history)
            found = objective.parameters(theta)
            if left > 0 and moving and not spec.motion and np.abs(found["initial_cov"]).max() > _WIDEST_LAW:
                # The data would be better described by a model with no stationary law.
                stationary = False
            elif not converged or self._resolving(found, settings) == settings:
                return Optimum(objective, ascent, converged, left <= 0, law is not None)

    def _measurable(self, rows: int, parameters: int, settings: Settings) -> bool:
        """Whether the curvature, at one pass for each parameter, takes no more than a few seconds."""
        modes, n = self.spec.modes * (1 + settings.twinned), self.spec.dimensions
        work = rows * max(1 / settings.step, 1) * modes * n**2 * (modes + n + len(self.spec.frame.scale))
        return rows <= _MOST_MEASURED_ROWS and work * parameters <= _MOST_MEASURED_WORK

    def _resolving(self, p: Parameters, so_far: Settings) -> Settings:
        """An exact step across each gap needs no grid."""
        likelihood = self.spec.likelihood
        if (grouping := grouping_for(p, likelihood, even=self.samples.even)).groups:
            return replace(so_far, step=1.0, grouping=so_far.grouping.finer(grouping))
        twinned = so_far.twinned or needs_twins(p, likelihood)
        return replace(so_far, step=min(so_far.step, grid_step(p, likelihood)), twinned=twinned)

    def _starts_differ(self, found: Optimum) -> bool:
        """Whether recordings begin in other modes than the stationary law expects, as after a stimulus."""
        count, k = len(self.samples.recordings), self.spec.modes
        if k == 1 or "initial_probs" in self.spec.held or self.spec.frame.conditions:
            return False
        if self.spec.dark or count < _FEWEST_STARTS:
            return bool(self.spec.dark)
        seen, expected = found.objective.first_modes.clip(1e-12), count * found.parameters["initial_probs"]
        # About the 99.9th percentile of χ² with K − 1 degrees of freedom.
        return bool(2 * seen @ np.log(seen / expected.clip(1e-12)) > k + 3 + 5 * np.sqrt(k))


def _settle(ascent: Ascent, iterations: int, tolerance: float, measured: bool) -> bool:
    """Ascends until little is left to gain. If that is slow, the curvature may be `measured`."""
    burst = 20 + len(ascent.theta) if measured else iterations
    while (left := iterations + 1 - len(ascent.history)) > 0:
        before = ascent.value
        stopped = ascent.run(min(left, burst), tolerance)
        if stopped and (not measured or ascent.promise < tolerance <= _PEAK[0]):
            return ascent.promise < 0.5 + 10 * tolerance
        if measured and (stopped or left > burst):
            ascent.measure()
            # Along a flat ridge the promise is never kept, and the gain made is the better guide.
            if ascent.promise < tolerance or (ascent.value - before < _ROUGH and ascent.promise < _ROUGH):
                return True
            if stopped and ascent.value == before and not _gains(ascent):
                return ascent.promise < _NEAR
    return False


def _gains(ascent: Ascent) -> bool:
    before = ascent.value
    ascent.run(1, 0.0)
    return ascent.value > before
