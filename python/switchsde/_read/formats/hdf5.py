"""HDF5 files, and the formats that are conventions on top of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base.optional import need
from switchsde._read.formats import bluelake, fast5, netcdf, nwb, photons, smd
from switchsde._read.request import Request
from switchsde._read.variable import Variable, joined, number_in

# Each takes a variable and the attributes of its file, and adds what it knows.
_CONVENTIONS = (netcdf, nwb, bluelake, fast5, smd, photons)


def opened(request: Request) -> Any:
    """It stays open for as long as a recording refers to it."""
    return need("h5py", "reading HDF5", "'switchsde[hdf5]'").File(request.file, "r")


def datasets(request: Request) -> Iterator[Variable]:
    file = opened(request)
    marks = _attributes(file)
    for variable in _walk("", file, ()):
        if not isinstance(variable.array, np.ndarray):
            for convention in _CONVENTIONS:
                variable = convention.described(variable, marks)
        yield variable


def children(group: Any) -> Iterator[tuple[str, Any]]:
    """Soft links repeat what is found anyway, and external ones lead to other files."""
    for name in group:
        if _link(group, name) == "HardLink" and not name.startswith("#"):
            yield name, group[name]


def _link(group: Any, name: str) -> str:
    return type(group.get(name, getlink=True)).__name__


def _walk(path: str, node: Any, parents: tuple[Any, ...]) -> Iterator[Variable]:
    attributes = _attributes(node)
    if hasattr(node, "keys"):
        for name, value in attributes.items():
            if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
                yield Variable(joined(path, name), np.asarray(value))
        for name in node:
            if _link(node, name) == "ExternalLink":
                yield Variable(joined(path, name), refusal="a link to another file; read that one")
        for name, child in children(node):
            if child not in (*parents, node):
                yield from _walk(joined(path, name), child, (*parents, node))
    elif getattr(node, "shape", None) is None or netcdf.is_bare_dimension(attributes):
        return
    elif node.dtype.names:
        yield from (_field(joined(path, name), node, name) for name in node.dtype.names)
    elif node.dtype.kind == "c":
        yield Variable(path, refusal="complex")
    elif node.dtype.kind == "O" and (node.dtype.metadata or {}).get("vlen") not in (str, bytes):
        yield from _ragged(path, node)
    else:
        variable = netcdf.unpacked(Variable(path, node, attributes))
        if "conversion" in attributes:
            scale, offset = (number_in(attributes, name) for name in ("conversion", "offset"))
            variable = replace(variable, scale=scale, offset=offset)
        yield variable


def _field(path: str, node: Any, name: str) -> Variable:
    plain = node.dtype[name].kind in "biufSO"
    return Variable(path, node, field=name, refusal=None if plain else "a nested field; save it on its own")


def _ragged(path: str, node: Any) -> Iterator[Variable]:
    """Rows of different lengths are a list of traces."""
    if "vlen" in (node.dtype.metadata or {}) and node.shape:
        for i, row in enumerate(node[()].flat):
            yield Variable(joined(path, i), np.asarray(row))


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        try:
            found[name] = node.attrs[name]
        except (OSError, TypeError):
            continue  # A type that NumPy lacks; none of those that are used here is one.
    return found
