"""Mains hum: its phase is locked first, and then the signal is folded on that phase."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._data.units import seconds_of
from switchsde._kernel.samples import typical_gap
from switchsde._signal.correction import Correction, Curve, Hum, elapsed
from switchsde._signal.spline import smoothed

Series = Iterable[tuple[int, Floats]]
"""The first row and the values of each chunk."""

MOST_HARMONICS = 100
LEAST_CYCLES = 3
# Harmonics this low are tried above the Nyquist frequency too, and any of them may carry the phase.
_LOW_HARMONICS = 3
# The share by which the mains, or the recorder's clock, may be off.
_DETUNING = 0.012
_MOST_SEGMENTS, _MOST_FOLDED_VALUES = 1024, 2**22


def seconds_in(unit: str | None) -> float | None:
    """Time with no unit is taken to be in seconds."""
    name = (unit or "s").lower()
    return seconds_of(name) or seconds_of(name.removesuffix("s"))


def frequency_in(recording: Recording, mains: float) -> float:
    """Cycles to a unit of the recording's time."""
    seconds = seconds_in(recording.time_unit)
    if seconds is None:
        raise InputError(
            f"mains needs to know the time in seconds, but the recording's is in {recording.time_unit}; "
            "give dt in seconds"
        )
    if recording.dt is not None:
        cycles = mains * seconds * recording.dt
        if cycles > 0.25 and abs(2 * cycles - round(2 * cycles)) < 4 * _DETUNING * cycles:
            raise InputError(
                f"with a sample every {recording.dt * seconds:g} s, hum at {mains:g} Hz is aliased, and "
                "cannot be told from drift or from noise; check dt and time_unit, or use baseline in place "
                "of mains"
            )
    return mains * seconds


def locked(recording: Recording, series: Series, frequency: float) -> Curve:
    """The cycles of the mains, read from the clearest low harmonic on any of the first channels."""
    edges = _segments(recording, frequency, 16, max(2**14, int(recording.duration * frequency / 8)))
    harmonics, channels = np.arange(1, _LOW_HARMONICS + 1), min(recording.n_channels, 4)
    # For each segment: sums of 1, t and x, of each harmonic's wave, and of x times that.
    counts, times = np.zeros((2, len(edges)))
    sums = np.zeros((len(edges), channels))
    waves, products = (np.zeros((len(edges), len(harmonics), c), complex) for c in (1, channels))
    for start, values in series:
        seen = ~np.isnan(values[:, :channels]).any(axis=1)
        t, x = elapsed(recording, start + np.flatnonzero(seen)), values[seen, :channels]
        segment = np.searchsorted(edges, t, side="right") - 1
        firsts = np.flatnonzero(np.diff(segment, prepend=-1))
        wave = np.cumprod(np.tile(np.exp(-2j * np.pi * frequency * t)[:, None, None], (len(harmonics), 1)), 1)
        terms = np.ones(len(t)), t, x, wave, wave * x[:, None]
        for total, term in zip((counts, times, sums, waves, products), terms, strict=True):
            total[segment[firsts]] += np.add.reduceat(term, firsts) if len(t) else 0
    nodes, kept = np.append(edges, max(recording.duration, edges[-1]) + 1 / frequency), counts > 0
    if kept.sum() < 2:
        return Curve(nodes, frequency * nodes[:, None])
    counts, times = counts[kept], times[kept] / counts[kept]
    phasors = (products[kept] - waves[kept] * (sums[kept] / counts[:, None])[:, None]).reshape(len(times), -1)
    orders = np.repeat(harmonics, channels)
    peaks = [_peak(times * frequency, z, _DETUNING * h) for z, h in zip(phasors.T, orders, strict=True)]
    best = int(np.argmax([height for height, _ in peaks]))
    detuning = peaks[best][1] * frequency
    steady = phasors[:, best] / counts * np.exp(-2j * np.pi * detuning * times)
    envelope = smoothed(times, steady[:, None], counts, nodes, len(times) / 4)[0][:, 0]
    wander = detuning * nodes + np.unwrap(np.angle(envelope)) / (2 * np.pi)
    return Curve(nodes, (frequency * nodes + wander / orders[best])[:, None])


