"""What the model leaves unexplained: hum, drift, correlated residuals, or the whole signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import as_input_error
from switchsde._data.recording import Recording
from switchsde._infer.online import Filtered
from switchsde._infer.setup import Setup
from switchsde._infer.values import white_noise
from switchsde._kernel.engine import Problem, filtered_rows
from switchsde._kernel.samples import Part, load, spans, stretches, typical_gap
from switchsde._signal.hum import seconds_in
from switchsde._signal.request import Cleaning
from switchsde._signal.whitening import Whitened

_LEAST_ROWS, _MOST_PARTS, MOST_CHANNELS = 200, 48, 16
# A smaller share of the noise's variance, or a weaker correlation, does not move rates.
_HUM_SHARE, _DRIFT_SHARE, _CORRELATION = 0.05, 0.02, 0.15
# In deviations. A rare switch is a huge surprise, and would drown the rest.
_CLIPPED = 6
# In seconds. Hum shows only in a stretch that holds a good many of its cycles.
_HUM_SPAN = 0.4

DRIFT = (
    "The signal drifts, so modes may follow the drift and not real levels. Give baseline=True to estimate "
    "the drift together with the modes."
)
DRIFT_LEFT = "The residuals still drift. Look at posterior.baseline, and give baseline a shorter time scale."


@dataclass(frozen=True, eq=False)
class Reading:
    """What the filter makes of some stretches, end to end.

    Attributes:
        seen: the samples as the model sees them, under its lag weights.
        residuals: (rows, channels), in deviations; NaN where a row is missing or lacks its lags.
        densities: the logarithm of each row's in `seen`, given those before it.
        margin: the rows in which the filter forgets.
    """

    parts: Sequence[Recording]
    values: Floats
    seen: Floats
    residuals: Floats
    mode_probs: Floats
    densities: Floats
    margin: int

    @classmethod
    def of(cls, setup: Setup, parts: Sequence[Recording]) -> Self:
        whitened = [Whitened(setup.model, part).recording for part in parts]
        block = load([Part(one, 0, len(one)) for one in whitened], setup.frame)
        with as_input_error():
            report = filtered_rows(Problem(setup.parameters, block, setup.settings))
        values, seen = (np.concatenate([one.values for one in each]) for each in (parts, whitened))
        errors = None if block.variances is None else np.sqrt(block.variances) * setup.frame.scale
        # Student-t noise may have no variance to standardise by, so its scale stands in.
        model = setup.model
        model = model.replace(likelihood="gaussian") if model.likelihood == "student" else model
        found = Filtered.of(model, setup.frame, Recording(seen, errors=errors), report.output)
        # Rows that lack their lags are taken as recorded, and their noise is not white.
        residuals = np.where(
            (seen == values) & (model.n_lags > 0) | np.isnan(values), np.nan, found.residuals
        )
        return cls(parts, values, seen, residuals, found.mode_probs, found.log_densities, report.margin)

    @cached_property
    def starts(self) -> Ints:
        """The first row of each part."""
        return np.cumsum([0, *map(len, self.parts[:-1])])

    def tame(self, likelihood: str) -> Floats:
        """The residuals of the first channels, fit for a spectrum."""
        residuals = self.residuals[:, :MOST_CHANNELS].clip(-_CLIPPED, _CLIPPED)
        if likelihood != "poisson":
            return residuals
        # In a nearly silent channel a residual is just minus the expected count, which is correlated.
        return np.where(np.nansum(self.values[:, :MOST_CHANNELS], axis=0) >= 50, residuals, np.nan)


def hum_length(recordings: Sequence[Recording]) -> int:
    """The rows of a stretch in which hum would show."""
    seconds = typical_gap(recordings) * (seconds_in(recordings[0].time_unit) or 1)
    return int(np.clip(_HUM_SPAN / seconds, 2**11, 2**16))


def of_residuals(setup: Setup, recordings: Sequence[Recording], cleaning: Cleaning) -> list[str]:
    """For a given model. Correlation is reported only when nothing else accounts for it."""
    model, length = setup.model, hum_length(recordings)
    reading = Reading.of(setup, stretches(recordings, max(2**15 // model.n_dimensions, length), length))
    if message := mismatch(setup, reading):
        return [message]
    if len(reading.values) < _LEAST_ROWS:
        return []
    found, residuals = [hum(setup, reading, cleaning)], reading.tame(model.likelihood)
    if model.likelihood != "poisson" and _drifts(residuals, _harmless_drift(setup, typical_gap(recordings))):
        found.append(DRIFT_LEFT if cleaning.baseline else DRIFT)
    return [message for message in found if message] or _correlated(residuals)


def hum(setup: Setup, reading: Reading, cleaning: Cleaning) -> str | None:
    model, length = setup.model, hum_length(reading.parts)
    cuts = [
        (part[start:stop], first + start)
        for part, first in zip(reading.parts, reading.starts.tolist(), strict=True)
        for start, stop in spans(len(part), length if len(reading.values) > 2**15 else len(part))
    ]
    cuts = cuts[:: len(cuts) // _MOST_PARTS + 1]
    parts = [part for part, _ in cuts]
    if sum(map(len, parts)) < _LEAST_ROWS:
        return None
    if model.wander.any():
        # Slow noise may have taken the hum up.
        rigid = {name: array for name, array in setup.parameters.items() if not name.startswith("wander")}
        reading = Reading.of(setup._replace(model=model.replace(wander=0), parameters=rigid), reading.parts)
    residuals = reading.tame(model.likelihood)
    return _hum(setup, parts, [residuals[first : first + len(part)] for part, first in cuts], cleaning)


def mismatch(setup: Setup, reading: Reading) -> str | None:
    parts, values, sizes = reading.parts, reading.values, np.abs(reading.residuals)
    noise = np.sqrt(np.diag(setup.model.noise_cov) * setup.model.noise_scales.min())
    if setup.model.n_lags:
        noise = np.minimum(noise, white_noise(setup.model, setup.frame.tick))
    for channel, name in enumerate(parts[0].channels[:MOST_CHANNELS]):
        seen = ~np.isnan(sizes[:, channel])
        if seen.sum() < 20:
            continue
        if (typical := np.median(sizes[seen, channel])) > 2.5:
            cause = f"a typical sample of {name!r} is {typical:.2g} standard deviations from its forecast"
        elif values[seen, channel].std() < 0.2 * noise[channel]:
            cause = f"{name!r} varies far less than the model's noise alone would make it"
        else:
            continue
        return f"The model does not describe these data: {cause}. Check the units of the signal and of time."
    return None


def _hum(setup: Setup, parts: list[Recording], residuals: list[Floats], cleaning: Cleaning) -> str | None:
    """A line in the spectrum of the residuals, or in that of the signal if the modes have taken it up."""
    model, gap = setup.model, typical_gap(parts)
    lines = [_line(parts, residuals, gap)]
    if model.likelihood != "poisson":
        noise = white_noise(model, gap)
        lines.append(_line(parts, [(part.values / noise)[:, :MOST_CHANNELS] for part in parts], gap))
    turns = np.abs(np.linalg.eigvals(model.drift_matrix).imag) / (2 * np.pi)
    for in_signal, (frequency, width, share) in reversed(list(enumerate(lines))):
        if not frequency:
            continue
        seconds = seconds_in(parts[0].time_unit)
        for harmonic in range(1, 8) if seconds else ():
            for mains in 50, 60:
                cycles = harmonic * mains * (seconds or 0) * gap
                alias = abs(cycles - round(cycles)) / gap
                close = abs(frequency - alias) < width + 0.004 * cycles / gap
                if close and cycles < max(0.5, 2 / harmonic) and mains != cleaning.mains:
                    return (
                        f"The signal holds mains hum at {harmonic * mains} Hz, which can capture the modes "
                        f"and bias the rates. Give mains={mains} to estimate it together with the modes."
                    )
        if share > 3 * _HUM_SHARE and not (in_signal and (np.abs(turns - frequency) < 0.2 * frequency).any()):
            where = (
                f"{frequency / seconds:.4g} Hz"
                if seconds
                else f"a period of {1 / frequency:.4g} {parts[0].time_unit}"
            )
            return (
                f"The signal holds a steady oscillation at {where}, which random switching does not make. If "
                "it is hum, give dt in seconds, and its frequency in hertz as mains."
            )
    return None


def _line(parts: list[Recording], series: list[Floats], gap: float) -> tuple[float, float, float]:
    """The frequency of the strongest line that matters, or 0; how well it is known; and its variance."""
    places = [
        np.rint((part.gaps(0, len(part)) / gap).clip(max=4096).cumsum()).astype(np.int64) for part in parts
    ]
    size = int(min(max(rows[-1] for rows in places) + 1, 2**17))
    if size < 128:
        return 0.0, 0.0, 0.0
    power, weight, terms = np.zeros((size // 2 + 1, series[0].shape[1])), 1e-300, []
    for rows, x in zip(places, series, strict=True):
        rows, x = rows[rows < size], x[rows < size]
        seen = ~np.isnan(x)
        window = np.sin(np.pi * (rows + 0.5) / (rows[-1] + 1)) ** 2
        x = np.where(seen, x - np.nansum(x, axis=0) / seen.sum(axis=0).clip(1), 0) * window[:, None]
        grid = np.stack([np.bincount(rows, column, size) for column in x.T], axis=1)
        power += np.abs(np.fft.rfft(grid, axis=0)) ** 2
        weight += window.sum() ** 2
        terms.append(window @ window)
    count = sum(terms) ** 2 / np.square(terms).sum()
    # Scatter about the floor falls with the number of spectra that were summed.
    needed, variances = 2 + 30 / count + 10 / count**0.5, 2 * power / weight
    lobe = int(np.ceil(2 * size / np.average([min(rows[-1] + 1, size) for rows in places], weights=terms)))
    peaks = (
        (variances[1:-1] > variances[:-2])
        & (variances[1:-1] >= variances[2:])
        & (variances[1:-1] > _HUM_SHARE)
    )
    for i, channel in sorted(
        (np.argwhere(peaks) + np.array([1, 0])).tolist(), key=lambda at: -variances[*at]
    )[:64]:
        below, above = (
            power[max(i - 8 * lobe, 1) : max(i - lobe, 0), channel],
            power[i + lobe + 1 : i + 8 * lobe, channel],
        )
        if len(below) >= 3 and power[i, channel] > needed * max(
            np.median(side) for side in (below, above) if len(side)
        ):
            return i / (size * gap), 1 / (size * gap), float(variances[i, channel])
    return 0.0, 0.0, 0.0


def _harmless_drift(setup: Setup, gap: float) -> float:
    """As a share of the noise's variance. Levels that stand far clear of the noise can take more."""
    levels = setup.model.levels / white_noise(setup.model, gap)
    apart = np.linalg.norm(levels[:, None] - levels, axis=2)[np.triu_indices(len(levels), 1)]
    return float(np.clip((apart.min() / 80) ** 2 if len(apart) else 0, _DRIFT_SHARE, 0.2))


