"""Simulated recordings as CSV."""

from typing import BinaryIO

from switchsde._app.export.csv import heading, signal_format, write_numbers, write_rows
from switchsde._app.export.tables import TIME_FORMAT
from switchsde._data.recording import Recording
from switchsde._read.formats.delimited import ALL_CHANNELS
from switchsde._simulation.simulate import Simulation


def write_signal(file: BinaryIO, recording: Recording) -> None:
    heads = [heading("time", recording.time_unit), *map(heading, recording.channels, recording.units)]
    write_rows(file, [heads], comment=ALL_CHANNELS if recording.n_channels > 1 else None)
    signals = [(column, signal_format(column)) for column in recording.values.T]
    if not (recording.values % 1).any():
        signals = [(recording.values, "%d")]
    write_numbers(file, [(recording.times, TIME_FORMAT), *signals])


def write_truth(file: BinaryIO, run: Simulation) -> None:
    states = [f"state {d}" for d in range(run.states.shape[1])]
    write_rows(file, [[heading("time", run.recording.time_unit), "mode", *states]])
    columns = [(column, signal_format(column)) for column in run.states.T]
    write_numbers(file, [(run.recording.times, TIME_FORMAT), (run.modes, "%d"), *columns])
