"""The shares of the data on which a fit climbs, and how finely the filter reads each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.progress import Tick
from switchsde._kernel import engine
from switchsde._kernel.engine import Settings
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import LEAD, Samples, stretches
from switchsde._learn.ascent.newton import BLOCKS_PER_COORDINATE
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.solution import NEAR, Solution, resolving
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import Spec
from switchsde._models import initial

# Each share is this many times the last, unless it would then be over a third of all the data.
_GROWTH = 8
# A share is cut from this many places, so that no one spell of the recording decides.
_STRETCHES = 32
# There are this many blocks of scores for each parameter. Their number and their rows stay within the limits:
# more give a truer curvature, but each pays for a margin.
_BLOCKS_EACH, _BLOCKS, _BLOCK_ROWS = 8, (64, 1024), (32, 512)
# Blocks may be longer than that, so as to last this many margins.
_MARGINS = 8
# Windows begin with this margin. It grows until their seams are within the second number while a fit learns,
# and within the third at the peak.
_MARGIN, _ROUGH_SEAM, _SEAM = 16, 0.1, 1e-6
# A seam worse than this says nothing of the margin that is needed. No guess at that leaves fewer windows.
_LOST_SEAM, _LEAST_WINDOWS = 0.3, 256
# While a fit learns, a margin passes the first number only if that leaves the second number of windows. Fewer
# would leave vector lanes idle, and a model that has gone astray may never forget.
_LONG_MARGIN, _FEWEST_WINDOWS = 2048, 16
# Rows so few cost little, so they get a far finer seam.
_FEW_ROWS, _FINE_SEAM = 1000, 1e-11
# In standard units. A stationary law any wider stands for a state that has none.
_WIDEST_LAW = 100
# In nats, what the last ascent may leave ungained for each parameter, which is a tenth of its standard error.
# Where rows · K n² · parameters is under the second number, passes are cheap, and it leaves less.
_EACH, _CHEAP, _LEAST_LEFT = 0.005, 4e6, 1e-5
# An ascent that ends with a promise of more nats than this has stalled short of its peak.
_STALLED = 0.5


class Stages:
    """Takes models to their peaks on shares of `samples`."""

    def __init__(self, spec: Spec, samples: Samples, threads: int, iterations: int, tick: Tick) -> None:
        self.spec, self.samples, self.iterations, self.tick = spec, samples, iterations, tick
        self.settings = Settings(
            np.inf,
            spec.likelihood,
            spec.degrees_of_freedom,
            margin=_MARGIN,
            tolerance=_SEAM if spec.rows > _FEW_ROWS else _FINE_SEAM,
            threads=threads,
            anchored=bool(spec.motion),
            isotropic=spec.isotropic,
            marked=spec.marked,
        )

    def first_share(self, spec: Spec) -> Samples:
        """Returns the survey's sample, which holds the rare levels."""
        whole = spec.sample is self.spec.sample and sum(map(len, spec.sample)) == spec.rows
        local = type(self.samples) is Samples
        return self.samples if whole and local else Samples(spec.sample, spec.frame, lead=LEAD * (not whole))

    def later_shares(self, rows: int) -> Iterator[Samples]:
        """Yields those after one of so many rows, up to but not including all the data."""
        while 3 * (rows := _GROWTH * rows) < self.spec.rows:
            yield self.share(rows)

    def share(self, rows: int, parts: int = _STRETCHES) -> Samples:
        """Returns about so many rows, with the survey's stretches at rare levels."""
        if rows >= self.spec.rows:
            return self.samples
        chosen = stretches(self.samples.recordings, rows, rows // parts)
        return Samples([*chosen, *self.spec.rare], self.spec.frame, lead=LEAD)

    def begin(self, layout: Layout, samples: Samples) -> Solution:
        """Makes the first pass of a rough ascent."""
        return self._begun(layout, layout.start, None, samples, self.settings, rough=True)

    def climb(
        self,
        earlier: Solution,
        samples: Samples,
        *,
        rough: bool,
        iterations: int | None = None,
        tolerance: float | None = None,
        sweep: engine.Sweep = engine.log_likelihood,
    ) -> Solution:
        """Returns the peak on `samples`, from where `earlier` is.

        The filter is refined as the parameters move, and never made coarser again, so this ends. A `rough`
        ascent has windows without checked seams and a wide initial law, and need not reach the very peak.
        """
        found, layout, settled = earlier, earlier.layout, not rough
        left = self.iterations if iterations is None else min(iterations, self.iterations)
        tolerance = tolerance or (NEAR * len(layout) if rough else self._tolerance(layout, samples.rows))
        fresh = not rough or samples is not earlier.objective.engine.samples
        # What the way here needed may be finer than this model does.
        settings = self._needed(found, samples, rough)
        settings = replace(settings, grouping=Grouping(), step=np.inf) if fresh else settings
        while True:
            if fresh or settings != found.settings:
                guess = found.ascent.inverse * found.rows / samples.rows
                # What one share put at 0 may not be 0 on the next, and at 0 there is no slope.
                least = np.minimum(np.sqrt(np.abs(np.diag(guess))), 1) / 2 * (found.rows != samples.rows)
                theta = found.ascent.theta
                theta = np.where(layout.radial & (np.abs(theta) < least), least, theta)
                found = self._begun(layout, theta, guess, samples, settings, rough, settled, sweep)
            before, stopped = len(found.ascent.history), found.ascent.run(left, tolerance)
            converged = stopped and found.ascent.promise < _STALLED + 10 * tolerance
            found = replace(found, converged=converged, exhausted=not stopped)
            left -= len(found.ascent.history) - before
            moving = found.objective.law is None and not self.spec.motion
            # The data may be better described by a model with no stationary law.
            fresh = left > 0 and moving and np.abs(found.parameters["initial_cov"]).max() > _WIDEST_LAW
            settled &= not fresh
            settings = self._needed(found, samples, rough)
            if not fresh and (not stopped or settings == found.settings):
                return found

    def _needed(self, found: Solution, samples: Samples, rough: bool) -> Settings:
        """Returns the settings that a model calls for, where it now is."""
        settings, seam = (
            resolving(found.parameters, found.settings, even=samples.even),
            found.objective.engine.seam,
        )
        if settings.margin < settings.widest_margin:
            return settings
        # Disagreement falls exponentially with the margin.
        times = np.log(_ROUGH_SEAM if rough else settings.tolerance) / np.log(
            np.clip(seam, 1e-99, _LOST_SEAM)
        )
        margin = settings.margin * 2 ** int(np.ceil(np.log2(max(times, 1))))
        # A block is no shorter than its margin, and too few would give no curvature.
        windows = max(_LEAST_WINDOWS, _BLOCKS_EACH * len(found.layout))
        margin = min(margin, max(samples.rows // windows, settings.margin))
        return replace(settings, margin=margin, widest_margin=margin)

    def _begun(
        self,
        layout: Layout,
        theta: Floats,
        guess: Floats | None,
        samples: Samples,
        settings: Settings,
        rough: bool,
        settled: bool = False,
        sweep: engine.Sweep = engine.log_likelihood,
    ) -> Solution:
        spec, p = layout.spec, layout.parameters(theta)
        law = spec.stationary_law(p) if settled else None
        moving = law is not None and spec.modes * (spec.dimensions + 1) ** 2 <= initial.MOST_MOMENTS
        # Lags that are added later will need their blocks too.
        count = len(layout) + (layout.count("filters") if rough else 0)
        longest = max(_BLOCK_ROWS[1], _MARGINS * settings.margin)
        blocks = self.settings.blocks or int(
            np.clip(max(_BLOCKS_EACH * count, samples.rows / longest), *_BLOCKS)
        )
        blocks = min(blocks, samples.rows // _BLOCK_ROWS[0])
        scored = blocks >= BLOCKS_PER_COORDINATE * len(layout) and sweep is engine.log_likelihood
        widest = min(max(_LONG_MARGIN, samples.rows // _FEWEST_WINDOWS), self.settings.widest_margin)
        # The core doubles a margin, so it may have passed the widest.
        widest = settings.margin if rough or "spreads" in p else max(widest, settings.margin)
        settings = replace(
            resolving((law or spec.wide_law()) | p, settings, even=samples.even),
            blocks=blocks * scored,
            widest_margin=widest,
            readouts=self.settings.readouts,
            marked=spec.marked,
            territories=spec.territories,
            # A stay's own level is slow to forget, and a short margin costs it little.
            tolerance=_ROUGH_SEAM if "spreads" in p else self.settings.tolerance,
        )
        held, whole = None if moving else law or spec.wide_law(), samples is self.samples
        objective = Objective(layout, samples, settings, held, whole=whole, sweep=sweep, tick=self.tick)
        found = Solution.begun(objective, self.iterations, theta, guess)
        if not np.isfinite(found.ascent.value):
            raise InputError(
                "the data have no finite likelihood at the start; check the units of start and fixed"
                + ", whose state for Poisson counts is a logarithm" * (spec.likelihood == "poisson")
            )
        return replace(found, stationary=law is not None)

    def _tolerance(self, layout: Layout, rows: int) -> float:
        work = rows * layout.spec.modes * layout.spec.dimensions**2 * len(layout)
        return float(max(_EACH * len(layout) * min(work / _CHEAP, 1) ** 1.5, _LEAST_LEFT))

    def value(self, p: Parameters, samples: Samples, marked: bool) -> float:
        """Returns a quick log-likelihood of a start, by which to rank it among others."""
        settings = resolving(p, self.settings, even=samples.even)
        grouping = Grouping(min(settings.grouping.groups, 1))
        settings = replace(settings, grouping=grouping, widest_margin=_MARGIN, marked=marked)
        try:
            outcome = engine.Engine(samples, settings).run(partial(engine.log_likelihood, gradient=False), p)
        except FloatingPointError:
            return -np.inf
        return float(outcome.objectives[0] + outcome.log_scale)
