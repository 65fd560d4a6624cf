"""Igor Pro's waves and packed experiments, through igor2."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from switchsde._base.optional import need
from switchsde._data.units import TIME_UNITS
from switchsde._read.request import Request
from switchsde._read.table import text_of
from switchsde._read.variable import Timing, Variable, joined

# By version, the sizes of its sections that a wave states after its first two bytes.
_SIZES = {1: "i", 2: "2i", 3: "3i", 5: "2x13i"}


def wave(request: Request) -> Iterator[Variable]:
    library = need("igor2.binarywave", "reading Igor files")
    _check_sizes(request.file)
    content = library.load(str(request.file))["wave"]
    yield _variable(text_of(content["wave_header"]["bname"]), content)


def _check_sizes(file: Path) -> None:
    """igor2 loops over each byte that a header states, whether or not the file has it."""
    with file.open("rb") as stream:
        head = stream.read(64)
    order, version = ("<", head[0]) if head[0] else (">", head[1])
    sizes = struct.unpack_from(order + _SIZES.get(version, ""), head, 2)
    if not all(0 <= size <= file.stat().st_size for size in sizes):
        raise ValueError("its header points past its end")


def experiment(request: Request) -> Iterator[Variable]:
    packed = need("igor2.packed", "reading Igor files")
    try:
        _, folders = packed.load(str(request.file), initial_byte_order="<")
    except ValueError:
        # Old Macs wrote the other order of bytes.
        _, folders = packed.load(str(request.file), initial_byte_order=">")
    yield from _folder("", folders["root"])


def _folder(path: str, folder: dict[Any, Any]) -> Iterator[Variable]:
    for name, item in folder.items():
        if isinstance(item, dict):
            yield from _folder(joined(path, text_of(name)), item)
        elif hasattr(item, "wave"):
            yield _variable(joined(path, text_of(name)), item.wave["wave"])


def _variable(path: str, content: dict[str, Any]) -> Variable:
    header, array = content["wave_header"], np.asarray(content["wData"])
    if array.dtype.kind in "cV" or array.ndim > 2:
        return Variable(path, refusal="complex" if array.ndim <= 2 else "a wave with layers; save one")
    if "sfA" in header:
        step, start = header["sfA"][0], header["sfB"][0]
        # Units of more than three letters are stored apart, those of all axes in one string.
        long = content["dimension_units"][: content["bin_header"]["dimEUnitsSize"][0]]
        unit = text_of(long) or text_of(header["dimUnits"][0].tobytes().partition(b"\0")[0])
    else:
        step, start = header["hsA"], header["hsB"]
        unit = text_of(header["xUnits"].tobytes().partition(b"\0")[0])
    unit = "s" if unit == "dat" else TIME_UNITS.get(unit, unit)
    # A wave that was never scaled counts its points.
    timing = Timing(float(step), unit or None, float(start)) if unit or (step, start) != (1, 0) else None
    own = text_of(content.get("data_units")) or text_of(header["dataUnits"].tobytes().partition(b"\0")[0])
    return Variable(
        path, array, timing=timing, time_axis=0 if timing else None, unit=own or None, channels=False
    )
