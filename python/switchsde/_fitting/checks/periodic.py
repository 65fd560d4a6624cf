"""Artefacts that come at a fixed period, as from a pump, a timer or software that works in chunks."""

from statistics import NormalDist

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import Evidence
from switchsde._kernel.samples import even_gap, stretches
from switchsde._results.finding import Finding
from switchsde._signal.hum import seconds_in

FALSE_ALARMS = 0.001
# Fewer stays show no period, nor do fewer of its cycles. Under a misfit, this many rows are searched.
_FEWEST_STAYS, _FEWEST_CYCLES, _SEARCHED_ROWS = 16, 8, 2**20
# Times are counted in at most this many bins, and a spectrum's floor is that of this many frequencies.
_MOST_BINS, _FLOOR = 2**18, 256
# A smaller share of the stays moves no rate by much.
_FEW = 0.08
# So many harmonics of a sharp beat each have this share of its power.
_HARMONICS, _SHARP = 4, 0.25


def periodic_stays(evidence: Evidence, *, misfit: bool) -> Finding | None:
    """Returns a finding if stays begin at multiples of one period, as no random switching makes them."""
    fit, gap = evidence.fit, even_gap(evidence.recordings)
    if gap is None or evidence.walks or fit.model.conditions or len(evidence.levels) < 2:
        return None
    if misfit and len(evidence.data.values) < fit.n_samples:
        paths = evidence.paths(stretches(evidence.recordings, _SEARCHED_ROWS, _SEARCHED_ROWS))
    else:
        paths = np.split(evidence.idealised, evidence.data.starts[1:])
    resting = np.bincount(evidence.groups, evidence.occupancy).argmax()
    onsets = [np.flatnonzero((path[:-1] == resting) & (path[1:] != resting)) for path in paths]
    if not (found := _period(onsets, max(map(len, paths)))):
        return None
    period, share = found[0] * gap, found[1]
    seconds, unit = seconds_in(fit.time_unit), f" {fit.time_unit}" if fit.time_unit else ""
    message = (
        f"About {share:.0%} of the stays away from {evidence.named(int(resting))} begin at multiples of one "
        f"period, {period:.4g}{unit} ({found[0]:.4g} samples), which random switching does not make. They "
        "may be artefacts of a pump, a timer or software that works in chunks, and the rates count them. "
        "Remove them at the source, or mark those samples as missing."
    )
    remedy = {"mains": float(f"{1 / period / seconds:.4g}")} if seconds and not fit.mains else None
    return Finding("periodic", message, "serious" if share > _FEW else "note", remedy=remedy)


def _period(onsets: list[Ints], rows: int) -> tuple[float, float] | None:
    """Returns the period in rows and the share of onsets that keep to it, if their spectrum has a line."""
    if not (onsets := [own for own in onsets if len(own) >= _FEWEST_STAYS]) or rows < _FLOOR:
        return None
    width = rows // _MOST_BINS + 1
    # Padding puts a frequency near the top of every line.
    size = 2 ** (3 * (rows // width) // 2).bit_length()
    power: Floats = np.zeros(size // 2)
    for own in onsets:
        counts = np.bincount(own // width).astype(np.float32)
        power += np.abs(np.fft.rfft(counts - counts.mean(), size)[:-1]) ** 2
    # Bursts raise the floor and dead times lower it, but only smoothly.
    bands = power.reshape(-1, min(_FLOOR, len(power)))
    totals = np.array([len(own) for own in onsets], np.float64)
    spectra = totals.sum() ** 2 / (totals @ totals)
    floor = np.maximum(np.median(bands, axis=1) / _passed(spectra, 0.5), totals.sum())
    heights = (bands / floor[:, None]).ravel()
    heights[: _FEWEST_CYCLES * size * width // rows] = 0
    needed = _passed(spectra, FALSE_ALARMS / size)
    if heights.max() < needed:
        return None
    # A sharp beat has harmonics as strong as itself, so the period is that of the lowest strong line.
    first = int((heights >= max(needed, heights.max() / 2)).argmax())
    line = first + int(heights[first : first + 4].argmax())
    # Bursts that come about regularly keep time only roughly, and so their harmonics fade.
    overtones = (heights[k * line - k : k * line + k + 1] for k in range(2, _HARMONICS + 1))
    if any(len(own) and own.max() < _SHARP * heights[line] for own in overtones):
        return None
    return size * width / line, min(
        float(np.sqrt(max(power[line] - totals.sum(), 0) / (totals @ totals))), 1.0
    )


def _passed(count: float, chance: float) -> float:
    """Returns what a mean of so many unit exponentials passes with this chance (Wilson and Hilferty)."""
    return float((1 - 1 / (9 * count) - NormalDist().inv_cdf(chance) / (3 * count**0.5)) ** 3)
