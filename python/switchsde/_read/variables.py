"""Pick the signal among a file's named arrays."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from fnmatch import fnmatchcase

from switchsde._base.errors import InputError
from switchsde._read import arrays, names
from switchsde._read.request import Request, natural
from switchsde._read.table import Table, as_keys, listing, option
from switchsde._read.variable import Rank, Variable

# Beside a long array, one is taken for settings if it has no more than this many numbers and this share.
_MOST_SETTINGS, _SETTINGS_SHARE = 100, 1 / 20
# In fewer rows than this, noise may rise as time does.
_FEW_ROWS = 20


def tables(found: Iterable[Variable], request: Request) -> list[Table]:
    """The tables that the request picks. Options that name whole variables are used up."""
    variables, report = list(found), request.report
    report.parts |= {v.path: v.about() for v in variables}
    lists = _grouped(variables, lambda v: v.pattern)
    # One number is a setting, unless others of its name are traces.
    traced = {_stem(v.name) for v in variables if _is_numeric(v) and v.size > 1}
    numeric = [v for v in variables if _is_numeric(v) and _stem(v.name) in traced]
    vectors = [v for v in variables if v.is_vector and v.dtype.kind in "USOT"] + numeric
    named = {}
    for role, keys in ("time", request.time), ("id", request.id), ("errors", request.errors):
        named[role] = [v for key in _names(keys) for v in _matching(vectors, key) if v.is_vector]
    if named["time"]:
        request.time = named["time"][0].name
    clocks = named["time"] or [v for v in numeric if arrays.is_clock(v)]
    groups = _chosen(variables, numeric, set(clocks), request)
    chosen = [v for group in groups for v in group]
    report.used |= {v.path for v in chosen}
    for caveat in filter(None, (v.caveat for v in chosen)):
        report.note(caveat)
    patterns = dict.fromkeys(v.pattern for v in chosen)
    asked = set(_matching(variables, str(request.key))) if request.key is not None else set()
    gaps = [v for p in patterns for v in lists[p] if not _is_numeric(v) and (not asked or v in asked)]
    if gaps:
        report.note(
            f"no samples are in {listing([repr(v.path) for v in gaps])}, so there is no recording of it"
        )
    surroundings = arrays.Surroundings(variables, clocks, named, request)
    fellows = _grouped([v for pattern in patterns for v in lists[pattern]], lambda v: _stem(v.name))
    axes = {stem: _common_axis(own) for stem, own in fellows.items()}
    made = [
        (
            rows,
            replace(
                table, name=":".join(filter(None, (_title(group) if len(groups) > 1 else "", table.name)))
            ),
        )
        for group in groups
        for rows, table in surroundings.tables(group, axes[_stem(group[0].name)])
    ]
    longest = {_labels(table): table for _, table in sorted(made, key=lambda pair: pair[0])}
    return [replace(t, like=longest[_labels(t)]) if rows < _FEW_ROWS else t for rows, t in made]


def _labels(table: Table) -> tuple[object, ...]:
    return table.time, table.dt is None, *(_stem(column.label) for column in table.columns)


def _stem(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _chosen(
    variables: list[Variable], numeric: list[Variable], clocks: set[Variable], request: Request
) -> list[list[Variable]]:
    """The variables of each table."""
    if request.key is not None:
        key = str(request.key)
        if found := _matching(numeric, key):
            best = max(v.rank for v in found)
            found = [v for v in found if v.rank == best]
            return [[v] for v in [v for v in found if v not in clocks] or found]
        if not (inside := _within(numeric, key)):
            _refuse_by_name(_matching(variables, key) or _within(variables, key))
            raise InputError(f"there is no variable {key!r}, only {_choices(numeric or variables)}")
        numeric = inside
    signals = [v for v in numeric if v not in clocks] or numeric
    wanted = [_matching(signals, name) for name in _names(request.columns)]
    if wanted and all(wanted) and len(wanted) >= len(as_keys(request.columns)):
        if len(wanted) == 1:
            request.columns = None
            return [[v] for v in wanted[0]]
        if not _side_by_side(signals) and (groups := _side_by_side([v for own in wanted for v in own])):
            return groups
    best = max([Rank.PLAIN, *(v.rank for v in signals)])
    if not (signals := [v for v in signals if v.rank == best]):
        _refuse_by_name(variables)
        if numeric:
            raise InputError(f"the file marks no signal; it holds {_choices(numeric)}")
        raise InputError("the file holds no array of real numbers")
    chosen = signals if best == Rank.SIGNAL else _without_settings(signals)
    if not (groups := _side_by_side(chosen)):
        # Ids and frames beside a matrix are its rows' labels.
        chosen = [v for v in chosen if not arrays.is_label(v)]
        if len({v.pattern for v in chosen}) != 1:
            raise InputError(f"the signal could be {_choices(signals)}")
        groups = [[v] for v in chosen]
    if request.key is None and best == Rank.PLAIN:
        taken = set(chosen)
        rest = [v for v in signals if v not in taken and not arrays.is_label(v)]
        if rest := rest + [v for v in variables if v.refusal]:
            request.report.note(f"{chosen[0].pattern!r} is taken for the signal, and not {_choices(rest)}")
    return groups


def _without_settings(signals: list[Variable]) -> list[Variable]:
    """A short trace is no setting if a long one has the same name but for its number."""
    fewest = min(_MOST_SETTINGS, _SETTINGS_SHARE * max(max(v.shape) for v in signals))
    stems = {v: _stem(v.pattern) for v in signals}
    long = {stems[v] for v in signals if v.size > fewest}
    return [v for v in signals if stems[v] in long]


def _side_by_side(chosen: list[Variable]) -> list[list[Variable]]:
    """Vectors of one group, length and clock are the columns of a table; in a list, one for each element."""
    # Whatever is named as time comes last, even if it is no clock.
    chosen = sorted(chosen, key=lambda v: names.is_time(v.name))
    groups = list(_grouped(chosen, lambda v: v.place).values())
    kinds = {tuple(v.pattern for v in group) for group in groups}
    alike = all(len({(v.size, v.timing, v.dimensions) for v in group}) == 1 for group in groups)
    apart = any(v.family for v in chosen)
    return groups if len(kinds) == 1 and alike and not apart and all(v.is_vector for v in chosen) else []


def _common_axis(elements: list[Variable]) -> int | None:
    """The axis of time in a list of matrices, of which a short one may be wider than it is tall."""
    shapes = [v.shape for v in elements if _is_numeric(v)]
    if any(len(shape) != 2 for shape in shapes):
        return None
    sizes = [{shape[axis] for shape in shapes} for axis in (0, 1)]
    varying = [axis for axis in (0, 1) if len(sizes[axis]) > 1]
    return int(max(sizes[1]) > max(sizes[0])) if len(varying) == 1 else None


def _is_numeric(variable: Variable) -> bool:
    return variable.dtype.kind in "biufmM" and bool(variable.shape and variable.size and not variable.refusal)


def _names(keys: object) -> list[str]:
    return [name for key in as_keys(keys) if isinstance(key, str) for name in key.split(",")]


def _title(group: list[Variable]) -> str:
    first = group[0]
    return first.path if len(group) == 1 else "/".join((*first.place.group, *first.place.positions))


def _grouped(
    variables: list[Variable], key: Callable[[Variable], Hashable]
) -> dict[Hashable, list[Variable]]:
    groups = defaultdict(list)
    for variable in variables:
        groups[key(variable)].append(variable)
    return groups


def _matching(variables: list[Variable], key: str) -> list[Variable]:
    key = key.strip("/")
    spellings = {key, key.replace(".", "/")}
    found = (
        [v for v in variables if v.path == key]
        or [v for v in variables if spellings & {v.path, v.pattern}]
        or [v for v in variables if fnmatchcase(v.path, key)]
    )
    by_name = [v for v in variables if key in (v.name, v.label) and not key.isdigit()]
    found = found or (by_name if len({v.pattern for v in by_name}) == 1 else [])
    return sorted(found, key=lambda v: natural(v.path))


def _within(variables: list[Variable], key: str) -> list[Variable]:
    """Those in the group that `key` names."""
    starts = tuple(f"{name.strip('/')}/" for name in (key, key.replace(".", "/")))
    return [v for v in variables if v.path.startswith(starts)]


def _refuse_by_name(variables: list[Variable]) -> None:
    kinds = _grouped([v for v in variables if v.refusal], lambda v: v.refusal)
    causes = [
        f"{listing(list(dict.fromkeys(repr(v.pattern) for v in own if v.path))) or 'the array'} is {what}"
        for what, own in kinds.items()
    ]
    if causes:
        raise InputError(". ".join(causes))


def _choices(variables: list[Variable]) -> str:
    shown = {v.pattern: f"({v.refusal})" if v.refusal else v.shape for v in reversed(variables)}
    return listing([f"{path!r} {x}" for path, x in sorted(shown.items())]) + f"; choose with {option('key')}"
