"""Decide which columns of a table are time, id and signal."""

from collections.abc import Iterator, Sequence

from switchsde._base.errors import InputError
from switchsde._data.geography import axes_of
from switchsde._data.recording import Recording
from switchsde._read import circumstances, ids, pixels, serial, traces, trackers
from switchsde._read.request import Request
from switchsde._read.rounding import printed_grid
from switchsde._read.table import Table, option
from switchsde._read.times import clocks_of


def recordings(table: Table, request: Request) -> Iterator[Recording]:
    table, report = trackers.recognised(table), request.report
    if report.table is None:
        report.table = table
    everything = table.is_word(request.columns, "all")
    signals = [] if request.columns is None or everything else table.find_all("columns", request.columns)
    errors = [] if request.errors is None else table.find_all("errors", request.errors)
    beside, classes = circumstances.columns_of(table, request), circumstances.classes_in(table, request)
    taken = *signals, *errors, *beside.values(), *classes
    free = [i for i, c in enumerate(table.columns) if c.kind != "empty" and i not in taken]
    if request.id is None:
        labels = ids.by_name(table, free)
        group = labels[:1]
    else:
        group = labels = [] if table.is_word(request.id, "none") else table.find_all("id", request.id)
    clocks = clocks_of(table.like or table, request, _without(free, labels), group, needs_signal=not signals)
    time, free = clocks.time, _without(free, clocks.every)
    if request.id is None:
        if not group:
            labels = ids.by_behaviour(table, free, clocks.order if time is None else time)
        if not signals and not _numeric(table, _without(free, [*labels, *table.guests])):
            # The only numbers are the signal, whatever they are called.
            labels = _without(labels, _numeric(table, labels))
        group = labels[:1]
    free = _without(free, labels)
    roles = dict.fromkeys(group, "id") | dict.fromkeys(errors, "errors") | dict.fromkeys(classes, "classes")
    roles |= {i: "known modes" if name is None else "condition" for name, i in beside.items()}
    roles |= {i: role for i, role in ((time, "time"), (clocks.order, "order")) if i is not None}
    if report.table is table:
        report.roles = roles
    if not signals:
        known = [] if everything or time in table.signals else [i for i in table.signals if i in free]
        if not known and not everything and not request.separate and request.pixel_size is not None:
            known = pixels.positions(table, free)
        signals = known or _signal_columns(
            table, _without(free, table.guests), together=everything or request.separate
        )
    _check(table, request, signals, errors, time)
    roles |= dict.fromkeys(signals, "signal")
    if request.id is None:
        ids.note_others(table, _without(free, signals), group, report)
    ids.note_lookalikes(table, group, report)

    if time is not None:
        table = serial.with_dates(table, time, request)
    if request.pixel_size is not None:
        table = pixels.in_micrometres(table, request, signals, errors)
    name = ":".join(filter(None, (request.file.name, table.name)))
    if not request.separate:
        yield from traces.split(table, request, signals, errors, clocks, group, name)
        return
    for n, i in enumerate(signals):
        own = errors if len(errors) < 2 else [errors[n]]
        yield from traces.split(
            table, request, [i], own, clocks, group, f"{name}:{table.columns[i].name or i}"
        )


def _without(columns: list[int], others: Sequence[int]) -> list[int]:
    return [i for i in columns if i not in others]


def _numeric(table: Table, columns: list[int]) -> list[int]:
    return [i for i in columns if table.columns[i].kind == "number"]


def _signal_columns(table: Table, free: list[int], *, together: bool) -> list[int]:
    numeric = _numeric(table, free)
    if not numeric:
        if empty := [i for i, column in enumerate(table.columns) if column.kind == "empty" and column.label]:
            raise InputError(
                f"no column of numbers is left for the signal, and column {table.show(empty)} is empty; "
                "if it holds formulas, open the workbook and save it, so that it holds their values too"
            )
        raise InputError(
            f"no column of numbers is left for the signal; the columns are "
            f"{table.show(range(len(table.columns)))}. Choose with {option('columns')}"
        )
    if len(numeric) == 2 and not together:
        axes = axes_of([table.columns[i].name for i in numeric], (None, None))
        if axes is not None:
            return [numeric[axis] for axis in axes]
    if len(numeric) > 1 and not together:
        raise InputError(
            f"the signal could be column {table.show(numeric)}; choose by name or position with "
            f"{option('columns')}, or give 'all' there to take them together"
        )
    return numeric


def _check(table: Table, request: Request, signals: list[int], errors: list[int], time: int | None) -> None:
    if time is not None and time in signals:
        raise InputError(
            f"column {table.show([time])} cannot be both time and signal; positions count from 0"
        )
    if len(errors) not in (0, 1, len(signals)):
        raise InputError(f"errors names {len(errors)} columns; give one, or one for each of {len(signals)}")
    for i in (*signals, *errors):
        if table.columns[i].kind in ("date", "empty"):
            raise InputError(f"column {table.show([i])} holds no measurements; choose another")
    timeless = time is None and request.dt is None and table.lines is not None and len(table.columns) > 1
    if timeless and 0 in signals and len(first := table.columns[0].glance()) >= 5 and printed_grid(first):
        raise InputError(
            f"column {table.show([0])} rises evenly, as time does, so it is not taken as the signal; "
            f"choose another with {option('columns')} (positions count from 0), or give {option('dt')}"
        )
