"""WinEDR and WinWCP, through neo."""

from typing import Any

import numpy as np

from switchsde._data.lazy import Lazy, Mapped
from switchsde._read.formats import neo
from switchsde._read.request import Request
from switchsde._read.table import Table, listing

# neo takes a WCP file's header, and that of each record, to be this long.
_HEADER_BYTES = 1024


def edr(request: Request) -> list[Table]:
    from neo.rawio.winedrrawio import WinEdrRawIO

    reader = neo.parsed(WinEdrRawIO(str(request.file)))
    channels, step = reader.header["signal_channels"], 1 / reader.get_signal_sampling_rate(0)
    counts = _counts(np.memmap(request.file, mode="r"), _block(reader, 0))
    return [neo.sweep(counts, channels, channels["gain"], step, None, _places(channels))]


def wcp(request: Request) -> list[Table]:
    from neo.rawio.winwcprawio import AnalysisDescription, HeaderReader, WinWcpRawIO

    reader = neo.parsed(WinWcpRawIO(str(request.file)))
    channels, blocks = (
        reader.header["signal_channels"],
        [_block(reader, i) for i in range(reader.segment_count(0))],
    )
    if len(blocks) > 1 and blocks[0]["file_offset"] != 2 * _HEADER_BYTES:
        raise NotImplementedError("neo does not know the layout of its records")
    with request.file.open("rb") as stream:
        starts = [_HEADER_BYTES + block["file_offset"] - blocks[0]["file_offset"] for block in blocks]
        heads = [HeaderReader(stream, AnalysisDescription).read_f(start) for start in starts]
    if rejected := [str(i) for i, head in enumerate(heads) if head["RecordStatus"].upper() == b"REJECTED"]:
        request.report.note(f"sweep {listing(rejected)} is marked as rejected, and is read all the same")
    # neo gives all records one interval and the last one's range of voltage, though each has its own.
    spans, content = (
        np.array([head["VMax"][: len(channels)] for head in heads]),
        np.memmap(request.file, mode="r"),
    )
    return [
        neo.sweep(
            _counts(content, block),
            channels,
            channels["gain"] * (span / spans[-1]),
            head["SamplingInterval"],
            i if len(blocks) > 1 else None,
            _places(channels),
        )
        for i, (block, head, span) in enumerate(zip(blocks, heads, spans, strict=True))
    ]


def _block(reader: Any, sweep: int) -> Any:
    return reader.get_analogsignal_buffer_description(0, sweep, "0")


def _counts(content: Any, block: Any) -> Lazy:
    """A view of the one map of the file, since each map holds the file open."""
    start, size = block["file_offset"], 2 * int(np.prod(block["shape"]))
    return Lazy.of(Mapped(content[start : start + size].view("<i2").reshape(block["shape"])))


def _places(channels: Any) -> list[int]:
    """What neo calls a channel's id is its place among the interleaved samples."""
    places = [int(place) for place in channels["id"]]
    return places if sorted(places) == list(range(len(places))) else []
