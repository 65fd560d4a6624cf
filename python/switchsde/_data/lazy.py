"""Samples that stay in their file until a slice of them is asked for."""

import mmap
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import import_module
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError

# Importing one of these registers its compression filters with HDF5.
_FILTER_PLUGINS = ("vbz_h5py_plugin", "hdf5plugin")
_VBZ_FILTER = 32020
# Files that stay open between slices: enough for a joint fit of a few, far below any system's limit.
_OPEN_FILES = 8


class Source(Protocol):
    """Anything that gives rows of numbers for a slice, as (rows,) or (rows, columns)."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class Lazy:
    """Some rows and columns of a source, as ``scale * stored + offset``."""

    source: Source
    rows: range
    columns: tuple[int, ...] | None = None
    scale: Floats | float | None = None
    offset: Floats | float | None = None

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


@dataclass(frozen=True, eq=False)
class Fetched:
    """A vector that a library reads in slices, as ``fetch(opener(path), address, start, stop)``.

    Both functions belong to a module, so that a pickle holds no open file and no samples.
    """

    opener: Callable[[str], Any]
    fetch: Callable[[Any, Any, int, int], NDArray[Any]]
    path: str
    stamp: tuple[int, int] | None
    address: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        check_unchanged(self.path, self.stamp)
        start, stop, _ = rows.indices(self.shape[0])
        try:
            with _one_reader:
                return self.fetch(_opened(self.opener, self.path, self.stamp), self.address, start, stop)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"the samples of {self.path} cannot be read ({error})") from None


# An open file has one position, which threads would move under each other.
_one_reader = threading.Lock()


@lru_cache(_OPEN_FILES)
def _opened(opener: Callable[[str], Any], path: str, _version: object) -> Any:
    return opener(path)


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
        if _absent_filters(dataset):
            for plugin in _FILTER_PLUGINS:
                with suppress(ImportError):
                    import_module(plugin)
            # Fails now rather than during a fit, unless the filter was optional and went unused.
            self[:1]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if not self._dataset:
            raise InputError("the HDF5 file of this recording is closed; keep it open, or use switchsde.read")
        try:
            block = np.asarray(self._dataset[tuple(rows if i is None else i for i in self._index)])
        except (OSError, RuntimeError) as error:
            raise InputError(_unreadable(self._dataset, error)) from None
        return block.T if slice(None) in self._index[: self._axis] else block

    def __reduce__(self) -> tuple[Any, ...]:
        file = self._dataset.file
        path = os.path.abspath(file.filename)
        # A file that is open for writing is locked against other processes.
        if file.mode != "r" or stamp(path) is None:
            return Mapped, (self[:],)
        return _open_again, (path, stamp(path), self._dataset.name, self._index)


def _absent_filters(dataset: Any) -> list[int]:
    settings, available = dataset.id.get_create_plist(), import_module("h5py").h5z.filter_avail
    codes = (settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
    return [code for code in codes if not available(code)]


def _unreadable(dataset: Any, error: Exception) -> str:
    what = f"{dataset.name} in {dataset.file.filename}"
    if not (absent := _absent_filters(dataset)):
        return f"HDF5 or a plugin of it cannot decode {what} ({error}); copy the file again, or update them"
    package = "vbz-h5py-plugin" if absent[0] == _VBZ_FILTER else "hdf5plugin"
    return f"{what} needs a plugin for HDF5 filter {absent[0]}; install it with: pip install {package}"


def _open_again(path: str, expected: tuple[int, int], name: str, index: Any) -> Hdf5:
    import h5py

    check_unchanged(path, expected)
    return Hdf5(h5py.File(path, "r")[name], index)
