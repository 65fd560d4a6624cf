"""Lumicks Bluelake: fast channels state their rate, and slow ones pair each value with nanoseconds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from switchsde._read.table import Column, column_of, text_of
from switchsde._read.variable import Rank, Timing, Variable, number_in

# The file does not state these; they go by the group.
_UNITS = {"Force HF": "pN", "Force LF": "pN", "Distance": "µm", "Trap position": "µm"}


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    node, group = variable.array, variable.path.partition("/")[0]
    if "Bluelake version" not in marks and group not in ("Force HF", "Force LF"):
        return variable
    if text_of(variable.attributes.get("Kind")) == "TimeTags" or group == "Photon Time Tags":
        return replace(variable, refusal="a list of photons; count them in bins of time")
    signal = replace(variable, unit=variable.unit or _UNITS.get(group), rank=Rank.SIGNAL)
    if node.dtype.names == ("Timestamp", "Value"):
        if variable.field == "Timestamp":
            return replace(variable, rank=Rank.ASIDE)
        return replace(
            signal, timing=Timing(times=partial(_stamps, node)), label=variable.path.split("/")[-2]
        )
    if rate := number_in(variable.attributes, "Sample rate (Hz)"):
        return replace(signal, timing=Timing(1 / rate, "s"))
    return signal if group in _UNITS else replace(variable, rank=Rank.ASIDE)


def _stamps(node: Any) -> Column:
    return column_of("Timestamp", node["Timestamp"].astype("M8[ns]"))
