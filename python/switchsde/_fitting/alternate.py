"""Learns a model together with what must be taken out of its recordings."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import FitWarning
from switchsde._data.recording import Recording
from switchsde._fitting.checks.drift import has_step
from switchsde._fitting.sketch import share_of, sketch
from switchsde._infer.refine import SETTLED, SHARE_ROWS, aligned, distance, first_hum, refined
from switchsde._infer.setup import log_likelihood_of
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.finding import Finding
from switchsde._results.result import Fit
from switchsde._signal.baseline import centred, first_guesses, shifted
from switchsde._signal.correction import Correction
from switchsde._signal.fixes import wild_fixes
from switchsde._signal.outliers import unsupported
from switchsde._signal.track import noise_size

Learner = Callable[[Sequence[Recording], Options], Fit]

_ROUNDS, _SEARCH_ITERATIONS, _WARM_ITERATIONS, _MOST_GUESSES = 8, 24, 8, 3
_UNSETTLED = (
    "The baseline or the hum was still changing when the fit ended, so it may have traded places with the "
    "modes. Look at posterior.baseline and posterior.hum, and give baseline a longer time scale."
)


def learn_cleaned(recordings: Sequence[Recording], options: Options, learn: Learner, coupled: Learner) -> Fit:
    """`learn` makes the fit that is returned, and `coupled` those on the way to it."""
    cleaning = options.cleaning
    cleaning.check(recordings, options.likelihood)
    fixed = options.fixed if isinstance(options.fixed, Mapping) else {}
    still = any(not np.any(fixed[name]) for name in ("drift_matrix", "relaxation") if name in fixed)
    moving = (options.motion or still) and options.likelihood != "poisson"
    spikes = wild_fixes(recordings) if moving else unsupported(recordings, options.likelihood)
    corrections = [Correction(rows) for rows in spikes]
    settled = True
    if options.method == "mixture":
        # The model on the way must be one that the mixture can start from.
        coupled = partial(_as_published, coupled)
    if cleaning:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            corrections = _first_guess(recordings, corrections, options)
            model, corrections, settled = _alternate(recordings, corrections, options, coupled)
        options = replace(options, start=model) if options.method == "coupled" else options
    fit = learn(_applied(recordings, corrections), options)
    freedom = sum(correction.freedom for correction in corrections)
    if cleaning.baseline and not _levels_held(options):
        freedom = max(freedom - recordings[0].n_channels, 0)
    return replace(
        fit,
        recordings=tuple(recordings),
        n_parameters=fit.n_parameters + freedom,
        warnings=fit.warnings + (() if settled else (_UNSETTLED,)),
        _findings=fit._findings + (() if settled else (Finding("unsettled", _UNSETTLED),)),
        baseline=cleaning.baseline,
        mains=cleaning.mains,
        n_outliers=sum(len(correction.outliers) for correction in corrections),
        _corrections=tuple(corrections),
        _errors=replace(fit._errors, corrections=tuple(corrections))
        if isinstance(fit._errors, Peak)
        else fit._errors,
    )


def _as_published(learn: Learner, recordings: Sequence[Recording], options: Options) -> Fit:
    return learn(recordings, replace(options, lags=0, noise="shared"))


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


def _alternate(
    recordings: Sequence[Recording], corrections: list[Correction], options: Options, learn: Learner
) -> tuple[Model, list[Correction], bool]:
    """A model near the best one, the corrections under it, and whether they have settled."""
    brief = replace(options, max_iterations=min(options.max_iterations, _SEARCH_ITERATIONS), refine=True)
    unsearched = np.inf
    for _ in range(_ROUNDS):
        # A model found under a very different correction may have spent modes on its errors.
        search = unsearched > 0.5
        if search:
            model, unsearched = learn(_applied(recordings, corrections), brief).model, 0.0
        else:
            warm = replace(brief, start=model, max_iterations=_WARM_ITERATIONS, deciding=False)
            model = learn(_applied(recordings, corrections), warm).model
        align = search and (len(recordings) > 1 or _levels_held(options))
        corrections, moved = _improved(model, recordings, corrections, options, align=align)
        unsearched += moved
        if moved < 3 * SETTLED:
            break
    return model, corrections, moved < 10 * SETTLED


def _improved(
    model: Model,
    recordings: Sequence[Recording],
    corrections: list[Correction],
    options: Options,
    *,
    align: bool,
    rounds: int = 4,
) -> tuple[list[Correction], float]:
    """With how far they moved on average, against the deviation of the residuals."""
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
    return all((distance(*three) <= 0.3 * noise).all() for three in zip(recordings, one, other, strict=True))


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
