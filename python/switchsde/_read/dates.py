"""Read a column of dates, times of day or both, as seconds."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._read.numbers import MISSING, Place, tidy
from switchsde._read.table import option

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = f"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_DAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?=\d+([-/.])\d+\1\d|\d+[-/. ]+{_NAME}|{_NAME})"
    rf"(\d{{1,4}}|{_NAME})[-/. ]{{1,2}}(\d{{1,2}}|{_NAME})[-/., ]{{1,2}}(\d{{4}}|\d{{1,2}})"
)
_CLOCK = r"(\d{1,4}):(\d\d)(?::(\d\d))?(?:[.,](\d{1,12}))? ?([ap]m)? ?(?:z|utc|gmt)?([+-]\d\d(?::?\d\d)?)?"
_FLAGS = re.IGNORECASE | re.MULTILINE | re.ASCII
DAY = re.compile(_DAY, _FLAGS)
CLOCK = re.compile(_CLOCK, _FLAGS)
STAMP = re.compile(rf"^(?=.)(?:{_DAY}(?:$|(?:t|_|,? {{1,2}})(?=\d)))?(?:{_CLOCK})?$", _FLAGS)
_ROW = re.compile(rf"{STAMP.pattern}|^{MISSING}$|^(.+)", _FLAGS)
_ZONE = re.compile(r"(?:Z|[+-][0-9][0-9]:[0-9][0-9])$", re.MULTILINE)
_NOT_ISO = re.compile(r"^(?!\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?$)", re.M | re.ASCII)


def seconds(cells: str, day_first: bool | None, place: Place) -> Floats:
    """Seconds since the first stamp, with NaN for an empty cell."""
    zones = tuple(_ZONE.findall(cells)) if _ZONE.search(cells.partition("\n")[0]) else ()
    plain = _ZONE.sub("", cells) if zones else cells
    if len(zones) in (0, cells.count("\n") + 1) and not _NOT_ISO.search(plain):
        try:
            stamps = np.array(plain.split("\n"), dtype="M8[us]")
            if zones:
                stamps -= _each(zones, _zone_seconds).astype("m8[s]")
            return np.asarray((stamps - stamps[0]) / np.timedelta64(1, "s"))
        except ValueError:
            pass  # The general path names the line.
    cells = tidy(cells)
    mark, a, b, c, hour, minute, second, fraction, half, zone, other = zip(*_ROW.findall(cells), strict=True)

    def refuse(bad: Any, reason: str) -> None:
        if np.any(bad):
            row = int(np.argmax(bad))
            raise InputError(f"{place(row)}: {cells.splitlines()[row][:40]!r} {reason}")

    iso = "write stamps as 2024-01-31 13:45:00"
    refuse(_given(other), f"is not a date or a time; {iso}")
    dated, timed, short, meridian = _given(a), _given(hour), ~_given(second), _given(half)
    present = dated | timed
    refuse(present & ~dated & dated.any(), f"has no date, unlike other rows; {iso}")
    refuse(timed & ~_given(zone) & _given(zone).any(), "has no time zone, unlike other rows; add it")
    h, m, s = (_each(field, int) for field in (hour, minute, second))
    # Spreadsheets show a short duration as 12:34.5, in minutes and seconds.
    lap = timed & short & ~dated & ~meridian
    if lap.any() and not _given(fraction).any():
        refuse(lap, "could be hours and minutes or minutes and seconds; write it as 00:12:34")
    refuse((m > 59) | (s > 60) | (dated & (h > 24)) | (meridian & (h > 12)), f"is not a time of day; {iso}")
    refuse(short & ~lap & _given(fraction), f"has a fraction but no seconds; {iso}")
    h = np.where(meridian, h % 12 + 12 * _each(half, lambda text: text.lower() == "pm"), h)
    whole = np.where(lap, 60 * h + m, 3600 * h + 60 * m + s) - _each(zone, _zone_seconds)
    if dated.any():
        readings = _days(a, b, c, np.array(mark) == ".", day_first)
        valid = [days for days, ok in readings if ok[dated].all()]
        if not valid:
            refuse(max((dated & ~ok for _, ok in readings), key=np.argmax), f"is not a date; {iso}")
        if np.ptp((valid[0] - valid[-1])[dated]):
            refuse(dated, f"could have the day or the month first; say which with {option('day_first')}")
        whole += 86400 * valid[0]
    first, part = present.argmax(), _each(fraction, lambda text: int(text.ljust(12, "0")))
    return np.where(present, (whole - whole[first]) + (part - part[first]) / 1e12, np.nan)


def _given(field: tuple[str, ...]) -> NDArray[np.bool_]:
    return np.fromiter(map(bool, field), np.bool_)


def _each(field: tuple[str, ...], convert: Any) -> NDArray[np.int64]:
    """Convert each distinct text once; an empty one is 0."""
    known = {text: convert(text) if text else 0 for text in set(field)}
    return np.fromiter(map(known.__getitem__, field), np.int64)


def _zone_seconds(zone: str) -> int:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1)


def _days(
    a: tuple[str, ...], b: tuple[str, ...], c: tuple[str, ...], dotted: Any, day_first: bool | None
) -> list[tuple[Any, Any]]:
    """Day numbers, and whether each is a real date, for each order of day and month that may be meant."""
    x, y, z = (
        _each(f, lambda t: int(t) if t.isdigit() else _MONTHS.index(t[:3].lower()) + 1) for f in (a, b, c)
    )
    year_first = _each(a, lambda text: text.isdigit() and len(text) > 2) > 0
    month_first, month_second = _each(a, str.isalpha) > 0, _each(b, str.isalpha) > 0
    readings = []
    for order in (True, False) if day_first is None else (day_first,):
        swap = ~month_first & (month_second | order | (dotted & (day_first is None)))
        year = np.where(year_first, x, np.where(z < 69, z + 2000, np.where(z < 100, z + 1900, z)))
        month, day = np.where(year_first | swap, y, x), np.where(year_first, z, np.where(swap, x, y))
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        readings.append(
            (days.astype(np.int64), (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months))
        )
    return readings
