"""Simulated recordings as CSV, and reading files so that those need no options."""

import os
from contextlib import suppress
from os import PathLike
from typing import Any, BinaryIO

from switchsde._app.export.csv import heading, signal_format, write_numbers, write_row
from switchsde._app.export.tables import TIME_FORMAT
from switchsde._data.recording import Recording
from switchsde._read import read
from switchsde._simulation.simulate import Simulation

# Without this first line, a reader could not know whether several columns are wanted together.
_ALL_CHANNELS = b"# switchsde: the columns after the time are the channels of one signal"


def write_signal(file: BinaryIO, recording: Recording) -> None:
    if recording.n_channels > 1:
        file.write(_ALL_CHANNELS + b"\n")
    write_row(
        file, [heading("time", recording.time_unit), *map(heading, recording.channels, recording.units)]
    )
    signals = [(column, signal_format(column)) for column in recording.values.T]
    if not (recording.values % 1).any():
        signals = [(recording.values, "%d")]
    write_numbers(file, [(recording.times, TIME_FORMAT), *signals])


def write_truth(file: BinaryIO, run: Simulation) -> None:
    states = [f"state {d}" for d in range(run.states.shape[1])]
    write_row(file, [heading("time", run.recording.time_unit), "mode", *states])
    columns = [(column, signal_format(column)) for column in run.states.T]
    write_numbers(file, [(run.recording.times, TIME_FORMAT), (run.modes, "%d"), *columns])


def read_file(path: str | PathLike[str], options: dict[str, Any]) -> list[Recording]:
    if "columns" not in options and os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            if file.read(len(_ALL_CHANNELS)) == _ALL_CHANNELS:
                options = options | {"columns": "all"}
    return read(path, **options)
