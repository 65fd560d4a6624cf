"""LabVIEW's TDMS, through npTDMS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from switchsde._base.optional import need
from switchsde._data.lazy import Fetched, stamp
from switchsde._data.units import TIME_UNITS
from switchsde._read.request import Request
from switchsde._read.table import text_of
from switchsde._read.variable import Timing, Variable, joined, number_in


def channels(request: Request) -> Iterator[Variable]:
    path = str(request.file)
    with _open(path) as file:
        if file.file_status.incomplete_final_segment:
            request.report.note("the file ends before its last block does, so samples may be missing")
        for group in (None, *file.groups()):
            owner, properties = ("", file.properties) if group is None else (group.name, group.properties)
            for name in properties:
                if (number := number_in(properties, name)) is not None:
                    yield Variable(joined(owner, name), np.asarray(number))
            for channel in () if group is None else group.channels():
                address, stated = (owner, channel.name), channel.properties
                yield Variable(
                    # A slash in a name, as in Dev1/ai0, makes no group.
                    joined(*(name.replace("/", "_") for name in address)),
                    Fetched(_open, _fetch, path, stamp(path), address, (len(channel),), channel.dtype),
                    stated,
                    timing=_timing(stated),
                    unit=text_of(stated.get("unit_string", stated.get("NI_UnitDescription"))) or None,
                    label=channel.name,
                )


def _timing(stated: dict[str, Any]) -> Timing | None:
    if not (step := number_in(stated, "wf_increment")):
        return None
    unit = text_of(stated.get("wf_xunit_string")) or "s"
    start = number_in(stated, "wf_start_offset") or 0.0
    # LabVIEW gives a plain array an increment of 1.
    return Timing(step, TIME_UNITS.get(unit, unit), start, is_default=step == 1)


def _open(path: str) -> Any:
    return need("nptdms", "reading TDMS").TdmsFile.open(path)


def _fetch(file: Any, address: tuple[str, str], start: int, stop: int) -> Any:
    return file[address[0]][address[1]].read_data(start, stop - start)
