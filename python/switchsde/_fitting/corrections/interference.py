"""Spikes, a baseline and hum: what is added to each recording from outside."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.drift import has_step
from switchsde._fitting.sketch import share_of, sketch
from switchsde._infer.refine import SETTLED, SHARE_ROWS, aligned, distance, first_hum, refined
from switchsde._infer.setup import log_likelihood_of
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.baseline import centred, first_guesses, shifted
from switchsde._signal.correction import Correction
from switchsde._signal.fixes import wild_fixes
from switchsde._signal.outliers import unsupported
from switchsde._signal.track import noise_size

# So many first guesses at a baseline are refined at most.
_MOST_GUESSES = 3
# Two guesses within this many deviations of the noise are one.
_ALIKE = 0.3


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
        if options.cleaning:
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
        model, corrections = _best_baseline(recordings, corrections, options)
        corrections = [shifted(one, _offset(model, options)) for one in corrections]
    # A spike may stand out only now.
    spikes = unsupported(_applied(recordings, corrections), options.likelihood)
    return [
        replace(one, outliers=np.union1d(one.outliers, rows))
        for one, rows in zip(corrections, spikes, strict=True)
    ]


def _best_baseline(
    recordings: Sequence[Recording], corrections: list[Correction], options: Options
) -> tuple[Model, list[Correction]]:
    rows, longest = sum(map(len, recordings)), int(np.argmax([len(one) for one in recordings]))
    head = corrections[longest].apply(recordings[longest]).read(0, SHARE_ROWS)
    noise = np.array([noise_size(column) for column in head.T])
    tried: list[tuple[float, Model, list[Correction]]] = []
    for guess in first_guesses(recordings, corrections, options.cleaning.scale):
        if any(_alike(recordings, guess, other, noise) for *_, other in tried):
            continue
        share = share_of(_applied(recordings, guess))
        model, value = sketch(share, options)
        price = sum(correction.freedom for correction in guess) * np.log(rows) / 2
        tried.append((value * rows / sum(map(len, share)) - price, model, guess))
    tried.sort(key=lambda entry: -entry[0])
    model, found = tried[0][1], list[list[Correction]]()
    # A guess that has slipped by a level is sharp elsewhere, so a blunter one gets its turn under that model.
    for *_, guess in tried[:_MOST_GUESSES]:
        found.append(
            _improved(model, recordings, guess, options, align=len(recordings) > 1 or bool(found), rounds=2)[
                0
            ]
        )
        if not any(has_step(model, one) for one in found[-1]):
            break

    def merit(guess: list[Correction]) -> float:
        price = sum(correction.freedom for correction in guess) * np.log(rows) / 2
        return float(log_likelihood_of(model, _applied(recordings, guess), options.threads) - price)

    return model, max(found, key=merit) if len(found) > 1 else found[0]


def _improved(
    model: Model,
    recordings: Sequence[Recording],
    corrections: list[Correction],
    options: Options,
    *,
    align: bool,
    rounds: int = 4,
) -> tuple[list[Correction], float]:
    """Returns better corrections, and how far they moved on average, against the deviation of the residuals."""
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
