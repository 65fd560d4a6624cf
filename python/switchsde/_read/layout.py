"""Find the separator, the header and the first row of data from the opening lines of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from itertools import repeat
from typing import Any, NamedTuple

from switchsde._base.errors import InputError
from switchsde._data.units import TIME_UNITS
from switchsde._read.dates import STAMP
from switchsde._read.numbers import MISSING, NUMBER, tidy
from switchsde._read.table import UNIT, Kind, option

COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|NV\b|DIV/0!|VALUE!|NUM!|REF!|NAME\?)|%|//|!|;(?=[; ]*[A-Za-z]))")
# In order of preference. A space stands for any run of blanks, and the last for no separator at all.
_SEPARATORS = ("\t", ";", "|", ",", " ", "\x1f")
# A quote counts only at the edge of a cell. Elsewhere it may stand for inches or seconds.
_CELLS_OF = r'(?:(?<![^\t;|, ])"(?:[^"]++|"")*+"(?![^\t;|, ])|[^"]++|(?<=[^\t;|, ])")*+'
_CLOSED, _LEFT_OPEN = re.compile(_CELLS_OF), re.compile(rf'{_CELLS_OF}"(?:[^"]++|"")*+')
_MISSING = re.compile(MISSING)
OPENING_LINES = 1000
# Lines and cells that are enough to judge a separator by.
_LINES, _CELLS = 60, 40
# TrackMate's header is the tallest known: three rows of names, and one of units.
_HEADER_ROWS = 4
# A longer word in a row of units, if it is no known unit, shows that the row holds names.
_LONGEST_UNIT = 6
# Too short to be told from the end of a name, but plain enough in a row of their own.
_BARE_UNITS = "m|cm|km|px|pixels?|microns?|degrees?|°C?|%|m/s"


class Layout(NamedTuple):
    """`start` is the index of the first line of data. `labels` and `units` have an entry for each column,
    as has each of the `higher` rows of a header that names its columns more than once.
    """

    separator: str
    start: int
    labels: list[str]
    units: list[str]
    higher: tuple[list[str], ...] = ()


def rows_of(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader`."""
    if separator == " ":
        lines = map(str.strip, map(str.replace, lines, repeat("\t"), repeat(" ")))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def kind_of(cell: str) -> Kind:
    if len(cell) > 400:
        return "text"
    if _MISSING.fullmatch(cell):
        return "empty"
    return "number" if NUMBER.fullmatch(cell) else "date" if STAMP.fullmatch(cell) else "text"


def layout_of(lines: list[str], decimal: str | None, known_separator: str | None = None) -> Layout:
    lines = _unwrapped(lines)
    # A long run of lines that start with a number is past any title or header.
    starts = "".join("n" if re.match(r'\s*"?[-+]?\.?\d', line) else "-" for line in lines)
    if (run := starts.find("n" * 2 * _LINES)) >= 0:
        lines = lines[: run + 2 * _LINES]
    content = [i for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)]
    sample = [lines[i] for i in content if re.search(r"\d", lines[i])][-_LINES:]
    scores = {s: _score(sample, s) for s in known_separator or _SEPARATORS}
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator][0]:
        raise InputError(
            f"no rows of numbers were found up to line {len(lines):,}; "
            f"if the table starts later, pass over the rest with {option('skip')}"
            if len(lines) == OPENING_LINES
            else "no rows of numbers were found in the whole file; check that it holds the samples"
        )
    if separator == "," and scores[","][0] == scores["\x1f"][0]:
        separator = _comma_role(lines, content, decimal)
    return _arrange(lines, content, separator)


def _unwrapped(lines: list[str]) -> list[str]:
    """Each row whose quoted cells hold line breaks, on its first line. Its others are left blank."""
    whole, first = list(lines), 0
    while first < len(lines):
        row, last = lines[first], first
        while (
            _LEFT_OPEN.fullmatch(row)
            and not COMMENT.match(row)
            and last + 1 < min(len(lines), first + _LINES)
        ):
            last += 1
            row += " " + lines[last]
        if last > first and _CLOSED.fullmatch(row):
            whole[first : last + 1] = [row] + [""] * (last - first)
            first = last
        first += 1
    return whole


def _cells(line: str, separator: str) -> list[str]:
    return tidy("\n".join(next(rows_of([line], separator), []))).split("\n")


def _score(sample: list[str], separator: str) -> tuple[float, bool]:
    """The share of characters that fall in numbers or dates, and whether the separator occurs at all."""
    total, occurs = 0.0, False
    for line in sample:
        cells = _cells(line[: 50 * _CELLS], separator)[:_CELLS]
        kinds = [kind_of(cell) for cell in cells]
        if {"number", "date"} & set(kinds):
            sizes = [len(cell) for cell in cells]
            total += 1 - sum(n for n, kind in zip(sizes, kinds, strict=True) if kind == "text") / sum(sizes)
            occurs |= len(cells) > 1
    # A space also splits prose and stamps into pieces that look like numbers.
    return total * (
        0.8 if separator == " " and any(re.search(r"[,;|\t]", s) for s in sample[-2:]) else 1
    ), occurs


def _comma_role(lines: list[str], content: list[int], decimal: str | None) -> str:
    """The separator for rows like ``1,5``: two whole numbers, or one with a decimal comma."""
    if decimal:
        return "," if decimal == "." else "\x1f"
    data = [i for i in content if kind_of(tidy(lines[i])) == "number"]
    above = [line for line in lines[: data[0] if data else 0] if line.strip()]
    pairs = [lines[i].strip().split(",") for i in data]
    if not data or (above and len(_cells(above[-1], ",")) > 1):
        return ","
    if any(len(pair) == 1 or pair[0] == "-0" or re.match(r"0\d", pair[1]) for pair in pairs):
        return "\x1f"
    if above and not COMMENT.match(above[-1]):
        return "\x1f"
    firsts = [int(pair[0]) for pair in pairs if pair[0].isdecimal()]
    if len(firsts) == len(pairs) > 2 and firsts == sorted(set(firsts)):
        return ","
    raise InputError(
        f"line {data[0] + 1}: {lines[data[0]].strip()!r} could be one number or two; "
        f"give the decimal mark with {option('decimal')}"
    )


