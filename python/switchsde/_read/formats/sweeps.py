"""What the formats of amplifiers have in common: sweeps of scaled counts, which neo parses for some."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from switchsde._data.clock import simplest_step
from switchsde._data.lazy import Lazy
from switchsde._read.table import Column, Table, stored

# Headers hold the interval in single precision.
STEP_PRECISION = 1e-7


class Channel(NamedTuple):
    """A value is ``scale * count + offset``, and `place` is the column of the counts."""

    name: str
    unit: str
    scale: float
    offset: float = 0.0
    place: int = 0

    def column(self, counts: Lazy) -> Column:
        if not (self.scale and np.isfinite([self.scale, self.offset]).all()):
            raise ValueError(f"the gain of channel {self.name!r} is not a usable number")
        scaled = replace(counts, columns=(self.place,), scale=float(self.scale), offset=float(self.offset))
        return stored(self.name, scaled, self.unit.strip("?\0") or None)


def parsed_by_neo(reader: Any) -> list[Channel]:
    """Parses the header, and gives the channels in the order of their counts."""
    # neo logs remarks on harmless quirks of old headers.
    reader.logger = logging.Logger("neo", logging.ERROR)
    reader.parse_header()
    return [
        Channel(str(one["name"]), str(one["units"]), one["gain"], one["offset"], place)
        for place, one in enumerate(reader.header["signal_channels"])
    ]


def sweep(counts: Lazy, channels: Sequence[Channel], step: float, number: int | None) -> Table:
    """Of interleaved counts."""
    return timed([channel.column(counts) for channel in channels], step, number)


def timed(
    columns: Sequence[Column],
    step: float,
    number: int | None,
    start: float = 0.0,
    precision: float = STEP_PRECISION,
) -> Table:
    """The columns as one signal, with times in seconds."""
    if not (0 < step < np.inf and np.isfinite(start)):
        raise ValueError("its sample rate is not a usable number")
    dt = simplest_step(step * (1 - precision), step * (1 + precision))
    name = None if number is None else str(number)
    return Table(columns, name, dt, "s", signals=range(len(columns)), start=start)
