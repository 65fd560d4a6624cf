"""Spikes, a baseline and hum: what is added to each recording from outside."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.drift import steps_of
from switchsde._fitting.sketch import has_levels, share_of, sketch
from switchsde._infer.refine import SETTLED, SHARE_ROWS, aligned, distance, first_hum, refined
from switchsde._infer.setup import log_likelihood_of
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.baseline import centred, first_guesses, shifted
from switchsde._signal.correction import Correction, elapsed
from switchsde._signal.fixes import wild_fixes
from switchsde._signal.outliers import unsupported
from switchsde._signal.track import noise_size

# So many first guesses at a baseline are refined at most.
_MOST_GUESSES = 3
# Two guesses within this many deviations of the noise are one.
_ALIKE = 0.3
# In nats for each row. Following slow noise gains less than this, and mending a drift of whole gaps far more.
_SLOW_NOISE_GAIN = 0.03


class Interference:
    """Spikes are always set aside. A baseline and hum are estimated if the options ask for them."""

    warning = (
        "The baseline or the hum was still changing when the fit ended, so it may have traded places with "
        "the modes. Look at posterior.baseline and posterior.hum, and give baseline a longer time scale."
    )

    def __init__(self, recordings: Sequence[Recording], options: Options) -> None:
        options.cleaning.check(recordings, options.likelihood)
        spikes = wild_fixes(recordings) if is_moving(options) else unsupported(recordings, options.likelihood)
        self._options, self._corrections = options, [Correction(rows) for rows in spikes]
        self.settled = 3 * SETTLED if options.cleaning else np.inf
        if options.corrections:
            self._corrections, self.settled = list(options.corrections), np.inf
        elif options.cleaning:
            self._corrections = _first_guess(recordings, self._corrections, options)

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]:
        return _applied(recordings, self._corrections)

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        align = searched and (len(recordings) > 1 or _levels_held(self._options))
        self._corrections, moved = _improved(
            fit.model, recordings, self._corrections, self._options, align=align
        )
        return moved

    def recorded(self, fit: Fit) -> Fit:
        cleaning, corrections = self._options.cleaning, tuple(self._corrections)
        freedom = sum(correction.freedom for correction in corrections)
        if cleaning.baseline and not _levels_held(self._options):
            freedom = max(freedom - fit.model.n_channels, 0)
        return replace(
            fit,
            n_parameters=fit.n_parameters + freedom,
            baseline=cleaning.baseline,
            mains=cleaning.mains,
            n_outliers=sum(len(correction.outliers) for correction in corrections),
            _corrections=corrections,
            _errors=replace(fit._errors, corrections=corrections)
            if isinstance(fit._errors, Peak)
            else fit._errors,
        )


def is_moving(options: Options) -> bool:
    """Returns whether the signal is a position, which no level pulls back."""
    fixed = options.fixed if isinstance(options.fixed, Mapping) else {}
    still = any(not np.any(fixed[name]) for name in ("drift_matrix", "relaxation") if name in fixed)
    return bool(options.motion or still) and options.likelihood != "poisson"


def _first_guess(
    recordings: Sequence[Recording], corrections: list[Correction], options: Options
) -> list[Correction]:
    corrections = [first_hum(*pair, options.cleaning) for pair in zip(recordings, corrections, strict=True)]
    if options.cleaning.baseline:
        _, model, corrections = _best_baseline(recordings, corrections, options)
        corrections = [shifted(one, _offset(model, options)) for one in corrections]
    # A spike may stand out only now.
    spikes = unsupported(_applied(recordings, corrections), options.likelihood)
    return [
        replace(one, outliers=np.union1d(one.outliers, rows))
        for one, rows in zip(corrections, spikes, strict=True)
    ]


class _Guess(NamedTuple):
    """Baselines, the rough model that goes with them, and their log-likelihood less their price."""

    merit: float
    model: Model
    corrections: list[Correction]


def _best_baseline(
    recordings: Sequence[Recording], corrections: list[Correction], options: Options
) -> _Guess:
    """Returns the baseline that starts flat and loosens under its own model, unless a looser start is better.

    A loose one also follows slow noise, and so gains even where it has taken long stays for drift.
    """
    guesses = _sketched(recordings, corrections, options)
    stiff, best = guesses[0], max(guesses, key=lambda one: one.merit)
    found = list[_Guess]()
    # A guess that has slipped by a level is sharp elsewhere, so a blunter one gets its turn under that model.
    for guess in sorted(guesses, key=lambda one: -one.merit)[:_MOST_GUESSES]:
        found.append(_loosened(recordings, guess._replace(model=best.model), options, align=bool(found)))
        if not any(steps_of(best.model, one) for one in found[-1].corrections):
            break
    loose = max(found, key=lambda one: one.merit)
    if best is stiff or stiff.merit == -np.inf:
        return found[0] if best is stiff and _takes_stays(recordings, loose, found[0]) else loose
    stiff = _loosened(recordings, stiff, options, align=False)
    return stiff if stiff.merit > loose.merit or _takes_stays(recordings, loose, stiff) else loose


def _sketched(
    recordings: Sequence[Recording], corrections: list[Correction], options: Options
) -> list[_Guess]:
    """Returns the guesses that need no model, the flat one first. Modes that are no levels have no merit."""
    rows, longest = sum(map(len, recordings)), int(np.argmax([len(one) for one in recordings]))
    head = corrections[longest].apply(recordings[longest]).read(0, SHARE_ROWS)
    noise, found = np.array([noise_size(column) for column in head.T]), list[_Guess]()
    for guess in first_guesses(recordings, corrections, options.cleaning.scale):
        if not any(_alike(recordings, guess, other.corrections, noise) for other in found):
            share = share_of(_applied(recordings, guess))
            model, value = sketch(share, options)
            merit = value * rows / sum(map(len, share)) - _price(recordings, guess)
            found.append(_Guess(merit if has_levels(model, share) else -np.inf, model, guess))
    return found


def _loosened(recordings: Sequence[Recording], guess: _Guess, options: Options, *, align: bool) -> _Guess:
    """Returns the guess with baselines that were fitted to the residuals from its model."""
    model, align = guess.model, align or len(recordings) > 1
    better = _improved(model, recordings, guess.corrections, options, align=align, rounds=2)[0]
    value = log_likelihood_of(model, _applied(recordings, better), options.threads)
    return _Guess(value - _price(recordings, better), model, better)


def _takes_stays(recordings: Sequence[Recording], loose: _Guess, stiff: _Guess) -> bool:
    """Returns whether `loose` makes a step that `stiff` leaves in the signal, for the modes to make."""
    if loose.merit - stiff.merit > _SLOW_NOISE_GAIN * sum(map(len, recordings)):
        return False
    for one, own, other in zip(recordings, loose.corrections, stiff.corrections, strict=True):
        for times, step in steps_of(stiff.model, own, 1):
            first, last = np.searchsorted(elapsed(one, np.arange(len(one))), times)
            left, span = other.apply(one), last - first
            sides = left.read(max(first - span, 0), first + 1), left.read(last - 1, last + span)
            before, after = (np.ma.masked_invalid(x).mean(axis=0).filled(0) for x in sides)
            if (after - before) @ step > step @ step / 2:
                return True
    return False


def _price(recordings: Sequence[Recording], corrections: Sequence[Correction]) -> float:
    return float(sum(one.freedom for one in corrections) * np.log(sum(map(len, recordings))) / 2)


def _improved(
    model: Model,
    recordings: Sequence[Recording],
    corrections: list[Correction],
    options: Options,
    *,
    align: bool,
    rounds: int = 4,
) -> tuple[list[Correction], float]:
    """Returns better corrections, and how far they moved on average, in deviations of the residuals."""
    cleaning, threads, found = options.cleaning, options.threads, []
    for one, correction in zip(recordings, corrections, strict=True):
        placed = aligned(model, one, correction, threads)[1] if align and cleaning.baseline else correction
        found.append(refined(model, one, placed, cleaning, threads, rounds))
    better = [correction for correction, _ in found]
    if cleaning.baseline and not _levels_held(options):
        better = centred(recordings, better)
    moves = [
        (distance(one, old, new) / noise).max()
        for one, old, new, (_, noise) in zip(recordings, corrections, better, found, strict=True)
    ]
    return better, float(np.average(moves, weights=[len(one) for one in recordings]))


def _alike(
    recordings: Sequence[Recording], one: list[Correction], other: list[Correction], noise: Floats
) -> bool:
    return all(
        (distance(*three) <= _ALIKE * noise).all() for three in zip(recordings, one, other, strict=True)
    )


def _applied(recordings: Sequence[Recording], corrections: Sequence[Correction]) -> list[Recording]:
    return [correction.apply(one) for one, correction in zip(recordings, corrections, strict=True)]


def _levels_held(options: Options) -> bool:
    """Then the baseline must supply the offset that the levels cannot."""
    return isinstance(options.fixed, Mapping) and bool({"set_points", "drift_offset"} & set(options.fixed))


def _offset(free: Model, options: Options) -> Floats:
    """(channels,): about how far levels that were free to move lie above those that are held."""
    if not _levels_held(options) or "set_points" not in (fixed := options.fixed or {}):
        return np.zeros(free.n_channels)
    held = np.array(fixed["set_points"], float).reshape(-1, free.n_dimensions)
    found = free.set_points[np.argsort(free.set_points[:, 0])]
    if np.isnan(held).any():
        # The ends are matched, since modes go in order of level.
        places = np.linspace(0, len(found) - 1, len(held)).round().astype(int)
        apart = np.nansum(found[places] - held, axis=0) / (~np.isnan(held)).sum(axis=0).clip(1)
    else:
        apart = found.mean(axis=0) - np.unique(held, axis=0).mean(axis=0)
    return np.asarray(free.observation_matrix @ apart)
