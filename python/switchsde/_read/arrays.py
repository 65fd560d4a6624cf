"""Make tables of chosen arrays, with the times, ids and channel names that lie beside them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS
from switchsde._data.lazy import Fetched, Hdf5, Lazy, Mapped, Source
from switchsde._data.units import seconds_of
from switchsde._read import names
from switchsde._read.request import Request
from switchsde._read.table import Column, Table, column_of, name_and_unit, option, stored, text_of
from switchsde._read.times import rises
from switchsde._read.variable import Place, Rank, Timing, Variable, number_in

_STEP = re.compile(r"dt|timestep|sampl(e|ing)(interval|period)")
_RATE = re.compile(r"(?:fs|sampl(?:e|ing)(?:rate|freq|frequency)|(?P<frames>fps|framerate))(?P<unit>k?hz)?")
_HERTZ = {"hz": 1.0, "khz": 1e3}
_CHANNEL_NAMES = re.compile(r"(channel|column)(names|labels)|channels|columns")
# A matrix may hold more traces than a recording has channels, but a Column is made for each.
_MOST_COLUMNS = 64 * MAX_CHANNELS
# Stamps that software took jitter about the hardware's clock, but their mean step is within this share of it.
_SAME_STEP = 0.02


def is_clock(variable: Variable) -> bool:
    if not variable.is_vector:
        return False
    if variable.dtype.kind in "mM" or " since " in text_of(variable.attributes.get("units")):
        return True
    name = name_and_unit(variable.name)[0]
    # T is as often a temperature.
    return names.is_time(name) and (name != "T" or rises(vector_column(variable)))


def is_label(variable: Variable) -> bool:
    """Whether it could give the id or the frame of each row of another array."""
    return variable.is_vector and (names.may_be_id(variable.name) or names.is_frame(variable.name))


class Surroundings:
    """What lies in a signal's group or one above it is the signal's; what lies elsewhere must be named."""

    def __init__(
        self,
        variables: list[Variable],
        clocks: list[Variable],
        named: dict[str, list[Variable]],
        request: Request,
    ) -> None:
        self._request, self._clocks = request, set(clocks)
        self._named = {role: set(own) for role, own in named.items()}
        self._named_at: dict[tuple[str, tuple[str, ...]], list[Variable]] = defaultdict(list)
        for role, own in named.items():
            for v in own:
                self._named_at[role, v.place.positions].append(v)
        self._asked = {v for own in named.values() for v in own}
        # Times that a signal of some length, or any in a list, may be left without.
        matrices = [v for v in variables if len(v.shape) == 2 and names.is_time(v.name) and v.name != "T"]
        self._times_of_size = {n: v for v in (*matrices, *clocks) for n in v.shape if n > 1}
        self._listed_times = next((v for v in clocks if v.place.positions), None)
        self._at: dict[Place, list[Variable]] = defaultdict(list)
        for v in variables:
            wanted = v in self._clocks or v in self._asked or is_label(v) or _is_spacing(v.name)
            if wanted or _CHANNEL_NAMES.fullmatch(names.plain(v.name)):
                self._at[v.place].append(v)

    def tables(self, group: list[Variable], common_axis: int | None) -> Iterator[tuple[int, Table]]:
        """One table for a matrix or for vectors side by side; one for each trace of a 3-D array.

        Each comes with its number of rows.
        """
        first, shape = group[0], group[0].shape
        levels = self._levels(first, group)
        near = [v for level in levels for v in level]
        timing, clocks = self._clock(first, levels)
        asked = [v for role in ("id", "errors") for v in self._asked_for(role, first, near, group)]
        axis = _time_axis(first, clocks + asked, common_axis)
        rows = shape[axis]
        if self._request.dt is not None:
            clocks = [v for v in clocks if v.size == rows]
        for v in clocks + asked:
            if v.size != rows:
                raise InputError(
                    f"{v.path!r} has {v.size:,} entries but {first.path!r} has {rows:,} rows; "
                    f"save them at one length, or give {option('dt')} in place of times"
                )
        labels = [v for v in near if is_label(v) and v.size == rows and not first.timing and _varies(v)]
        beside = list({v.name: v for v in (*reversed(labels), *asked, *clocks)}.values())
        self._request.report.used |= {v.path for v in beside}
        extra = [vector_column(v) for v in beside] + ([timing.times()] if timing.times else [])
        time = len(extra) - 1 if timing.times else beside.index(clocks[0]) if len(clocks) == 1 else None
        if not clocks and timing == Timing():
            self._note_stranger(first, rows)
            # No column is taken for time in what the format calls a signal.
            timing = Timing(1.0, "samples") if first.rank == Rank.SIGNAL else timing

        others = [a for a in range(len(shape)) if a != axis]
        traces = others.pop(0) if len(shape) == 3 else None
        width = shape[others[0]] if others else 1
        if width > _MOST_COLUMNS:
            raise InputError(f"{first.path or 'the array'} {shape} has too many columns; save fewer")
        lists = (
            v.array for v in near if _CHANNEL_NAMES.fullmatch(names.plain(v.name)) and v.shape == (width,)
        )
        heads = next(([text_of(n) for n in a[:]] for a in lists if a.dtype.kind in "USO"), [""] * width)
        # A wide matrix is as likely to hold a trace in each row as a channel.
        wide = len(shape) == 2 and axis == 1 and width > 1
        together = len(group) == 1 and (
            width == 1 or (not wide if first.channels is None else first.channels)
        )
        for trace in [None] if traces is None else range(shape[traces]):
            if first.is_vector and width == 1:
                columns = list(map(vector_column, group))
            else:
                columns = _columns(first, axis, {} if traces is None else {traces: trace}, heads)
            table = Table(
                [*columns, *extra],
                None if trace is None else str(trace),
                timing.dt,
                timing.unit,
                None if time is None else len(columns) + time,
                range(len(columns) * together),
                guests=[len(columns) + i for i, v in enumerate(beside) if v not in (*asked, *clocks)],
                start=timing.start,
            )
            yield rows, table

    def _levels(self, variable: Variable, own: list[Variable]) -> list[list[Variable]]:
        """Its neighbours, then those of each group or list that it lies in."""
        group, positions = variable.place
        places = [
            Place(group[:g], positions[:p])
            for g in range(len(group), -1, -1)
            for p in range(len(positions), -1, -1)
        ]
        return [[v for v in self._at.get(place, ()) if v not in own] for place in places]

    def _asked_for(
        self, role: str, variable: Variable, near: list[Variable], own: list[Variable]
    ) -> list[Variable]:
        """Of the variables that an option names, those for this signal."""
        nearest = {v.name: v for v in reversed(near) if v in self._named[role]}
        if nearest:
            return list(nearest.values())
        apart = [v for at in {(), variable.place.positions} for v in self._named_at[role, at] if v not in own]
        return apart if len(apart) == 1 else []

    def _clock(self, variable: Variable, levels: list[list[Variable]]) -> tuple[Timing, list[Variable]]:
        """The nearest statement of time: a clock of the format's, vectors of times, or a spacing."""
        if self._named["time"]:
            near = [v for level in levels for v in level]
            return Timing(), self._asked_for("time", variable, near, [variable])
        own = variable.timing or Timing()
        if variable.timing is not None and not own.is_default:
            self._note_rival(variable, own, levels[0])
            return own, []
        stated = _spacing(list(variable.attributes.items()))
        for level in levels:
            clocks = [v for v in level if v in self._clocks and _share_an_axis(v, variable)]
            stated = stated or _spacing([(v.name, v.array) for v in level if v.size == 1])
            fitting = [v for v in clocks if v.size in variable.shape]
            if fitting or (clocks and not stated and not own.is_default):
                return Timing(), fitting or clocks
            if stated:
                return stated, []
        return own, []

    def _note_rival(self, variable: Variable, own: Timing, neighbours: list[Variable]) -> None:
        """Says so if a vector of times beside the signal disagrees with the spacing that it states."""
        for rival in neighbours if own.dt and self._request.dt is None else ():
            if rival in self._clocks and rival.size == variable.size:
                column = vector_column(rival)
                times = column.glance()
                if len(times) < 2:
                    continue
                step = np.ptp(times) / (len(times) - 1)
                theirs, ours = seconds_of("s" if column.kind == "date" else column.unit), seconds_of(own.unit)
                step *= theirs / ours if theirs and ours else 1
                if not np.isclose(step, own.dt or 0, rtol=_SAME_STEP, atol=0):
                    self._request.report.note(
                        f"the file's spacing of {own.dt:g} is used, though the times in {rival.path!r} are "
                        f"{step:.4g} apart; to use those, name them with {option('time')}"
                    )

    def _note_stranger(self, variable: Variable, rows: int) -> None:
        listed = self._listed_times if variable.place.positions else None
        stranger, request = self._times_of_size.get(rows, listed), self._request
        if stranger is None or stranger.name == variable.name or (request.dt, request.time) != (None, None):
            return
        request.report.note(
            f"{variable.path!r} has no times of its own, and those in {stranger.pattern!r} are not taken for "
            f"them; name a vector with {option('time')}, or give {option('dt')}"
        )


