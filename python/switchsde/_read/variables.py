"""Pick the signal among a file's named arrays, and find its times, units and channel names."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS
from switchsde._data.lazy import Hdf5, Lazy, Mapped
from switchsde._read.binary import Variable
from switchsde._read.choose import TIME_NAME, Choice
from switchsde._read.table import Column, Table, as_keys, listing, name_and_unit, option, stored

_STEP = re.compile(r"dt|time_?step|sampl(e|ing)_?(interval|period)", re.IGNORECASE)
_RATE = re.compile(r"(fs|sampl(e|ing)_?(rate|freq|frequency)|(?P<hertz>fps|frame_?rate))(?P<hz>_?hz)?", re.I)
_CHANNEL_NAMES = re.compile(r"(channel|column)_?(names|labels)|channels|columns", re.IGNORECASE)


def tables(found: Iterable[Variable], key: str | None, choice: Choice) -> tuple[list[Table], Choice]:
    """The tables that `key` picks, and the choice with any names of whole variables used up."""
    variables = list(found)
    arrays = [v for v in variables if _kind(v) in "biufmM" and len(v.array.shape) and v.array.size > 1]
    if not arrays:
        raise InputError("the file holds no array of real numbers (pickled objects are never loaded)")
    if isinstance(choice.time, str) and (clocks := _matching(arrays, choice.time)):
        choice = choice._replace(time=_leaf(clocks[0]))
    else:
        clocks = [v for v in arrays if _is_vector(v) and _is_time(v)]
    signals = [v for v in arrays if all(v is not clock for clock in clocks)] or arrays
    wanted = as_keys(choice.columns)
    if key is None and len(wanted) == 1 and isinstance(wanted[0], str) and _matching(signals, wanted[0]):
        key, choice = wanted[0], choice._replace(columns=None)
    if key is None:
        # A few numbers beside a long array are its settings.
        longest = max(max(v.array.shape) for v in signals)
        chosen = [v for v in signals if v.array.size > min(100, longest / 20)]
    else:
        chosen = _matching(arrays, str(key))
    places = {(_parent(v), v.array.size) for v in chosen}
    if key is None and len(places) == 1 and all(map(_is_vector, chosen)):
        groups = [chosen]
    elif chosen and (key is not None or len({_pattern(v) for v in chosen}) == 1):
        groups = [[v] for v in chosen]
    else:
        shapes = {_pattern(v): v.array.shape for v in reversed(arrays)}
        choices = listing([f"{path!r} {shape}" for path, shape in sorted(shapes.items())])
        problem = "the signal could be" if key is None else f"there is no variable {key!r}, only"
        raise InputError(f"{problem} {choices}; choose with {option('key')}")
    named = [key for key in (choice.id, *as_keys(choice.errors)) if isinstance(key, str)]
    extras = clocks + [v for key in named for v in _matching(arrays, key)]
    return [t for group in groups for t in _tables(group, extras, variables, several=len(groups) > 1)], choice


def _kind(variable: Variable) -> str:
    dtype = variable.array.dtype
    return str((dtype if variable.field is None else dtype[variable.field]).kind)


def _leaf(variable: Variable) -> str:
    return variable.path.rpartition("/")[2]


def _parent(variable: Variable) -> str:
    return variable.path.rpartition("/")[0]


def _pattern(variable: Variable) -> str:
    """The path without the positions in lists of structs or cells."""
    return re.sub(r"/\d+(?=/|$)", "", variable.path)


def _is_vector(variable: Variable) -> bool:
    return len(variable.array.shape) <= 2 and bool(max(variable.array.shape) == variable.array.size)


def _is_time(variable: Variable) -> bool:
    return _kind(variable) in "mM" or bool(TIME_NAME.fullmatch(name_and_unit(_leaf(variable))[0]))


def _matching(variables: list[Variable], key: str) -> list[Variable]:
    key = key.strip("/")
    slashed = key.replace(".", "/")
    found = (
        [v for v in variables if v.path == key]
        or [v for v in variables if slashed in (v.path, _pattern(v))]
        or [v for v in variables if fnmatchcase(v.path, key)]
    )
    by_leaf = [v for v in variables if _leaf(v) == key and not key.isdigit()]
    found = found or (by_leaf if len({_pattern(v) for v in by_leaf}) == 1 else [])
    return sorted(found, key=lambda v: re.sub(r"\d+", lambda digits: digits[0].zfill(20), v.path))


def _within_reach(variable: Variable, others: Iterable[Variable]) -> list[Variable]:
    """Those in the variable's own group or a group above it, nearest first."""
    near = [v for v in others if f"/{variable.path}".startswith(f"/{_parent(v)}/".replace("//", "/"))]
    return sorted(near, key=lambda v: -len(_parent(v)))


