"""Conditions and known modes from a file's columns, and conditions from a table of files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._read.formats import format_of
from switchsde._read.request import Request
from switchsde._read.table import Table, as_keys, option


def columns_of(table: Table, request: Request) -> dict[str | None, int]:
    """The column of each condition, by its name; and that of the known modes, under None."""
    given, found = request.conditions, dict[str | None, int]()
    if given is None or isinstance(given, Mapping):
        found = {name: table.find("conditions", key) for name, key in (given or {}).items()}
    else:
        found = {
            table.columns[i].name or f"column {i}": i for i in table.find_all("conditions", as_keys(given))
        }
    if request.known_modes is not None:
        found[None] = table.find("known_modes", request.known_modes)
    return found


def classes_in(table: Table, request: Request) -> list[int]:
    """Returns the column of the classes of error, if one was asked for."""
    return [] if request.error_classes is None else [table.find("error_classes", request.error_classes)]


def at_rows(table: Table, columns: Mapping[str | None, int], rows: Any) -> dict[str, Any]:
    """Arguments for a `Recording`."""
    values = {name: table.columns[i].numbers()[rows] for name, i in columns.items()}
    units = {name: table.columns[i].unit for name, i in columns.items()}
    return {"known_modes": values.pop(None, None), "conditions": values, "condition_units": units}


def completed(recordings: list[Recording], request: Request) -> list[Recording]:
    """With what the request says of all of them."""
    values, units = _listed(request) if request.condition_table is not None else ({}, {})
    if values or request.exposure is not None or request.period is not None:
        recordings = [
            one.replace(
                exposure=request.exposure,
                period=request.period,
                conditions=values | one.conditions,
                condition_units=units | one.condition_units,
            )
            for one in recordings
        ]
    stretches = checks.finite("exclude", () if request.exclude is None else request.exclude)
    if stretches.size % 2 or stretches.ndim > 2 or stretches.shape[1:] not in ((), (2,)):
        raise InputError(
            f"{option('exclude')} takes pairs of times: where a stretch starts, and where it ends"
        )
    for start, end in stretches.reshape(-1, 2).tolist():
        if not any(one.start <= end and start <= one.start + one.duration for one in recordings):
            raise InputError(f"{option('exclude')} has {start:g} to {end:g}, where there are no samples")
        recordings = [one.without(start, end) for one in recordings]
    return recordings


def _listed(request: Request) -> tuple[dict[str, Any], dict[str, str]]:
    """The conditions in this file's row of a table, whose first column names files; and their units."""
    path = Path(os.path.expanduser(request.condition_table or "")).absolute()
    if not path.is_file():
        raise InputError(f"the table of conditions {path} is not a file")
    with (inner := Request(path)).resources:
        files, *columns = format_of(path, raw=False).tables(inner)[0].columns
        names = [str(name).strip() for name in files.labels()]
        rows = [i for i, name in enumerate(names) if (path.parent / name).resolve() == request.file.resolve()]
        # macOS stores the accents in a file's name apart from their letters.
        own = {normalize("NFC", name) for name in (request.file.name, request.file.stem)}
        rows = rows or [i for i, name in enumerate(names) if normalize("NFC", name) in own]
        if len(rows) != 1:
            raise InputError(
                f"the first column of {path.name} must name this file once, not {len(rows)} times"
            )
        numeric = [column for column in columns if column.kind == "number" and column.name]
        values = {column.name: float(column.numbers()[rows[0]]) for column in numeric}
    if not values or np.isnan(list(values.values())).any():
        raise InputError(
            f"{path.name} needs a heading for each condition, and a number for this file under each"
        )
    return values, {column.name: column.unit for column in numeric if column.unit}
