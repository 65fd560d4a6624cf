"""Delimited text: bytes to characters, and characters to columns."""

import codecs
import csv
import io
import re
from collections import Counter
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from switchsde._checks import Floats, Ints
from switchsde._errors import InputError
from switchsde._limits import MAX_TEXT_BYTES
from switchsde._read import _dates, _numbers
from switchsde._read._layout import COMMENT, Layout, kind_of, layout_of, rows_of
from switchsde._read._table import Column, Kind, Table, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_UNUSUAL = re.compile(r"\n[ \t]*+[#%/!;\n]")
_END = "\x00"
# Small blocks stay in the cache, and are gone before the garbage collector looks at them twice.
_BLOCK = 512
_OPENING_LINES = 1000


class Style(NamedTuple):
    decimal: str | None
    day_first: bool | None


def decode(file: Path) -> str:
    """The file's text, with every line end as a line feed."""
    if file.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"text is limited to {MAX_TEXT_BYTES:,} bytes; save it as NPY or HDF5, "
            f"or give {option('dtype')} if it is raw binary"
        )
    with file.open("rb") as stream:
        head = stream.read(4096)
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
        even, odd = head[::2].count(0), head[1::2].count(0)
        if encoding == "utf-8" and max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        if _CONTROL.search(head.decode(encoding, "ignore").rstrip("\x1a")):
            raise InputError(
                "this is neither text nor a known format; unpack it if it is compressed, "
                f"or give {option('dtype')} if it is raw binary"
            )
        stream.seek(0)
        raw = stream.read()
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"this {encoding} text is truncated or corrupt; save it again") from None
        # Digits are the same in every code page, so only a label can come out wrong.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if _END in text:
        line = text.count("\n", 0, text.index(_END)) + 1
        raise InputError(f"line {line} holds a zero byte, so the file is corrupt; copy it again")
    return text


def table(text: str, style: Style, skip: int = 0) -> Table:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    opening = list(islice(lines, skip, skip + _OPENING_LINES))
    try:
        layout = layout_of([line.rstrip("\n") for line in opening], style.decimal)
        rows = rows_of(chain(opening[layout.start :], lines, [_END]), layout.separator)
        cells, numbers = _columns(rows, layout, skip + layout.start + 1, ended=text.endswith("\n"))
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}); look for a quote that is never closed") from None
    glances = [_glance(column) for column in cells]
    kinds = [_kind(glance) for glance in glances]
    fits = [_numbers.points_that_fit(g) for g, kind in zip(glances, kinds, strict=True) if kind == "number"]
    shown = {points[0] for points in fits if len(points) == 1}
    for i in range(len(cells) - 1):
        day, clock = (glance.partition("\n")[0] for glance in glances[i : i + 2])
        if _dates.DAY.fullmatch(day) and _dates.CLOCK.fullmatch(clock):
            pairs = zip(*(_numbers.tidy(column).split("\n") for column in cells[i : i + 2]), strict=True)
            cells[i] = cells[i + 1] = "\n".join(map(" ".join, pairs))
            kinds[i] = "empty"
    columns = [
        _column(i, label, unit, cells[i], kinds[i], style, shown, numbers)
        for i, (label, unit) in enumerate(zip(layout.labels, layout.units, strict=True))
    ]
    return Table(columns, lines=numbers)


def _column(
    index: int, label: str, unit: str, cells: str, kind: Kind, style: Style, shown: set[str], lines: Ints
) -> Column:
    def place(row: int) -> str:
        return f"line {lines[row]}, column {repr(label) if label else index}"

    @cache
    def load() -> Floats:
        if kind == "date" or (kind == "empty" and _dates.STAMP.match(cells)):
            return _dates.seconds(cells, style.day_first, place)[:, None]
        return _numbers.numbers(cells, style.decimal, shown, place)[:, None]

    @cache
    def written() -> Any:
        return np.array(_numbers.tidy(cells).split("\n"), dtype=np.dtypes.StringDType())

    return Column(label, load, kind, unit or None, written)


def _glance(cells: str) -> str:
    """The first few cells that are not missing."""
    found = (match[0] for match in re.finditer(rf"(?m)^(?![ \t]*{_numbers.MISSING}[ \t]*$).+", cells))
    return _numbers.tidy("\n".join(islice(found, 100)))


