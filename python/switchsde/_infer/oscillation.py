"""Mains hum, or another steady oscillation, as a line in a spectrum."""

from collections.abc import Iterator, Sequence
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.innovations import MOST_CHANNELS, Innovations
from switchsde._kernel.samples import spans, typical_gap
from switchsde._models.wander import SLOW
from switchsde._signal.hum import seconds_in

# In seconds. Hum shows only in a stretch that holds a good many of its cycles. Its rows have these bounds.
_SPAN, _ROWS = 0.4, (2**11, 2**16)
# Fewer rows, or a shorter spectrum, show no line. More stretches, or a longer one, would only cost time.
_LEAST_ROWS, _SIZES, _MOST_STRETCHES = 200, (128, 2**17), 48
# Hum with a smaller share of the noise's variance moves no rate. A line that is not at the mains needs more.
_HUM_SHARE, _OTHER_SHARE = 0.05, 0.15
# The mains keep their frequency to within this share, and this many of their harmonics are named.
_MAINS_ERROR, _HARMONICS = 0.004, 7
# A line within this share of the frequency at which the model's own state turns is that turning.
_OWN_TURNING = 0.2
# A line's floor is read within this many widths of it. Only the highest peaks are held against their floors.
_FLOOR_WIDTHS, _MOST_PEAKS = 8, 64


class Line(NamedTuple):
    """A `frequency` is known to within `width`, and holds this `share` of the noise's variance."""

    frequency: float
    width: float
    share: float
    in_signal: bool


def hum_length(recordings: Sequence[Recording]) -> int:
    """Returns the rows of a stretch in which hum would show."""
    seconds = typical_gap(recordings) * (seconds_in(recordings[0].time_unit) or 1)
    return int(np.clip(_SPAN / seconds, *_ROWS))


def oscillation(data: Innovations, noise: Floats, removed: float | None) -> tuple[str, float | None] | None:
    """Returns a warning of a line in the residuals, or in the signal if the modes have taken it up.

    With it comes the value of `mains` that may take the line out, if the unit of time allows one.

    Args:
        noise: (channels,), the deviation of a sample within a stay.
        removed: the frequency of the mains whose hum was taken out.
    """
    setup, unit = data.setup, data.parts[0].time_unit
    if setup.model.motion in ("walk", "velocity"):
        # A track has no hum, though the times of its fixes often follow the day.
        return None
    if setup.model.wander.any() or setup.model.spreads.any():
        # Slow noise, or a level that wanders, may have taken the hum up.
        rigid = {name: array for name, array in setup.parameters.items() if name not in SLOW}
        model = setup.model.replace(wander=0, spreads=0)
        data = Innovations(setup._replace(model=model, parameters=rigid), data.parts)
    gap, seconds = typical_gap(data.parts), seconds_in(unit)
    for line in _lines(data, noise, gap):
        for harmonic, mains in product(range(1, _HARMONICS + 1), (50, 60)) if seconds else ():
            cycles = harmonic * mains * (seconds or 0) * gap
            alias = abs(cycles - round(cycles)) / gap
            close = abs(line.frequency - alias) < line.width + _MAINS_ERROR * cycles / gap
            if close and cycles < max(0.5, 2 / harmonic) and mains != removed:
                return (
                    f"The signal holds mains hum at {harmonic * mains} Hz, which can capture the modes "
                    "and bias the rates."
                ), mains
        turns = np.abs(np.linalg.eigvals(setup.model.drift_matrix).imag) / (2 * np.pi)
        own = line.in_signal and (np.abs(turns / line.frequency - 1) < _OWN_TURNING).any()
        if line.share > _OTHER_SHARE and not own:
            period = f"a period of {1 / line.frequency:.4g} {unit}"
            where = f"{line.frequency / seconds:.4g} Hz" if seconds else period
            message = (
                f"The signal holds a steady oscillation at {where}, which random switching does not make."
            )
            if not seconds:
                return f"{message} If it is hum, give dt in seconds.", None
            return message, float(f"{line.frequency / seconds:.4g}")
    return None


def _lines(data: Innovations, noise: Floats, gap: float) -> Iterator[Line]:
    """Yields the strongest line of the signal, and then that of the residuals, if they stand out."""
    longest = hum_length(data.parts) if len(data.values) > _ROWS[1] // 2 else len(data.values)
    cuts = [
        slice(first + start, first + stop)
        for part, first in zip(data.parts, data.starts.tolist(), strict=True)
        for start, stop in spans(len(part), longest)
    ]
    cuts = cuts[:: len(cuts) // _MOST_STRETCHES + 1]
    steps = (data.gaps * (data.setup.frame.tick / gap)).clip(max=2 * _ROWS[0])
    places = [np.rint(steps[cut].cumsum() - steps[cut.start]).astype(np.int64) for cut in cuts]
    size = min(max(int(rows[-1]) for rows in places) + 1, _SIZES[1])
    if size < _SIZES[0] or sum(map(len, places)) < _LEAST_ROWS:
        return
    # A size with only three leading binary digits has a quick transform.
    size += -size % 2 ** (size.bit_length() - 3)
    series, seen = [data.clipped.T], data.forecast.T[:MOST_CHANNELS]
    if data.setup.model.likelihood != "poisson":
        series.append((data.values / noise).T[:MOST_CHANNELS])
    power, sums, terms = np.zeros((len(series), len(seen), size // 2 + 1)), [], []
    for rows, cut in zip(places, cuts, strict=True):
        rows = rows[: np.searchsorted(rows, size)]
        cut, phases = slice(cut.start, cut.start + len(rows)), np.pi * (rows + 0.5) / (rows[-1] + 1)
        window = np.sin(phases, dtype=np.float32).astype(np.float64) ** 2
        for kind, channel in np.ndindex(power.shape[:2]):
            x, there = series[kind][channel, cut], seen[channel, cut]
            x = np.where(there, x - x.sum(where=there) / max(np.count_nonzero(there), 1), 0)
            power[kind, channel] += np.abs(np.fft.rfft(np.bincount(rows, x * window, size))) ** 2
        sums.append(window.sum())
        terms.append(window @ window)
    # Scatter about the floor falls with the number of spectra that were summed.
    count = sum(terms) ** 2 / np.square(terms).sum()
    lobe = int(np.ceil(2 * size / np.average([min(rows[-1] + 1, size) for rows in places], weights=terms)))
    for kind, shares in reversed(list(enumerate(2 * power / np.square(sums).sum()))):
        if peak := _highest_peak(shares, lobe, 2 + 30 / count + 10 / count**0.5):
            yield Line(peak[0] / (size * gap), 1 / (size * gap), peak[1], kind > 0)


def _highest_peak(shares: Floats, lobe: int, needed: float) -> tuple[int, float] | None:
    """Returns the bin and the height of the highest peak that is `needed` times the floor on both sides."""
    inner = shares[:, 1:-1]
    channels, bins = np.nonzero((inner > shares[:, :-2]) & (inner >= shares[:, 2:]) & (inner > _HUM_SHARE))
    for peak in np.argsort(-inner[channels, bins], kind="stable")[:_MOST_PEAKS]:
        own, at, reach = shares[channels[peak]], int(bins[peak]) + 1, _FLOOR_WIDTHS * lobe
        sides = own[max(at - reach, 1) : max(at - lobe, 0)].tolist(), own[at + lobe + 1 : at + reach].tolist()
        if len(sides[0]) >= 3 and own[at] > needed * max(median(side) for side in sides if side):
            return at, float(own[at])
    return None
