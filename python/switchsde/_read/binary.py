"""Open files of arrays: NPY, NPZ, MAT, HDF5, netCDF and raw binary."""

import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS
from switchsde._data.lazy import Lazy, Mapped
from switchsde._read.table import Table, option, stored


class Variable(NamedTuple):
    """An array or HDF5 dataset, or one `field` of a compound one, under a path like ``group/name``."""

    path: str
    array: Any
    attributes: Mapping[str, Any] = {}
    field: str | None = None


def raw(file: Path, dtype: DTypeLike, n_channels: int | None, skip: int, scale: float | None) -> Table:
    try:
        kind = np.dtype(dtype)
        if kind.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"dtype must be a type of number, such as 'int16' or '>f4', not {dtype!r}") from None
    width = 1 if n_channels is None else checks.whole("n_channels", n_channels, 1, MAX_CHANNELS)
    gain = None if scale is None else checks.finite("scale", scale)
    if gain is not None and (gain.ndim or not 0 < abs(gain) < 1e280):
        raise InputError(f"scale must be one number other than 0, not {scale!r}")
    size = file.stat().st_size - skip
    rows, rest = divmod(size, width * kind.itemsize)
    if rest or rows < 1:
        raise InputError(
            f"{max(size, 0):,} bytes do not make whole rows of {width} × {kind.name}; the file is "
            f"truncated, or {option('dtype')}, {option('n_channels')} or {option('skip')} is wrong"
        )
    samples = Mapped(np.memmap(file, kind, "r", skip, (rows, width)))
    factor = None if gain is None else float(gain)
    return Table(
        [stored("", Lazy.of(samples, columns=(i,), scale=factor)) for i in range(width)], channels=True
    )


def _npy(file: Path) -> Iterator[Variable]:
    with file.open("rb") as stream:
        yield from _flatten("", _map_npy(file, stream, 0))


def _npz(file: Path) -> Iterator[Variable]:
    with zipfile.ZipFile(file) as archive, file.open("rb") as stream:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            stream.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
            with archive.open(member) as content:
                # Small members are read, which also checks them against their checksum.
                if member.compress_type == zipfile.ZIP_STORED and member.file_size > 2**20:
                    array = _map_npy(file, content, start)
                else:
                    array = None if _npy_header(content)[2].hasobject else np.load(archive.open(member))
            yield from _flatten(member.filename.removesuffix(".npy"), array)


def _npy_header(stream: Any) -> Any:
    first = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)


def _map_npy(file: Path, stream: Any, start: int) -> Any:
    """None for pickled objects, which could run code if they were loaded."""
    shape, fortran, dtype = _npy_header(stream)
    if dtype.hasobject or 0 in shape:
        return None
    return np.memmap(file, dtype, "r", start + stream.tell(), shape, "F" if fortran else "C")


def _mat(file: Path) -> Iterator[Variable]:
    from scipy.io import loadmat

    for name, value in loadmat(file, simplify_cells=True).items():
        if not name.startswith("__"):
            yield from _flatten(name, value)


def _netcdf(file: Path) -> Iterator[Variable]:
    from scipy.io import netcdf_file

    with netcdf_file(file, mmap=False) as opened:
        for name, variable in opened.variables.items():
            yield Variable(name, variable.data, vars(variable))


def _flatten(path: str, value: Any) -> Iterator[Variable]:
    """The arrays in nested structs, cells and records."""
    if isinstance(value, dict):
        children = list(value.items())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        items = list(value.flat) if isinstance(value, np.ndarray) else value
        if all(isinstance(item, str) for item in items):
            yield Variable(path, np.array(items, dtype=str))
            return
        children = list(enumerate(items))
    elif isinstance(value, np.ndarray) and value.dtype.names:
        children = [(name, value[name]) for name in value.dtype.names]
    elif hasattr(value, "_fieldnames"):
        children = [(name, getattr(value, name)) for name in value._fieldnames]
    else:
        if isinstance(value, np.ndarray | np.generic | int | float):
            yield Variable(path, np.asanyarray(value))
        return
    for name, child in children:
        yield from _flatten(f"{path}/{name}".lstrip("/"), child)


def _hdf5(file: Path) -> Iterator[Variable]:
    try:
        import h5py
    except ImportError:
        raise InputError("HDF5 files need h5py; install it with: pip install 'switchsde[hdf5]'") from None

    def walk(path: str, node: Any, parents: tuple[Any, ...]) -> Iterator[Variable]:
        attributes = _attributes(node)
        if isinstance(node, h5py.Group):
            for name, value in attributes.items():
                if np.size(value) == 1:
                    yield Variable(f"{path}/{name}".lstrip("/"), np.asarray(value))
            for name in node:
                # Soft links repeat what is found anyway, external ones lead to other files.
                direct = isinstance(node.get(name, getlink=True), h5py.HardLink)
                if direct and not name.startswith("#") and node[name] not in (*parents, node):
                    yield from walk(f"{path}/{name}".lstrip("/"), node[name], (*parents, node))
        elif not isinstance(node, h5py.Dataset) or node.shape is None or node in parents:
            return
        elif h5py.check_ref_dtype(node.dtype) and "MATLAB_class" in attributes:
            for i, reference in enumerate(node[()].flat):
                yield from walk(f"{path}/{i}", node.file[reference], (*parents, node))
        elif node.dtype.names:
            yield from (Variable(f"{path}/{field}", node, {}, field) for field in node.dtype.names)
        elif attributes.get("MATLAB_class") != b"char" and "not a netCDF variable" not in str(
            attributes.get("NAME")
        ):
            yield Variable(path, node, attributes)

    yield from walk("", h5py.File(file, "r"), ())


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        try:
            found[name] = node.attrs[name]
        except (OSError, TypeError):
            continue  # A type that NumPy lacks; none of those that are used here is one.
    return found


OPENERS: dict[str, Callable[[Path], Iterator[Variable]]] = {
    "NPY": _npy,
    "NPZ": _npz,
    "MAT": _mat,
    "HDF5": _hdf5,
    "netCDF": _netcdf,
}