class Folds:
    """Gathers a series by segment and by phase. One Fourier transform then gives every harmonic."""

    def __init__(self, recording: Recording, cycles: Curve, frequency: float) -> None:
        below_nyquist = int(min(0.5 / (frequency * typical_gap([recording])), MOST_HARMONICS))
        self.highest, channels = max(below_nyquist, _LOW_HARMONICS), recording.n_channels
        self.bins = 2 ** int(np.log2(16 * self.highest + 256) + 1)
        most = int(np.clip(_MOST_FOLDED_VALUES // (self.bins * channels), 8, _MOST_SEGMENTS))
        self.recording, self.cycles = recording, cycles
        self.edges = _segments(
            recording, frequency, max(64, len(recording) // 256 if channels > 1 else 0), most
        )
        self.counts, self.sums = np.zeros((2, channels, len(self.edges), self.bins))
        self.times = np.zeros((channels, len(self.edges)))

    def add(self, start: int, values: Floats) -> None:
        times = elapsed(self.recording, start + np.arange(len(values)))
        segment = np.searchsorted(self.edges, times, side="right") - 1
        rows, segment = slice(segment[0], segment[-1] + 1), segment - segment[0]
        phase = np.rint(self.cycles(times)[:, 0] * self.bins).astype(np.int64) % self.bins
        cell, size = segment * self.bins + phase, (segment[-1] + 1) * self.bins
        for channel, x in enumerate(values.T):
            seen = ~np.isnan(x)
            self.counts[channel, rows] += np.bincount(cell, seen, size).reshape(-1, self.bins)
            self.sums[channel, rows] += np.bincount(cell, np.where(seen, x, 0), size).reshape(-1, self.bins)
            self.times[channel, rows] += np.bincount(segment, times * seen)

    def fitted(self, correction: Correction) -> Correction:
        """The correction with its hum improved, if the series was what that hum left."""
        nodes = np.append(self.edges, max(self.recording.duration, np.nextafter(self.edges[-1], np.inf)))
        amplitudes = np.zeros((len(nodes), self.highest + 1, len(self.counts)), complex)
        freedom, earlier = 0, correction.hum
        for channel, (counts, sums) in enumerate(zip(self.counts, self.sums, strict=True)):
            rows = counts.sum(axis=1)
            each, times = rows.clip(1)[:, None], self.times[channel] / rows.clip(1)
            distinct = _distinct(counts, self.highest)
            found = 2 * np.fft.rfft(sums - counts * sums.sum(axis=1, keepdims=True) / each) / each
            if earlier is not None and len(earlier.harmonics):
                found[:, earlier.harmonics] += Curve(earlier.times, earlier.amplitudes[..., channel])(times)
            # A part of a cycle says little, and what it says is biased.
            weights = rows * (rows > 0.5 * np.median(rows))
            curves, spent = smoothed(times, found[:, distinct], weights, nodes, len(times) / 4, 0)
            amplitudes[:, distinct, channel], freedom = curves, freedom + 2 * int(spent.sum())
        harmonics = np.flatnonzero(amplitudes.any(axis=(0, 2)))
        hum = Hum(self.cycles, harmonics, nodes, amplitudes[:, harmonics])
        return replace(correction, hum=hum, hum_freedom=freedom + bool(freedom))


def _segments(recording: Recording, frequency: float, least_rows: int, most: int) -> Floats:
    """When each begins. They last whole cycles, so that slow changes and other harmonics cancel."""
    rows = np.arange(0, len(recording), max(least_rows, len(recording) // most))
    return np.asarray(np.unique(np.floor(elapsed(recording, rows) * frequency + 1e-9)) / frequency)


def _peak(cycles: Floats, phasors: np.ndarray, widest: float) -> tuple[float, float]:
    """The share of the power in the strongest rotation, and its turns per cycle, up to `widest`."""
    # Beyond a long gap the phase is lost anyway, and the envelope finds it again.
    steps = np.diff(cycles, prepend=cycles[0])
    unit = float(np.median(steps[1:]))
    places = np.rint(np.minimum(steps / unit, 64).cumsum()).astype(np.int64)
    grid = np.zeros(4 * places[-1] + 1024, complex)
    np.add.at(grid, places, phasors)
    turns = np.fft.fftfreq(len(grid), unit)
    power = np.abs(np.fft.fft(grid)) ** 2 * (np.abs(turns) <= widest)
    return float(power.max() / (np.vdot(phasors, phasors).real + 1e-300)), float(turns[power.argmax()])


def _distinct(counts: Floats, highest: int) -> Ints:
    """The harmonics that these phases can tell from a constant and from lower ones: the rest are aliases."""
    overlap = np.abs(np.fft.rfft(counts)[:, : 2 * highest + 1]).sum(axis=0) / max(counts.sum(), 1)
    kept = np.zeros(1, np.int64)
    for harmonic in range(1, highest + 1):
        if overlap[np.concatenate([harmonic - kept, harmonic + kept, [2 * harmonic]])].max() < 0.4:
            kept = np.append(kept, harmonic)
    return kept[1:]
