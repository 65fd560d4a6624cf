"""The single-molecule dataset of tMAVEN: (molecule, time, colour), whichever of them is longest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from switchsde._read.table import text_of
from switchsde._read.variable import Rank, Variable


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    if variable.name != "raw" or len(variable.shape) != 3:
        return variable
    marked = text_of(variable.array.parent.parent.attrs.get("format")) == "SMD"
    if marked or variable.path.endswith("data/raw"):
        return replace(variable, time_axis=1, rank=Rank.SIGNAL)
    return variable
