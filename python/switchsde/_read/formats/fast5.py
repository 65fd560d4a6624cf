"""Oxford Nanopore's fast5, with one read or many: counts, and the calibration of their channel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from switchsde._read.variable import Rank, Timing, Variable, number_in


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    owner, raw, _ = f"/{variable.path}".partition("/Raw/")
    if not raw or variable.name != "Signal":
        return variable
    file = variable.array.file
    channel = file.get(f"{owner}/channel_id") or file.get("UniqueGlobalKey/channel_id")
    if channel is None:
        return variable
    rate, span, levels, offset = (
        number_in(channel.attrs, name) for name in ("sampling_rate", "range", "digitisation", "offset")
    )
    read = replace(variable, timing=Timing(1 / rate, "s") if rate else None, family="reads", rank=Rank.SIGNAL)
    if not span or not levels or offset is None:
        return read
    return replace(read, scale=span / levels, offset=offset * span / levels, unit="pA")
