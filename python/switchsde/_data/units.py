"""Units of time, as people spell them."""

from typing import Any

import numpy as np

from switchsde._base.errors import InputError

TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millisecond milliseconds",
        "µs": "us µs μs usec microsecond microseconds",
        "ns": "ns nanosecond nanoseconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# A duration is shown in the larger unit once it is this many of them.
_READABLE_COUNT = 2


def seconds_of(unit: str | None) -> float | None:
    """None for anything but a unit of time."""
    return SECONDS.get(TIME_UNITS.get(unit or "", ""))


def unit_for_dates(asked: str | None) -> str:
    """The unit in which dates and durations are counted."""
    unit = TIME_UNITS.get(str(asked or "s").lower())
    if unit is None:
        raise InputError(
            f"dates and durations cannot be counted in {asked!r}; "
            f"give time_unit as one of {', '.join(SECONDS)}"
        )
    return unit


def readable(unit: str | None, durations: Any) -> tuple[str | None, float]:
    """Hours or days for showing durations of very many seconds, and how many of `unit` make one."""
    finite = np.asarray(durations)[np.isfinite(durations)]
    if seconds_of(unit) == 1 and len(finite):
        for larger in "d", "h":
            if np.median(finite) >= _READABLE_COUNT * SECONDS[larger]:
                return larger, SECONDS[larger]
    return unit, 1.0
