"""Excel and OpenDocument workbooks, through calamine, or openpyxl where the cells lie far apart."""

import mmap
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from switchsde._base.errors import InputError
from switchsde._base.optional import need
from switchsde._read import sheet
from switchsde._read.request import Part, Request, chosen_tables
from switchsde._read.table import Table

# Office wraps an encrypted document of any kind in an old container, as a stream of this name.
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
# In an xls file, the record that opens the workbook is then followed by one for the password.
_LOCKED = re.compile(rb"\x09\x08\x10\x00\x00\x06\x05\x00.{12}(?:\x86\x00\x00\x00)?\x2f\x00", re.DOTALL)
_SHEET_FILE = re.compile(r"xl/worksheets/[^/]*\.xml")
_COLUMN, _ROW = re.compile(rb' r="([A-Z]{1,3})\d'), re.compile(rb'row r="(\d{1,7})"')
# calamine holds 32 bytes for each cell of a sheet's rectangle, so this many empty ones cost a few megabytes.
_FREE_CELLS = 10**5
# Blocks overlap, so that an address which one of them cuts is whole in the next.
_BLOCK_BYTES, _ADDRESS_BYTES = 2**22, 16

Sheets = Iterator[tuple[str, str, Callable[[], sheet.Rows]]]
"""The name and size of each sheet, and a function that gives its rows."""


def tables(request: Request) -> list[Table]:
    def read(rows: Callable[[], sheet.Rows]) -> list[Table]:
        return [sheet.table(rows(), request)]

    with warnings.catch_warnings():
        # openpyxl warns of each feature that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        parts = [
            Part(name, about, partial(read, rows) if sheet.has_numbers(rows()) else None)
            for name, about, rows in (_sparse if _is_sparse(request.file) else _dense)(request)
        ]
        return chosen_tables(parts, request, "sheet")


def _is_sparse(file: Path) -> bool:
    """Whether a sheet spans more cells than it has bytes. Not all programs state the span, so it is found."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        for member in (m for m in archive.infolist() if _SHEET_FILE.fullmatch(m.filename)):
            letters, height, block = {b"A"}, 0, b""
            with archive.open(member) as stream:
                while more := stream.read(_BLOCK_BYTES):
                    block = block[-_ADDRESS_BYTES:] + more
                    letters.update(_COLUMN.findall(block))
                    last = _ROW.match(block, max(block.rfind(b'row r="'), 0))
                    height = int(last[1]) if last else height
            if height * max(map(_column_number, letters)) > member.file_size + _FREE_CELLS:
                return True
    return False


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _dense(request: Request) -> Sheets:
    calamine = need("python_calamine", "reading a workbook")
    with request.file.open("rb") as stream:
        try:
            # From a stream, the library goes by the content and not by the suffix.
            book = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError:
            if _has_password(stream):
                raise InputError("this workbook has a password; save it without one") from None
            raise

    def rows(cells: Any) -> sheet.Rows:
        # The rows start at the top of the sheet, but the columns at the first that is in use.
        return sheet.filled(cells.iter_rows() if cells.height else (), cells.start[1] if cells.height else 0)

    for entry in book.sheets_metadata:
        if entry.typ == calamine.SheetTypeEnum.WorkSheet:
            cells = book.get_sheet_by_name(entry.name)
            yield entry.name, f"{cells.height:,} × {cells.width:,} cells", partial(rows, cells)


def _has_password(stream: BinaryIO) -> bool:
    """From a stream, calamine reports any failure as an unknown format."""
    if zipfile.is_zipfile(stream):
        with zipfile.ZipFile(stream) as archive:
            manifest = "META-INF/manifest.xml"
            return manifest in archive.namelist() and b"encryption-data" in archive.read(manifest)
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(_ENCRYPTED) >= 0 or bool(_LOCKED.search(content))


def _sparse(request: Request) -> Sheets:
    """Several times slower for each cell, but it passes over the empty ones."""
    openpyxl = need("openpyxl", "reading a workbook whose cells lie far apart")
    stream = request.resources.enter_context(request.file.open("rb"))

    def rows(cells: Any) -> sheet.Rows:
        cells.reset_dimensions()
        return sheet.filled(cells.iter_rows(values_only=True), 0)

    for cells in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
        yield cells.title, "cells far apart", partial(rows, cells)
