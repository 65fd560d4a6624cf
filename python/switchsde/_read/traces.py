"""Cut a table into traces, put each in order of time, and make recordings of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.lazy import Lazy
from switchsde._data.recording import Recording
from switchsde._data.units import SECONDS
from switchsde._read import circumstances, ids
from switchsde._read.request import Report, Request
from switchsde._read.rounding import printed_grid
from switchsde._read.table import Table, listing, option
from switchsde._read.times import Clocks, counts, spacing, unit_of_time

# Time falls at half the rows of a shuffled table. A few falls are more likely slips, or new traces.
_SHUFFLED_SHARE = 0.25


def split(
    table: Table,
    request: Request,
    signals: list[int],
    errors: list[int],
    clocks: Clocks,
    group: list[int],
    name: str,
) -> Iterator[Recording]:
    """One recording of these columns, or one for each id."""
    time, report = clocks.time, request.report
    values = table.values(signals)
    if table.outliers is not None and table.outliers.any():
        report.note(f"{table.outliers.sum():,} of the rows are marked as outliers, and are read as missing")
        values = np.where(table.outliers[:, None], np.nan, _loaded(values))
    sizes = np.column_stack([table.columns[i].numbers() for i in errors]) if errors else None
    labels: dict[str, Any] = {
        "units": [table.columns[i].unit for i in signals],
        "channels": [table.columns[i].name or f"column {i}" for i in signals],
        "time_unit": unit_of_time(table, request, time),
    }
    if len(table.columns) == 1 and not table.columns[0].name:
        del labels["channels"]
    columns = circumstances.columns_of(table, request)
    classes = [table.columns[i].labels() for i in circumstances.classes_in(table, request)]

    def beside(rows: Any) -> dict[str, Any]:
        own = classes[0][rows] if classes else None
        return circumstances.at_rows(table, columns, rows) | {"error_classes": own}

    dt = spacing(table, request, time)
    regular: dict[str, Any] = {"dt": dt, "start": table.start if request.dt is None else 0.0}
    # One long signal is not loaded just to check times that are to be replaced.
    order = clocks.order if group or not isinstance(values, Lazy) else None
    if not group and time is None and order is None:
        yield Recording(values, errors=sizes, name=name, **regular, **labels, **beside(slice(None)))
        return

    times = None if time is None else table.columns[time].numbers()
    codes, names = ids.codes_of(table, group) if group else (np.zeros(values.shape[0], np.int64), [""])
    rows = _placed(table, values, times, codes, report)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    if time is not None:
        rows = _in_order(table, time, rows, codes, names, report)
    elif order is not None:
        try:
            rows = _in_order(table, order, rows, codes, names, report)
        except InputError:
            report.note(
                f"column {table.show([order])} gives the rows no order, so they keep that of the file"
            )
    exact = time is not None and counts(table.columns[time])
    dated = time is not None and table.columns[time].kind == "date" and dt is None
    size = SECONDS[labels["time_unit"]] if dated else 1.0
    for own in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        unbroken = (np.diff(own) == 1).all()
        values = values if unbroken else _loaded(values)
        kept: Any = slice(own[0], own[-1] + 1) if unbroken else own
        yield Recording(
            values[kept],
            errors=None if sizes is None else sizes[kept],
            name=f"{name}:{names[codes[own[0]]]}" if group else name,
            **(regular if times is None else _clock(times[kept], dt, size, exact=exact)),
            **labels,
            **beside(kept),
        )


def _loaded(values: Floats | Lazy) -> Floats:
    return values.load() if isinstance(values, Lazy) else values


def _placed(table: Table, values: Floats | Lazy, times: Floats | None, codes: Ints, report: Report) -> Ints:
    """The rows that have a time and an id. Others must hold nothing, or be a tracker's leftovers."""
    timeless = np.zeros(len(codes), dtype=bool) if times is None else np.isnan(times)
    stray = codes == ids.NO_ID
    unplaced = timeless | stray
    if unplaced.any():
        lost = unplaced & ~np.isnan(_loaded(values)).all(axis=1)
        if table.tracker and (lost & stray).any() and not unplaced.all():
            report.note(f"{(lost & stray).sum():,} of the rows belong to no track, and are left out")
            lost &= ~stray
        if lost.any() or unplaced.all():
            row = int(lost.argmax())
            what = "time" if timeless[row] else "id"
            raise InputError(f"{table.place(row)} has no {what}; fill it in or delete the row")
    return np.flatnonzero(~unplaced)


def _in_order(table: Table, time: int, rows: Ints, codes: Ints, names: list[str], report: Report) -> Ints:
    """`rows`, which come trace by trace, sorted within each. It is refused where sorting could mix traces."""
    column = table.columns[time]
    times, within = column.numbers(), np.diff(codes[rows]) == 0
    falls = within & (np.diff(times[rows]) < 0)
    if not falls.any() and not table.tracker:
        return rows
    ordered = rows[np.lexsort((times[rows], codes[rows]))]
    repeats = within & (np.diff(times[ordered]) == 0)
    if falls.any():
        one_trace = any(names) or falls.sum() > max(1, _SHUFFLED_SHARE * len(falls))
        mixed = (repeats.any() and not table.tracker) or np.isnan(times[rows]).any()
        if column.wraps or mixed or not one_trace:
            before, at = rows[falls.argmax() :][:2]
            raise InputError(
                f"time goes backwards at {table.place(int(at))} "
                f"({times[at]:.15g} after {times[before]:.15g}); "
                + ("add the dates if it passes midnight, " if column.wraps else "")
                + f"sort the rows, or name the columns that tell traces apart with {option('id')}"
            )
        report.note(f"the rows were out of order, and are sorted by column {table.show([time])}")
    if repeats.any():
        tracks = listing([repr(names[code]) for code in np.unique(codes[ordered[1:][repeats]])])
        owner = f"track {tracks}" if any(names) else "the table"
        report.note(
            f"{owner} has several rows at one time, which are read as repeated observations; "
            "if they are of different things, give each an id"
        )
    return ordered


def _clock(times: Floats, frame_time: float | None, size: float, *, exact: bool) -> dict[str, Any]:
    """In a unit that is `size` of the file's. Counts of frames are `exact`: they were never rounded."""
    if frame_time is not None:
        return {"times": times * frame_time}
    grid = None if exact else printed_grid(times)
    return {"times": times / size} if grid is None else {"start": grid[0] / size, "dt": grid[1] / size}
