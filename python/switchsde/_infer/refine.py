"""The baseline and the hum of one recording, given a model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior
from switchsde._infer.runs import levels_at
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import stretches
from switchsde._models.colour import coloured
from switchsde._models.levels import least_distance
from switchsde._models.model import Model
from switchsde._signal.baseline import Blocks, first_guesses, shifted
from switchsde._signal.correction import Correction, Curve, Hum, chunks, elapsed
from switchsde._signal.hum import LEAST_CYCLES, Folds, frequency_in, locked
from switchsde._signal.request import Cleaning

# A change under this share of the residuals' deviation moves no mode.
SETTLED = 0.02
SHARE_ROWS = 2**14
_LONG_ROWS = 2**22


class Rough(Posterior):
    """A regression needs mode probabilities only roughly."""

    _sweeps = 3

    def __init__(self, model: Model, recording: Recording, *, threads: int) -> None:
        super().__init__(model, recording, threads=threads)
        self._setup = self._setup._replace(
            settings=replace(self._setup.settings, widest_margin=128, tolerance=1e-3)
        )


def first_hum(recording: Recording, correction: Correction, cleaning: Cleaning) -> Correction:
    """Straight from the signal. The modes only add noise, since they keep no time with the mains."""
    if not cleaning.mains:
        return correction
    frequency = frequency_in(recording, cleaning.mains)
    if recording.duration * frequency < LEAST_CYCLES:
        none = np.zeros((2, 0, recording.n_channels), complex)
        line = Curve(np.arange(2.0), frequency * np.arange(2.0)[:, None])
        return replace(correction, hum=Hum(line, np.zeros(0, np.int64), line.times, none))
    cycles = locked(recording, chunks(correction.apply(recording)), frequency)
    # At irregular times a strong harmonic leaks into the others, until it has been removed.
    for _ in range(1 if recording.dt and len(recording) > _LONG_ROWS else 2):
        folds = Folds(recording, cycles, frequency)
        for chunk in chunks(correction.apply(recording)):
            folds.add(*chunk)
        correction = folds.fitted(correction)
    return correction


def under_model(
    model: Model, recording: Recording, correction: Correction, cleaning: Cleaning, threads: int
) -> Correction:
    """From scratch."""
    correction = first_hum(recording, correction, cleaning)
    if cleaning.baseline:
        guesses = first_guesses([recording], [correction], cleaning.scale)
        placed = [aligned(model, recording, guess, threads) for (guess,) in guesses]
        correction = max(placed, key=lambda pair: pair[0])[1]
    return refined(model, recording, correction, cleaning, threads, 12)[0]


def aligned(
    model: Model, recording: Recording, correction: Correction, threads: int
) -> tuple[float, Correction]:
    """Moves the baseline up or down to where the model fits best. Returns the penalised likelihood too."""
    parts = stretches([correction.apply(recording)], SHARE_ROWS, 2**10)
    values = np.ma.masked_invalid(np.concatenate([part.values for part in parts]))
    mean, middle = values.mean(axis=0).filled(0), np.array([_densest(column) for column in values.data.T])
    offsets = [0 * mean, mean - model.stationary_probs @ model.levels, *(middle - model.levels[:8])]
    setup = Setup.of(model, parts[0], threads=threads)

    def value(offset: Floats) -> float:
        return setup.log_likelihood([part.replace(values=part.values - offset) for part in parts])

    values_at = [value(offset) for offset in offsets]
    total = max(values_at) * len(recording) / len(values) - correction.freedom * np.log(len(recording)) / 2
    return total, shifted(correction, offsets[int(np.argmax(values_at))])


def refined(
    model: Model, recording: Recording, correction: Correction, cleaning: Cleaning, threads: int, rounds: int
) -> tuple[Correction, Floats]:
    """Alternates the modes with a regression on their residuals. Returns their deviation too."""
    noise, gap = np.ones(1), least_distance(np.unique(model.levels, axis=0))
    frequency = frequency_in(recording, cleaning.mains) if cleaning.mains else 0.0
    for _ in range(rounds if len(recording) < _LONG_ROWS else -(-rounds // 3)):
        before, hum = correction, correction.hum
        blocks = Blocks(recording, cleaning.scale, model.n_modes) if cleaning.baseline else None
        long_enough = recording.duration * frequency >= LEAST_CYCLES
        folds = Folds(recording, hum.cycles, frequency) if hum is not None and long_enough else None
        squares = np.zeros(recording.n_channels)
        for first, residuals, mode_probs in path_residuals(
            Rough(model, correction.apply(recording), threads=threads)
        ):
            squares += np.nansum(residuals**2, axis=0)
            if folds is not None:
                folds.add(first, residuals)
            if blocks is not None and before.baseline is not None:
                times = elapsed(recording, first + np.arange(len(residuals)))
                blocks.add(first, residuals + before.baseline(times), mode_probs)
        correction = correction if blocks is None else blocks.fitted(correction, gap=gap)
        correction = correction if folds is None else folds.fitted(correction)
        noise = np.sqrt(squares / len(recording) + np.diag(model.noise_cov) * 1e-6)
        if (distance(recording, before, correction) < SETTLED * noise).all():
            break
    return correction, noise


def distance(recording: Recording, one: Correction, other: Correction) -> Floats:
    """(channels,): the root mean square of the difference between what they remove."""
    rows = np.unique((np.arange(2048) * 0.6180339887 % 1 * len(recording)).astype(np.int64))
    times, apart = elapsed(recording, rows), np.zeros((len(rows), recording.n_channels))
    for sign, part in (1, one.baseline), (1, one.hum), (-1, other.baseline), (-1, other.hum):
        apart += 0 if part is None else sign * part(times)
    return np.asarray(np.sqrt((apart**2).mean(axis=0)))


def _densest(values: Floats) -> float:
    """The middle of the narrowest range that holds a tenth of the values: a level, as a median may not be."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        return 0.0
    count = len(values) // 10
    return float(values[(values[count:] - values[: len(values) - count]).argmin() + count // 2])


def _median(values: Floats) -> Floats:
    """(channels,); 0 for an empty one."""
    return np.asarray(np.nanmedian(np.where(np.isnan(values).all(axis=0), 0, values), axis=0))


def path_residuals(posterior: Posterior) -> Iterator[tuple[int, Floats, Floats]]:
    """Each chunk's first row, residuals and mode probabilities.

    Residuals are about the path that the modes alone would give the signal. The smoothed state would not
    do, since a state that diffuses follows the drift and hides it.
    """
    model, recording, start = posterior.model, posterior.corrected, 0
    for chunk in posterior.chunks():
        stop = start + len(chunk)
        targets = (chunk.mode_probs[:, None] @ levels_at(model, recording, slice(start, stop)))[:, 0]
        first = model.observation_matrix @ chunk.mean[0] + model.observation_offset
        path = followed(model, targets, first, chunk.mode_probs, recording.gaps(start, stop))
        residuals = recording.read(start, stop) - path
        if model.likelihood == "student":
            limit = 5 * _median(np.abs(residuals))
            residuals = residuals.clip(-limit, limit)
        yield start, residuals, chunk.mode_probs
        start = stop


def followed(model: Model, targets: Floats, first: Floats, mode_probs: Floats, gaps: Floats) -> Floats:
    """(rows, channels): the signal that starts from `first` and follows these levels, without any noise."""
    from scipy.linalg import solve_banded

    speeds = np.abs(np.linalg.eigvals(model.relaxation)).min(axis=1)
    kept = np.exp(-(mode_probs @ speeds) * gaps)[:, None]
    pulls = (1 - kept) * (targets - kept / 2 * np.diff(targets, axis=0, prepend=targets[:1]))
    pulls[0] = first
    path = np.asarray(solve_banded((1, 0), [np.ones(len(gaps)), -np.roll(kept[:, 0], -1)], pulls))
    return coloured(model.lag_weights, path, path[0]) if model.n_lags else path
