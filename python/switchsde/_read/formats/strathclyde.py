"""WinEDR and WinWCP: lines of ``KEY=value``, and then interleaved 16-bit counts.

neo and myokit refuse ordinary headers of both, so they are parsed here.
"""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from switchsde._base.decode import decoded
from switchsde._base.limits import MAX_CHANNELS
from switchsde._data.lazy import Lazy, Mapped
from switchsde._read.formats.sweeps import Channel, sweep
from switchsde._read.request import Request
from switchsde._read.table import Table, listing

_SECTOR = 512
# That of a WCP file grows with its channels, to 16 kB for the 128 that the program allows.
_MOST_HEADER_BYTES = 2**16
_STATUS = re.compile(rb"ACCEPTED|REJECTED", re.IGNORECASE)
# A record opens with its status, type, group, time and interval. The range of each channel follows.
_RECORD = struct.Struct("<8s12xf")
# Old files do not state the largest count, and come from converters of 12 bits.
_OLD_LARGEST_COUNT = 2047


class _Header:
    def __init__(self, content: Any) -> None:
        lines = decoded(bytes(content[:_MOST_HEADER_BYTES]).partition(b"\0")[0] + b"\n").split("\n")
        # The first of a name counts, as it does in the programs. Some versions write two equals signs.
        pairs = (line.partition("=") for line in reversed(lines))
        self.fields = {name.strip(): value.lstrip("=").strip() for name, _, value in pairs}
        self.channels = range(self.whole("NC"))
        if not 0 < len(self.channels) <= MAX_CHANNELS:
            raise ValueError(f"its header states {self.fields['NC']} channels")

    def number(self, name: str, default: float | None = None) -> float:
        text = self.fields.get(name)
        if not text and default is not None:
            return default
        try:
            return float((text or "").replace(",", "."))
        except ValueError:
            raise ValueError(f"its header has no number for {name}") from None

    def whole(self, name: str, default: int | None = None) -> int:
        return int(self.number(name, default))

    def scaled(self, volts: Sequence[float], gains: Sequence[float], usual: Sequence[int]) -> list[Channel]:
        """From each channel's range and its volts for a unit. `usual` gives the places that go unstated."""
        steps = (self.whole("ADCMAX", 0) or _OLD_LARGEST_COUNT) + 1
        places = [self.whole(f"YO{c}", usual[c]) for c in self.channels]
        places = places if sorted(places) == list(self.channels) else list(self.channels)
        if not all(gains):
            raise ValueError("a channel's calibration is 0")
        scales = [span / (gain * steps) for span, gain in zip(volts, gains, strict=True)]
        return [
            Channel(
                self.fields.get(f"YN{c}", ""),
                self.fields.get(f"YU{c}", ""),
                scales[c],
                -self.number(f"YZ{c}", 0) * scales[c],
                places[c],
            )
            for c in self.channels
        ]


def edr(request: Request) -> list[Table]:
    content = np.memmap(request.file, mode="r")
    header = _Header(content)
    start, width = header.whole("NBH"), len(header.channels)
    if not 0 < start <= len(content):
        raise ValueError("its header points past its end")
    rows, stated = (len(content) - start) // (2 * width), header.whole("NP", 0) // width
    _note_count(request, stated, rows, "samples of each channel")
    gains = [header.number(f"YCF{c}") * (header.number(f"YAG{c}", 1) or 1) for c in header.channels]
    channels = header.scaled([header.number("AD")] * width, gains, header.channels)
    step = header.number("DT") / (1000 if header.fields.get("TU") == "ms" else 1)
    return [sweep(_counts(content, start, rows, width), channels, step, None)] if rows else []


def wcp(request: Request) -> list[Table]:
    content = np.memmap(request.file, mode="r")
    header = _Header(content)
    width, version = len(header.channels), header.number("VER", 0)
    lead, body = _SECTOR * header.whole("NBA", 2), _SECTOR * header.whole("NBD")
    if lead < _RECORD.size + 4 * width or body < 2 * width:
        raise ValueError("its header gives its records no room")

    def marked(start: int) -> bool:
        return bool(_STATUS.match(bytes(content[start : start + _RECORD.size])))

    # Versions differ in the unit of the header's stated size, so WinWCP looks for the first record too.
    first = next(filter(marked, range(0, _MOST_HEADER_BYTES, _SECTOR)), None)
    if first is None:
        return []
    stated, starts = header.whole("NR", 0), range(first, len(content) - lead - body + 1, lead + body)
    starts = starts[: next((i for i, at in enumerate(starts) if i >= stated and not marked(at)), None)]
    _note_count(request, stated, len(starts), "sweeps")
    gains = [header.number(f"YG{c}") for c in header.channels]
    # The program for DOS, before version 6, had one range for all channels, stored them in rising order,
    # and counted samples from 1.
    dos = 0 < version < 6
    zero_rows = {c: at for c in header.channels if (at := header.whole(f"YR{c}", -1) - dos) >= 0}
    if zero_rows:
        request.report.note(
            f"as in WinWCP, the zero of channel {listing(list(map(str, zero_rows)))} is taken from each "
            "sweep's own samples; if those are not at rest, fix the zero level there"
        )
    tables, rejected = [], []
    for i, start in enumerate(starts):
        status, step = _RECORD.unpack_from(content.data, start)
        volts = struct.unpack_from(f"<{width}f", content.data, start + _RECORD.size)
        volts = tuple(volts[0] if dos or not span else span for span in volts)
        channels = header.scaled(volts, gains, header.channels[:: 1 if dos else -1])
        counts = _counts(content, start + lead, body // (2 * width), width)
        for c, at in zero_rows.items():
            channels[c] = _zeroed(channels[c], counts, at, header.whole("NZ", 1))
        tables.append(sweep(counts, channels, step or header.number("DT"), i if len(starts) > 1 else None))
        rejected += [str(i)] * (status.upper() == b"REJECTED")
    if rejected:
        request.report.note(f"sweep {listing(rejected)} is marked as rejected, and is read all the same")
    return tables


def _zeroed(channel: Channel, counts: Lazy, row: int, length: int) -> Channel:
    """With its zero at the mean of so many samples from this row on, in whole counts."""
    row = min(row, counts.shape[0] - 1)
    mean = counts[row : row + max(length, 1)].load()[:, channel.place].mean()
    return channel._replace(offset=-int(mean) * channel.scale)


def _note_count(request: Request, stated: int, held: int, what: str) -> None:
    if stated != held:
        cause = ", so it may have been cut short" if stated > held else ""
        request.report.note(
            f"the header states {stated:,} {what} but the file holds {held:,}{cause}; those it holds are read"
        )


def _counts(content: Any, start: int, rows: int, width: int) -> Lazy:
    """A view of the one map of the file, since each map holds the file open."""
    return Lazy.of(Mapped(content[start : start + 2 * rows * width].view("<i2").reshape(rows, width)))
