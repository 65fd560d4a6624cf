"""Bursts: runs of openings that only brief gaps divide."""

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._infer.events import Events
from switchsde._models.kinetics import Records, as_records


def bursts(events: Events, is_shut: NDArray[np.bool_], critical: float, spans: Floats) -> Records:
    """`is_shut` is for each mode. `spans` has the first and last time of each unbroken part."""
    shut = is_shut[events["mode"]]
    firsts = np.flatnonzero(np.append(True, shut[1:] != shut[:-1]))
    shut, starts, lengths = shut[firsts], events["start"][firsts], np.add.reduceat(events["duration"], firsts)
    # A gap whose length is not known may have been long.
    divides = shut & ((lengths >= critical) | np.logical_or.reduceat(events["censored"], firsts))
    openings = np.flatnonzero(~shut)
    _, first, count = np.unique(np.cumsum(divides)[openings], return_index=True, return_counts=True)
    start, last = starts[openings[first]], openings[first + count - 1]
    duration = starts[last] - start + lengths[last]
    open_time = np.add.reduceat(lengths[openings], first)
    # A burst is whole only if it was seen to be shut for the critical time on both sides.
    seen_until = np.append(-np.inf, spans[:, 1])[np.searchsorted(spans[:, 0], start - critical, "right")]
    return as_records(
        {
            "start": start,
            "duration": duration,
            "openings": count,
            "open_probability": np.divide(open_time, duration, out=0 * start + 1, where=duration > open_time),
            "censored": start + duration + critical > seen_until,
        }
    )