def _tables(
    group: list[Variable], extras: list[Variable], variables: list[Variable], *, several: bool
) -> Iterator[Table]:
    """One table for a matrix or for vectors side by side; one for each trace of a 3-D array."""
    first = group[0]
    shape = first.array.shape
    extras = [v for v in extras if _is_vector(v) and all(v is not own for own in group)]
    extras = _within_reach(first, extras) or (extras if len(extras) == 1 else [])
    # SMD files fix their order of axes, however many molecules they hold.
    if len(shape) > 3 or (len(shape) == 3 and shape[0] > max(shape[1:]) and _leaf(first) != "raw"):
        raise InputError(
            f"the axes of {first.path or 'the array'} {shape} are unclear; save (trace, time, channel)"
        )
    lengths = {v.array.size for v in extras}
    axes = range(len(shape) == 3, len(shape))
    axis = max(axes, key=lambda a: (shape[a] in lengths, shape[a]))
    width = int(np.prod([shape[a] for a in axes if a != axis]))
    if width > 64 * MAX_CHANNELS:
        raise InputError(
            f"{first.path or 'the array'} {shape} has too many columns; save the wanted ones alone"
        )
    if extras and shape[axis] not in lengths:
        raise InputError(
            f"{extras[0].path!r} has {extras[0].array.size:,} entries but {first.path!r} has "
            f"{shape[axis]:,} rows; save them at one length"
        )
    nearest = {_leaf(v): v for v in reversed(extras) if v.array.size == shape[axis]}
    beside = [_columns(v, int(np.argmax(v.array.shape)), None, [_leaf(v)])[0] for v in nearest.values()]
    near = _within_reach(first, variables)
    lists = (v.array for v in near if _CHANNEL_NAMES.fullmatch(_leaf(v)) and v.array.shape == (width,))
    names = next(([_text(n) for n in a[:]] for a in lists if a.dtype.kind in "USO"), [""] * width)
    dt, unit = (None, None) if any(map(_is_time, nearest.values())) else _time_base(first, near)
    for trace in range(shape[0]) if len(shape) == 3 else [None]:
        if _is_vector(first):
            columns = [_columns(v, int(np.argmax(v.array.shape)), None, [_leaf(v)])[0] for v in group]
        else:
            columns = _columns(first, axis, trace, names)
        name = ":".join([first.path] * several + [str(trace)] * (trace is not None))
        # A wide matrix is as likely to hold a trace in each row as a channel.
        together = len(group) == 1 and not (len(shape) == 2 and axis == 1 and width > 1)
        dated = [len(columns) + i for i, v in enumerate(nearest.values()) if _is_time(v)]
        time = dated[0] if len(dated) == 1 else None
        yield Table([*columns, *beside], name, dt, unit, time, together)


def _columns(variable: Variable, axis: int, trace: int | None, names: list[str]) -> list[Column]:
    array, attributes = variable.array, variable.attributes
    index: list[Any] = [None if a == axis else slice(None) for a in range(len(array.shape))]
    if trace is not None:
        index[0] = trace
    if _kind(variable) in "mM":
        stamps = np.asarray(array).reshape(-1, 1)
        elapsed = (stamps - stamps[0] if _kind(variable) == "M" else stamps) / np.timedelta64(1, "s")
        return [replace(stored(names[0], elapsed), kind="date")]
    source: Mapped | Hdf5
    if isinstance(array, np.ndarray):
        source = Mapped(np.moveaxis(array if trace is None else array[trace], axis - (trace is not None), 0))
    else:
        source = Hdf5(array, (*index, *filter(None, [variable.field])))
    lazy = Lazy.of(
        source,
        scale=_number(attributes, "scale_factor", "conversion"),
        offset=_number(attributes, "add_offset", *["offset"] * ("conversion" in attributes)),
        missing=_number(attributes, "_FillValue", "missing_value"),
    )
    unit = _text(attributes.get("units", attributes.get("unit", ""))).partition(" since ")[0] or None
    parts = [replace(lazy, columns=(i,)) for i in range(len(names))]
    held = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    return [
        Column(name, part.load, stated_unit=unit) if held else stored(name, part, unit)
        for name, part in zip(names, parts, strict=True)
    ]


def _time_base(variable: Variable, near: list[Variable]) -> tuple[float | None, str | None]:
    """A spacing stated as an attribute or a number beside the array, with its unit if its name gives one."""
    numbers = [*variable.attributes.items(), *((_leaf(v), v.array) for v in near if v.array.size == 1)]
    for label, value in numbers:
        (name, unit), rate = name_and_unit(label), _RATE.fullmatch(label)
        number = _number({label: value}, label) if rate or _STEP.fullmatch(name) else None
        if number is not None and 0 < number < np.inf:
            return (1 / number, "s" if rate["hertz"] or rate["hz"] else None) if rate else (number, unit)
    return None, None


def _number(attributes: Any, *names: str) -> float | None:
    values = (np.asarray(attributes[name]) for name in names if name in attributes)
    return next((float(v.item()) for v in values if v.size == 1 and v.dtype.kind in "iuf"), None)


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
