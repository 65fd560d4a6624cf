"""The parts of a recording that lie between its missing stretches."""

import numpy as np

from switchsde._base.checks import Ints
from switchsde._data.recording import Recording
from switchsde._models.model import Model
from switchsde._signal.correction import chunks, elapsed

# More missing rows than this in one run are a stretch that was lost or left out, under any model.
_MOST_BRIDGED_ROWS = 8
# On an even clock a hole is unusual past this many steps, which takes three missing rows.
_UNUSUAL_STEPS = 3.5
# On an uneven one it is unusual if this share of recordings at random times have a gap so long.
_BY_CHANCE = 1e-3
# A hole of this share of the mean stay hides a whole stay about one time in forty.
_HIDING = 0.25


def unbroken_parts(recording: Recording, model: Model) -> Ints:
    """(parts, 2): the first and last row of each, in order.

    A part goes on across a few missing rows, and across a pause in the times, unless the hole is both unusual
    and long enough to hide a stay. Otherwise scattered holes would cut most of the long stays.
    """
    count = len(recording)
    with np.errstate(divide="ignore"):
        longest = max(_unusual_gap(recording), _HIDING / np.abs(model.rates).max())

    def apart(before: Ints, after: Ints) -> np.ndarray:
        hole = elapsed(recording, after.clip(max=count - 1)) - elapsed(recording, before.clip(0))
        return np.asarray((after - before > _MOST_BRIDGED_ROWS + 1) | (hole > longest))

    # The rows just outside the recording count as samples, so that a hole at either end is like any other.
    last, edges = -1, [np.zeros(1, np.int64)]
    for start, values in chunks(recording):
        missing = np.isnan(values).all(axis=1)
        if recording.dt and last == start - 1 and not missing.any():
            last += len(values)
            continue
        seen = np.concatenate([[last], start + np.flatnonzero(~missing)])
        breaks = np.flatnonzero(apart(seen[:-1], seen[1:]))
        edges.append(np.column_stack([seen[breaks], seen[breaks + 1]]).ravel())
        last = int(seen[-1])
    edges.append(np.array([last if last < 0 or apart(*np.array([last, count])) else count - 1]))
    parts = np.concatenate(edges).reshape(-1, 2)
    return np.asarray(parts[parts[:, 1] >= 0])


def _unusual_gap(recording: Recording) -> float:
    if recording.dt:
        return _UNUSUAL_STEPS * recording.dt
    # At random times one gap in ten passes this length, one in a hundred twice this, and so on.
    gaps = recording.gaps(min(len(recording) - 1, 1), len(recording))
    return float(np.quantile(gaps, 0.9, method="lower") * np.log10(len(gaps) / _BY_CHANCE))


def are_cut(samples: Ints, parts: Ints) -> np.ndarray:
    """For consecutive stays of so many rows: whether the rows on its two sides lie in no one part."""
    after = np.cumsum(samples)
    own = np.searchsorted(parts[:, 0], after - samples - 1, side="right")
    return np.asarray(after > np.append(-1, parts[:, 1])[own])
