"""Find the column that tells the traces of a long table apart."""

import re
from collections import defaultdict
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.errors import InputError
from switchsde._read import names
from switchsde._read.numbers import MISSING
from switchsde._read.request import Report
from switchsde._read.table import Column, Table, folded, listing, option

NO_ID = -1
# With a new value in every row, these number the rows of one trace.
_ROW_NUMBERS = re.compile(r"ids?|(trial|episode|sweep|trace|recording).*")
# These are as often the name of the signal itself.
_SIGNAL_NAMES = ("trace", "recording")


def codes_of(table: Table, columns: Sequence[int]) -> tuple[Ints, list[str]]:
    """The trace of each row, or NO_ID, and the name of each trace. They count in order of appearance."""
    parts = [_coded(table.columns[i]) for i in columns]
    codes, absent = parts[0][0], np.any([own == NO_ID for own, _ in parts], axis=0)
    for own, labels in parts[1:]:
        codes = np.unique(codes * len(labels) + own, return_inverse=True)[1]
    rows = np.flatnonzero(~absent)
    _, first, inverse = np.unique(codes[rows], return_index=True, return_inverse=True)
    found = np.full(len(codes), NO_ID)
    found[rows] = np.argsort(np.argsort(first))[inverse]
    return found, [":".join(labels[own[row]] for own, labels in parts) for row in rows[np.sort(first)]]


def _coded(column: Column) -> tuple[Ints, list[str]]:
    distinct, codes = np.unique(column.labels(), return_inverse=True)
    labels = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in distinct.tolist()]
    if not all(map(str.isascii, labels)):
        # An accent may be stored with its letter or after it, and no editor shows which.
        composed, same = np.unique([normalize("NFC", label) for label in labels], return_inverse=True)
        labels, codes = composed.tolist(), same[codes]
    # Among names, NA may be somebody's initials.
    missing = re.compile(MISSING if column.kind == "number" else "")
    absent = np.array([bool(missing.fullmatch(label)) for label in labels])
    return np.where(absent[codes], NO_ID, codes), labels


def by_name(table: Table, free: list[int]) -> list[int]:
    """The columns that are ids whatever the order of the rows, with the one that splits the table first."""
    if table.id is not None:
        return [table.id]
    named = [
        i
        for i in _whole(table, free)
        if names.is_id(label := table.columns[i].label)
        and not (table.columns[i].kind == "number" and names.plain(label) in _SIGNAL_NAMES)
    ]
    counts = {i: len(codes_of(table, [i])[1]) for i in named}
    single = [i for i in named if 1 < counts[i] == len(table.columns[i].labels())]
    if len(named) > 1 or any(_ROW_NUMBERS.fullmatch(names.plain(table.columns[i].label)) for i in single):
        named = [i for i in named if i not in single]
    return _finest_first(table, named)


def by_behaviour(table: Table, free: list[int], time: int | None) -> list[int]:
    """The same for columns whose names leave it open: each value is one run of rows, or time starts again."""
    found = []
    for i in _whole(table, free):
        if names.may_be_id(table.columns[i].label):
            codes, labels = codes_of(table, [i])
            restarts = time is not None and (np.diff(table.columns[time].numbers()) <= 0).any()
            if 2 * len(labels) <= len(codes) and (_runs(codes) == len(labels) or restarts):
                found.append(i)
    return _finest_first(table, found)


def note_others(table: Table, free: list[int], group: list[int], report: Report) -> None:
    """Says so if a column that was not used would cut the traces further."""
    for i in _whole(table, free):
        label = table.columns[i].label
        if table.tracker or not (names.may_be_id(label) or (group and names.is_source(label))):
            continue
        codes, labels = codes_of(table, [*group, i])
        if (len(codes_of(table, group)[1]) if group else 1) < len(labels) <= len(codes) / 2:
            both = ",".join(table.columns[j].label for j in (i, *group))
            report.note(
                f"column {table.show([i])} changes within a trace; "
                f"if it tells traces apart, give {both!r} as {option('id')}"
            )


def note_lookalikes(table: Table, group: list[int], report: Report) -> None:
    """Says so if ids differ only in ways that a slip of typing or a change of keyboard would give."""
    for i in (i for i in group if table.columns[i].kind == "text"):
        spellings = defaultdict(list)
        for label in sorted(set(table.columns[i].labels().tolist())):
            spellings[folded(label)].append(label)
        alike = [own for own in spellings.values() if len(own) > 1]
        same = [own for own in alike if len({normalize("NFC", label) for label in own}) == 1]
        if same:
            pairs = listing([" and ".join(map(ascii, own)) for own in same])
            report.note(f"the ids {pairs} are the same letters in two forms of Unicode, and are read as one")
        if apart := [own for own in alike if own not in same]:
            report.note(
                f"the ids {listing([' and '.join(map(repr, own)) for own in apart])} differ only in case, "
                "spacing or the form of a letter, and are read as separate traces; if they are one, spell "
                "them alike"
            )


def _whole(table: Table, free: list[int]) -> list[int]:
    """Columns with a name of interest, and no fractions."""
    return [
        i
        for i in free
        if (names.may_be_id((column := table.columns[i]).label) or names.is_source(column.label))
        and not (column.kind == "number" and (column.glance() % 1).any())
    ]


def _runs(codes: Ints) -> int:
    return 1 + int((codes[1:] != codes[:-1]).sum())


def _finest_first(table: Table, found: list[int]) -> list[int]:
    """Tracks may lie within cells, but if tracks of different cells share a number, it takes both."""
    if len(found) < 2:
        return found
    found = sorted(found, key=lambda i: -len(codes_of(table, [i])[1]))
    if len(codes_of(table, found)[1]) > len(codes_of(table, found[:1])[1]):
        raise InputError(
            f"columns {table.show(sorted(found))} could each tell traces apart; "
            f"choose one with {option('id')}, or several with commas between"
        )
    return found
