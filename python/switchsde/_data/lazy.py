"""Samples that stay in their file until a slice of them is asked for."""

import mmap
import os
import sys
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError


class Source(Protocol):
    """Anything that gives rows of numbers for a slice, as (rows,) or (rows, columns)."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class Lazy:
    """Some rows and columns of a source, as ``scale * stored + offset``, or NaN if it is `missing`."""

    source: Source
    rows: range
    columns: tuple[int, ...] | None = None
    scale: Floats | float | None = None
    offset: Floats | float | None = None
    missing: float | None = None

    @classmethod
    def of(cls, source: Source, **options: Any) -> Self:
        return cls(source, range(source.shape[0]), **options)

    @property
    def shape(self) -> tuple[int, int]:
        stored = self.source.shape[1] if len(self.source.shape) > 1 else 1
        return len(self.rows), stored if self.columns is None else len(self.columns)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, rows=self.rows[rows])

    def load(self) -> Floats:
        rows = self.rows
        if not rows:
            return np.empty(self.shape)
        block = self.source[rows[0] : rows[-1] + 1][:: rows.step].reshape(len(rows), -1)
        if self.columns is not None and self.columns != tuple(range(block.shape[1])):
            block = block[:, self.columns]
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.array(block, dtype=np.float64, order="C")
            if self.missing is not None:
                values[values == self.missing] = np.nan
            if self.scale is not None:
                values *= self.scale
            if self.offset is not None:
                values += self.offset
        if block.dtype.kind == "f":
            refuse_infinite(values, rows)
        return values


def refuse_infinite(values: Floats, rows: range) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        row = rows[int(infinite.any(axis=1).argmax())]
        raise InputError(f"values is infinite at row {row}; mark a missing sample with NaN")


def source_of(values: Any) -> Source | None:
    """A source for a memory map or an HDF5 dataset, and None for anything held in memory."""
    if isinstance(values, np.memmap) and values.filename is not None:
        return Mapped(values)
    h5py = sys.modules.get("h5py")
    if h5py is not None and isinstance(values, h5py.Dataset):
        return Hdf5(values)
    return None


def stamp(path: str) -> tuple[int, int] | None:
    """Size and modification time, which show whether a file is still the one that was opened."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def check_unchanged(path: str, expected: tuple[int, int] | None) -> None:
    if stamp(path) != expected:
        raise InputError(f"{path} has changed or gone since it was opened; read it again")


class Mapped:
    """A memory map, or any view of one."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array = array
        self.shape: tuple[int, ...] = array.shape

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return np.asarray(self._array)[rows]

    def __reduce__(self) -> tuple[Any, ...]:
        array = self._array
        whole: Any = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        path = str(getattr(whole, "filename", ""))
        # Changes to a copy-on-write map are not in its file.
        if not isinstance(whole.base, mmap.mmap) or whole.mode == "c" or stamp(path) is None:
            return Mapped, (np.array(array),)
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        return _map_again, (path, stamp(path), array.shape, array.dtype, offset, array.strides)


def _map_again(
    path: str, expected: tuple[int, int], shape: Any, dtype: Any, offset: int, strides: Any
) -> Mapped:
    check_unchanged(path, expected)
    return Mapped(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides))


class Hdf5:
    """An HDF5 dataset. `index` picks from its axes, with None standing for the axis of time."""

    def __init__(self, dataset: Any, index: tuple[int | slice | str | None, ...] = (None,)) -> None:
        self._dataset, self._index = dataset, index
        self._axis = index.index(None)
        free = [
            size
            for axis, size in enumerate(dataset.shape)
            if axis >= len(index) or isinstance(index[axis], slice)
        ]
        self.shape: tuple[int, ...] = (dataset.shape[self._axis], *free)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if not self._dataset:
            raise InputError("the HDF5 file of this recording is closed; keep it open, or use switchsde.read")
        try:
            block = np.asarray(self._dataset[tuple(rows if i is None else i for i in self._index)])
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self._dataset.file.filename} is corrupt ({error}); copy it again") from None
        return block.T if slice(None) in self._index[: self._axis] else block

    def __reduce__(self) -> tuple[Any, ...]:
        file = self._dataset.file
        path = os.path.abspath(file.filename)
        # A file that is open for writing is locked against other processes.
        if file.mode != "r" or stamp(path) is None:
            return Mapped, (self[:],)
        return _open_again, (path, stamp(path), self._dataset.name, self._index)


def _open_again(path: str, expected: tuple[int, int], name: str, index: Any) -> Hdf5:
    import h5py

    check_unchanged(path, expected)
    return Hdf5(h5py.File(path, "r")[name], index)
