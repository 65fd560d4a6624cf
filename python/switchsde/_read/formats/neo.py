"""What the formats that neo parses have in common: sweeps of interleaved counts."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._data.clock import simplest_step
from switchsde._data.lazy import Lazy
from switchsde._read.table import Table, stored

# Headers hold the interval in single precision.
_STEP_PRECISION = 1e-7


def parsed(reader: Any) -> Any:
    # neo logs remarks on harmless quirks of old headers.
    reader.logger = logging.Logger("neo", logging.ERROR)
    reader.parse_header()
    return reader


def sweep(
    counts: Lazy, channels: Any, gains: Any, step: float, number: int | None, places: Sequence[int] = ()
) -> Table:
    """`places` gives the column of each channel, if they are stored out of order."""
    if not (0 < step < np.inf and np.isfinite([gains, channels["offset"]]).all() and gains.all()):
        raise ValueError("its sample rate or gain is not a usable number")
    columns = [
        stored(
            str(channel["name"]),
            replace(counts, columns=(place,), scale=float(gain), offset=float(channel["offset"])),
            str(channel["units"]).strip("?\0") or None,
        )
        for channel, gain, place in zip(channels, gains, places or range(len(channels)), strict=True)
    ]
    dt = simplest_step(step * (1 - _STEP_PRECISION), step * (1 + _STEP_PRECISION))
    return Table(columns, None if number is None else str(number), dt, "s", signals=range(len(columns)))
