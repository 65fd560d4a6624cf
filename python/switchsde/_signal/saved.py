"""Corrections in a saved fit. Whatever is wrong with one raises ValueError, TypeError or KeyError."""

from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.archive import Reader, Writer
from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._signal.correction import Correction, Curve, Hum
from switchsde._signal.hum import MOST_HARMONICS

_FREEDOMS = ("baseline_freedom", "hum_freedom")
# These are left out where they are not used.
_BY_SAMPLE = ("turns", "errors")


def write_correction(correction: Correction, archive: Writer) -> dict[str, Any]:
    def curve(times: Floats, values: Floats) -> dict[str, str]:
        return {"times": archive.array(times), "values": archive.array(values)}

    entry: dict[str, Any] = {name: getattr(correction, name) for name in _FREEDOMS}
    entry.update(outliers=archive.array(correction.outliers), baseline=None, hum=None)
    entry |= {name: archive.array(x) for name in _BY_SAMPLE if (x := getattr(correction, name)) is not None}
    if (baseline := correction.baseline) is not None:
        entry["baseline"] = curve(baseline.times, baseline.values)
    if (hum := correction.hum) is not None:
        entry["hum"] = {
            "cycles": curve(hum.cycles.times, hum.cycles.values),
            "harmonics": archive.array(hum.harmonics),
            "amplitudes": curve(hum.times, np.stack([hum.amplitudes.real, hum.amplitudes.imag], axis=3)),
        }
    return entry


def read_correction(entry: dict[str, Any], archive: Reader, recording: Recording) -> Correction:
    def curve(part: dict[str, str], shape: tuple[int, ...], least: int) -> Curve:
        times, values = (checks.finite(name, archive.array(part[name])) for name in ("times", "values"))
        if times.ndim != 1 or values.shape != (len(times), *shape) or len(times) < least:
            raise ValueError("the sizes of a baseline or of hum disagree")
        if (np.diff(times) <= 0).any():
            raise ValueError("the times of a baseline or of hum are out of order")
        return Curve(times, values)

    def rising(name: str, low: int, high: int) -> Ints:
        array = archive.array(name)
        inside = (array >= low) & (array <= high) & (array == np.round(array))
        if array.ndim != 1 or not inside.all() or (np.diff(array) <= 0).any():
            raise ValueError("outliers or harmonics are out of range")
        return array.astype(np.int64)

    channels, hum = recording.n_channels, None
    baseline = None if entry["baseline"] is None else curve(entry["baseline"], (channels,), 1)
    if entry["hum"] is not None:
        harmonics = rising(entry["hum"]["harmonics"], 1, MOST_HARMONICS)
        parts = curve(entry["hum"]["amplitudes"], (len(harmonics), channels, 2), 2)
        amplitudes = parts.values[..., 0] + 1j * parts.values[..., 1]
        hum = Hum(curve(entry["hum"]["cycles"], (1,), 2), harmonics, parts.times, amplitudes)
    drift, waves = (checks.whole(name, entry[name], 0, 2**53) for name in _FREEDOMS)
    found = Correction(rising(entry["outliers"], 0, len(recording) - 1), baseline, hum, drift, waves)
    each: dict[str, Any] = {
        name: checks.finite(name, archive.array(entry[name])).reshape(len(recording), channels)
        for name in _BY_SAMPLE
        if name in entry
    }
    return replace(found, **each)
