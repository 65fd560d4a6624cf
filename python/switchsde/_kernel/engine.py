"""Runs the core's filter and sweeps over blocks of samples."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np

from switchsde import _core
from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._kernel.filtering import filtered
from switchsde._kernel.frame import Parameters
from switchsde._kernel.problem import Problem as Problem
from switchsde._kernel.problem import Settings as Settings
from switchsde._kernel.samples import Block, Samples
from switchsde._kernel.scores import Quota, joined, placed
from switchsde._kernel.scores import Scores as Scores
from switchsde._models.wander import lifted, lowered

Detail = Literal["nothing", "marginals", "components", "mode_chain", "full_chain"]
_HELD_RUNS = 16
# Halving a margin this short would save a thirtieth of a pass, at the risk of running it twice.
_CHEAP_MARGIN = 32


Sweep = Callable[[Problem], "_core.Report"]


class Outcome(NamedTuple):
    objectives: Floats
    """For each pass, the total in the user's units."""
    gradient: Parameters
    margin: int
    seam: float
    log_scale: float
    by_recording: Floats
    """(recordings, entries) if they have readouts: the objective, and then its gradient in the readout."""
    scores: Scores | None = None
    """They are given if the settings ask for blocks."""


def log_likelihood(problem: Problem, gradient: bool = True) -> "_core.Report":
    return filtered(problem, gradient=gradient)


def filtered_rows(problem: Problem) -> "_core.Report":
    return filtered(problem, rows=True)


def smoothed_chain(problem: Problem) -> "_core.Report":
    """With territories, a stay that is plainly at another level is then given that one."""
    report, settings = filtered(problem, chain=True), problem.settings
    if not settings.territories or len(problem.pieces) > 1 or problem.block.exposure:
        return report
    amended = settings.territories.amended(problem.block, problem.given, report.output)
    if not amended:
        return report
    return filtered(Problem(problem.given, problem.block, replace(settings, territories=amended)), chain=True)


def bound(problem: Problem, sweeps: int, gradient: bool = True) -> "_core.Report":
    return _core.coupled(problem, sweeps=sweeps, gradient=gradient)


class Engine:
    """Totals over all blocks. It remembers how much context the windows needed.

    If the margin that it is made with is the widest, then that is kept, and each run is a single pass.
    """

    def __init__(self, samples: Samples, settings: Settings) -> None:
        self.samples, self.settings, self.seam = samples, settings, 0.0
        self._hold, self._adapts = 0, settings.margin < settings.widest_margin

    def run(self, sweep: Sweep, parameters: Parameters) -> Outcome:
        """`sweep` must be one that can be pickled. Gradients take their parameter's shape."""
        quota = Quota(self.settings.blocks, self.samples.rows, sum(map(len, self.samples.batches)))
        try:
            parts = self.samples.map(partial(_on_block, sweep, parameters, self.settings, quota))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{str(error)[:200]}; check the times, or split the recording at its gap"
            ) from None
        margin, self.seam = max(part.margin for part in parts), max(part.seam for part in parts)
        # Disagreement falls exponentially with the margin, so half of it would have given the square root.
        # Where that proves wrong a pass is run twice, so a margin that had to grow is held for a while.
        self._hold = _HELD_RUNS if margin > self.settings.margin else max(self._hold - 1, 0)
        spare = self.seam < self.settings.tolerance**2 and not self._hold and margin > _CHEAP_MARGIN
        if self._adapts and (kept := margin // 2 if spare else margin) != self.settings.margin:
            self.settings = replace(self.settings, margin=kept)
        scores = joined([part.scores for part in parts if part.scores]) if quota.blocks else None
        return reduce(_added, parts)._replace(margin=margin, seam=self.seam, scores=scores)


def _added(one: Outcome, other: Outcome) -> Outcome:
    return one._replace(
        objectives=one.objectives + other.objectives,
        gradient={name: slope + other.gradient[name] for name, slope in one.gradient.items()},
        log_scale=one.log_scale + other.log_scale,
        by_recording=one.by_recording + other.by_recording,
    )


def _on_block(
    sweep: Sweep, parameters: Parameters, settings: Settings, quota: Quota, block: Block
) -> Outcome:
    if quota.blocks and (share := quota.share(block)) != settings.blocks:
        settings = replace(settings, blocks=share)
    report, shapes = sweep(Problem(parameters, block, settings)), lifted(parameters)
    gradient = {name: flat.reshape(shapes[name].shape) for name, flat in report.gradient.items()}
    gradient = gradient and lowered(parameters, gradient)
    objectives = report.objectives.sum(axis=1) - block.log_scale
    own = np.zeros((0, 0))
    if settings.readouts is not None:
        by_piece = np.vstack([report.objectives[-1:], report.by_readout]).T
        own = np.zeros((len(settings.readouts), by_piece.shape[1]))
        np.add.at(own, list(block.owners), by_piece)
    scores = None
    if quota.blocks:
        count = len(report.values)
        each = {name: flat.reshape(count, *shapes[name].shape) for name, flat in report.scores.items()}
        scores = placed(
            block, report.starts.astype(np.int64), report.values, each and lowered(parameters, each)
        )
    return Outcome(objectives, gradient, report.margin, report.seam, block.log_scale, own, scores)


def thread_count(threads: int | None) -> int:
    """None takes every core that this process may use."""
    if threads is not None:
        return checks.whole("threads", threads, 1, 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
