"""Photon-HDF5, which lists arrivals and holds no sampled signal."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from switchsde._read.table import text_of
from switchsde._read.variable import Rank, Variable


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    if re.fullmatch(r"photon_data\d*/(timestamps|detectors|nanotimes|particles)", variable.path):
        return replace(variable, refusal="a list of photons (Photon-HDF5); count them in bins of time")
    marked = text_of(marks.get("format_name")) == "Photon-HDF5" or variable.path.startswith("photon_data")
    return replace(variable, rank=Rank.ASIDE) if marked else variable
