"""The most likely path of the mode, as a table of stays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._infer.runs import levels_at
from switchsde._infer.unbroken import are_cut
from switchsde._models.model import Model

Events = np.recarray[tuple[int], np.dtype[Any]]

# Room to spare, so that a system that must copy the table to grow it does so seldom.
_GROWTH = 1.2


def tabulate(
    chunks: Iterable[Floats], model: Model, recording: Recording, tick: float, parts: Ints
) -> Events:
    """From the runs that `_core.likeliest_path` found in consecutive chunks of a recording.

    There may be millions, so the table grows in place. `parts` are the recording's unbroken ones.
    """
    shape = () if model.n_channels == 1 else (model.n_channels,)
    fields = [("start", "f8"), ("duration", "f8"), ("mode", "i8"), ("level", "f8", shape)]
    fields += [("confidence", "f8"), ("censored", "?"), ("samples", "i8")]
    events, count, row, elapsed, shift = np.zeros(0, fields), 0, 0.0, 0.0, 0.0
    for stays in _stays(chunks):
        modes, (length, weight, rows, late) = stays[:, 0].astype(np.int64), stays[:, 1:].T
        middles = (row + np.cumsum(rows) - rows / 2).astype(np.int64).clip(max=len(recording) - 1)
        each, durations = levels_at(model, recording, middles), length + np.diff(late, prepend=shift)
        times = np.cumsum(np.append(elapsed, durations))
        count += len(modes)
        if count > len(events):
            events.resize(int(_GROWTH * count), refcheck=False)
        table = events[count - len(modes) : count]
        table["start"], table["duration"] = recording.start + times[:-1] * tick, durations * tick
        table["mode"], table["samples"] = modes, rows
        table["level"] = each[np.arange(len(modes)) % len(each), modes].reshape(-1, *shape)
        table["confidence"] = np.divide(weight, length, out=0 * weight, where=length > 0).clip(0, 1)
        row, elapsed, shift = row + rows.sum(), times[-1], late[-1]
        # No view may outlive a resize.
        del table
    events.resize(count, refcheck=False)
    events["censored"] = are_cut(events["samples"], parts)
    return events.view(np.recarray)


def _stays(chunks: Iterable[Floats]) -> Iterator[Floats]:
    """Runs of one mode are joined. The last of a chunk may go on, so it waits for the next."""
    waiting = None
    for runs in chunks:
        if waiting is not None:
            runs = np.vstack([waiting, runs])
        elif len(runs) > 1 and runs[0, 1] == 0:
            # The first row has a cell of no length to itself.
            runs[1, 3] += runs[0, 3]
            runs = runs[1:]
        firsts = np.flatnonzero(np.diff(runs[:, 0], prepend=-1))
        stays = np.add.reduceat(runs, firsts)
        stays[:, 0] = runs[firsts, 0]
        if len(stays) > 1:
            yield stays[:-1]
        waiting = stays[-1:]
    if waiting is not None:
        yield waiting
