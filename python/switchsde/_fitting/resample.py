"""The bootstrap: refits to recordings that are drawn from the given ones, or simulated from the fit."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from switchsde._base import blas
from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning, InputError
from switchsde._data.recording import Recording
from switchsde._fitting.cluster import mapped
from switchsde._fitting.replica import replicas
from switchsde._infer.refine import refined
from switchsde._kernel.frame import set_points
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.newton import FLAT
from switchsde._learn.ascent.sandwich import effective_count
from switchsde._learn.ascent.solution import Solution
from switchsde._models.model import Model
from switchsde._results.spread import Draws
from switchsde._signal.baseline import centred
from switchsde._signal.correction import sampled
from switchsde._signal.request import Cleaning

# Fewer recordings make too few distinct draws, and are resampled only if they were found to differ.
_FEWEST_RECORDINGS = 6
# A refit that is within this many nats of its peak is within a seventh of a standard error of it.
_NEAR, _ITERATIONS = 0.01, 200
_CLEANING_ROUNDS = 3
# Draws go to a cluster in batches of this many, each with its own copy of the fit.
_BATCH = 10


@dataclass(frozen=True, eq=False)
class Resampler:
    """`recordings` are as they were given, and `apart` says that they were found to differ."""

    peak: Peak
    model: Model
    recordings: Sequence[Recording]
    cleaning: Cleaning
    threads: int
    apart: bool

    def __call__(self, count: int, seed: int, client: Any) -> Draws:
        peak, seeds = self.peak, np.random.SeedSequence(seed).spawn(count)
        bends, axes = np.linalg.eigh(peak.curvature)
        alone = replace(peak, settings=replace(peak.settings, threads=1))
        work = partial(replace(self, peak=alone)._refits, (axes / np.abs(bends).clip(FLAT)) @ axes.T)
        batches = [seeds[first : first + _BATCH] for first in range(0, count, _BATCH)]
        with warnings.catch_warnings(action="ignore", category=FitWarning), blas.one_thread():
            if client is not None:
                found = mapped(client, work, batches)
            else:
                pool = ThreadPoolExecutor(self.threads)
                try:
                    found = list(pool.map(work, batches))
                finally:
                    pool.shutdown(cancel_futures=True)
        centre, each = peak.quantities(peak.theta), [peak.quantities(x) for batch in found for x in batch]
        changes = {name: np.array([one[name] for one in each]) - values for name, values in centre.items()}
        return Draws(changes, max(self._worth - 1, 1) if self._by_recording else np.inf)

    @property
    def _worth(self) -> float:
        return effective_count(np.array([len(one) for one in self.recordings]))

    @property
    def _by_recording(self) -> bool:
        return self.apart or self.peak.readouts is not None or self._worth >= _FEWEST_RECORDINGS

    def _refits(self, inverse: Floats, seeds: Sequence[np.random.SeedSequence]) -> list[Floats]:
        peak, found = self.peak, []
        # At 0 a root has no slope, and another draw may well want it elsewhere.
        least = np.minimum(0.5 * np.sqrt(np.diag(inverse)), 0.5)
        start = np.where(peak.layout.radial & (np.abs(peak.theta) < least), least, peak.theta)
        for seed in seeds:
            rng, count = np.random.default_rng(seed), len(self.recordings)
            if self._by_recording:
                objective = peak.taking(rng.integers(count, size=count))
            else:
                objective = peak.objective(self._simulated(rng))
            ascent = Solution.begun(objective, _ITERATIONS, start, inverse).ascent
            if not np.isfinite(ascent.value):
                raise InputError("data drawn from this fit have no likelihood under it; use method='robust'")
            ascent.run(_ITERATIONS, _NEAR)
            found.append(ascent.theta)
        return found

    def _simulated(self, rng: np.random.Generator) -> list[Recording]:
        """Corrected. They get the fit's drift and hum, which are then estimated anew."""
        peak, model = self.peak, self.model
        if self.recordings[0].period and not model.motion:
            # The levels of angles may have been moved by whole turns since the peak was found.
            found = set_points(peak.layout.parameters(peak.theta))[peak.order]
            model = model.replace(set_points=peak.layout.spec.frame.unscaled("set_points", found))
        drawn = replicas(model, peak.recordings, rng)
        if not self.cleaning or not peak.corrections:
            return drawn
        spoiled, corrections = [], []
        for one, correction in zip(drawn, peak.corrections, strict=True):
            added = [sampled(part, one) for part in (correction.baseline, correction.hum)]
            spoiled.append(one.replace(values=one.values + sum(x for x in added if x is not None)))
            corrections.append(refined(model, spoiled[-1], correction, self.cleaning, 1, _CLEANING_ROUNDS)[0])
        if self.cleaning.baseline and not {"set_points", "drift_offset"} & set(peak.layout.spec.held):
            corrections = centred(spoiled, corrections)
        return [correction.apply(one) for one, correction in zip(spoiled, corrections, strict=True)]
