"""The tables of a result: one row for each recording, stay or sample."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from switchsde._app.export.csv import heading, signal_format, write_numbers, write_rows
from switchsde._app.export.results import Result, mode_names
from switchsde._base.checks import Ints
from switchsde._base.progress import Tick
from switchsde._data.recording import condition
from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit
from switchsde._signal.correction import elapsed

TIME_FORMAT = "%.15g"


def write_recordings(file: BinaryIO, result: Result) -> None:
    unit = result.recordings[0].time_unit
    heads = ["recording", "name", "samples", heading("start", unit), heading("duration", unit)]
    rows = [[i, one.name, len(one), one.start, one.duration] for i, one in enumerate(result.recordings)]
    for head, values in _of_each(result).items():
        heads.append(head)
        for row, value in zip(rows, values, strict=True):
            row.append(value)
    write_rows(file, [heads, *rows])


def _of_each(result: Result) -> dict[str, list[Any]]:
    """What else is known of each recording, by its heading. A condition that varies is left empty."""
    first, found = result.recordings[0], {}
    for name in result.model.conditions:
        values = (condition(one, name) for one in result.recordings)
        found[heading(name, first._condition_units.get(name))] = [
            None if x.ndim else float(x) for x in values
        ]
    if isinstance(result, Fit) and result._readouts is not None:
        offsets = (
            heading(f"offset of {name}", unit) for name, unit in zip(first.channels, first.units, strict=True)
        )
        found |= dict(
            zip(("gain", "factor on the noise variance", *offsets), result._readouts.T.tolist(), strict=True)
        )
    if isinstance(result, Fit) and result.bleaching:
        found[heading("bleached at", first.time_unit)] = [
            x if x < np.inf else None for x in result.bleach_times.tolist()
        ]
    return found


def write_events(file: BinaryIO, result: Result) -> None:
    first = result.recordings[0]
    levels, amplitudes, errors = (
        [
            heading(name if first.n_channels == 1 else f"{name} of {channel}", unit)
            for channel, unit in zip(first.channels, first.units, strict=True)
        ]
        for name in ("level", "amplitude", "amplitude error")
    )
    moving = result.model.motion in ("walk", "velocity")
    levels, measured = ([], []) if moving else (levels, amplitudes + errors)
    times = [heading(name, first.time_unit) for name in ("start", "duration")]
    write_rows(file, [["recording", *times, "mode", *levels, "confidence", "censored", "samples", *measured]])
    formats = {"start": TIME_FORMAT, "duration": "%.10g", "mode": "%d"}
    formats |= ({} if moving else {"level": signal_format(result.model.levels)}) | {"confidence": "%.5f"}
    formats |= {"censored": "%d", "samples": "%d"}
    for index, posterior in enumerate(result.posteriors):
        events = posterior._events if moving else posterior._measured
        formats |= (
            {} if moving else {"amplitude": signal_format(events["amplitude"]), "amplitude_error": "%.4g"}
        )
        owner = np.broadcast_to(index, len(events))
        write_numbers(file, [(owner, "%d"), *((events[name], form) for name, form in formats.items())])


def write_samples_csv(file: BinaryIO, result: Result, tick: Tick) -> None:
    model, first = result.model, result.recordings[0]
    n = model.n_dimensions
    direct = np.array_equal(model.observation_matrix, np.eye(n)) and model.likelihood != "poisson"
    shown = model.n_channels if direct or model.motion else 0
    states = [
        *first.channels[:shown],
        *(f"{'velocity' if model.motion else 'state'} {d - shown}" for d in range(shown, n)),
    ]
    units = [*first.units[:shown], *[None] * (n - shown)]
    heads = ["recording", heading("time", first.time_unit), "mode", *(f"p({z})" for z in mode_names(result))]
    for kind in "mean", "std":
        heads += [heading(f"{kind} of {state}", unit) for state, unit in zip(states, units, strict=True)]
    heads += ["longitude (deg)", "latitude (deg)"] * bool(first._projection)
    for name in _removed(result):
        named = zip(first.channels, first.units, strict=True)
        heads += [name] if name == "outlier" else [heading(f"{name} of {c}", unit) for c, unit in named]
    write_rows(file, [heads])
    formats = {"recording": "%d", "time": TIME_FORMAT, "mode": "%d", "mode_probs": "%.6g", "std": "%.5g"}
    formats |= {"outlier": "%d", "degrees": "%.7f"}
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
        start, recording = 0, posterior.recording
        for chunk in posterior.chunks():
            rows, start = np.arange(start, start + len(chunk)), start + len(chunk)
            yield {
                "recording": np.broadcast_to(index, len(chunk)),
                "time": chunk.times,
                "mode": chunk.modes,
                "mode_probs": chunk.mode_probs,
                "mean": chunk.mean,
                "std": np.sqrt(np.diagonal(chunk.cov, axis1=1, axis2=2).clip(0)),
                **({"degrees": recording.to_degrees(chunk.mean)} if recording._projection else {}),
                **{name: _taken_out(posterior, name, rows) for name in removed},
            }
            tick(len(chunk))
