"""A holding voltage that was read as a signal, and the reversals that clear a pore."""

import re
from collections.abc import Iterator

import numpy as np

from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import Evidence
from switchsde._results.finding import Finding
from switchsde._signal.correction import chunks
from switchsde._signal.track import noise_size

# In deviations of the noise: a channel whose levels span less than the first is idle, beside one whose levels
# span the second.
_IDLE, _BUSY = 0.3, 2.0
# A pore's current stands this many deviations from 0. Reversed, it passes this share of itself the other way,
# for so many rows, and for no more than this share of the time.
_CLEAR_OF_ZERO, _REVERSED, _LEAST_ROWS, _RARE = 8.0, 0.25, 8, 0.25
# The membrane's capacity makes the current overshoot by this share of its jump.
_OVERSHOOT = 0.5
# Reversals that a timer ends, of which there are at least so many, last alike to within this share.
_FEWEST_TIMED, _TIMED = 3, 0.05
# Each side of a reversal is read for at most this many rows, and a message lists this many reversals.
_MOST_READ, _MOST_LISTED = 2**16, 12


def idle_channel(evidence: Evidence, *, misfit: bool) -> Finding | None:
    """Returns a finding for a voltage beside a current, or in a `misfit` for a channel that is idle."""
    fit, spans = evidence.fit, np.ptp(evidence.levels, axis=0) / evidence.noise
    if len(spans) < 2 or evidence.walks or fit.bleaching:
        return None
    idle = (spans < _IDLE) & (spans.max() > _BUSY)
    volts, amperes = (np.array([_is_in(unit, base) for unit in fit.units]) for base in "VA")
    voltage = volts & amperes.any() & (idle | misfit)
    if not (spare := voltage if voltage.any() else idle & misfit).any():
        return None
    name, kept = fit.channels[spare.argmax()], [fit.channels[i] for i in np.flatnonzero(~spare)]
    what = (
        "looks like the holding voltage" if voltage.any() else "never switches, and may be a holding voltage"
    )
    message = (
        f"{name!r} {what}, but was fitted as a signal. That bends the levels and rates, since an amplifier's "
        "filter is undone for one channel only. Read the file with "
        f"columns={kept[0] if len(kept) == 1 else kept!r}."
    )
    return Finding("idle-channel", message, parameter=name)


def _is_in(unit: str | None, base: str) -> bool:
    return bool(re.fullmatch(f"[fpnuµμm]?{base}", unit or ""))


def reversals(evidence: Evidence) -> Finding | None:
    """Returns a finding if the current at times runs backward, with a capacitive spike or for a set time."""
    fit, values = evidence.fit, evidence.data.values[:, 0]
    if fit.model.n_channels > 1 or fit.model.conditions or evidence.walks:
        return None
    some = values[:: len(values) // 2**12 + 1]
    if not len(some := some[~np.isnan(some)]):
        return None
    usual = float(np.sort(some)[len(some) // 2])
    if abs(usual) <= _CLEAR_OF_ZERO * (noise := noise_size(values[::_LEAST_ROWS])):
        return None
    found = [(i, *span) for i, one in enumerate(fit.recordings) for span in _backward(one, usual)]
    lengths = np.array([stop - start for _, start, stop in found])
    if not found or lengths.sum() > _RARE * fit.n_samples:
        return None
    spiked = [_overshoots(fit.recordings[i], start, stop, usual) for i, start, stop in found[:_MOST_LISTED]]
    timed = (
        len(found) >= _FEWEST_TIMED and np.quantile(np.abs(lengths / np.median(lengths) - 1), 0.8) < _TIMED
    )
    if not (timed or np.mean(spiked) > 0.5):
        return None
    first, unit = found[0][0], f" {fit.time_unit}" if fit.time_unit else ""
    spans = [(start, stop) for i, start, stop in found if i == first][:_MOST_LISTED]
    own = [_settled(fit.recordings[first], *span, usual, noise) for span in spans]
    where = f" of recording {first}" if len(fit.recordings) > 1 else ""
    listed = ", ".join(f"({start:.7g}, {stop:.7g})" for start, stop in own)
    count = "once" if len(found) == 1 else f"{len(found)} times"
    message = (
        f"The current runs backward {count}, as when the voltage is reversed to clear a pore, and the modes "
        f"take those stretches in. The first{where} is from {own[0][0]:.7g} to {own[0][1]:.7g}{unit}. Leave "
        f"{'them' if len(own) == len(found) else f'the first {len(own)}'} out by reading the file with "
        f"exclude=[{listed}]."
    )
    blamed = tuple(sorted({i for i, *_ in found}))
    return Finding("reversals", message, recordings=blamed, start=own[0][0], stop=own[0][1])


def _backward(recording: Recording, usual: float) -> Iterator[tuple[int, int]]:
    """Yields the first row and the end of each stretch of backward current. It ends on a forward one."""
    begun = np.zeros(0, np.int64)
    for first, values in chunks(recording):
        shares = values[:, 0] * np.sign(usual)
        if len(begun) or np.fmin.reduce(shares) < -_REVERSED * abs(usual):
            rows = np.flatnonzero(np.abs(shares) > _REVERSED * abs(usual))
            edges = np.append(begun, first + rows[np.diff(shares[rows] < 0, prepend=len(begun) > 0)])
            pairs, begun = edges[: len(edges) // 2 * 2].reshape(-1, 2), edges[len(edges) // 2 * 2 :]
            yield from map(tuple, pairs[pairs[:, 1] - pairs[:, 0] >= _LEAST_ROWS].tolist())
    yield from ((start, len(recording)) for start in begun.tolist() if len(recording) - start >= _LEAST_ROWS)


def _overshoots(recording: Recording, start: int, stop: int, usual: float) -> bool:
    """Returns whether the current starts far beyond where it ends, or comes back far beyond the usual one."""
    inside = np.nan_to_num(recording.read(start, min(stop, start + _MOST_READ))[:, 0] / usual)
    after = np.nan_to_num(recording.read(stop, min(stop + _MOST_READ, 2 * stop - start))[:, 0] / usual)
    late = np.median(inside[len(inside) // 2 :])
    return bool(max(late - inside.min(), after.max(initial=1) - 1) > _OVERSHOOT * (1 - late))


def _settled(recording: Recording, start: int, stop: int, usual: float, noise: float) -> tuple[float, float]:
    """Returns the times of a reversal, from before its edge until the spike that ends it has died away."""
    after = (recording.read(stop, stop + _MOST_READ)[:, 0] - usual) * np.sign(usual)
    peak = int(np.nan_to_num(after[: max(stop - start, _LEAST_ROWS)]).argmax()) if len(after) else 0
    # It is lost in the noise well before it is gone, so it is given half as long again.
    tail = (
        1.5 * (peak + np.append(after[peak:] < noise, True).argmax())
        if len(after) and after[peak] > _CLEAR_OF_ZERO * noise
        else 0
    )
    rows = max(start - _LEAST_ROWS, 0), min(stop + int(tail) + _LEAST_ROWS, len(recording) - 1)
    return recording[rows[0] :].start, recording[rows[1] :].start
