"""NumPy's own files."""

import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from switchsde._read.request import Request
from switchsde._read.variable import Variable, joined

# Smaller members of an archive are read, which also checks them against their checksum.
_MOST_LOADED_BYTES = 2**20


def single(request: Request) -> Iterator[Variable]:
    with request.file.open("rb") as stream:
        yield from _variables("", _array(request.file, stream, 0))


def archive(request: Request) -> Iterator[Variable]:
    with zipfile.ZipFile(request.file) as members, request.file.open("rb") as stream:
        for member in members.infolist():
            if not member.filename.endswith(".npy"):
                continue
            stream.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
            mapped = member.compress_type == zipfile.ZIP_STORED and member.file_size > _MOST_LOADED_BYTES
            with members.open(member) as content:
                array = _array(request.file, content, start if mapped else None)
            yield from _variables(member.filename.removesuffix(".npy"), array)


def _array(file: Path, stream: IO[bytes], start: int | None) -> Any:
    """Mapped if it has a `start` in the file. None for pickled objects, which could run code if loaded."""
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:
        return None
    # Version 3 has names in UTF-8, which only `load` decodes.
    if start == 0 and version == (3, 0):
        return np.load(file, mmap_mode="r")
    if start is None or version == (3, 0) or 0 in shape:
        stream.seek(0)
        return np.load(stream)
    return np.memmap(file, dtype, "r", start + stream.tell(), shape, "F" if fortran else "C")


def _variables(path: str, array: Any) -> Iterator[Variable]:
    if array is None:
        yield Variable(path, refusal="pickled objects, which are never loaded")
    elif array.dtype.names:
        for name in array.dtype.names:
            yield from _variables(joined(path, name), array[name])
    else:
        yield Variable(path, array, refusal="complex" if array.dtype.kind == "c" else None)
