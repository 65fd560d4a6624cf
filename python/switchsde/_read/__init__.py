"""Open a file of any supported format as recordings."""

import errno
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from numpy.typing import DTypeLike

from switchsde._base import checks
from switchsde._base.errors import FitWarning, InputError
from switchsde._data.recording import Recording
from switchsde._read import choose, circumstances, pixels
from switchsde._read.formats import FORMAT_OPTIONS, Format, format_of
from switchsde._read.request import Report, Request
from switchsde._read.table import Key, option

# A file of many sweeps may give a note for each.
_MOST_WARNINGS = 5


def read(
    path: str | os.PathLike[str],
    *,
    columns: Key | Sequence[Key] | None = None,
    time: Key | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    id: Key | Sequence[Key] | None = None,
    errors: Key | Sequence[Key] | None = None,
    separate: bool = False,
    key: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    skip: int | None = None,
    dtype: DTypeLike | None = None,
    n_channels: int | None = None,
    scale: float | None = None,
    conditions: Key | Sequence[Key] | Mapping[str, Key] | None = None,
    condition_table: str | os.PathLike[str] | None = None,
    known_modes: Key | None = None,
    exposure: float | None = None,
    exclude: Sequence[tuple[float, float]] | None = None,
    pixel_size: float | Sequence[float] | None = None,
    period: float | Sequence[float | None] | None = None,
    error_classes: Key | None = None,
) -> list[Recording]:
    """The recordings in a file, one for each sweep or trace.

    Reads delimited text, workbooks, files of arrays and those of many instruments; `docs/files.md` lists
    them. A column is given by its name, with or without its unit, or by its position from 0. Whatever is
    ambiguous raises an `InputError` that lists the choices, and whatever is left out or put in order gives a
    `FitWarning`. `info` shows what a file holds.

    Args:
        columns: the signal columns, or ``"all"``.
        time: the column of times.
        dt: the spacing of the rows, in place of any times in the file. With neither, time counts samples.
        time_unit: the unit of `dt`, or of times whose unit the file does not state. Dates are counted in
            it, such as ``"h"`` or ``"d"``, and by default in seconds.
        id: the columns that tell the traces of a long table apart, or ``"none"``.
        errors: columns of known standard deviations, one for each signal column or one for all.
        separate: make each signal column a recording of its own.
        key: the variable, group, sheet or series of a file that has several; ``*`` matches several.
        decimal, day_first: for text that does not show what ``1,234`` or ``01/02/2024`` means.
        skip: lines of text, or bytes of raw binary, to pass over at the start.
        dtype: reads the file as raw binary of this type, such as ``"int16"`` or ``">f4"``.
        n_channels, scale: the interleaved channels of raw binary, and the size of one count.
        conditions: columns that hold conditions, or a mapping of names to them. In an ABF file, ``"command"``
            is the waveform of the protocol.
        condition_table: a table with the names of files in its first column, and a condition in each other.
        known_modes: a column of modes' numbers, empty or −1 where the mode is not known.
        exposure: as for `Recording`.
        exclude: pairs of times, between which samples are read as missing.
        pixel_size: the µm in a pixel, for all axes or for each. Positions and their `errors` become µm.
        period: as for `Recording`.
        error_classes: the column that gives each fix of a track its class, as Argos's ``"lc"`` does.
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    report = Report()
    found = recordings_in(path, options, report)
    notes = report.notes
    if len(notes) > _MOST_WARNINGS:
        notes = [*notes[: _MOST_WARNINGS - 1], "there is more to say; switchsde info gives it all"]
    for note in notes:
        warnings.warn(f"{path}: {note}.", FitWarning, stacklevel=2)
    return found


def recordings_in(path: str | os.PathLike[str], options: dict[str, Any], report: Report) -> list[Recording]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name one file, but it is a {type(path).__name__}")
    request = Request(Path(os.path.expanduser(path)).absolute(), **options, report=report)
    if request.time is not None and request.dt is not None:
        raise InputError(f"give {option('time')} or {option('dt')}, not both")
    if request.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {request.decimal!r}")
    if request.skip is not None:
        request.skip = checks.whole("skip", request.skip, 0, 2**62)
    if request.dt is not None:
        request.dt = checks.positive("dt", request.dt)
    if not isinstance(request.time_unit, str | None):
        raise InputError(
            f"{option('time_unit')} must name a unit, such as 's' or 'h', not {request.time_unit!r}"
        )
    if request.pixel_size is not None:
        request.pixel_size = pixels.checked_size(request.pixel_size)
    try:
        kind = format_of(request.file, raw=request.dtype is not None)
        report.format = kind.name
        for name in FORMAT_OPTIONS:
            if getattr(request, name) is not None and name not in kind.options:
                raise InputError(f"{option(name)} does not apply to {kind.name} files; leave it out")
        return circumstances.completed(_parsed(kind, request), request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the path") from None


def _parsed(kind: Format, request: Request) -> list[Recording]:
    """Other libraries meet a damaged file with every kind of exception, and a sound one with some."""
    try:
        with request.resources:
            found = [one for table in kind.tables(request) for one in choose.recordings(table, request)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(_cause(kind.name, error)) from None
    if not found:
        raise InputError("the file holds no samples")
    return found


def _cause(kind: str, error: Exception) -> str:
    code = error.errno if isinstance(error, OSError) else None
    if isinstance(error, MemoryError) or code == errno.ENOMEM:
        return "there is not enough memory or address space to open it; raise the limit, or split the file"
    if code in (errno.EMFILE, errno.ENFILE):
        return "too many files are open; raise the limit (ulimit -n), or read fewer at once"
    if code in (errno.EAGAIN, errno.EACCES, errno.ENOLCK):
        return f"it is locked or may not be read ({error}); close the program that has it open"
    if isinstance(error, NotImplementedError):
        return f"this kind of {kind} file is not supported ({error}); export it in another format"
    return (
        f"it cannot be read as {kind} ({type(error).__name__}: {error}); "
        "it may be truncated, or of a kind that is not supported, so export it again"
    )
