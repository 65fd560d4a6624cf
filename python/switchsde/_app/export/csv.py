"""Comma-separated text that a spreadsheet shows as it was meant."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from switchsde._app.export.digits import text_of

# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@＝＋－＠].*|[\d\s.,:/%eE+\-]*\d[\d\s.,:/%eE+\-]*", re.DOTALL)
# This many rows stay in the cache. A power of two would make their places collide there.
_BLOCK_ROWS = 10_000


def write_rows(file: BinaryIO, rows: Iterable[Iterable[object]], *, comment: str | None = None) -> None:
    """The start of a file, with all its text.

    Excel takes UTF-8 for a code page unless it is marked. Plain ASCII is left unmarked, for other programs.
    """
    lines = [*filter(None, [comment]), *(",".join(map(_cell, cells)) for cells in rows)]
    text = "\n".join(lines) + "\n"
    file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))


def write_numbers(file: BinaryIO, columns: Sequence[tuple[NDArray[Any], str]], separator: str = ",") -> None:
    """Each column is an array, (N,) or (N, m), with its % format. NaN becomes an empty cell."""
    each = [(x, form) for array, form in columns if len(array) for x in array.reshape(len(array), -1).T]
    ends = [*[separator] * (len(each) - 1), "\n"]
    for start in range(0, len(columns[0][0]), _BLOCK_ROWS):
        places = []
        for (values, form), end in zip(each, ends, strict=True):
            text = text_of(values[start : start + _BLOCK_ROWS], form)
            places += [text, np.full((1, text.shape[1]), ord(end), np.uint8)]
        file.write(np.concatenate(places).T.tobytes().translate(None, b"\0"))


def heading(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def signal_format(values: NDArray[Any]) -> str:
    """Seven digits of the values' spread, however far from 0 they lie."""
    seen = values[np.isfinite(values)]
    spread = float(np.ptp(seen)) if seen.size else 0.0
    extra = math.log10(float(np.abs(seen).max()) / spread) if spread else 8
    return f"%.{7 + min(max(math.ceil(extra), 0), 10)}g"


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, str):
        return str(value)
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in value)
    text = f"'{text}" if _NOT_TEXT.fullmatch(text) else text
    # Where the separator is a semicolon, one outside quotes would start a new cell.
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"') else text
