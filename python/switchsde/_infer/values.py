"""Faults of the recorder that show in the values: clipping, sticking, rounding and wrapping."""

from collections.abc import Iterator, Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches, typical_gap
from switchsde._models.lags import recorded_noise
from switchsde._models.model import Model
from switchsde._signal.correction import chunks

_LEAST_RUN = 12
# In degrees. A signal that is no angle seldom spans this so nearly, and hardly ever in one step.
_TURN, _NEAR_TURN = 360.0, 0.01


def set_aside(count: int) -> list[str]:
    what = "1 isolated extreme sample was" if count == 1 else f"{count:,} isolated extreme samples were"
    return [f"{what} set aside; posterior.outliers lists the rows."] if count else []


def white_noise(model: Model, gap: float) -> Floats:
    """(channels,): how far one sample strays from its forecast when the mode stays, on average.

    With lags a forecast is far closer than the noise is small, so it is then the deviation within a stay.
    """
    if model.n_lags:
        return np.asarray(np.sqrt(recorded_noise(model, gap)))
    speeds = np.abs(np.linalg.eigvals(model.relaxation)).max(axis=1)
    wander = np.tensordot(model.stationary_probs * gap / np.maximum(2 * speeds * gap, 1), model.diffusion, 1)
    matrix = model.observation_matrix
    return np.asarray(
        np.sqrt(
            np.abs(
                np.diag(
                    model.noise_cov * (model.stationary_probs @ model.noise_scales)
                    + matrix @ wander @ matrix.T
                )
            )
        )
    )


def of_values(model: Model, recordings: Sequence[Recording]) -> Iterator[tuple[str, str]]:
    """Kinds of fault, each once at most, with their messages."""
    if model.likelihood == "poisson":
        return
    sample = np.concatenate([part.values for part in stretches(recordings, 2**15, 2**9)])
    noise, found = white_noise(model, typical_gap(recordings)), {}
    runs = _longest_runs(recordings)
    # Smooth noise moves less from one sample to the next.
    smooth = 1 / np.abs(model.lag_weights[:, 0]).clip(1)
    for channel, name in enumerate(recordings[0].channels):
        values = sample[~np.isnan(sample[:, channel]), channel]
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            continue
        step = float(np.median(np.diff(distinct)))
        repeated = np.median(counts) >= 3 or len(values) > 20 * len(distinct)
        if repeated and len(distinct) == 2:
            found["two-values"] = (
                f"{name!r} takes only two values, so the modes may be those values and not hidden states. If "
                "they are the colours of single photons, count each colour in bins of time, and fit the two "
                "counts with likelihood='poisson'."
            )
            continue
        if times := _repeats(values):
            found["repeated"] = (
                f"Each value of {name!r} comes {times} times in a row, as when a signal is stored faster "
                f"than it was measured. Keep one of each, with recording[::{times}]."
            )
            continue
        if _wraps(values):
            found["wrapped"] = (
                f"{name!r} jumps by 360 degrees, as an angle or a longitude does where it wraps, and the "
                "fit takes that for movement. Undo the jumps with numpy.unwrap(..., period=360)."
            )
            continue
        if repeated and step > 1.5 * noise[channel]:
            found["rounded"] = (
                f"{name!r} is rounded to steps of {step:.3g}, which is coarse beside its noise, so modes may "
                "sit on the steps and not on real levels. Use the values as recorded, with all their digits."
            )
            continue
        for end, inner, side in (0, counts[1:4], "lowest"), (-1, counts[-4:-1], "highest"):
            if counts[end] >= max(8, 1e-3 * len(values), 2 * inner.max() + 4 * inner.max() ** 0.5):
                found["clipped"] = (
                    f"{name!r} looks clipped: {counts[end] / len(values):.1%} of its samples are at its "
                    f"{side} value, {distinct[end]:.6g}. Levels and noise near there are biased; record "
                    "with a wider range."
                )
        length, index, row = runs[channel]
        # The chance of a tie, were the signal to rest in the middle of a step.
        tie = np.clip(0.8 * step / (noise[channel] * smooth[channel]), 0.1, 0.98) if repeated else 0.1
        if length >= _LEAST_RUN and length * np.log(tie) + np.log(sum(map(len, recordings))) < -14:
            where = f" of recording {index}" if len(recordings) > 1 else ""
            found["stuck"] = (
                f"{name!r} has a run of {length:,} identical samples from row {row:,}{where}, as when a "
                "recorder sticks or a gap is filled in. It can capture a mode; mark it as missing, with NaN."
            )
    yield from found.items()


def _repeats(values: Floats) -> int:
    """How often each value comes in a row, if that is more than once and hardly varies; else 0."""
    runs = np.diff(np.flatnonzero(np.diff(values)))
    if len(runs) < _LEAST_RUN:
        return 0
    short, typical, long = np.quantile(runs, [0.1, 0.5, 0.8], method="lower")
    return int(typical) if short >= 2 and long <= short + 1 else 0


def _wraps(values: Floats) -> bool:
    """Whether the values span no more than a turn, and a step crosses nearly all of it."""
    return bool(np.ptp(values) <= _TURN and np.abs(np.diff(values)).max() > (1 - _NEAR_TURN) * _TURN)


def _longest_runs(recordings: Sequence[Recording]) -> list[tuple[int, int, int]]:
    """For each channel: the length, the recording and the first row. Chunks cut a very long run short."""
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
