"""What every container is turned into: arrays under paths, with what their format says of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import field as default
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchsde._data.lazy import Source
from switchsde._read.table import Column


class Rank(IntEnum):
    """Without a key, the signal is sought among the variables of the highest rank, and never ASIDE."""

    ASIDE = 0
    PLAIN = 1
    SIGNAL = 2


class Timing(NamedTuple):
    """A signal's own clock: a spacing, or a function that gives its column of times.

    One that `is_default` is what the format writes where none was set, so any other clock comes first.
    """

    dt: float | None = None
    unit: str | None = None
    start: float = 0.0
    times: Callable[[], Column] | None = None
    is_default: bool = False


class Place(NamedTuple):
    """``runs/3/x`` is the name x, in the group (runs,), at the positions (3,). So is ``runs/x/3``."""

    group: tuple[str, ...]
    positions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array or HDF5 dataset, or one `field` of a compound one, under a path like ``group/name``.

    Args:
        axes: the axes of `array` in the order that its author sees. Any other has length 1.
        dimensions: the name of each axis, in formats that have them.
        time_axis, timing: where the format fixes them.
        scale, offset, unit: a value is ``scale * stored + offset``. The first may have one for each channel.
        screen: wraps the stored numbers, to mark those that are missing.
        label, family: a name for its channel, and one for all that are traces of one signal, where its path
            does not give them.
        channels: whether the columns of a matrix are channels rather than traces, where the format says.
        refusal: what it is, if it can be no signal.
        caveat: what to warn of, if it is read.
    """

    path: str
    array: Any = default(default_factory=lambda: np.empty(0))
    attributes: Mapping[str, Any] = default(default_factory=dict)
    field: str | None = None
    axes: tuple[int, ...] | None = None
    dimensions: tuple[str, ...] = ()
    time_axis: int | None = None
    timing: Timing | None = None
    scale: Any = None
    offset: float | None = None
    unit: str | None = None
    screen: Callable[[Source], Source] | None = None
    label: str | None = None
    family: str | None = None
    channels: bool | None = None
    rank: Rank = Rank.PLAIN
    refusal: str | None = None
    caveat: str | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        stored = tuple(self.array.shape)
        return stored if self.axes is None else tuple(stored[axis] for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        whole: np.dtype[Any] = np.dtype(self.array.dtype)
        return whole if self.field is None else whole[self.field]

    @property
    def is_vector(self) -> bool:
        if not 0 < len(self.shape) <= 2:
            return False
        return self.size == (max(self.shape) if self.time_axis is None else self.shape[self.time_axis])

    @cached_property
    def _steps(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        first, *rest = self.path.split("/")
        return (first, *(s for s in rest if not s.isdecimal())), tuple(s for s in rest if s.isdecimal())

    @property
    def name(self) -> str:
        return self._steps[0][-1]

    @property
    def place(self) -> Place:
        return Place(self._steps[0][:-1], self._steps[1])

    @property
    def pattern(self) -> str:
        """What it shares with the other elements of a list of structs or cells."""
        return self.family or "/".join(self._steps[0])

    def about(self) -> str:
        if self.refusal or self.dtype.kind in "USOT":
            return self.refusal or "text"
        size = " × ".join(f"{n:,}" for n in self.shape) or "one"
        return " ".join(filter(None, (size, self.dtype.name, self.unit and f"in {self.unit}")))


def number_in(attributes: Mapping[str, Any], *names: str) -> float | None:
    values = (np.asarray(attributes[name]) for name in names if name in attributes)
    return next((float(v.item()) for v in values if v.size == 1 and v.dtype.kind in "iuf"), None)


def joined(path: str, name: object) -> str:
    return f"{path}/{name}".lstrip("/")