def _kind(glance: str) -> Kind:
    counts = Counter(map(kind_of, glance.split("\n")))
    # A damaged column of numbers must stay one, so that its fault is reported rather than passed over.
    if 4 * max(counts["number"], counts["date"]) >= counts.total():
        return "number" if counts["number"] >= counts["date"] else "date"
    return "text" if counts["text"] else "empty"


def _columns(rows: Any, layout: Layout, line: int, *, ended: bool) -> tuple[list[str], Ints]:
    """Each column as one string with a cell on each line, and the line of the file for each row."""
    width = len(layout.labels)
    parts: list[list[str]] = []
    numbers: list[Any] = []
    first = line
    block: list[list[str]] = []
    while more := list(islice(rows, _BLOCK)):
        # The last rows are held back, so that the end of the file is always seen in one piece.
        if len(more) == _BLOCK and block:
            _add(block, line, layout, parts, numbers)
            line, block = line + len(block), []
        block += more
    if block.pop() != [_END]:
        raise InputError(f"a quote after line {first - 1} is never closed; close or delete it")
    _drop_footer(block, parts[0][0] if parts else block[0][0] if block and block[0] else "", width)
    if block and not ended and len(block[-1]) < (len(block[-2]) if len(block) > 1 else 0) <= width:
        raise InputError(
            f"line {line + len(block) - 1} is cut short, so the file is truncated; delete that line"
        )
    _add(block, line, layout, parts, numbers)
    if not parts:
        raise InputError("no rows of numbers were found; check that the file is a table")
    columns, lines = ["\n".join(column) for column in zip(*parts, strict=True)], np.concatenate(numbers)
    if width == 1 and re.fullmatch(r"(?:[^\n]++\n\n){2,}+[^\n]++", columns[0]):
        return [columns[0].replace("\n\n", "\n")], lines[::2]  # Double spacing, not missing samples.
    return columns, lines


def _drop_footer(block: list[list[str]], first_column: str, width: int) -> None:
    """Blank lines, comments and notes such as a total may follow the last row."""
    valued = kind_of(_numbers.tidy(first_column.partition("\n")[0])) in ("number", "date")
    while block:
        cells = _numbers.tidy("\n".join(block[-1])).split("\n")
        worded = cells[0][:1].isalpha() and kind_of(cells[0]) == "text"
        note = worded and (valued or (width > 1 and not any(cells[1:])))
        if any(cells) and not note and not COMMENT.match(cells[0]):
            return
        block.pop()


def _add(
    block: list[list[str]], line: int, layout: Layout, parts: list[list[str]], numbers: list[Any]
) -> None:
    width = len(layout.labels)
    lines: Any = np.arange(line, line + len(block))
    columns = list(map("\n".join, zip(*block, strict=False)))
    usual = set(map(len, block)) == {width} and not _UNUSUAL.search(f"\n{columns[0]}\n")
    if not usual or "".join(columns).count("\n") != width * (len(block) - 1):
        kept = [(n, row) for n, cells in enumerate(block, line) if (row := _mend(cells, n, layout))]
        if not kept:
            return
        lines, rows = zip(*kept, strict=True)
        columns = list(map("\n".join, zip(*rows, strict=True)))
    parts.append(columns)
    numbers.append(lines)


def _mend(cells: list[str], line: int, layout: Layout) -> list[str] | None:
    """An unusual row brought to the table's width; None for a comment or a blank line."""
    width = len(layout.labels)
    if len(cells) < 2 and not "".join(cells).strip():
        # In a file of one column, this is how an empty cell looks.
        return [""] if width == 1 else None
    if COMMENT.match(cells[0]) and not (len(cells) == width > 1 and re.fullmatch(r"#\d+", cells[0])):
        return None
    extra = "".join(cells[width:]).strip()
    if (extra and not COMMENT.match(extra)) or (layout.separator == " " and len(cells) < width):
        raise InputError(
            f"line {line} has {len(cells)} cells where the table has {width}; correct or delete it"
        )
    return [cell.replace("\n", " ") for cell in cells[:width]] + [""] * (width - len(cells))
