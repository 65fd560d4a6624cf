"""Delimited text: bytes to characters, and characters to columns."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_TEXT_BYTES
from switchsde._read import dates
from switchsde._read import numbers as _numbers
from switchsde._read.layout import Layout, kind_of, layout_of
from switchsde._read.rows import columns_of
from switchsde._read.table import Column, Kind, Table, option, stored

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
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
        if len(_CONTROL.findall(head.decode(encoding, "ignore"))) > 1 + len(head) / 50:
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
        text = re.sub("[\udc80-\udcff]", _western, raw.decode(encoding, "surrogateescape"))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte, so the file is corrupt; copy it again")
    return text


def _western(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", "replace")


def table(text: str, style: Style, skip: int = 0) -> Table:
    ended = text.endswith("\n")
    text = text.rstrip("\n")
    last = text.count("\n") + 1

    def lines(start: int) -> Iterator[str]:
        return islice(chain.from_iterable(run.split("\n") for run in _numbers.runs_of(text)), start, None)

    try:
        layout = layout_of(list(islice(lines(skip), _OPENING_LINES)), style.decimal)
        start = skip + layout.start
        if (
            style.decimal != ","
            and start < last
            and (plain := _plain_table(lines(start), layout, start, last))
        ):
            return plain
        cells, numbers = columns_of(lines(start), layout, start + 1, last, ended=ended)
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}); look for a quote that is never closed") from None
    glances = [_glance(column) for column in cells]
    kinds = [_kind(glance) for glance in glances]
    fits = [_numbers.points_that_fit(g) for g, kind in zip(glances, kinds, strict=True) if kind == "number"]
    shown = {points[0] for points in fits if len(points) == 1}
    for i in range(len(cells) - 1):
        day, clock = (glance.partition("\n")[0] for glance in glances[i : i + 2])
        if dates.DAY.fullmatch(day) and dates.CLOCK.fullmatch(clock):
            pairs = zip(*(_numbers.tidy(column).split("\n") for column in cells[i : i + 2]), strict=True)
            cells[i] = cells[i + 1] = "\n".join(map(" ".join, pairs))
            kinds[i] = "empty"
    columns = [
        _column(i, label, unit, cells[i], kinds[i], style, shown, numbers)
        for i, (label, unit) in enumerate(zip(layout.labels, layout.units, strict=True))
    ]
    return Table(columns, lines=numbers)


def _plain_table(lines: Iterator[str], layout: Layout, start: int, last: int) -> Table | None:
    """The commonest table, nothing but plain numbers, in one pass; None for any other."""
    try:
        matrix = np.loadtxt(lines, delimiter=layout.separator.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    if matrix.shape != (last - start, len(layout.labels)) or np.isinf(matrix).any():
        return None
    columns = [
        replace(
            stored(label, values[:, None], unit or None), kind="empty" if np.isnan(values).all() else "number"
        )
        for label, unit, values in zip(layout.labels, layout.units, matrix.T, strict=True)
    ]
    return Table(columns, lines=np.arange(start + 1, last + 1))


def _column(
    index: int, label: str, unit: str, cells: str, kind: Kind, style: Style, shown: set[str], lines: Ints
) -> Column:
    def place(row: int) -> str:
        return f"line {lines[row]}, column {repr(label) if label else index}"

    @cache
    def load() -> Floats:
        if kind == "date" or (kind == "empty" and dates.STAMP.match(cells)):
            return dates.seconds(cells, style.day_first, place)[:, None]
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
    counts["number"] += len(re.findall(r"(?m)^[-+(]?\d++[.,]\d++(?: ?[^\W\d_]{1,3}|[-%)])$", glance))
    if 4 * max(counts["number"], counts["date"]) > glance.count("\n"):
        return "number" if counts["number"] >= counts["date"] else "date"
    return "text" if counts["text"] else "empty"
