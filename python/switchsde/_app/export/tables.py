"""The tables of a result: one row for each recording, stay or sample."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from switchsde._app.export.csv import heading, signal_format, write_numbers, write_rows
from switchsde._app.export.results import Result, mode_names
from switchsde._base.checks import Ints
from switchsde._base.progress import Tick
from switchsde._infer.posterior import Posterior
from switchsde._signal.correction import elapsed

TIME_FORMAT = "%.15g"


def write_recordings(file: BinaryIO, result: Result) -> None:
    unit = result.recordings[0].time_unit
    heads = ["recording", "name", "samples", heading("start", unit), heading("duration", unit)]
    rows = [[i, one.name, len(one), one.start, one.duration] for i, one in enumerate(result.recordings)]
    write_rows(file, [heads, *rows])


def write_events(file: BinaryIO, result: Result) -> None:
    first = result.recordings[0]
    levels = [
        heading("level" if first.n_channels == 1 else f"level of {channel}", unit)
        for channel, unit in zip(first.channels, first.units, strict=True)
    ]
    times = [heading(name, first.time_unit) for name in ("start", "duration")]
    write_rows(file, [["recording", *times, "mode", *levels, "confidence", "censored", "samples"]])
    formats = {"start": TIME_FORMAT, "duration": "%.10g", "mode": "%d"}
    formats |= {"level": signal_format(result.model.levels), "confidence": "%.5f"}
    formats |= {"censored": "%d", "samples": "%d"}
    for index, posterior in enumerate(result.posteriors):
        events = posterior._events
        owner = np.broadcast_to(index, len(events))
        write_numbers(file, [(owner, "%d"), *((events[name], form) for name, form in formats.items())])


def write_samples_csv(file: BinaryIO, result: Result, tick: Tick) -> None:
    model, first = result.model, result.recordings[0]
    n = model.n_dimensions
    direct = np.array_equal(model.observation_matrix, np.eye(n)) and model.likelihood != "poisson"
    states = first.channels if direct else [f"state {d}" for d in range(n)]
    units = first.units if direct else [None] * n
    heads = ["recording", heading("time", first.time_unit), "mode", *(f"p({z})" for z in mode_names(result))]
    for kind in "mean", "std":
        heads += [heading(f"{kind} of {state}", unit) for state, unit in zip(states, units, strict=True)]
    for name in _removed(result):
        named = zip(first.channels, first.units, strict=True)
        heads += [name] if name == "outlier" else [heading(f"{name} of {c}", unit) for c, unit in named]
    write_rows(file, [heads])
    formats = {"recording": "%d", "time": TIME_FORMAT, "mode": "%d", "mode_probs": "%.6g", "std": "%.5g"}
    formats["outlier"] = "%d"
    for fields in _sample_fields(result, tick):
        columns = [(x, formats.get(name) or signal_format(x)) for name, x in fields.items()]
        write_numbers(file, columns)


def write_samples_npy(file: BinaryIO, result: Result, tick: Tick) -> None:
    """A record array."""
    types = {"recording": "<i4", "mode": "i1", "mode_probs": "<f4", "std": "<f4", "outlier": "?"}
    for count, fields in enumerate(_sample_fields(result, tick)):
        kind = np.dtype([(name, types.get(name, "<f8"), x.shape[1:]) for name, x in fields.items()])
        if not count:
            shape = (sum(map(len, result.recordings)),)
            header = {"descr": np.lib.format.dtype_to_descr(kind), "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        records = np.empty(len(fields["time"]), kind)
        for name, values in fields.items():
            records[name] = values
        file.write(records.tobytes())


def _removed(result: Result) -> list[str]:
    """What was taken out of any of the recordings."""
    all_of = [posterior._correction for posterior in result.posteriors]
    names = [name for name in ("baseline", "hum") if any(getattr(one, name) is not None for one in all_of)]
    return names + ["outlier"] * any(len(one.outliers) for one in all_of)


def _taken_out(posterior: Posterior, name: str, rows: Ints) -> NDArray[Any]:
    if name == "outlier":
        return np.isin(rows, posterior._correction.outliers)
    curve, recording = getattr(posterior._correction, name), posterior.recording
    return np.zeros((len(rows), recording.n_channels)) if curve is None else curve(elapsed(recording, rows))


def _sample_fields(result: Result, tick: Tick) -> Iterator[dict[str, NDArray[Any]]]:
    removed = _removed(result)
    for index, posterior in enumerate(result.posteriors):
        start = 0
        for chunk in posterior.chunks():
            rows, start = np.arange(start, start + len(chunk)), start + len(chunk)
            yield {
                "recording": np.broadcast_to(index, len(chunk)),
                "time": chunk.times,
                "mode": chunk.modes,
                "mode_probs": chunk.mode_probs,
                "mean": chunk.mean,
                "std": np.sqrt(np.diagonal(chunk.cov, axis1=1, axis2=2).clip(0)),
                **{name: _taken_out(posterior, name, rows) for name in removed},
            }
            tick(len(chunk))
