"""The most likely path of the mode, as a table of stays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.runs import levels_at
from switchsde._models.model import Model

Events = np.recarray[tuple[int], np.dtype[Any]]


def tabulate(chunks: Sequence[Floats], model: Model, recording: Recording, tick: float) -> Events:
    """From the runs that `_core.likeliest_path` found in consecutive chunks of a recording."""
    runs = np.concatenate(chunks)
    # The first row has a cell of no length to itself.
    if len(runs) > 1 and runs[0, 1] == 0:
        runs[1, 3] += runs[0, 3]
        runs = runs[1:]
    firsts = np.flatnonzero(np.diff(runs[:, 0], prepend=-1))
    modes = runs[firsts, 0].astype(np.int64)
    length, weight, rows, late = (np.add.reduceat(runs[:, column], firsts) for column in range(1, 5))
    del runs

    middles = (np.cumsum(rows) - rows / 2).astype(np.int64).clip(max=len(recording) - 1)
    each = levels_at(model, recording, middles)
    levels = each[np.arange(len(modes)) % len(each), modes]
    levels = levels[:, 0] if model.n_channels == 1 else levels
    fields = [("start", "f8"), ("duration", "f8"), ("mode", "i8"), ("level", "f8", levels.shape[1:])]
    fields += [("confidence", "f8"), ("censored", "?"), ("samples", "i8")]
    events: Events = np.recarray((len(modes),), dtype=fields)
    durations = length + np.diff(late, prepend=0)
    events["start"] = recording.start + (np.cumsum(durations) - durations) * tick
    events["duration"] = durations * tick
    events["mode"] = modes
    events["level"] = levels
    events["confidence"] = np.divide(weight, length, out=np.zeros_like(weight), where=length > 0).clip(0, 1)
    events["censored"] = False
    events["censored"][[0, -1]] = True
    events["samples"] = rows
    return events