def _drifts(z: Floats, harmless: float) -> bool:
    """Whether means over long spans differ more than means over short ones imply, or follow a line."""
    along, filled = np.linspace(-1, 1, len(z)), np.nan_to_num(z)
    shares = (along @ filled) ** 2 / (along @ along) / ((filled**2).sum(axis=0) + 1e-300)
    if (shares > max(30 / len(z), harmless / 2)).any():
        return True
    for groups in 4, 16, 64:
        width = len(z) // (8 * groups)
        if width < 16:
            break
        blocks = z[: 8 * groups * width].reshape(groups, 8, width, -1)
        means = np.nansum(blocks, axis=2) / (~np.isnan(blocks)).sum(axis=2).clip(1)
        between, within = means.mean(axis=1).var(axis=0, ddof=1), means.var(axis=1, ddof=1).mean(axis=0) / 8
        if ((between > (2 + 50 / groups) * within) & (between - within > harmless)).any():
            return True
    return False


def _correlated(z: Floats) -> list[str]:
    count, z = (~np.isnan(z)).sum(axis=0).clip(1), np.nan_to_num(z)
    power = (z**2).sum(axis=0) + 1e-300
    correlations = np.array([np.einsum("ic,ic->c", z[lag:], z[:-lag]) / power for lag in range(1, 17)])
    excess = np.abs(correlations) - np.maximum(_CORRELATION, 5.5 / np.sqrt(count))
    lag, channel = np.unravel_index(excess.argmax(), excess.shape)
    if excess[lag, channel] < 0:
        return []
    return [
        f"The residuals are not white (correlation {correlations[lag, channel]:.2f} at lag {lag + 1}), so "
        "the model misses something, and its rates and errors may be off. Try more modes, shared=(), or "
        "for a steep filter lags; check the unit of time if the model came from other data."
    ]
