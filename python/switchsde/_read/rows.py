"""Split the lines of a text table into columns, each one string with a cell on each line."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.errors import InputError
from switchsde._read.layout import COMMENT, Layout, kind_of, rows_of
from switchsde._read.numbers import tidy

_UNUSUAL = re.compile(r"\n[ \t]*+[#%/!;\n]")
_TOTAL = re.compile(r"(total|sum|mean|average):?", re.IGNORECASE)
# No text holds this character, so it can mark the end of a line or of the file.
_END = "\x00"
# Lines split at once; few enough that one odd line sends little down the slow path.
_BLOCK = 256

Block = tuple[list[str], Any]


def columns_of(
    lines: Iterator[str], layout: Layout, line: int, last: int, *, ended: bool
) -> tuple[list[str], Ints]:
    """The columns in `lines`, which are numbered from `line` to `last`, and the line number of each row."""
    width, first = len(layout.labels), line
    lines = chain(lines, [_END])
    blocks: list[Block] = []
    # The last lines are left to the careful path, which looks for a footer or a cut.
    while last - line > 2 * _BLOCK and (batch := list(islice(lines, _BLOCK))):
        if (plain := _split_plain(batch, layout)) is not None:
            blocks.append((plain, np.arange(line, line + len(batch))))
            line += len(batch)
        else:
            reader = rows_of(chain(batch, lines), layout.separator)
            blocks += _transposed(list(islice(reader, len(batch))), line, layout)
            line += reader.line_num
    rows = list(rows_of(lines, layout.separator))
    if not rows or rows.pop() != [_END]:
        raise InputError(f"a quote after line {first - 1} is never closed; close or delete it")
    count = len(rows)
    _drop_footer(rows, blocks[0][0][0] if blocks else "".join(rows[0][:1]) if rows else "", width)
    if not ended and len(rows) == count > 1 and len(rows[-1]) < len(rows[-2]) <= width:
        raise InputError(f"line {last} is cut short, so the file is truncated; delete that line")
    blocks += _transposed(rows, line, layout)
    if not blocks:
        raise InputError("no rows of numbers were found; check that the file is a table")
    parts, numbers = zip(*blocks, strict=True)
    columns, places = ["\n".join(column) for column in zip(*parts, strict=True)], np.concatenate(numbers)
    if width == 1 and re.fullmatch(r"(?:[^\n]++\n\n){2,}+[^\n]++", columns[0]):
        return [columns[0].replace("\n\n", "\n")], places[::2]  # Double spacing, not missing samples.
    return columns, places


def _split_plain(lines: list[str], layout: Layout) -> list[str] | None:
    """The columns of lines that all have the table's width and no quotes; None for any others."""
    separator, stride, count = layout.separator, len(layout.labels) + 1, len(lines)
    text = (separator + _END + separator).join([*lines, ""])
    if '"' in text or (separator == " " and not text.isascii()):
        return None
    cells = text.split(None if separator == " " else separator)
    if cells[stride - 1 :: stride] != [_END] * count:
        return None
    columns = ["\n".join(cells[j : stride * count : stride]) for j in range(stride - 1)]
    return None if _UNUSUAL.search(f"\n{columns[0]}\n") else columns


def _drop_footer(block: list[list[str]], first_column: str, width: int) -> None:
    """Blank lines, comments and notes such as a total may follow the last row."""
    valued = kind_of(tidy(first_column.partition("\n")[0])) in ("number", "date")
    while block:
        cells = tidy("\n".join(block[-1])).split("\n")
        worded = re.match(r"[^\W\d]|\D*$", cells[0]) and kind_of(cells[0]) == "text"
        note = worded and (valued or _TOTAL.fullmatch(cells[0]) or (width > 1 and not any(cells[1:])))
        if any(cells) and not note and not COMMENT.match(cells[0]):
            return
        block.pop()


def _transposed(rows: list[list[str]], line: int, layout: Layout) -> list[Block]:
    """The rows as one block, or as none if they hold no data."""
    width = len(layout.labels)
    columns = list(map("\n".join, zip(*rows, strict=False)))
    if set(map(len, rows)) == {width} and not _UNUSUAL.search(f"\n{columns[0]}\n"):
        return [(columns, np.arange(line, line + len(rows)))]
    kept = {n: row for n, cells in enumerate(rows, line) if (row := _mend(cells, n, layout))}
    return [(list(map("\n".join, zip(*kept.values(), strict=True))), list(kept))] if kept else []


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
    return cells[:width] + [""] * (width - len(cells))
