"""Delimited text, plain or compressed."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import IO

from switchsde._base.decode import HEAD_BYTES, decoded, encoding_of
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_TEXT_BYTES
from switchsde._read import text as _text
from switchsde._read.formats import axon
from switchsde._read.request import Part, Request, chosen_tables, natural
from switchsde._read.table import Table, option

ALL_CHANNELS = "# switchsde: the columns after the time are the channels of one signal"
"""Without this first line, a reader could not know whether several columns are wanted together."""

_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_RAW_ADVICE = f"give {option('dtype')} if it is raw binary"
_TOO_LONG = f"text is limited to {MAX_TEXT_BYTES:,} bytes; save it as NPY or HDF5, or {_RAW_ADVICE}"
# What macOS and Windows add to an archive.
_LITTER = re.compile(r"__MACOSX/.*|(.*/)?(\.[^/]*|Thumbs\.db|)")
_BLOCK_BYTES = 2**24


def plain(request: Request) -> list[Table]:
    if request.file.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(_TOO_LONG)
    with request.file.open("rb") as stream:
        return _tables(stream, request, f"this is neither text nor a known format; {_RAW_ADVICE}")


def unpacker(module: str) -> Callable[[Request], list[Table]]:
    """Python may have been built without a codec, so each is imported when it is needed."""
    return lambda request: _unpacked(partial(import_module(module).open, request.file), request)


def zipped(request: Request) -> list[Table]:
    archive = request.resources.enter_context(zipfile.ZipFile(request.file))
    members = [m for m in archive.infolist() if not _LITTER.fullmatch(m.filename)]
    if any(member.flag_bits & 1 for member in members):
        raise InputError("this zip archive has a password; unpack it")
    parts = [
        Part(m.filename, f"{m.file_size:,} bytes", partial(_unpacked, partial(archive.open, m), request))
        for m in sorted(members, key=lambda member: natural(member.filename))
    ]
    return chosen_tables(parts, request, "file")


def _unpacked(opener: Callable[[], IO[bytes]], request: Request) -> list[Table]:
    with opener() as stream:
        return _tables(stream, request, "only text is read while compressed, and this is none; unpack it")


def _tables(stream: IO[bytes], request: Request, if_binary: str) -> list[Table]:
    text = decoded(_content(stream, if_binary))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte, which no text does; copy the file again")
    style = _text.Style(request.decimal, request.day_first)
    if re.match(r"ATF[\t ,]\s*\d", text) and not request.skip:
        return axon.atf(text, style)
    table = _text.table(text, style, request.skip or 0)
    return [replace(table, signals=range(1, len(table.columns))) if text.startswith(ALL_CHANNELS) else table]


def _content(stream: IO[bytes], if_binary: str) -> bytes:
    """Read in blocks, since a compressed file does not state its true size."""
    head = stream.read(HEAD_BYTES)
    if len(_CONTROL.findall(head.decode(encoding_of(head), "ignore"))) > 1 + len(head) / 50:
        raise InputError(if_binary)
    blocks, size = [head], len(head)
    while block := stream.read(_BLOCK_BYTES):
        blocks.append(block)
        if (size := size + len(block)) > MAX_TEXT_BYTES:
            raise InputError(_TOO_LONG)
    return b"".join(blocks)
