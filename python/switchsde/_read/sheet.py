"""The cells of a sheet. It is laid out as freely as text, and read so."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

from switchsde._read import text
from switchsde._read.layout import kind_of
from switchsde._read.numbers import tidy
from switchsde._read.request import Request
from switchsde._read.table import Table, listing

Rows = Iterator[tuple[int, dict[int, Any]]]
"""The number of each row that holds anything, and its cells by their columns. Both count from 0."""

# So few cells, beyond so many empty rows or columns, were typed by accident or are a note to oneself.
_MOST_STRAYS, _FAR_ROWS, _FAR_COLUMNS = 10, 1000, 100
# Day 0 of a workbook, for the dates that follow each of these. Excel takes 1900 for a leap year, and old Macs
# count from 1904.
_EPOCHS = {
    datetime(1904, 1, 1): datetime(1904, 1, 1),
    datetime(1900, 3, 1): datetime(1899, 12, 30),
    datetime.min: datetime(1899, 12, 31),
}
# Beside times of day, an earlier date than this is a time that has run past 24 hours.
_FIRST_REAL_YEAR = 1910
# In OpenDocument, such a time comes as it is stored.
_DURATION = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


def filled(rows: Iterable[Sequence[Any]], left: int) -> Rows:
    """From rows that start at the column `left`. A cell of blanks holds nothing."""
    for number, row in enumerate(rows):
        if row and row.count("") < len(row):
            cells = {
                column: value
                for column, value in enumerate(row, left)
                if value is not None and not (isinstance(value, str) and not value.strip())
            }
            if cells:
                yield number, cells


def has_numbers(rows: Rows) -> bool:
    """In two rows or more. A sheet of notes may have a date."""
    kinds = ({kind_of(tidy(_text(value, "."))) for value in cells.values()} for _, cells in rows)
    return len(list(islice((own for own in kinds if own & {"number", "date"}), 2))) == 2


def table(found: Rows, request: Request) -> Table:
    rows, point = dict(found), request.decimal or "."
    bottom = _last({number: len(cells) for number, cells in rows.items()}, _FAR_ROWS)
    counts = Counter(column for number, cells in rows.items() if number <= bottom for column in cells)
    columns = range(min(counts), _last(counts, _FAR_COLUMNS) + 1)
    if strays := [
        _address(number, column)
        for number, cells in rows.items()
        if number > bottom or max(cells) not in columns
        for column in cells
        if number > bottom or column not in columns
    ]:
        request.report.note(f"cell {listing(strays)} lies far from the table, and is left out")
    clocks = {column for cells in rows.values() for column, value in cells.items() if type(value) is time}
    for cells in rows.values() if clocks else ():
        cells |= {column: _elapsed(cells[column]) for column in clocks if column in cells}
    lines, top = io.StringIO(), min(rows)
    # Empty rows stay, so that a line in a message is the row of the sheet.
    lines.write("\n" * top)
    block = (rows.pop(number, {}) for number in range(top, bottom + 1))
    written = ([_text(cells.get(column, ""), point) for column in columns] for cells in block)
    csv.writer(lines, delimiter="\t", lineterminator="\n").writerows(written)
    return text.table(
        lines.getvalue(), text.Style(request.decimal, request.day_first, "\t"), request.skip or 0
    )


def _last(counts: dict[int, int], far: int) -> int:
    """The last row or column of the table, given the number of cells in each."""
    places, beyond = sorted(counts), 0
    last, spare = places[-1], min(_MOST_STRAYS, (sum(counts.values()) - 1) // 2)
    while (beyond := beyond + counts[place := places.pop()]) <= spare:
        last = places[-1] if place - places[-1] > far else last
    return last


def _address(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _elapsed(value: Any) -> Any:
    """A cell that shows only the time of day still holds the days, and comes as a date once it has any."""
    if not isinstance(value, date) or value.year >= _FIRST_REAL_YEAR:
        return value
    stamp = _stamp(value)
    return stamp - next(epoch for first, epoch in _EPOCHS.items() if stamp >= first)


def _stamp(day: date) -> datetime:
    return day if isinstance(day, datetime) else datetime.combine(day, time())


def _text(value: Any, point: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", point)
    if isinstance(value, str) and (parts := _DURATION.fullmatch(value)):
        return ":".join(parts.groups())
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, rest = divmod(value, timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return " ".join(str(_stamp(value) if isinstance(value, date) else value).replace("\0", "").split())
