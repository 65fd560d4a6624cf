"""What every format is turned into: columns with names and units, read when they are asked for."""

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any, Literal
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.decode import decoded
from switchsde._base.errors import InputError
from switchsde._data.lazy import Lazy, Mapped

Key = str | int
Kind = Literal["number", "date", "text", "empty"]

UNIT = r"(?:[fpnuµμmk](?:[AVNSms]|Hz)|Hz|s|sec|seconds|min|minutes|hours|days|deg|a\.u\.)"
# Rows looked at to judge a column that may be too long to load.
GLANCE = 2000
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(rf"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_.]+)({UNIT})")


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Args:
        load: gives (rows, 1) numbers, which are seconds for dates.
        cells: gives the column as written, where numbers would lose something.
        aliases: its names in further rows of the header.
        wraps: whether it holds times of day, which start again at midnight.
    """

    label: str
    load: Callable[[], Floats | Lazy]
    kind: Kind = "number"
    stated_unit: str | None = None
    cells: Callable[[], NDArray[Any]] | None = None
    aliases: tuple[str, ...] = ()
    wraps: bool = False

    @property
    def name(self) -> str:
        name, unit = name_and_unit(self.label)
        return name if self.stated_unit in (None, unit) else self.label

    @property
    def unit(self) -> str | None:
        return self.stated_unit or name_and_unit(self.label)[1]

    def numbers(self, rows: slice = slice(None)) -> Floats:
        part = self.load()[rows]
        return (part.load() if isinstance(part, Lazy) else part)[:, 0]

    def glance(self) -> Floats:
        """The first numbers, without those that are missing."""
        try:
            numbers = self.numbers(slice(GLANCE))
        except InputError:
            # A column that cannot be read is reported if it is chosen, and otherwise does no harm.
            return np.empty(0)
        return numbers[~np.isnan(numbers)]

    def labels(self) -> NDArray[Any]:
        return self.numbers() if self.cells is None else self.cells()


@dataclass(frozen=True)
class Table:
    """One sweep, array or text table.

    Args:
        dt, time_unit, start: a time base that the file states outside its columns.
        time, id: the columns that the format itself marks as such.
        signals: the columns that are known to be channels of one signal, and so are wanted together.
        guests: columns that merely lay beside the signal, and may be its ids or frames but nothing else.
        lines: for text, the line of the file that holds each row.
        tracker: the program that exported it, if its rows may have no id or share a time.
        outliers: for each row, whether the file marks it as false.
        like: a longer table of the same columns, to judge by if this one is too short to show which is time.
    """

    columns: Sequence[Column]
    name: str | None = None
    dt: float | None = None
    time_unit: str | None = None
    time: int | None = None
    signals: Sequence[int] = ()
    lines: Ints | None = None
    guests: Sequence[int] = ()
    start: float = 0.0
    id: int | None = None
    tracker: str | None = None
    outliers: NDArray[np.bool_] | None = None
    like: "Table | None" = None

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def show(self, indices: Iterable[int]) -> str:
        return listing(
            [f"{i} {self.columns[i].label!r}" if self.columns[i].label else str(i) for i in indices]
        )

    def find(self, argument: str, key: Any) -> int:
        """The position of the column with this name, or else at this position."""
        count = len(self.columns)
        if isinstance(key, str):
            names = [[c.label] for c in self.columns], [[c.name] for c in self.columns]
            folds: list[Callable[[str], str]] = [str.strip, folded]
            for spellings in (names, [[list(c.aliases) for c in self.columns]]):
                for fold, known in product(folds, spellings):
                    found = [i for i, own in enumerate(known) if fold(key) in filter(None, map(fold, own))]
                    if len(found) > 1:
                        raise InputError(
                            f"{argument}: {key!r} fits columns {self.show(found)}; give a position"
                        )
                    if found:
                        return found[0]
            if re.fullmatch(r"\s*-?[0-9]{1,9}\s*", key):
                key = int(key)
        if hasattr(key, "__index__") and not isinstance(key, bool) and -count <= operator.index(key) < count:
            return operator.index(key) % count
        raise InputError(f"{argument}: there is no column {key!r}; the columns are {self.show(range(count))}")

    def find_all(self, argument: str, keys: Any) -> list[int]:
        """Positions for one key, several, or several in one string with commas between."""
        found = []
        for key in as_keys(keys):
            try:
                found.append(self.find(argument, key))
            except InputError:
                if not isinstance(key, str) or "," not in key:
                    raise
                found += [self.find(argument, part) for part in key.split(",")]
        if not found:
            raise InputError(f"{argument} is empty; the columns are {self.show(range(len(self.columns)))}")
        return found

    def is_word(self, keys: Any, word: str) -> bool:
        """Whether an option is a word such as ``all``, and no column has that name."""
        return [str(key) for key in as_keys(keys)] == [word] and all(c.name != word for c in self.columns)

    def values(self, indices: Sequence[int]) -> Floats | Lazy:
        """These columns side by side, lazily if they all are."""
        parts = [self.columns[i].load() for i in indices]
        lazy = [part for part in parts if isinstance(part, Lazy)]
        if len(parts) == 1:
            return parts[0]
        if len(lazy) < len(parts):
            return np.hstack([part.load() if isinstance(part, Lazy) else part for part in parts])
        if any(part.source is not lazy[0].source for part in lazy):
            return Lazy.of(_SideBySide(lazy))
        scale, offset = (
            None if getattr(lazy[0], field) is None else np.array([getattr(part, field) for part in lazy])
            for field in ("scale", "offset")
        )
        columns = tuple(i for part in lazy for i in part.columns or (0,))
        return replace(lazy[0], columns=columns, scale=scale, offset=offset)


class _SideBySide:
    def __init__(self, parts: list[Lazy]) -> None:
        self._parts = parts
        self.shape = (parts[0].shape[0], len(parts))

    def __getitem__(self, rows: slice) -> Floats:
        return np.hstack([part[rows].load() for part in self._parts])


def stored(label: str, data: Floats | Lazy, unit: str | None = None) -> Column:
    return Column(label, lambda: data, stated_unit=unit)


def column_of(label: str, array: NDArray[Any], unit: str | None = None) -> Column:
    """For a vector in memory: numbers, dates, durations or text."""
    if array.dtype.kind in "mM":
        first = array[np.isnat(array).argmin()]
        elapsed = (array - first if array.dtype.kind == "M" else array) / np.timedelta64(1, "s")
        return replace(stored(label, elapsed[:, None]), kind="date")
    if array.dtype.kind in "biuf":
        # Large whole numbers that differ as ids may be one float.
        cells = None if array.dtype.kind == "f" else lambda: array
        return Column(label, Lazy.of(Mapped(array)).load, stated_unit=unit, cells=cells)

    def refuse() -> Floats:
        raise InputError(f"column {label!r} holds text, not numbers; choose another")

    return Column(label, refuse, "text", cells=cache(lambda: np.array(list(map(text_of, array)), dtype=str)))


def text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, bytes):
        return decoded(value.rstrip(b"\0")).strip()
    return "" if value is None else str(value).strip()


def name_and_unit(label: str) -> tuple[str, str | None]:
    """Split ``Current (pA)``, ``I [pA]``, ``I/pA`` or ``current_pA``."""
    match = len(label) < 200 and (_BRACKETED.fullmatch(label) or _SUFFIXED.fullmatch(label))
    if not match or match[2].strip().isdigit():
        return label, None
    return match[1], match[2].strip() or None


def as_keys(keys: Any) -> list[Any]:
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def option(name: str) -> str:
    """An option as Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


def listing(items: Sequence[str]) -> str:
    return ", ".join(items[:24]) + (f" and {len(items) - 24} more" if len(items) > 24 else "")


def folded(name: str) -> str:
    """The same for names that differ only in case, spacing or their form of Unicode."""
    return " ".join(normalize("NFKC", name).casefold().split())
