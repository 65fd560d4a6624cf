"""Oxford Nanopore's pod5, through its own library. Each read is a recording."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.optional import need
from switchsde._data.lazy import Fetched, stamp
from switchsde._read.request import Request
from switchsde._read.variable import Rank, Timing, Variable


def reads(request: Request) -> Iterator[Variable]:
    path = str(request.file)
    version = stamp(path)
    with _open(path) as file:
        for b, batch in enumerate(file.read_batches()):
            for row, read in enumerate(batch.reads()):
                scale, offset = read.calibration.scale, read.calibration.offset
                yield Variable(
                    str(read.read_id),
                    Fetched(_open, _fetch, path, version, (b, row), (read.num_samples,), np.dtype("i2")),
                    timing=Timing(1 / read.run_info.sample_rate, "s"),
                    scale=scale,
                    offset=offset * scale,
                    unit="pA",
                    label="Signal",
                    family="reads",
                    rank=Rank.SIGNAL,
                )


def _open(path: str) -> Any:
    return need("pod5", "reading pod5").Reader(path)


def _fetch(file: Any, address: tuple[int, int], start: int, stop: int) -> NDArray[Any]:
    """Only the chunks that the rows lie in are unpacked."""
    read = file.get_batch(address[0]).get_read(address[1])
    edges = np.cumsum([0, *(chunk.sample_count for chunk in read.signal_rows)])
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    counts = np.concatenate([read.signal_for_chunk(i) for i in range(first, last + 1)])
    return counts[start - edges[first] : stop - edges[first]]
