"""Read a column of numbers as people write them.

A column is one string with a cell on each line, so that regular expressions do the looping.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._read.table import option

Place = Callable[[int], str]

MISSING = (
    r"(?i:[+-]?nan|<?na>?|n/a|n\.a\.|nat|null|none|missing|-{1,3}|[.?–—]|#n/a|#nv|#div/0!|#value!|#num!|)"
)
_GROUPING = " '’"


def _number(point: str, other: str) -> str:
    point, marks = re.escape(point), f"[{other}{_GROUPING}]"
    whole = rf"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:{marks}[0-9]{{3}})++)"
    return rf"[+-]?(?:{whole}(?:{point}[0-9]*+)?|{point}[0-9]++)(?:[eEdD][+-]?[0-9]++)?"


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_INFINITE = r"(?i:[+-]?inf(?:inity)?)"
NUMBER = re.compile(f"{_NUMBER['.']}|{_NUMBER[',']}|{_INFINITE}")
_ABSENT = re.compile(f"^{MISSING}$", re.MULTILINE)
_UNLIKE = {
    point: re.compile(f"^(?!(?:{number}|{MISSING}|{_INFINITE})$).+", re.MULTILINE)
    for point, number in _NUMBER.items()
}


def tidy(cells: str) -> str:
    """Plain signs, digits and spaces, and no spaces at the ends of a cell."""
    if not cells.isascii():
        cells = re.sub("[\u00a0\u2009\u202f\u3000]", " ", cells.replace("−", "-"))
        cells = re.sub("[！-～]", lambda wide: chr(ord(wide[0]) - 0xFEE0), cells)
        cells = re.sub("[\u200b\u200e\u200f\ufeff]", "", re.sub(r"–(?=\d)", "-", cells))
    return "\n".join(map(str.strip, cells.split("\n"))) if " " in cells or "\t" in cells else cells


def points_that_fit(cells: str) -> list[str]:
    """The decimal marks under which every cell is a number or is missing."""
    return [point for point, unlike in _UNLIKE.items() if not unlike.search(cells)]


def numbers(cells: str, point: str | None, shown: set[str], place: Place) -> Floats:
    """The column's values. `point` is the decimal mark if given; `shown` holds those the file proves."""
    comma = point == "," or (point is None and "," in shown)
    if not comma or ("." not in cells and (point or len(shown) == 1)):
        plain = f"\n{cells}\n".replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")[1:-1]
        try:
            values = _floats(plain.replace(",", ".") if comma else plain)
        except ValueError:
            pass
        else:
            return _finite(values, place)
    cells = tidy(cells)
    point = _decimal_mark(cells, point, shown, place)
    cells = _ABSENT.sub("nan", cells)
    for mark in _GROUPING + ("," if point == "." else "."):
        cells = cells.replace(mark, "")
    return _finite(_floats(cells.replace(",", ".").replace("d", "e").replace("D", "e")), place)


def _decimal_mark(cells: str, point: str | None, shown: set[str], place: Place) -> str:
    marks = [point] if point else [".", ","]
    misfits = {mark: _UNLIKE[mark].search(cells) for mark in marks}
    fitting = [mark for mark in marks if not misfits[mark]]
    if not fitting:
        cell = max(filter(None, misfits.values()), key=re.Match.start)
        where = place(cells.count("\n", 0, cell.start()))
        if NUMBER.fullmatch(cell[0]):
            raise InputError(f"{where}: {cell[0]!r} has the other decimal mark; use one mark throughout")
        raise InputError(f"{where}: {cell[0][:40]!r} is not a number; correct it, or leave the cell empty")
    doubtful = re.search(r"^.*\d[.,]\d.*", cells, re.MULTILINE) if len(fitting) == 2 else None
    if doubtful is None:
        return fitting[0]
    if "," not in cells and "," not in shown:
        return "."
    if len(shown) == 1 and "," in cells:
        return min(shown)
    where = place(cells.count("\n", 0, doubtful.start()))
    raise InputError(
        f"{where}: the mark in {doubtful[0]!r} could be decimal or "
        f"group thousands; give the decimal mark with {option('decimal')}"
    )


def runs_of(text: str) -> Iterator[str]:
    """Whole lines, some thousands at a time, so that a long text is never split all at once."""
    start = 0
    while (stop := text.find("\n", start + 2**16)) >= 0:
        yield text[start:stop]
        start = stop + 1
    yield text[start:]


def _floats(cells: str) -> Floats:
    # NumPy parses fastest when many cells are on one line.
    lines = (run.replace("\n", "\0") for run in runs_of(cells))
    return np.concatenate([np.loadtxt([line], delimiter="\0", comments=None, ndmin=1) for line in lines])


def _finite(values: Floats, place: Place) -> Floats:
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"{place(int(infinite.argmax()))}: the value is infinite; leave the cell empty instead"
        )
    return values
