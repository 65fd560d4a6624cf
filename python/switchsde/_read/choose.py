"""Decide which columns of a table are time, id and signal, and make recordings of them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.lazy import Lazy
from switchsde._data.recording import Recording
from switchsde._read.rounding import printed_grid
from switchsde._read.table import TIME_UNITS, Column, Key, Table, as_keys, option

TIME_NAME = re.compile(
    r"t|(elapsed|rel|relative)?[ _.]?(times?|zeit|temps|tiempo|tempo|tijd)[ _]?(stamps?|points?)?|elapsed"
    r"|date([ _]?time)?|(milli|micro)?seconds|secs?|minutes",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(
    r"(frame|sample|index|idx|step|row)s?[ _.]?(no\.?|number|index|#)?|#", re.IGNORECASE
)
_ID_NAME = re.compile(
    r"id|(trace|track|trajectory|molecule|particle|sweep|trial|episode|recording|animal|individual|subject|cell)"
    r"[ _.]?(id|no\.?|number|name)?",
    re.IGNORECASE,
)
# Rows looked at to judge a column that may be too long to load.
_GLANCE = 2000


class Choice(NamedTuple):
    """The arguments of `read` that apply to every format."""

    columns: Key | Sequence[Key] | None
    time: Key | None
    dt: float | None
    time_unit: str | None
    id: Key | None
    errors: Key | Sequence[Key] | None
    separate: bool


def recordings(table: Table, choice: Choice, file_name: str) -> Iterator[Recording]:
    everything = [str(key) for key in as_keys(choice.columns)] == ["all"]
    everything &= all(column.name != "all" for column in table.columns)
    signals = [] if choice.columns is None or everything else table.find_all("columns", choice.columns)
    errors = [] if choice.errors is None else table.find_all("errors", choice.errors)
    group = None if choice.id is None else table.find("id", choice.id)
    free = [
        i for i, c in enumerate(table.columns) if c.kind != "empty" and i not in (*signals, *errors, group)
    ]
    time, clocks = _time_column(table, choice, free, needs_signal=not signals)
    free = [i for i in free if i not in clocks]
    if group is None:
        group = _id_column(table, free, time, needs_signal=not signals)
    if not signals:
        together = everything or choice.separate or (table.channels and time in (None, table.time))
        signals = _signal_columns(table, [i for i in free if i != group], together=together)
    if time in signals:
        raise InputError(
            f"column {table.show([time])} cannot be both time and signal; positions count from 0"
        )
    if len(errors) not in (0, 1, len(signals)):
        raise InputError(f"errors names {len(errors)} columns; give one, or one for each of {len(signals)}")
    for i in (*signals, *errors):
        if table.columns[i].kind in ("date", "empty"):
            raise InputError(f"column {table.show([i])} holds no measurements; choose another")

    timeless = time is None and choice.dt is None and table.lines is not None and len(table.columns) > 1
    if timeless and 0 in signals and len(first := _glance(table.columns[0])) >= 5 and printed_grid(first):
        raise InputError(
            f"column {table.show([0])} rises evenly, as time does, so it is not taken as the signal; "
            f"choose another with {option('columns')} (positions count from 0), or give {option('dt')}"
        )

    name = ":".join(filter(None, (file_name, table.name)))
    if not choice.separate:
        yield from _split(table, choice, signals, errors, time, group, name)
        return
    for n, i in enumerate(signals):
        own = errors if len(errors) < 2 else [errors[n]]
        yield from _split(table, choice, [i], own, time, group, f"{name}:{table.columns[i].name or i}")


def _time_column(
    table: Table, choice: Choice, free: list[int], *, needs_signal: bool
) -> tuple[int | None, list[int]]:
    """The column that gives the times, if any, and all columns that are clocks rather than signals."""
    columns = table.columns
    numeric = [i for i in free if columns[i].kind == "number"]
    named = [i for i in free if columns[i].kind == "date" or TIME_NAME.fullmatch(columns[i].name)]
    # T is as often a temperature, and a lifetime is also measured in seconds.
    named = [i for i in named if columns[i].name != "T" or _rises(columns[i])]
    named += [i for i in numeric if i not in named and _time_unit(columns[i]) and _rises(columns[i])]
    counters = [i for i in numeric if _counts(columns[i]) and i not in named]
    if 0 in numeric and _is_index(table, whole=False):
        counters.append(0)
    clocks = named + counters
    if choice.time is not None or table.time is not None:
        time = table.find("time", table.time if choice.time is None else choice.time)
        return None if choice.dt is not None else time, [*clocks, time]
    if choice.dt is not None and clocks:
        return next((i for i in counters if _counts(columns[i]) and not named), None), clocks
    if table.dt is not None:
        return None, clocks
    candidates = named or counters
    if not candidates and len(numeric) > needs_signal:
        candidates = [i for i in numeric if _rises(columns[i])]
        obvious = candidates == numeric[:1] and _could_be_time(columns[candidates[0]])
        if not candidates and numeric[0] == 0 and choice.dt is None:
            # Times that are damaged or run backwards must not pass for a file without times.
            first = columns[0].numbers(slice(_GLANCE))
            candidates = [0] if len(first) >= 5 and (first[1:] < first[:-1]).all() else []
        if choice.dt is not None:
            return None, candidates if obvious else []
        if obvious:
            return candidates[0], candidates
    elif len(candidates) == 1:
        return candidates[0], clocks
    if candidates:
        raise InputError(
            f"time could be column {table.show(candidates)}; choose with {option('time')}, "
            f"or give the spacing of the rows with {option('dt')}"
        )
    return None, clocks


def _time_unit(column: Column) -> str | None:
    return TIME_UNITS.get((column.unit or "").lower()) if column.unit not in ("S", "mS", "nS", "uS") else None


def _glance(column: Column) -> Floats:
    try:
        numbers = column.numbers(slice(_GLANCE))
    except InputError:
        # A column that cannot be read is reported if it is chosen, and otherwise does no harm.
        return np.empty(0)
    return numbers[~np.isnan(numbers)]


def _rises(column: Column) -> bool:
    """Whether the column climbs as time does, allowing for a few restarts or rows out of order."""
    numbers = _glance(column)
    up, down = (numbers[1:] > numbers[:-1]).sum(), (numbers[1:] < numbers[:-1]).sum()
    return bool(up > 8 * down and (up >= 20 or 2 * up >= len(numbers)))


def _counts(column: Column) -> bool:
    return bool(_COUNTER_NAME.fullmatch(column.name)) and not (_glance(column) % 1).any() and _rises(column)


def _is_index(table: Table, *, whole: bool) -> bool:
    """Whether the first column is the unnamed index that pandas and R write."""
    first = table.columns[0]
    if first.label or len(table.columns) < 2 or not table.columns[1].label:
        return False
    return _rises(first) and not (whole and (_glance(first) % 1).any())


def _could_be_time(column: Column) -> bool:
    numbers = _glance(column)
    if column.unit or len(numbers) < 2:
        return False
    return printed_grid(numbers) is not None or (not column.label and len(numbers) >= 5)


def _id_column(table: Table, free: list[int], time: int | None, *, needs_signal: bool) -> int | None:
    """A column that is named as an id and behaves as one."""
    found = []
    for i in free:
        column = table.columns[i]
        others = any(table.columns[j].kind == "number" for j in free if j != i)
        if not _ID_NAME.fullmatch(column.label) or (needs_signal and not others):
            continue
        if column.kind == "number" and (_glance(column) % 1).any():
            continue
        labels = _labels(column)
        distinct, runs = len(np.unique(labels)), 1 + (labels[1:] != labels[:-1]).sum()
        restarts = time is not None and (np.diff(table.columns[time].numbers()) <= 0).any()
        if distinct == 1 or (2 * distinct <= len(labels) and (runs == distinct or restarts)):
            found.append((i, distinct))
    several = [i for i, distinct in found if distinct > 1]
    if len(several) > 1:
        raise InputError(
            f"columns {table.show(several)} could each tell traces apart; choose with {option('id')}"
        )
    return several[0] if several else found[0][0] if found else None


def _labels(column: Column) -> Any:
    return column.numbers() if column.cells is None else column.cells()


def _signal_columns(table: Table, free: list[int], *, together: bool) -> list[int]:
    numeric = [i for i in free if table.columns[i].kind == "number"]
    if not numeric:
        raise InputError(
            f"no column of numbers is left for the signal; the columns are "
            f"{table.show(range(len(table.columns)))}. Choose with {option('columns')}"
        )
    if len(numeric) > 1 and not together:
        raise InputError(
            f"the signal could be column {table.show(numeric)}; choose by name or position with "
            f"{option('columns')}, or give 'all' there to take them together"
        )
    return numeric


def _split(
    table: Table,
    choice: Choice,
    signals: list[int],
    errors: list[int],
    time: int | None,
    group: int | None,
    name: str,
) -> Iterator[Recording]:
    """One recording of these columns, or one for each id."""
    values = table.values(signals)
    sizes = np.column_stack([table.columns[i].numbers() for i in errors]) if errors else None
    times = None if time is None else table.columns[time].numbers()
    labels: dict[str, Any] = {
        "units": [table.columns[i].unit for i in signals],
        "channels": [table.columns[i].name or f"column {i}" for i in signals],
        "time_unit": _unit_of_time(table, choice, time),
    }
    if len(table.columns) == 1 and not table.columns[0].name:
        del labels["channels"]
    dt = table.dt if choice.dt is None else checks.positive("dt", choice.dt)
    if group is None and times is None:
        yield Recording(values, dt=dt, errors=sizes, name=name, **labels)
        return
    for label, rows in _groups(table, values, times, group):
        clock = {"dt": dt} if times is None else _clock(table, times[rows], rows, choice.dt)
        unbroken = rows[-1] - rows[0] + 1 == len(rows)
        if isinstance(values, Lazy) and not unbroken:
            values = values.load()
        kept: Any = slice(rows[0], rows[-1] + 1) if unbroken else rows
        own = None if sizes is None else sizes[kept]
        yield Recording(values[kept], errors=own, name=name + label, **clock, **labels)


def _groups(
    table: Table, values: Floats | Lazy, times: Floats | None, group: int | None
) -> Iterator[tuple[str, Ints]]:
    """The rows of each trace, in order of first appearance, without rows that hold nothing."""
    unplaced = np.zeros(values.shape[0], dtype=bool) if times is None else np.isnan(times)
    if group is not None:
        labels = _labels(table.columns[group])
        unplaced |= np.isnan(labels) if labels.dtype.kind == "f" else labels == ""
    if unplaced.any():
        lost = unplaced & ~np.isnan(values.load() if isinstance(values, Lazy) else values).all(axis=1)
        if lost.any() or unplaced.all():
            what = "time" if group is None else "id" if times is None else "time or no id"
            raise InputError(f"{table.place(int(lost.argmax()))} has no {what}; fill it in or delete the row")
    rows = np.flatnonzero(~unplaced)
    if group is None:
        yield "", rows
        return
    names, first, codes = np.unique(labels[rows], return_index=True, return_inverse=True)
    parts = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    for i in np.argsort(first):
        yield f":{names[i]:.15g}" if names.dtype.kind == "f" else f":{names[i]}", parts[i]


def _clock(table: Table, times: Floats, rows: Ints, frame_time: float | None) -> dict[str, Any]:
    backwards = times[1:] < times[:-1]
    if backwards.any():
        at = int(backwards.argmax()) + 1
        raise InputError(
            f"time goes backwards at {table.place(int(rows[at]))} "
            f"({times[at]:.15g} after {times[at - 1]:.15g}); "
            f"sort the rows, or name the column that tells traces apart with {option('id')}"
        )
    if frame_time is not None:
        return {"times": times * frame_time}
    grid = printed_grid(times)
    return {"times": times} if grid is None else {"start": grid[0], "dt": grid[1]}


def _unit_of_time(table: Table, choice: Choice, time: int | None) -> str | None:
    given = choice.time_unit and TIME_UNITS.get(choice.time_unit, choice.time_unit)
    if choice.dt is not None:
        return given
    stated = table.time_unit
    if time is not None:
        column = table.columns[time]
        spelled = TIME_UNITS.get(column.name.lower()) if len(column.name) > 1 else None
        written = TIME_UNITS.get((column.unit or "").lower(), column.unit)
        stated = "s" if column.kind == "date" else written or spelled
        if not stated and not given and (_counts(column) or (time == 0 and _is_index(table, whole=True))):
            return "frames" if column.name.lower().startswith("frame") else "samples"
    elif table.dt is None and given:
        raise InputError(
            f"the file has no times for {option('time_unit')} to describe; give {option('dt')} too"
        )
    if stated and given and stated != given:
        raise InputError(f"the file's times are in {stated}, not {given}; leave out {option('time_unit')}")
    return stated or given