def _varies(variable: Variable) -> bool:
    labels = vector_column(variable).labels()
    return bool((labels != labels[0]).any())


def _share_an_axis(clock: Variable, variable: Variable) -> bool:
    return not (clock.dimensions and variable.dimensions) or clock.dimensions[0] in variable.dimensions


def _time_axis(variable: Variable, beside: list[Variable], common_axis: int | None) -> int:
    shape, axes = variable.shape, variable.dimensions
    timed = [name for v in beside for name in v.dimensions[:1]] + list(filter(names.is_time, axes))
    stated = next((axes.index(name) for name in timed if name in axes), variable.time_axis)
    # The array of an SMD file keeps its order of axes when it is saved elsewhere.
    unclear = stated is None and variable.name != "raw"
    if len(shape) > 3 or (len(shape) == 3 and unclear and shape[0] > max(shape[1:])):
        raise InputError(
            f"the axes of {variable.path or 'the array'} {shape} are unclear; save (trace, time, channel)"
        )
    if stated is not None:
        return stated
    lengths = {v.size for v in beside}
    return max(
        range(len(shape) == 3, len(shape)), key=lambda a: (shape[a] in lengths, a == common_axis, shape[a])
    )


def vector_column(variable: Variable) -> Column:
    return _columns(variable, int(np.argmax(variable.shape)), {}, [variable.label or variable.name])[0]


