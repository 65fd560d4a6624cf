"""Faults of the recorder that show in the values: clipping, sticking, rounding and wrapping."""

from collections.abc import Iterator, Sequence

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches
from switchsde._models.lags import recorded_noise
from switchsde._models.model import Model
from switchsde._signal.correction import chunks

# The values are judged on this many rows, in stretches of this length.
_ROWS, _LENGTH = 2**15, 2**9
# A shorter run of identical samples is never called stuck; nor is one with a chance above e to this power.
_LEAST_RUN, _LOG_CHANCE = 12, -14
# The chance of a tie between neighbours is taken to lie within these bounds.
_TIES = 0.1, 0.98
# Values are rounded if a typical one comes this often, or if they come this often on average.
_TYPICAL_COUNT, _MEAN_COUNT = 3, 20
# In deviations of the noise. Noise dithers finer steps of rounding away.
_COARSE = 1.5
# Fewer samples at the end of the range, or a smaller share of them, bias nothing.
_FEWEST_CLIPPED, _CLIPPED_SHARE = 8, 1e-3
# A signal that is no angle seldom spans a turn to within the first share, and hardly ever in one step. Angles
# that were rounded may span more than a turn, by the second.
_NEAR_TURN, _PAST_TURN = 0.02, 2e-3
_TURNS = {"360": 360.0, "2*numpy.pi": 2 * np.pi}


def set_aside(count: int) -> list[str]:
    """Returns the warning that this many samples were set aside, if any were."""
    what = "1 isolated extreme sample was" if count == 1 else f"{count:,} isolated extreme samples were"
    return [f"{what} set aside; posterior.outliers lists the rows."] if count else []


def white_noise(model: Model, gap: float) -> Floats:
    """Returns, for each channel, how far one sample strays from its forecast when the mode stays.

    With lags a forecast is far closer than the noise is small, so it is then the deviation within a stay.
    """
    if model.n_lags:
        return np.asarray(np.sqrt(recorded_noise(model, gap)))
    probs, matrix = model.stationary_probs, model.observation_matrix
    speeds = np.abs(np.linalg.eigvals(model.relaxation)).max(axis=1)
    step = np.tensordot(probs * gap / np.maximum(2 * speeds * gap, 1), model.diffusion, 1)
    cov = model.noise_cov * (probs @ model.noise_scales) + matrix @ step @ matrix.T
    return np.asarray(np.sqrt(np.abs(np.diag(cov))))


def of_values(model: Model, recordings: Sequence[Recording], noise: Floats) -> Iterator[tuple[str, str]]:
    """Yields each kind of fault once at most, with its message. `noise` is the deviation within a stay."""
    if model.likelihood == "poisson":
        return
    sample = np.concatenate([part.values for part in stretches(recordings, _ROWS, _LENGTH)])
    runs, found = _longest_runs(recordings), {}
    # Smooth noise moves less from one sample to the next.
    moves = noise / np.abs(model.lag_weights[:, 0]).clip(1)
    for channel, name in enumerate(recordings[0].channels):
        values = sample[:, channel][~np.isnan(sample[:, channel])]
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            continue
        rounded = 2 * np.count_nonzero(counts >= _TYPICAL_COUNT) > len(counts) or counts.mean() > _MEAN_COUNT
        step = float(np.median(np.diff(distinct))) if rounded else 0.0
        if rounded and len(distinct) == 2:
            found["two-values"] = (
                f"{name!r} takes only two values, so the modes may be those values and not hidden states. If "
                "they are the colours of single photons, count each colour in bins of time, and fit the two "
                "counts with likelihood='poisson'."
            )
        elif times := _repeats(values):
            found["repeated"] = (
                f"Each value of {name!r} comes {times} times in a row, as when a signal is stored faster "
                f"than it was measured. Keep one of each, with recording[::{times}]."
            )
        elif not (recordings[0].period or {channel: None})[channel] and (turn := _turn(values)):
            found["wrapped"] = (
                f"{name!r} jumps by a whole turn, as an angle does where it wraps, and the fit takes that "
                f"for a change of level or for movement. Give the recording period={turn}."
            )
        elif step > _COARSE * noise[channel]:
            found["rounded"] = (
                f"{name!r} is rounded to steps of {step:.3g}, which is coarse beside its noise, so modes may "
                "sit on the steps and not on real levels. Use the values as recorded, with all their digits."
            )
        else:
            found.update(_clipped(name, distinct, counts))
            # This is the chance of a tie, were the signal to rest in the middle of a step.
            tie = np.clip(np.sqrt(2 / np.pi) * step / moves[channel], *_TIES)
            (length, index, row), rows = runs[channel], sum(map(len, recordings))
            if length >= _LEAST_RUN and length * np.log(tie) + np.log(rows) < _LOG_CHANCE:
                where = f" of recording {index}" if len(recordings) > 1 else ""
                found["stuck"] = (
                    f"{name!r} has a run of {length:,} identical samples from row {row:,}{where}, as when a "
                    "recorder sticks or a gap is filled in. It can capture a mode; mark it as missing, with "
                    "NaN."
                )
    yield from found.items()


def _turn(values: Floats) -> str | None:
    """Returns the turn at which the values wrap, if they do."""
    span, jump = np.ptp(values), np.abs(np.diff(values)).max()
    fits = (
        name for name, turn in _TURNS.items() if 1 - _NEAR_TURN < jump / turn <= span / turn < 1 + _PAST_TURN
    )
    return next(fits, None)


def _clipped(name: str, distinct: Floats, counts: Ints) -> Iterator[tuple[str, str]]:
    """Yields a fault for each end of the range that has over twice the samples of its neighbours."""
    for end, inner, side in (0, counts[1:4].max(), "lowest"), (-1, counts[-4:-1].max(), "highest"):
        if counts[end] >= max(_FEWEST_CLIPPED, _CLIPPED_SHARE * counts.sum(), 2 * inner + 4 * inner**0.5):
            message = (
                f"{name!r} looks clipped: {counts[end] / counts.sum():.1%} of its samples are at its {side} "
                f"value, {distinct[end]:.6g}. Levels and noise near there are biased; record with a wider "
                "range."
            )
            yield "clipped", message


def _repeats(values: Floats) -> int:
    """Returns how often each value comes in a row, if that is more than once and hardly varies; else 0."""
    runs = np.diff(np.flatnonzero(np.diff(values)))
    if len(runs) < _LEAST_RUN or 2 * np.count_nonzero(runs > 1) < len(runs):
        return 0
    short, typical, long = np.quantile(runs, [0.1, 0.5, 0.8], method="lower")
    return int(typical) if short >= 2 and long <= short + 1 else 0


def _longest_runs(recordings: Sequence[Recording]) -> list[tuple[int, int, int]]:
    """Returns each channel's length, recording and first row. Chunks cut a very long run short."""
    runs = [(0, 0, 0)] * recordings[0].n_channels
    for index, recording in enumerate(recordings):
        for start, values in chunks(recording):
            ties = values[1:] == values[:-1]
            for channel in np.flatnonzero(ties.sum(axis=0) >= _LEAST_RUN - 1):
                firsts, lasts = (
                    np.flatnonzero(np.diff(ties[:, channel], prepend=False, append=False)).reshape(-1, 2).T
                )
                best = (lasts - firsts).argmax()
                run = int(lasts[best] - firsts[best]) + 1, index, start + int(firsts[best])
                runs[channel] = max(runs[channel], run)
    return runs
