"""A zip file of one JSON document and the NPY arrays that it refers to. Nothing in it is ever executed."""

import json
import math
import struct
import zipfile
from collections.abc import Iterable
from os import PathLike
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

DOCUMENT = "fit.json"
_MOST_DOCUMENT_BYTES = 2**28
# Larger arrays stay in the file, and are mapped.
_MOST_LOADED_BYTES = 2**27


class Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._zip, self._count = zipfile.ZipFile(file, "w"), 0

    def array(self, array: NDArray[Any]) -> str:
        """Stores an array, and returns the name by which the document refers to it."""
        return self.stream(array.shape, [array])

    def stream(self, shape: tuple[int, ...], parts: Iterable[NDArray[Any]]) -> str:
        """The same for an array that comes as runs of rows."""
        name, self._count = f"{self._count}.npy", self._count + 1
        with self._zip.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(
                member, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for part in parts:
                member.write(np.asarray(part, "<f8").tobytes())
        return name

    def finish(self, document: dict[str, Any]) -> None:
        self._zip.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1, allow_nan=False))

    def close(self) -> None:
        self._zip.close()


class Reader:
    """Raises ValueError, or whatever `zipfile` does, on a damaged file."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self._path, self._zip = path, zipfile.ZipFile(path)

    def document(self) -> Any:
        if self._zip.getinfo(DOCUMENT).file_size > _MOST_DOCUMENT_BYTES:
            raise ValueError(f"{DOCUMENT} is too large")
        return json.loads(self._zip.read(DOCUMENT))

    def array(self, name: str) -> NDArray[np.float64]:
        info = self._zip.getinfo(name)
        with self._zip.open(info) as member:
            np.lib.format.read_magic(member)
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
            size, skipped = 8 * math.prod(shape), member.tell()
            if dtype != "<f8" or by_column or skipped + size != info.file_size:
                raise ValueError(f"{name} does not hold what its header says")
            if size <= _MOST_LOADED_BYTES:
                return np.frombuffer(member.read(), "<f8").reshape(shape).astype(np.float64)
            if info.compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"{name} has been compressed")
            # Reading to the end checks the CRC.
            while member.read(2**24):
                pass
        with open(self._path, "rb") as file:
            file.seek(info.header_offset + 26)
            start = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return np.memmap(self._path, "<f8", "r", start + skipped, shape)

    def close(self) -> None:
        self._zip.close()
