"""Axon files: binary ABF through neo, and the text form ATF."""

import re
import struct
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._base.optional import need
from switchsde._data.lazy import Lazy, Mapped
from switchsde._read import text as _text
from switchsde._read.formats.sweeps import Channel, parsed_by_neo, sweep
from switchsde._read.layout import rows_of
from switchsde._read.request import Request
from switchsde._read.table import Column, Table, as_keys

_BLOCK = 512
_EPISODIC = 5
_COMMAND = "command"


def abf(request: Request) -> list[Table]:
    from neo.rawio.axonrawio import AxonRawIO, parse_axon_soup

    file = request.file
    total = _stated_samples(file)
    reader, info = AxonRawIO(str(file)), parse_axon_soup(str(file))
    channels = _untelegraphed(parsed_by_neo(reader), reader.header["signal_channels"]["id"], info)
    step = 1 / reader.get_signal_sampling_rate(0)

    sizes = [reader.get_signal_size(0, i, 0) for i in range(reader.segment_count(0))]
    episodes = int(info["lActualEpisodes"])
    if info.get("protocol", info)["nOperationMode"] == _EPISODIC and len(sizes) == 1 < episodes:
        # Some exporters leave out the table of sweeps.
        if sizes[0] % episodes or not sizes[0]:
            raise ValueError(f"its samples do not divide into {episodes} sweeps")
        sizes = [sizes[0] // episodes] * episodes
    if not 0 <= total // len(channels) - sum(sizes) < max(sizes):
        raise ValueError("its sweeps do not add up to its samples")
    stored_as = reader.get_analogsignal_buffer_description(0, 0, "0")
    shape = (sum(sizes), len(channels))
    samples = Mapped(np.memmap(file, stored_as["dtype"], "r", stored_as["file_offset"], shape))

    tables = [
        sweep(Lazy(samples, range(end - size, end)), channels, step, i if len(sizes) > 1 else None)
        for i, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True))
        if size
    ]
    keys = (
        request.conditions.values()
        if isinstance(request.conditions, Mapping)
        else as_keys(request.conditions or ())
    )
    return _with_command(file, tables, np.flatnonzero(sizes).tolist()) if _COMMAND in keys else tables


def _with_command(file: Path, tables: list[Table], sweeps: list[int]) -> list[Table]:
    """neo would give a protocol's ramps and trains as steps."""
    reader, found = need("pyabf", "the command waveform of an ABF file").ABF(str(file)), []
    for table, number in zip(tables, sweeps, strict=True):
        reader.setSweep(number)
        with warnings.catch_warnings(action="ignore"):
            values = np.array(reader.sweepC, np.float64)
        if values.shape != table.columns[0].load().shape[:1] or not np.isfinite(values).all():
            raise InputError("the file does not hold its command waveform; name a channel that recorded it")
        column = Column(
            _COMMAND, partial(np.reshape, values, (-1, 1)), stated_unit=reader.sweepUnitsC.strip("?\0 ")
        )
        found.append(replace(table, columns=[*table.columns, column]))
    return found


def _stated_samples(file: Path) -> int:
    """The header's count of samples. Its other counts are checked first, since neo loops over them."""
    with file.open("rb") as stream:
        head = stream.read(_BLOCK)
    if not head.startswith(b"ABF2"):
        return int(struct.unpack_from("<i", head, 10)[0])
    sections = list(struct.iter_unpack("<IIq", head[76 : 76 + 16 * 18]))
    for index, (block, size, count) in enumerate(sections):
        # The section of strings states its whole size, not that of one entry.
        extent = size if index == 9 else size * count
        if count < 0 or (count and (not size or block * _BLOCK + extent > file.stat().st_size)):
            raise ValueError("its header points past its end")
    return int(sections[10][2])


def _untelegraphed(channels: list[Channel], ids: Any, info: dict[str, Any]) -> list[Channel]:
    if info["fFileVersionNumber"] < 2 and info["lDataSectionPtr"] <= 4 and info["nDataFormat"] == 0:
        # A short header has no telegraph fields, so what neo took for them were samples.
        factors = np.where(info["nTelegraphEnable"] == 1, info["fTelegraphAdditGain"], 1)[ids.astype(int)]
        return [one._replace(scale=one.scale * factor) for one, factor in zip(channels, factors, strict=True)]
    return channels


def atf(text: str, style: _text.Style) -> list[Table]:
    counts = re.match(r".*\n\s*(\d{1,6})[\s,]+(\d{1,9})", text)
    if not counts:
        raise InputError("this ATF file has no counts on its second line; export it again")
    records, width = int(counts[1]), int(counts[2])
    whole = _text.table(text, style, 2 + records)
    columns = [column for column in whole.columns if column.label or column.kind != "empty"]
    if len(columns) != width:
        raise InputError(f"this ATF file states {width} columns but has {len(columns)}; export it again")
    named = re.search(r'(?m)^"Signals="[\t,](.{1,100000})', "\n".join(text.split("\n", 2 + records)[:-1]))
    signals = (
        list(filter(None, next(rows_of([named[1]], "\t" if "\t" in named[0] else ",")))) if named else []
    )
    if len(signals) != width - 1:
        return [whole]
    # Columns run through the channels of one sweep, then those of the next.
    names = list(dict.fromkeys(signals))
    sweeps = len(signals) // len(names)
    if signals != names * sweeps:
        return [whole]
    tables = []
    for number in range(sweeps):
        own = [
            replace(column, label=name, stated_unit=column.unit)
            for name, column in zip(names, columns[1 + number * len(names) :], strict=False)
        ]
        # Time goes last, so that channels have the same positions as in the ABF file.
        name = str(number) if sweeps > 1 else None
        tables.append(
            Table([*own, columns[0]], name, time=len(own), signals=range(len(own)), lines=whole.lines)
        )
    return tables
