"""Delimited text: characters to columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._read import dates
from switchsde._read import numbers as _numbers
from switchsde._read.layout import OPENING_LINES, Layout, kind_of, layout_of
from switchsde._read.rows import columns_of
from switchsde._read.table import Column, Kind, Table, stored


class Style(NamedTuple):
    decimal: str | None
    day_first: bool | None
    separator: str | None = None


def table(text: str, style: Style, skip: int = 0) -> Table:
    ended = text.endswith("\n")
    text = text.rstrip("\n")
    last = text.count("\n") + 1

    def lines(start: int) -> Iterator[str]:
        return islice(chain.from_iterable(run.split("\n") for run in _numbers.runs_of(text)), start, None)

    try:
        layout = layout_of(list(islice(lines(skip), OPENING_LINES)), style.decimal, style.separator)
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
    return _table(columns, layout, numbers)


def _table(columns: list[Column], layout: Layout, lines: Ints) -> Table:
    aliases = [tuple(row[i] for row in layout.higher) for i in range(len(columns))]
    return Table([replace(c, aliases=own) for c, own in zip(columns, aliases, strict=True)], lines=lines)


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
    return _table(columns, layout, np.arange(start + 1, last + 1))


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

    wraps = kind == "date" and bool(dates.CLOCK.fullmatch(_glance(cells).partition("\n")[0]))
    return Column(label, load, kind, unit or None, written, wraps=wraps)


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
