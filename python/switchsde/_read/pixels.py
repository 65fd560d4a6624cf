"""Positions in pixels, as micrometres."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.geography import axes_of
from switchsde._read.names import plain
from switchsde._read.request import Request
from switchsde._read.table import Column, Table, option

_PIXELS = (None, "px", "pix", "pixel", "pixels", "voxel", "voxels", "slice", "slices")
_MICROMETRES = ("µm", "μm", "um", "micron", "microns")
_AXES = ("x", "y", "z")


def checked_size(size: Any) -> Floats:
    sizes = np.atleast_1d(checks.finite("pixel_size", size))
    if isinstance(size, bool) or sizes.ndim > 1 or not sizes.size or (sizes <= 0).any():
        raise InputError(f"{option('pixel_size')} must be a positive number of µm, or one for each axis")
    return sizes


def positions(table: Table, free: Sequence[int]) -> list[int]:
    """The columns x, y and any z, if the table has the first two."""
    named = {plain(table.columns[i].name): i for i in reversed(free) if table.columns[i].kind == "number"}
    if not set(_AXES[:2]) <= set(named):
        return []
    return with_depth(table, [named[axis] for axis in _AXES if axis in named])


def with_depth(table: Table, axes: list[int]) -> list[int]:
    """A flat image is exported with a constant depth, which is no axis."""
    return axes[:2] + [i for i in axes[2:] if len(np.unique(table.columns[i].numbers())) > 1]


def in_micrometres(table: Table, request: Request, signals: list[int], errors: list[int]) -> Table:
    """An axis that is in µm already, as z may be, stays as it is."""
    sizes, columns = request.pixel_size, list(table.columns)
    own = [columns[i] for i in signals]
    if len(sizes) not in (1, len(signals)):
        raise InputError(
            f"{option('pixel_size')} has {len(sizes)} numbers; "
            f"give one, or one for each of {table.show(signals)}"
        )
    if axes_of([column.name for column in own], [column.unit for column in own]):
        raise InputError(f"longitude and latitude are not in pixels; leave out {option('pixel_size')}")
    scaled = [i for i in signals if _unit(columns[i]) in _PIXELS]
    for i in (*signals, *errors):
        if _unit(columns[i]) not in _PIXELS + _MICROMETRES * bool(scaled):
            raise InputError(
                f"column {table.show([i])} is in {columns[i].unit}, not in pixels; "
                f"leave out {option('pixel_size')}"
            )
    if len(errors) == 1 and np.ptp(sizes):
        raise InputError(f"the axes differ in {option('pixel_size')}, so give a column of errors for each")
    if len(sizes) == 1 and len(scaled) == len(_AXES) and not request.separate:
        request.report.note(
            f"a step in depth is taken to be as long as a pixel; if it is not, give {option('pixel_size')} "
            "for each axis"
        )
    for chosen in signals, errors:
        for i, size in zip(chosen, np.broadcast_to(sizes, len(signals)).tolist(), strict=False):
            if _unit(column := table.columns[i]) in _PIXELS:
                load = partial(_scaled, column, size)
                columns[i] = Column(column.name, load, column.kind, _MICROMETRES[0], aliases=column.aliases)
    return replace(table, columns=columns)


def _unit(column: Column) -> str | None:
    return column.unit and column.unit.lower()


def _scaled(column: Column, size: float) -> Floats:
    with np.errstate(over="ignore"):
        values = size * column.numbers()[:, None]
    if np.isinf(values).any():
        raise InputError(
            f"{option('pixel_size')} is {size:g}, which makes the positions overflow; give it in µm"
        )
    return values
