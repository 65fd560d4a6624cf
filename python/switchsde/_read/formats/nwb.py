"""Neurodata Without Borders: each series is a group with its data and its own clock, in seconds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from switchsde._read.arrays import vector_column
from switchsde._read.table import text_of
from switchsde._read.variable import Rank, Timing, Variable, number_in


def described(variable: Variable, marks: Mapping[str, Any]) -> Variable:
    marked = "nwb_version" in marks
    if marked and variable.name == "spike_times":
        return replace(variable, refusal="a list of spikes; count them in bins of time")
    timing = _timing(variable.array.parent, marked=marked) if variable.path.endswith("/data") else None
    if timing is None:
        return replace(variable, rank=Rank.ASIDE) if marked else variable
    series = variable.array.parent
    if len(variable.shape) > 2 or text_of(series.attrs.get("neurodata_type")) == "SpikeEventSeries":
        return replace(variable, refusal="a series of images or of snippets")
    scale = variable.scale
    if "channel_conversion" in series:
        scale = series["channel_conversion"][()].astype(float) * (1.0 if scale is None else scale)
    label = variable.path.split("/")[-2]
    return replace(variable, timing=timing, time_axis=0, scale=scale, label=label, rank=Rank.SIGNAL)


def _timing(series: Any, *, marked: bool) -> Timing | None:
    start = series.get("starting_time")
    if start is not None and (rate := number_in(start.attrs, "rate")):
        return Timing(1 / rate, "s", float(start[()]))
    # The stamps may be a link to those of another series.
    stamps = series.get("timestamps")
    if stamps is not None and (marked or "neurodata_type" in series.attrs):
        return Timing(times=partial(vector_column, Variable("timestamps", stamps, unit="s")))
    return None
