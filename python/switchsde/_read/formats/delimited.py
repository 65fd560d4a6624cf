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
from switchsde._read.formats import axon, trackmate
from switchsde._read.request import Part, Request, chosen_tables, natural
from switchsde._read.table import Table, option

ALL_CHANNELS = "# switchsde: the columns after the time are the channels of one signal"
"""Without this first line, a reader could not know whether several columns are wanted together."""

_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_RAW_ADVICE = f"give {option('dtype')} if it is raw binary"
# What macOS and Windows add to an archive.
_LITTER = re.compile(r"__MACOSX/.*|(.*/)?(\.[^/]*|Thumbs\.db|)")
# Text up to the first size is unpacked only once. Blocks of the second stay in the processor's cache.
_HELD_BYTES, _BLOCK_BYTES = 2**25, 2**18


def plain(request: Request) -> list[Table]:
    _check_size(request.file.stat().st_size)
    if_binary = f"this is neither text nor a known format; {_RAW_ADVICE}"
    return _tables(decoded(_content(lambda: request.file.open("rb"), if_binary)), request)


def unpacker(module: str) -> Callable[[Request], list[Table]]:
    """Python may have been built without a codec, so each is imported when it is needed."""
    return lambda request: _unpacked(partial(import_module(module).open, request.file), request)


def zipped(request: Request) -> list[Table]:
    archive = request.resources.enter_context(zipfile.ZipFile(request.file))
    members = [m for m in archive.infolist() if not _LITTER.fullmatch(m.filename)]
    if any(member.flag_bits & 1 for member in members):
        raise InputError("this zip archive has a password; unpack it")

    def read(member: zipfile.ZipInfo) -> list[Table]:
        _check_size(member.file_size)
        return _unpacked(partial(archive.open, member), request)

    parts = [
        Part(m.filename, f"{m.file_size:,} bytes", partial(read, m))
        for m in sorted(members, key=lambda member: natural(member.filename))
    ]
    return chosen_tables(parts, request, "file")


def _unpacked(opener: Callable[[], IO[bytes]], request: Request) -> list[Table]:
    if_binary = "only text is read while compressed, and this is none; unpack it"
    return _tables(decoded(_content(opener, if_binary)), request)


def _tables(text: str, request: Request) -> list[Table]:
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte, which no text does; copy the file again")
    style = _text.Style(request.decimal, request.day_first)
    if re.match(r"ATF[\t ,]\s*\d", text) and not request.skip:
        return axon.atf(text, style)
    if trackmate.is_trackmates(text):
        return trackmate.tables(text, request)
    if text.startswith("<?xml") and text[-HEAD_BYTES:].rstrip().endswith(">") and not request.skip:
        raise InputError(
            "this is XML, and only TrackMate's is read; save the samples as CSV or as a workbook"
        )
    table = _text.table(text, style, request.skip or 0)
    return [replace(table, signals=range(1, len(table.columns))) if text.startswith(ALL_CHANNELS) else table]


def _content(opener: Callable[[], IO[bytes]], if_binary: str) -> bytes:
    """A compressed file does not state its true size, so a long one is measured before any more is held."""
    with opener() as stream:
        head = stream.read(HEAD_BYTES)
        if len(_CONTROL.findall(head.decode(encoding_of(head), "ignore"))) > 1 + len(head) / 50:
            raise InputError(if_binary)
        head += stream.read(_HELD_BYTES)
        size = len(head)
        while size <= MAX_TEXT_BYTES and (block := stream.read(_BLOCK_BYTES)):
            size += len(block)
    _check_size(size)
    if size == len(head):
        return head
    with opener() as stream:
        return stream.read(size)


def _check_size(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"text is limited to {MAX_TEXT_BYTES:,} bytes, unpacked; save it as NPY or HDF5, or {_RAW_ADVICE}"
        )
