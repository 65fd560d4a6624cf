"""Open a file of any supported format as recordings."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from numpy.typing import DTypeLike

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._read import axon, variables
from switchsde._read import binary as _binary
from switchsde._read import text as _text
from switchsde._read.choose import Choice, recordings
from switchsde._read.table import Key, Table, option

_SIGNATURES = {
    b"ABF ": "ABF",
    b"ABF2": "ABF",
    b"\x93NUMPY": "NPY",
    b"PK\x03\x04": "NPZ",
    b"\x89HDF": "HDF5",
    b"MATLAB 7.3 MAT": "HDF5",
    b"MATLAB 5.0 MAT": "MAT",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
}
_SUFFIXES = {".abf": "ABF", ".npy": "NPY", ".npz": "NPZ", ".mat": "MAT", ".h5": "HDF5", ".hdf5": "HDF5"}
_TEXT_OPTIONS = ("decimal", "day_first", "skip")
_OPTIONS = {"text": _TEXT_OPTIONS, "raw": ("n_channels", "scale", "skip"), "ABF": ()}


def read(
    path: str | os.PathLike[str],
    *,
    columns: Key | Sequence[Key] | None = None,
    time: Key | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    id: Key | None = None,
    errors: Key | Sequence[Key] | None = None,
    separate: bool = False,
    key: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    skip: int | None = None,
    dtype: DTypeLike | None = None,
    n_channels: int | None = None,
    scale: float | None = None,
) -> list[Recording]:
    """The recordings in a file, one for each sweep or trace.

    Reads delimited text, ABF, ATF, NPY, NPZ, MAT, HDF5, netCDF and raw binary. A column is given by its
    name, with or without its unit, or by its position from 0. Whatever is ambiguous raises an
    `InputError` that lists the choices.

    Args:
        columns: the signal columns, or ``"all"``.
        time: the column of times.
        dt: the spacing of the rows, in place of any times in the file. With neither, time counts samples.
        time_unit: the unit of `dt`, or of times whose unit the file does not state.
        id: the column that tells the traces of a long table apart.
        errors: columns of known standard deviations, one for each signal column or one for all.
        separate: make each signal column a recording of its own.
        key: the variable of an NPZ, MAT, HDF5 or netCDF file; ``*`` matches several.
        decimal, day_first: for text that does not show what ``1,234`` or ``01/02/2024`` means.
        skip: lines of text, or bytes of raw binary, to pass over at the start.
        dtype: reads the file as raw binary of this type, such as ``"int16"`` or ``">f4"``.
        n_channels, scale: the interleaved channels of raw binary, and the size of one count.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name one file, but it is a {type(path).__name__}")
    if time is not None and dt is not None:
        raise InputError(f"give {option('time')} or {option('dt')}, not both")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    start = 0 if skip is None else checks.whole("skip", skip, 0, 2**62)
    choice = Choice(columns, time, dt, time_unit, id, errors, separate)
    given = {"key": key, "decimal": decimal, "day_first": day_first, "skip": skip}
    given |= {"n_channels": n_channels, "scale": scale}  # type: ignore[dict-item]
    file = Path(path)
    try:
        file = file.expanduser().absolute()
        kind = _format(file, raw=dtype is not None)
        for name, value in given.items():
            if value is not None and name not in _OPTIONS.get(kind, ("key",)):
                raise InputError(f"{option(name)} does not apply to {kind} files; leave it out")
        if kind == "text":
            tables = _text_tables(file, _text.Style(decimal, day_first), start)
        else:
            with _parsing(kind):
                if dtype is not None:
                    tables = [_binary.raw(file, dtype, n_channels, start, scale)]
                elif kind == "ABF":
                    tables = axon.abf(file)
                else:
                    tables, choice = variables.tables(_binary.OPENERS[kind](file), key, choice)
        return [recording for table in tables for recording in recordings(table, choice, file.name)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the path") from None


def _text_tables(file: Path, style: _text.Style, skip: int) -> list[Table]:
    text = _text.decode(file)
    if text.startswith(("ATF\t", "ATF ", "ATF,")) and text[4:].lstrip()[:1].isdigit() and not skip:
        return axon.atf(text, style)
    return [_text.table(text, style, skip)]


def _format(file: Path, *, raw: bool) -> str:
    if "\0" in str(file) or not file.exists():
        raise InputError("there is no such file; check the path")
    if not file.is_file():
        raise InputError("this is a folder or a stream, not a file; name the files themselves")
    with file.open("rb") as stream:
        head = stream.read(16)
    if not head:
        raise InputError("the file is empty")
    if raw:
        return "raw"
    if file.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods") and head.startswith((b"PK", b"\xd0\xcf")):
        raise InputError("spreadsheets are not read; save the sheet as CSV")
    found = (kind for signature, kind in _SIGNATURES.items() if head.startswith(signature))
    return next(found, _SUFFIXES.get(file.suffix.lower(), "text"))


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Other libraries' parsers meet a damaged file with every kind of exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"this {kind} file is truncated, corrupt or of an unknown kind ({error}); export it again"
        ) from None
