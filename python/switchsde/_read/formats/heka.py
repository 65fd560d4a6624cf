"""HEKA PatchMaster bundles, through myokit. A series is a part, and its sweeps are recordings."""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.optional import need
from switchsde._data.clock import simplest_step
from switchsde._read.request import Part, Request, chosen_tables
from switchsde._read.table import Column, Table

# The interval comes back as a duration over a count, and so with that rounding.
_ROUNDING = 1e-15


def tables(request: Request) -> list[Table]:
    with warnings.catch_warnings():
        # myokit warns of its reader's youth on every file.
        warnings.simplefilter("ignore")
        heka = need("myokit.formats.heka", "reading HEKA files")
        file = request.resources.enter_context(heka.PatchMasterFile(str(request.file)))
    parts = [
        part
        for g, group in enumerate(file, 1)
        for s, series in enumerate(group, 1)
        for part in _parts(f"{g}.{s}", series)
    ]
    return chosen_tables(parts, request, "series")


def _parts(key: str, series: Any) -> Iterator[Part]:
    """Traces that are not sampled alike cannot be the channels of one recording, so each is then a part."""
    sweeps = [[trace for trace in sweep if len(trace)] for sweep in series]
    labels = list(dict.fromkeys(trace.label() for sweep in sweeps for trace in sweep))
    alike = all(len({(len(trace), trace.duration()) for trace in sweep}) <= 1 for sweep in sweeps)
    for wanted in [labels] if alike else [[label] for label in labels]:
        own = {
            i: kept for i, sweep in enumerate(sweeps) if (kept := [t for t in sweep if t.label() in wanted])
        }
        about = f"{series.label()}: {len(own)} sweeps of {', '.join(wanted)}"
        name = key if alike else f"{key}/{wanted[0]}"
        yield Part(name, about, partial(_sweeps, own) if own else None, series.label() if alike else None)


def _sweeps(sweeps: dict[int, list[Any]]) -> list[Table]:
    found = []
    for number, traces in sweeps.items():
        columns = [
            Column(t.label(), cache(partial(_values, t)), stated_unit=str(t.value_unit()).strip("[]"))
            for t in traces
        ]
        step = traces[0].duration() / len(traces[0])
        dt, start = simplest_step(step * (1 - _ROUNDING), step * (1 + _ROUNDING)), float(traces[0].times()[0])
        name = str(number) if len(sweeps) > 1 else None
        found.append(Table(columns, name, dt, "s", signals=range(len(columns)), start=start))
    return found


def _values(trace: Any) -> Floats:
    return np.array(trace.values(), dtype=np.float64)[:, None]
