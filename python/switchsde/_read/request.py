"""What was asked of a file, and what there is to say about reading it."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from switchsde._base.errors import InputError
from switchsde._read.table import Key, Table, listing, option


@dataclass
class Report:
    """Filled in as a file is read, so that it is of use after a refusal too.

    Attributes:
        parts, used: a description of each variable, sheet or series, by its key; and those that were read.
        table, roles: the first table, and what each of its columns was taken for.
        notes: whatever was left out, put in order or otherwise not taken as it stands.
    """

    format: str = ""
    parts: dict[str, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    table: Table | None = None
    roles: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


@dataclass
class Request:
    """The arguments of `read`. A reader that has served one of them, such as `columns`, may clear it."""

    file: Path
    columns: Key | Sequence[Key] | None = None
    time: Key | None = None
    dt: float | None = None
    time_unit: str | None = None
    id: Key | Sequence[Key] | None = None
    errors: Key | Sequence[Key] | None = None
    separate: bool = False
    key: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    skip: int | None = None
    dtype: Any = None
    n_channels: int | None = None
    scale: float | None = None
    conditions: Key | Sequence[Key] | Mapping[str, Key] | None = None
    condition_table: Any = None
    known_modes: Key | None = None
    exposure: float | None = None
    exclude: Any = None
    pixel_size: Any = None
    period: Any = None
    error_classes: Key | None = None
    report: Report = field(default_factory=Report)
    # Closed once the recordings are made.
    resources: ExitStack = field(default_factory=ExitStack)


class Part(NamedTuple):
    """A sheet, a series or a packed file. `tables` is None if it holds no signal."""

    key: str
    about: str
    tables: Callable[[], list[Table]] | None
    label: str | None = None


def chosen_tables(parts: Sequence[Part], request: Request, noun: str) -> list[Table]:
    """Those of the parts that `key` names, or of the only part that there is."""
    request.report.parts |= {part.key: part.about for part in parts}
    usable = {part: part.tables for part in parts if part.tables}
    if not usable:
        raise InputError(f"the file holds no {noun} with rows of numbers")
    key, chosen = request.key, list(usable)
    if key is not None:
        chosen = [part for part in usable if str(key) in (part.key, part.label)]
        chosen = chosen or [part for part in usable if fnmatchcase(part.key, str(key))]
    if not chosen or (key is None and len(chosen) > 1):
        choices = listing([f"{part.key!r} ({part.about})" for part in usable])
        problem = f"the signal could be in the {noun}" if key is None else f"there is no {noun} {key!r}, only"
        raise InputError(f"{problem} {choices}; choose with {option('key')}, or give '*' there for all")
    request.report.used |= {part.key for part in chosen}
    return [
        replace(table, name=":".join(filter(None, (part.key, table.name)))) if len(chosen) > 1 else table
        for part in chosen
        for table in usable[part]()
    ]


def natural(name: str) -> str:
    """A key by which trace_9 sorts before trace_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
