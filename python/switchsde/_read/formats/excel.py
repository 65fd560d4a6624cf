"""Excel and OpenDocument workbooks, through calamine. A sheet is laid out as freely as text, and read so."""

import csv
import io
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from switchsde._base.errors import InputError
from switchsde._base.optional import need
from switchsde._read import text
from switchsde._read.layout import kind_of
from switchsde._read.numbers import tidy
from switchsde._read.request import Part, Request, chosen_tables
from switchsde._read.table import Table


def tables(request: Request) -> list[Table]:
    calamine = need("python_calamine", "reading a workbook")
    try:
        # From a stream, the library goes by the content and not by the suffix.
        with request.file.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
    except calamine.PasswordError:
        raise InputError("this workbook has a password; save it without one") from None
    parts = []
    for entry in book.sheets_metadata:
        if entry.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(entry.name)
            read = partial(_sheet, sheet, request) if _has_numbers(sheet) else None
            parts.append(Part(entry.name, f"{sheet.height:,} × {sheet.width:,} cells", read))
    return chosen_tables(parts, request, "sheet")


def _has_numbers(sheet: Any) -> bool:
    """In two rows or more. A sheet of notes may have a date."""
    rows = sheet.iter_rows() if sheet.height else ()
    valued = (row for row in rows if any(kind_of(tidy(_cell(x, "."))) in ("number", "date") for x in row))
    return len(list(islice(valued, 2))) == 2


def _sheet(sheet: Any, request: Request) -> list[Table]:
    lines, point = io.StringIO(), request.decimal or "."
    # Empty rows stay, so that a line in a message is the row of the sheet.
    lines.write("\n" * sheet.start[0])
    rows = ([_cell(value, point) for value in row] for row in sheet.to_python())
    csv.writer(lines, delimiter="\t", lineterminator="\n").writerows(rows)
    return [
        text.table(lines.getvalue(), text.Style(request.decimal, request.day_first, "\t"), request.skip or 0)
    ]


def _cell(value: Any, point: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", point)
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, rest = divmod(value, timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    return " ".join(str(value).replace("\0", "").split())
