"""MAT files: version 5 through SciPy, and 7.3 through h5py. The same workspace gives the same variables."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from switchsde._read.formats import hdf5
from switchsde._read.request import Request
from switchsde._read.table import text_of
from switchsde._read.variable import Variable, joined

_NUMERIC = {"double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_SPARSE = "a sparse matrix; save it with full()"

Walk = Callable[[str, Any], Iterator[Variable]]


def version_5(request: Request) -> Iterator[Variable]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        # SciPy gives all objects one name, and warns of that.
        warnings.filterwarnings("ignore", "Duplicate variable name")
        workspace = loadmat(request.file, appendmat=False)
    for name, value in workspace.items():
        if not name.startswith("__"):
            yield from _loaded(name, value)


def _loaded(path: str, value: Any) -> Iterator[Variable]:
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        fields = {name: text_of(value[name].flat[0]) for name in value.dtype.names or ()}
        name = fields.get("s0") if path == "None" else None
        yield _object(name or path, fields.get("s2") or fields.get("_Class", "unknown"))
    elif isinstance(value, matlab.MatlabObject | matlab.MatlabFunction):
        yield _object(path, getattr(value, "classname", "function_handle"))
    elif not isinstance(value, np.ndarray):
        yield Variable(path, refusal=None if value is None else _SPARSE)
    elif value.dtype.names:
        structs = [{name: item[name] for name in value.dtype.names} for item in value.flat]
        yield from _structs(path, structs, _loaded)
    elif value.dtype.kind == "O":
        yield from _elements(path, list(value.flat), _loaded)
    else:
        yield _array(path, value, range(value.ndim))


def version_7_3(request: Request) -> Iterator[Variable]:
    for name, node in hdf5.children(hdf5.opened(request)):
        yield from _stored((), name, node)


def _stored(parents: tuple[Any, ...], path: str, node: Any) -> Iterator[Variable]:
    """HDF5 has MATLAB's axes reversed, and a struct array as a group of fields that each list references."""
    if node in parents:
        return
    walk, kind = partial(_stored, (*parents, node)), text_of(node.attrs.get("MATLAB_class"))
    if "MATLAB_sparse" in node.attrs:
        yield Variable(path, refusal=_SPARSE)
    elif kind not in (*_NUMERIC, "", "struct", "cell", "char", "canonical empty"):
        yield _object(path, kind)
    elif node.attrs.get("MATLAB_empty"):
        yield Variable(path)
    elif not hasattr(node, "dtype"):
        fields = dict(hdf5.children(node))
        order = [
            text_of(name.tobytes()) for name in node.attrs.get("MATLAB_fields", ()) if hasattr(name, "shape")
        ]
        fields = {name: fields[name] for name in (*order, *fields) if name in fields}
        structs = [fields]
        if fields and all(_refers(x) and "MATLAB_class" not in x.attrs for x in fields.values()):
            rows = zip(*map(_referred, fields.values()), strict=True)
            structs = [dict(zip(fields, row, strict=True)) for row in rows]
        yield from _structs(path, structs, walk)
    elif _refers(node):
        yield from _elements(path, _referred(node), walk)
    elif kind == "char":
        yield Variable(path, np.array(["".join(map(chr, row.flat)) for row in np.atleast_2d(node[()].T)]))
    else:
        yield _array(path, node, range(node.ndim)[::-1])


def _refers(node: Any) -> bool:
    return hasattr(node, "dtype") and "ref" in (node.dtype.metadata or {})


def _referred(node: Any) -> list[Any]:
    return [node.file[reference] for reference in node[()].T.flat]


def _structs(path: str, structs: list[dict[str, Any]], walk: Walk) -> Iterator[Variable]:
    """To MATLAB a plain struct is an array of one, but its fields take no position."""
    return (
        _struct(walk, path, structs[0])
        if len(structs) == 1
        else _elements(path, structs, partial(_struct, walk))
    )


def _struct(walk: Walk, path: str, fields: dict[str, Any]) -> Iterator[Variable]:
    for name, value in fields.items():
        yield from walk(joined(path, name), value)


def _elements(path: str, items: list[Any], walk: Walk) -> Iterator[Variable]:
    """Those of a cell array or an array of structs. Cells of one string each make one list of names."""
    found = [v for i, item in enumerate(items) for v in walk(joined(path, i), item)]
    if found and all(v.path == joined(path, i) and _is_word(v) for i, v in enumerate(found)):
        yield Variable(path, np.hstack([v.array for v in found]))
    else:
        yield from found or [Variable(path)]


def _is_word(variable: Variable) -> bool:
    return variable.dtype.kind == "U" and variable.size == 1


def _array(path: str, array: Any, axes: Sequence[int]) -> Variable:
    if array.dtype.kind in "cV":
        return Variable(path, refusal="complex")
    if len(axes) > 2 and array.size > 1:
        axes = [axis for axis in axes if array.shape[axis] != 1]
    return Variable(path, array, axes=tuple(axes))


def _object(path: str, kind: str) -> Variable:
    return Variable(path, refusal=f"a MATLAB {kind} object; save its numbers as arrays, or as CSV")
