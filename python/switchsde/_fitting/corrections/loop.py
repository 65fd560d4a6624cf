"""Learns a model in turns with what must be taken out of its recordings, or filled in."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from switchsde._base.errors import FitWarning
from switchsde._data.recording import Recording
from switchsde._fitting.corrections.holes import Holes
from switchsde._fitting.corrections.interference import Interference
from switchsde._fitting.corrections.tracks import Classes, Fixes
from switchsde._fitting.corrections.transient import Transient
from switchsde._fitting.corrections.turns import Turns
from switchsde._learn.options import Options
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

Learner = Callable[[Sequence[Recording], Options], Fit]

# There are this many rounds at most. In each, an ascent has so many iterations, from a search or from the
# last model.
_ROUNDS, _SEARCH_ITERATIONS, _WARM_ITERATIONS = 12, 24, 8
# A model that was found under corrections this many deviations away may have spent modes on their errors.
_SEARCH_AGAIN = 0.5
# A correction that still moves this many times as far as a settled one gets a warning.
_UNSETTLED = 4


class Corrector(Protocol):
    """One kind of correction, as it now stands."""

    settled: float
    """A move of fewer deviations of the noise than this changes no rate. It is infinite if none is made."""

    warning: str
    """What to say if it never settles."""

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]: ...

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        """Estimates it again from recordings with only the other corrections. Returns how far it moved."""

    def recorded(self, fit: Fit) -> Fit:
        """Returns the fit with this correction on record."""


def learn_corrected(
    recordings: Sequence[Recording], options: Options, learn: Learner, coupled: Learner
) -> Fit:
    """`learn` makes the fit that is returned, and `coupled` makes those on the way to it."""
    removals: list[Corrector] = []
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if recordings[0].period:
            removals.append(turns := Turns(recordings, options))
            options = turns.options
        removals += [Transient(recordings, options)] if options.transient else []
        removals += [Classes(recordings, options)] if recordings[0].error_classes is not None else []
        removals.append((Fixes if options.motion else Interference)(_applied(removals, recordings), options))
        holes = Holes.if_needed(_applied(removals, recordings), options)
        every, unsettled = removals + ([holes] if holes else []), list[Corrector]()
        if any(np.isfinite(one.settled) for one in every):
            rough, unsettled = _take_turns(recordings, options, coupled, every, removals)
            # Noise scales that were decided under rough corrections are decided again.
            kept = options.noise == "by-mode" or options.near
            start = rough.model if kept else rough.model.replace(noise_scales=1)
            options = replace(options, start=start) if options.method == "coupled" else options
    fit = replace(learn(_applied(every, recordings), options), recordings=tuple(recordings))
    for one in *removals[::-1], *every[len(removals) :]:
        fit = one.recorded(fit)
    findings = (*fit.findings, *(Finding("unsettled", one.warning) for one in unsettled))
    return replace(fit, warnings=tuple(one.message for one in findings), _findings=findings)


def _take_turns(
    recordings: Sequence[Recording],
    options: Options,
    learn: Learner,
    every: list[Corrector],
    removals: list[Corrector],
) -> tuple[Fit, list[Corrector]]:
    """Returns a fit near the best one, and the corrections that have not settled under it."""
    search = replace(options, max_iterations=min(options.max_iterations, _SEARCH_ITERATIONS), refine=True)
    if options.method == "mixture":
        # The model on the way must be one that the mixture can start from.
        search = replace(search, lags=0, noise="shared")
    if options.cleaning.baseline and options.spread == "auto" and not options.near:
        # A level for each stay would follow the drift, and leave the baseline nothing to find.
        search = replace(search, spread="none")
    moving, given, since = [one for one in every if np.isfinite(one.settled)], search, 0.0
    for _ in range(_ROUNDS):
        fit, moves = learn(_applied(every, recordings), given), []
        for one in moving:
            others = _applied([other for other in removals if other is not one], recordings)
            moves.append(one.improve(fit, others, searched=given is search))
        if all(move < one.settled for move, one in zip(moves, moving, strict=True)):
            break
        since = max(moves) + (0 if given is search else since)
        warm = replace(search, start=fit.model, max_iterations=_WARM_ITERATIONS, deciding=False)
        given = search if since > _SEARCH_AGAIN else warm
    return fit, [one for move, one in zip(moves, moving, strict=True) if move > _UNSETTLED * one.settled]


def _applied(correctors: Sequence[Corrector], recordings: Sequence[Recording]) -> list[Recording]:
    for one in correctors:
        recordings = one.apply(recordings)
    return list(recordings)