def _arrange(lines: list[str], content: list[int], separator: str) -> Layout:
    rows = {i: _cells(lines[i], separator) for i in content}
    kinds = {i: [kind_of(cell) for cell in row[:_CELLS]] for i, row in rows.items()}
    valued = [i for i in content if {"number", "date"} & set(kinds[i])]
    if not valued:
        raise InputError("no rows of numbers were found; check that the file is a table")
    # The last lines of the opening show what a row of data looks like. Ties go to the later line.
    recent = valued[::-1][: max(3, min(_LINES, len(valued) // 2))]
    width = Counter(len(rows[i]) for i in recent).most_common(1)[0][0]
    usual = {}
    for j in range(min(width, _CELLS)):
        counts = Counter(kinds[i][j] for i in recent if j < len(kinds[i]) and kinds[i][j] != "empty")
        if counts and counts["text"] <= counts.total() / 2:
            usual[j] = "date" if counts["date"] > counts["number"] else "number"

    def found(i: int) -> list[str]:
        return [kinds[i][j] for j in usual if j < len(kinds[i]) and kinds[i][j] != "empty"]

    def is_data(i: int) -> bool:
        seen = found(i)
        damaged = "number" in seen and all(re.search(r"\d[.,]\d", cell) for cell in rows[i])
        if (
            not seen
            or (seen[0] == "text" and not damaged)
            or (separator == " " and len(rows[i]) != width and "text" in kinds[i])
        ):
            return False
        return "text" not in seen or len(rows[i]) == width

    start = next(filter(is_data, content), valued[0])
    if start == content[0] and len(rows[start]) == 1 < width and rows[start][0].isdigit():
        start = next(filter(is_data, content[1:]), start)  # A count of the rows.
    # A lone number or date above the header belongs to the title; pandas heads its columns ",0,1".
    for i in content[content.index(start) :][:_LINES]:
        if len(found(i)) > 1 and set(found(i)) == {"text"}:
            start = next((j for j in content if j > i and is_data(j)), start)
        if len(found(i)) > 1 and is_data(i):
            break
    if width > 1 and rows[start] == ["", *map(str, range(width - 1))] and start == content[0]:
        return Layout(separator, start + 1, rows[start], [""] * width)

    above = [i for i in content if i < start and any(rows[i])]
    # Rows above that are missing throughout are data, as is a damaged row under a header of words.
    while above and (
        set(kinds[above[-1]]) == {"empty"}
        or (
            len(above) > 1
            and len(rows[above[-2]]) == len(rows[above[-1]]) == width
            and set(kinds[above[-2]]) == {"text"}
            and "number" in found(above[-1])
        )
    ):
        start = above.pop()
    if separator == " " and list(usual.values())[:2] == ["date", "date"]:
        return _header(lines, above, start, separator, width, spare=True)
    return _header(lines, above, start, separator, width, spare=lines[start].startswith('"1"'))


def _header(
    lines: list[str], above: list[int], start: int, separator: str, width: int, *, spare: bool
) -> Layout:
    """`spare` allows a header that does not name the first column, as R writes one."""
    comments = [line.lstrip("#%/!; \t") for line in lines[:start] if COMMENT.match(line)]
    plain = [lines[i] for i in above]
    for candidates in (plain[-_HEADER_ROWS:], comments[-2:], comments[:1]):
        heads = [_names(line, separator, width, spare=spare) for line in candidates]
        if not heads or heads[-1] is None:
            continue
        labels, units = heads.pop() or [], []
        if heads and heads[-1] and _are_units(labels, heads[-1]):
            labels, units = heads.pop() or [], [cell.strip("()[] -") for cell in labels]
        higher = tuple(row for row in heads if row and len(row) == len(labels) > 1)
        return Layout(separator, start, labels, (units + [""] * len(labels))[: len(labels)], higher)
    return Layout(separator, start, [""] * width, [""] * width)


def _names(line: str, separator: str, width: int, *, spare: bool) -> list[str] | None:
    """The line as a name for each column, or None if it does not have that form."""
    readings = [_cells(line, separator)]
    if separator == " ":
        readings.insert(0, re.findall(r"[^\s\"]+(?: ?[(\[][^)\]]*[)\]])?", line) if '"' not in line else [])
        readings += [re.split(pattern, line.strip()) for pattern in (r"\s{2,}|\t", r"\s*,\s*")]
    for names in readings:
        if spare and len(names) == width - 1:
            names = ["", *names]
        if separator != " " and len(names) == width - 1 > 1:
            names.append("")  # Rows of data may end in a separator.
        fits = len(names) == width or (separator != " " and len(names) > width)
        if fits and (width == 1 or any(names[1:])):
            return names
    return None


def _are_units(cells: list[str], names: list[str]) -> bool:
    pattern = rf"[(\[].*[)\]]|{UNIT}|{_BARE_UNITS}"
    known = [bool(re.fullmatch(pattern, cell)) or cell in TIME_UNITS for cell in cells]
    # Under a full row of names, a row with blanks cannot be the header.
    blanks = all(names) and not all(cells)
    short = all(ok or len(cell) <= _LONGEST_UNIT for ok, cell in zip(known, cells, strict=True))
    return short and (any(known) or blanks)
