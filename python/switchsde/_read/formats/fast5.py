"""Oxford Nanopore's fast5, of reads or of whole channels: counts, and the calibration of their channel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from switchsde._read.variable import Rank, Timing, Variable, number_in


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    owner, raw, within = f"/{variable.path}".partition("/Raw/")
    if not raw or variable.name != "Signal":
        return variable
    name = within.partition("/")[0]
    bulk = name.startswith("Channel_")
    # Versions of MinKNOW keep the settings of a bulk file in different places. The last one counts.
    places = ["Meta", f"IntermediateData/{name}/Meta", f"Raw/{name}/Meta"]
    places = places if bulk else ["UniqueGlobalKey/channel_id", f"{owner}/channel_id"]
    groups = [group for place in places if (group := variable.array.file.get(place)) is not None]
    if not groups and not bulk:
        return variable
    stated = {key: value for group in groups for key, value in group.attrs.items()}
    rate = number_in(stated, "sampling_rate", "sample_rate")
    span, levels, offset = (number_in(stated, key) for key in ("range", "digitisation", "offset"))
    read = replace(variable, timing=Timing(1 / rate, "s") if rate else None, family="reads", rank=Rank.SIGNAL)
    if not span or not levels or offset is None:
        return replace(
            read, caveat="the fast5 file lacks its calibration, so the values are counts and not pA"
        )
    return replace(read, scale=span / levels, offset=offset * span / levels, unit="pA")
