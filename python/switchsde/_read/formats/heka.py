"""HEKA PatchMaster bundles. A series is a part, and its sweeps are recordings.

The libraries read neither interleaved traces nor a bundle with one odd series, so the tree of traces is
parsed here. The offsets are those of HEKA's formats 9 and 1000.
"""

import struct
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.errors import InputError
from switchsde._data.lazy import Lazy, Mapped
from switchsde._read.formats.sweeps import Channel, timed
from switchsde._read.request import Part, Request, chosen_tables
from switchsde._read.table import Table, text_of

# The root, groups, series, sweeps and traces.
_LEVELS = 5
_LABEL = slice(4, 36)
_BUNDLE = "52x?3xi4x"
_ITEM, _ITEMS = "II8s", 12
# The format of PatchMaster Next, whose positions have 64 bits.
_WIDE_FORMAT = 2000
_TRACE = "40xIi22xBxdd8x8sdd8s164xii"
_SAMPLE_TYPES = ("i2", "i4", "f4", "f8")


class _Node(NamedTuple):
    record: bytes
    children: list["_Node"]

    @property
    def label(self) -> str:
        return _text(self.record[_LABEL])


class _Trace(NamedTuple):
    """The fields of `_TRACE`. If interleaved, `block` bytes of samples start every `stride` bytes."""

    position: int
    length: int
    type: int
    scale: float
    delay: float
    unit: bytes
    step: float
    start: float
    step_unit: bytes
    block: int
    stride: int


def tables(request: Request) -> list[Table]:
    content = np.memmap(request.file, mode="r")
    order, tree = _tree_of_traces(content)
    parts = [
        part
        for g, group in enumerate(tree.children, 1)
        for s, series in enumerate(group.children, 1)
        for part in _parts(f"{g}.{s}", series, content, order)
    ]
    return chosen_tables(parts, request, "series")


def _tree_of_traces(content: Any) -> tuple[str, _Node]:
    """With the order of the file's bytes."""
    if bytes(content[:4]) != b"DAT2":
        raise InputError(
            "this HEKA file keeps its index in a .pul file; save it from PatchMaster as a bundle"
        )
    order = "<" if struct.unpack_from(f"<{_BUNDLE}", content)[0] else ">"
    if struct.unpack_from(order + _BUNDLE, content)[1] == _WIDE_FORMAT:
        raise NotImplementedError(f"it is in format {_WIDE_FORMAT}, of PatchMaster Next")
    first, size = struct.calcsize(order + _BUNDLE), struct.calcsize(order + _ITEM)
    items = (struct.unpack_from(order + _ITEM, content, first + i * size) for i in range(_ITEMS))
    tree = next((bytes(content[at : at + n]) for at, n, suffix in items if _text(suffix) == ".pul"), b"")
    if tree[:4] not in (b"Tree", b"eerT"):
        raise ValueError("its index of traces is missing")
    own = ">" if tree[:4] == b"Tree" else "<"
    levels, *sizes = struct.unpack_from(f"{own}{1 + _LEVELS}I", tree, 4)
    if levels != _LEVELS:
        raise ValueError(f"its index of traces has {levels} levels")

    def node(at: int, level: int) -> tuple[_Node, int]:
        record, at = tree[at : at + sizes[level]], at + sizes[level]
        (count,), at, children = struct.unpack_from(f"{own}I", tree, at), at + 4, []
        for _ in range(count):
            child, at = node(at, level + 1)
            children.append(child)
        return _Node(record, children), at

    return own, node(4 * (2 + _LEVELS), 0)[0]


def _parts(key: str, series: _Node, content: Any, order: str) -> Iterator[Part]:
    """Traces that are not sampled alike cannot be the channels of one recording, so each is then a part."""
    form = struct.Struct(order + _TRACE)
    # The records of old versions end before the fields that describe interleaving.
    sweeps = [
        [
            (node.label, _Trace(*form.unpack_from(node.record.ljust(form.size, b"\0"))))
            for node in sweep.children
        ]
        for sweep in series.children
    ]
    sweeps = [[(label, trace) for label, trace in sweep if trace.length > 0] for sweep in sweeps]
    labels = list(dict.fromkeys(label for sweep in sweeps for label, _ in sweep))
    alike = all(len({(t.length, t.step, t.step_unit[:2]) for _, t in sweep}) <= 1 for sweep in sweeps)
    for wanted in [labels] if alike else [[label] for label in labels]:
        own = {i: kept for i, sweep in enumerate(sweeps) if (kept := [t for t in sweep if t[0] in wanted])}
        about = f"{series.label}: {len(own)} sweeps" + f" of {', '.join(wanted)}" * bool(wanted)
        # A spectrum or a curve of current against voltage is stored as a trace too.
        in_time = all(_text(t.step_unit) == "s" for sweep in own.values() for _, t in sweep)
        read = partial(_sweeps, own, content, order) if own and in_time else None
        about += "" if in_time else ", not against time"
        yield Part(key if alike else f"{key}/{wanted[0]}", about, read, series.label if alike else None)


def _sweeps(sweeps: dict[int, list[tuple[str, _Trace]]], content: Any, order: str) -> list[Table]:
    found = []
    for number, traces in sweeps.items():
        columns = [
            Channel(label, _text(t.unit), t.scale).column(_counts(t, content, order)) for label, t in traces
        ]
        first = traces[0][1]
        found.append(
            timed(columns, first.step, number if len(sweeps) > 1 else None, first.delay + first.start)
        )
    return found


def _counts(trace: _Trace, content: Any, order: str) -> Lazy:
    dtype = np.dtype(order + _SAMPLE_TYPES[trace.type])
    size = trace.length * dtype.itemsize
    block = trace.block if 0 < trace.block < size and trace.stride > 0 else size
    whole, rest = divmod(size, block)
    if block % dtype.itemsize or (block < size and trace.stride < block):
        raise ValueError("the blocks of a trace do not fit its samples")
    end = trace.position + (whole * trace.stride + rest if rest else (whole - 1) * trace.stride + block)
    if end > len(content):
        raise ValueError("a trace runs past its end")
    span = Mapped(content[trace.position : end].view(dtype))
    if block == size:
        return Lazy.of(span)
    return Lazy.of(_Interleaved(span, trace.length, block // dtype.itemsize, trace.stride // dtype.itemsize))


class _Interleaved:
    """A source of the first `block` samples in every `stride`."""

    def __init__(self, span: Mapped, length: int, block: int, stride: int) -> None:
        self._span, self._block, self._stride = span, block, stride
        self.shape: tuple[int, ...] = (length,)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        blocks, within = np.divmod(np.arange(*rows.indices(self.shape[0])), self._block)
        return np.asarray(self._span[:][blocks * self._stride + within])


def _text(field: bytes) -> str:
    return text_of(field.partition(b"\0")[0])