def _columns(variable: Variable, axis: int, fixed: dict[int, Any], labels: list[str]) -> list[Column]:
    """`fixed` gives a position on each axis that is neither that of time nor that of the columns."""
    array = variable.array
    # None stands for the axis of time.
    index: list[Any] = [0] * len(array.shape)
    for own, place in enumerate(variable.axes or range(len(index))):
        index[place] = None if own == axis else fixed.get(own, slice(None))
    source: Source
    if isinstance(array, np.ndarray):
        view = array[tuple(slice(None) if i is None else i for i in index)]
        source = Mapped(view.T if slice(None) in index[: index.index(None)] else view)
    else:
        source = (
            array if isinstance(array, Fetched) else Hdf5(array, (*index, *filter(None, [variable.field])))
        )
    if variable.dtype.kind not in "biuf":
        return [column_of(labels[0], source[:].reshape(-1))]
    screened = source if variable.screen is None else variable.screen(source)
    scales = [None] * len(labels) if variable.scale is None else np.broadcast_to(variable.scale, len(labels))
    held = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    columns = []
    for i, (label, scale) in enumerate(zip(labels, scales, strict=True)):
        part = Lazy.of(screened, columns=(i,), scale=scale, offset=variable.offset)
        columns.append(
            Column(label, part.load, stated_unit=variable.unit)
            if held
            else stored(label, part, variable.unit)
        )
    if len(columns) == 1 and variable.dtype.kind in "iu" and variable.dtype.itemsize == 8:
        # Large whole numbers that differ as ids may be one float.
        return [replace(columns[0], cells=lambda: source[:].reshape(-1))]
    return columns


def _is_spacing(label: str) -> bool:
    return bool(_RATE.fullmatch(names.plain(label)) or _STEP.fullmatch(names.plain(name_and_unit(label)[0])))


def _spacing(numbers: list[tuple[str, Any]]) -> Timing | None:
    """From an attribute or a number beside the array, with a unit if its name gives one."""
    for label, value in numbers:
        number = number_in({label: value}, label) if _is_spacing(label) else None
        if number is None or not 0 < number < np.inf:
            continue
        if not (rate := _RATE.fullmatch(names.plain(label))):
            return Timing(number, name_and_unit(label)[1])
        return Timing(
            1 / (number * _HERTZ[rate["unit"] or "hz"]), "s" if rate["unit"] or rate["frames"] else None
        )
    return None
