"""Find the column that gives a table's times, and their unit."""

from typing import NamedTuple

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.units import TIME_UNITS, unit_for_dates
from switchsde._read import ids, names
from switchsde._read.request import Request
from switchsde._read.rounding import printed_grid
from switchsde._read.table import GLANCE, Column, Table, option


class Clocks(NamedTuple):
    """The column that gives the times, all that are clocks rather than signals, and the one that gives the
    order of the rows where a spacing replaces the times.
    """

    time: int | None
    every: list[int]
    order: int | None = None


def clocks_of(
    table: Table, request: Request, free: list[int], group: list[int], *, needs_signal: bool
) -> Clocks:
    columns = table.columns
    numeric = [i for i in free if columns[i].kind == "number"]
    named = [i for i in free if columns[i].kind == "date" or names.is_time(columns[i].name)]
    # T is as often a temperature, and a lifetime is also measured in seconds.
    doubtful = [i for i in numeric if columns[i].name == "T" or (i not in named and _time_unit(columns[i]))]
    named = [i for i in named if columns[i].name != "T"]
    named += [i for i in doubtful if rises(columns[i]) or _ticks(table, i, group)]
    # A channel of an instrument may carry the trigger of a camera's frames.
    frames = [i for i in numeric if _is_frame(columns[i]) and not (table.dt and i in table.signals)]
    # In the plural it may be how many frames something lasted.
    plural = [i for i in frames if names.plain(columns[i].name) == "frames"]
    frames = [i for i in frames if i not in plural or rises(columns[i]) or _ticks(table, i, group)]
    numeric = [i for i in numeric if i not in table.guests]
    counters = [
        i for i in numeric if i in frames or (counts(columns[i]) and rises(columns[i]) and i not in named)
    ]
    index = [0] if 0 in numeric and _is_index(table, whole=False) else []
    spare = len(numeric) > needs_signal
    if group and spare and not (named or counters or frames) and request.time is None and table.time is None:
        named = _hinted(table, numeric, group, request)
    every = named + counters + frames + index
    if request.time is not None:
        time = table.find("time", request.time)
        return Clocks(time, [*every, time])
    if table.time is not None:
        named, every = [table.time], [*every, table.time]
    frames = _distinct(table, frames)
    if request.dt is not None and every:
        steps = frames or ([] if named else counters)
        return Clocks(steps[0], every) if steps else Clocks(None, every, named[0] if named else None)
    if table.dt is not None and table.time is None:
        return Clocks(frames[0] if frames else None, every)
    candidates = _distinct(table, named) or frames or counters + index
    if not candidates and spare:
        candidates = [i for i in numeric if rises(columns[i])]
        obvious = candidates == numeric[:1] and _could_be_time(columns[candidates[0]])
        if not candidates and numeric[0] == 0 and request.dt is None:
            # Times that are damaged or run backwards must not pass for a file without times.
            first = columns[0].numbers(slice(GLANCE))
            candidates = [0] if len(first) >= 5 and (first[1:] < first[:-1]).all() else []
        if request.dt is not None:
            return Clocks(None, candidates if obvious else [])
        if obvious:
            return Clocks(candidates[0], candidates)
    elif len(candidates) == 1:
        return Clocks(candidates[0], every)
    if candidates:
        raise InputError(
            f"time could be column {table.show(candidates)}; choose with {option('time')}, "
            f"or give the spacing of the rows with {option('dt')}"
        )
    return Clocks(None, every)


def _hinted(table: Table, numeric: list[int], group: list[int], request: Request) -> list[int]:
    """Tracks with no known clock may be shuffled, so a name that hints at one is never passed over."""
    hinted = [i for i in numeric if names.hints_at_time(table.columns[i].name)]
    ticking = [i for i in hinted if _ticks(table, i, group)]
    if hinted and not ticking:
        request.report.note(
            f"the rows keep the order of the file; if column {table.show(hinted)} is their time, "
            f"name it with {option('time')}"
        )
    return ticking


def rises(column: Column) -> bool:
    """Whether the column climbs as time does, allowing for a few restarts or rows out of order."""
    numbers = column.glance()
    up, down = (numbers[1:] > numbers[:-1]).sum(), (numbers[1:] < numbers[:-1]).sum()
    return bool(up > 8 * down and (up >= 20 or 2 * up >= len(numbers)))


def counts(column: Column) -> bool:
    """Whether it numbers frames or samples."""
    return _is_frame(column) or (names.is_counter(column.name) and _is_whole(column))


def _is_whole(column: Column) -> bool:
    return not (column.glance() % 1).any()


def _is_frame(column: Column) -> bool:
    return column.kind == "number" and names.is_frame(column.name) and _is_whole(column)


def _ticks(table: Table, index: int, group: list[int]) -> bool:
    """Whether, in any order, the values lie on an even grid and no trace has one twice."""
    column = table.columns[index]
    if not len(column.glance()) or (table.lines is None and not group):
        return False
    numbers = column.numbers()
    grid, steps = np.unique(numbers, return_inverse=True)
    if len(grid) < 5 or np.isnan(grid[-1]) or printed_grid(grid) is None:
        return False
    traces = ids.codes_of(table, group)[0] if group else 0
    return len(np.unique(traces * len(grid) + steps)) == len(numbers)


def _distinct(table: Table, found: list[int]) -> list[int]:
    """pandas writes a column twice if it is also the index."""
    if len(found) == 2:
        first, second = (table.columns[i] for i in found)
        if first.label == second.label and np.array_equal(first.numbers(), second.numbers()):
            return found[:1]
    return found


def _time_unit(column: Column) -> str | None:
    return TIME_UNITS.get((column.unit or "").lower()) if column.unit not in ("S", "mS", "nS", "uS") else None


def _is_index(table: Table, *, whole: bool) -> bool:
    """Whether the first column is the unnamed index that pandas and R write."""
    first = table.columns[0]
    if first.label or len(table.columns) < 2 or not table.columns[1].label:
        return False
    return rises(first) and (not whole or _is_whole(first))


def _could_be_time(column: Column) -> bool:
    numbers = column.glance()
    if column.unit or len(numbers) < 2:
        return False
    return printed_grid(numbers) is not None or (not column.label and len(numbers) >= 5)


def unit_of_time(table: Table, request: Request, time: int | None) -> str | None:
    given = request.time_unit and TIME_UNITS.get(request.time_unit, request.time_unit)
    if request.dt is not None:
        return given
    stated = table.time_unit
    if time is not None and spacing(table, request, time) is None:
        column = table.columns[time]
        spelled = TIME_UNITS.get(column.name.lower()) if len(column.name) > 1 else None
        written = TIME_UNITS.get((column.unit or "").lower(), column.unit)
        if column.kind == "date":
            return unit_for_dates(given)
        stated = written or spelled
        if not stated and not given and (counts(column) or (time == 0 and _is_index(table, whole=True))):
            return "frames" if names.is_frame(column.name) else "samples"
    elif table.dt is None and given:
        raise InputError(
            f"the file has no times for {option('time_unit')} to describe; give {option('dt')} too"
        )
    if stated and given and stated != given:
        raise InputError(f"the file's times are in {stated}, not {given}; leave out {option('time_unit')}")
    return stated or given


def spacing(table: Table, request: Request, time: int | None) -> float | None:
    """The time from one row to the next, or from one frame to the next if `time` counts them."""
    if request.dt is not None:
        return request.dt
    return table.dt if time is None or _is_frame(table.columns[time]) else None
