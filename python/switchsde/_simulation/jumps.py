"""Paths of the mode."""

from bisect import bisect_right

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_SWITCHES


def gillespie(rates: Floats, mode: int, duration: float, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """The times of the switches in (0, duration), and the mode entered at each."""
    exits = np.abs(np.diag(rates))
    ladder = np.cumsum(rates - np.diag(np.diag(rates)), axis=1)
    # A mode with no way out is held for ever, so where its row leads does not matter.
    thresholds = (ladder[:, :-1] / np.where(exits > 0, ladder[:, -1], 1.0)[:, None]).tolist()
    times, modes = [np.empty(0)], [np.empty(0, np.int64)]
    now, count = 0.0, 0
    while now < duration and exits[mode] > 0:
        if count > MAX_SWITCHES:
            raise InputError(
                f"the model switches more than {MAX_SWITCHES:,} times in a span of {duration:g}; "
                "check that rates and times have the same unit, or simulate a shorter span"
            )
        size = int(min(exits[mode] * (duration - now) + 4, 2**20))
        path = np.array(
            [mode] + [mode := bisect_right(thresholds[mode], u) for u in rng.random(size).tolist()]
        )
        with np.errstate(divide="ignore"):
            ends = now + np.cumsum(rng.exponential(size=size) / exits[path[:-1]])
        times.append(ends[ends < duration])
        modes.append(path[1:][ends < duration])
        now, count = ends[-1], count + size
    return np.concatenate(times), np.concatenate(modes)


def modes_at(times: Floats, first: int, switch_times: Floats, switch_modes: Ints) -> Ints:
    return np.append(first, switch_modes)[np.searchsorted(switch_times, times, side="right")]
