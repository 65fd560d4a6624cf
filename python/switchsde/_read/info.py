"""What would be read from a file, and what else it holds."""

import os
from dataclasses import dataclass
from typing import Any

from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._read import read, recordings_in
from switchsde._read.request import Report

# Lines of one list in the summary. The attributes hold all.
_MOST_LINES = 40


@dataclass(frozen=True, eq=False, repr=False)
class Info:
    """What `read` makes of a file.

    Attributes:
        recordings: what `read` would return; none if it would refuse.
        problem: why it would refuse, or None.
        notes: what it would warn of.
        parts: the `key`, a word `about`, and whether it is `used`, for each variable, sheet or series.
        columns: the `name`, `kind`, `unit` and `role` of each column of the first table, by position.
    """

    path: str
    format: str
    recordings: list[Recording]
    problem: str | None
    notes: list[str]
    parts: list[dict[str, Any]]
    columns: list[dict[str, Any]]

    def summary(self) -> str:
        parts = [[repr(p["key"]), p["about"], "read" * p["used"]] for p in self.parts if p["key"]]
        columns = [
            [str(i), repr(c["name"]), c["kind"], c["unit"] or "", c["role"] or ""]
            for i, c in enumerate(self.columns)
        ]
        samples = sum(map(len, self.recordings))
        sections = {
            f"Recordings ({len(self.recordings):,}, with {samples:,} samples)": list(
                map(_row, self.recordings)
            ),
            "Contents (--key)": parts,
            "Columns (--columns, --time, --id)": columns,
            "Notes": [[note] for note in self.notes],
            "Not read": [[self.problem]] if self.problem else [],
        }
        lines = [f"{self.path}: {self.format}"]
        for title, rows in sections.items():
            lines += ["", title, *_aligned(rows)] if rows else []
        # A terminal would obey control characters in a name.
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)

    def __repr__(self) -> str:
        return self.summary()


def info(path: str | os.PathLike[str], **options: Any) -> Info:
    """What `read` would make of a file with these options, and what else the file holds.

    A file that `read` would refuse is described too, unless it cannot be opened at all.
    """
    if unknown := set(options) - set(known := read.__kwdefaults__ or {}):
        raise InputError(f"reading has no option {min(unknown)!r}; it has {', '.join(known)}")
    report, recordings, problem = Report(), [], None
    try:
        recordings = recordings_in(path, options, report)
    except InputError as error:
        if not report.parts and report.table is None:
            raise
        problem = str(error).removeprefix(f"{path}: ")
    parts = [{"key": key, "about": text, "used": key in report.used} for key, text in report.parts.items()]
    columns = [
        {"name": column.name, "kind": column.kind, "unit": column.unit, "role": report.roles.get(i)}
        for i, column in enumerate(report.table.columns if report.table else ())
    ]
    return Info(os.fspath(path), report.format, recordings, problem, report.notes, parts, columns)


def _row(one: Recording) -> list[str]:
    unit = one.time_unit or "(no unit)"
    channels = [f"{c} ({u})" if u else c for c, u in zip(one.channels, one.units, strict=True)]
    spacing = f"irregular over {one.duration:g} {unit}" if one.dt is None else f"every {one.dt:g} {unit}"
    return [str(one.name), f"{len(one):,} samples", spacing, ", ".join(channels)]


def _aligned(rows: list[list[str]]) -> list[str]:
    shown = rows[:_MOST_LINES]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    return lines + [f"  and {len(rows) - len(shown):,} more"] * (len(rows) > len(shown))
