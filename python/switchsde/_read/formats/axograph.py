"""AxoGraph's files, through neo. Each episode is a recording."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from switchsde._base.decode import HEAD_BYTES
from switchsde._base.errors import InputError
from switchsde._data.lazy import Lazy, Mapped
from switchsde._data.units import TIME_UNITS
from switchsde._read.formats.sweeps import STEP_PRECISION, Channel, parsed_by_neo, timed
from switchsde._read.request import Request
from switchsde._read.table import Table, listing, name_and_unit, text_of

# AxoGraph often gives titles to the columns of the first episode only.
_UNTITLED = re.compile(r"(Column ?\d+)?")


def tables(request: Request) -> list[Table]:
    from neo.rawio.axographrawio import AxographRawIO

    # neo's own maps each hold the file open, so the columns are taken from this one.
    content = np.memmap(request.file, mode="r")
    unit = _unit_of_time(bytes(content[:HEAD_BYTES]))
    # neo finds episodes only in new files, and only if all have the same titles and gains.
    reader = AxographRawIO(str(request.file), force_single_segment=True)
    channels = parsed_by_neo(reader)
    if not channels:
        return []
    # neo has no public way to give a column without loading it.
    info, maps = reader.info, reader._raw_signals[0]
    width, step = _width(channels, info.get("n_episodes")), info["sampling_period"]
    # The oldest files list their times in single precision, so the step is only as exact as the last of them.
    precision = STEP_PRECISION * (len(maps[0]) if isinstance(step, np.float32) else 1)
    start = float(f"{info['t_start']:.{15 if info['format_ver'] > 2 else 7}g}")
    if masked := [str(number - 1) for number in info.get("masked_episodes", ())]:
        request.report.note(f"sweep {listing(masked)} is masked, and is read all the same")
    if any(tag["title"] == "Start" and tag["index"] > 0 for tag in info.get("event_list", ())):
        request.report.note("the recording was paused, and is read as if it had run on without a break")
    found = []
    for first in range(0, len(channels), width):
        own = slice(first, first + width)
        if len(set(map(len, maps[own]))) > 1:
            raise NotImplementedError("the columns of one episode differ in length")
        columns = [
            Channel(title.name, title.unit, one.scale, one.offset).column(_counts(content, mapped))
            for title, one, mapped in zip(channels, channels[own], maps[own], strict=False)
        ]
        number = first // width if width < len(channels) else None
        found.append(replace(timed(columns, float(step), number, start, precision), time_unit=unit))
    return found


def _unit_of_time(head: bytes) -> str:
    """From the title of the first column, which neo takes for seconds whatever it says."""
    if head.startswith(b"AxGr"):
        title = text_of(head[13 : 13 + head[12]])
    else:
        title = head[24 : 24 + int.from_bytes(head[20:24], signed=True)].decode("utf-16-be", "replace")
    unit = TIME_UNITS.get(name_and_unit(title.strip())[1] or "s")
    if unit is None:
        raise InputError(f"this AxoGraph file is a graph against {title[:40]!r}, not a recording in time")
    return unit


def _width(channels: list[Channel], episodes: int | None) -> int:
    """The channels of one episode. Those of later episodes repeat their titles, or have none."""
    count, titles = len(channels), [(one.name, one.unit) for one in channels]
    stated = [count // episodes] if episodes and count % episodes == 0 else []
    return next(
        width
        for width in (*stated, *range(1, count + 1))
        if count % width == 0
        and all(own == titles[i % width] or _UNTITLED.fullmatch("".join(own)) for i, own in enumerate(titles))
    )


def _counts(content: Any, mapped: Any) -> Lazy:
    return Lazy.of(Mapped(content[mapped.offset : mapped.offset + mapped.nbytes].view(mapped.dtype)))
