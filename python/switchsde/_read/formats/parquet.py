"""Parquet tables, through Arrow."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.optional import need
from switchsde._data.lazy import Fetched, Lazy, stamp
from switchsde._read import dates
from switchsde._read.request import Request
from switchsde._read.table import Column, Table, column_of, stored
from switchsde._read.times import rises

# A slice costs a whole group of rows, so a table stays in its file only if it is longer than this.
_MOST_LOADED_ROWS = 2**22
# The channels of one signal are read in turn from the same group of rows.
_KEPT_GROUPS = 4
# What pandas calls an index that has no name.
_UNNAMED_INDEX = "__index_level_0__"


def tables(request: Request) -> list[Table]:
    path = str(request.file)
    file = request.resources.enter_context(_open(path))
    if not file.metadata.num_rows:
        return []
    columns = [_column(file, path, field) for field in file.schema_arrow]
    if columns[-1].label == _UNNAMED_INDEX and columns[-1].kind == "number":
        # As in CSV, it comes first and may be the time. Out of order, it is left from an earlier table.
        index = replace(columns.pop(), label="")
        columns = [index, *columns] if rises(index) else columns
    return [Table(columns)]


def _open(path: str) -> Any:
    return need("pyarrow.parquet", "reading Parquet").ParquetFile(path)


def _column(file: Any, path: str, field: Any) -> Column:
    arrow, rows = need("pyarrow", "reading Parquet"), file.metadata.num_rows
    types, name = arrow.types, field.name
    whole = types.is_integer(field.type)
    if (whole or types.is_floating(field.type)) and rows > _MOST_LOADED_ROWS:
        lazy = stored(name, Lazy.of(Fetched(_open, _fetch, path, stamp(path), name, (rows,), np.dtype("f8"))))
        return replace(lazy, cells=lambda: file.read([name]).column(0).to_numpy()) if whole else lazy
    cells = file.read([name]).column(0)
    if types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if types.is_decimal(cells.type) or types.is_boolean(cells.type):
        cells = cells.cast(arrow.float64())
    if cells.null_count == rows:
        return Column(name, lambda: np.full((rows, 1), np.nan), "empty")
    if types.is_time(cells.type):
        ticks = cells.cast(arrow.time64("ns")).cast(arrow.int64()).cast(arrow.duration("ns"))
        return Column(name, column_of(name, ticks.to_numpy()).load, "date", wraps=True)
    column = column_of(name, cells.to_numpy())
    first = cells[0].as_py() if column.kind == "text" else None
    if not (isinstance(first, str) and dates.DAY.match(first) and dates.STAMP.fullmatch(first)):
        return column

    @cache
    def seconds() -> Floats:
        return dates.seconds("\n".join(column.labels()), None, lambda row: f"row {row}, column {name!r}")[
            :, None
        ]

    return replace(column, load=seconds, kind="date")


def _fetch(file: Any, name: str, start: int, stop: int) -> NDArray[Any]:
    edges = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    return np.concatenate(
        [_group(file, name, i)[max(start - edges[i], 0) : stop - edges[i]] for i in range(first, last + 1)]
    )


@lru_cache(_KEPT_GROUPS)
def _group(file: Any, name: str, index: int) -> Any:
    return file.read_row_group(index, [name]).column(0).to_numpy()
