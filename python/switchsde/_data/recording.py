"""A recording: samples, their times and their labels."""

import sys
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_CHANNELS, MAX_SAMPLES
from switchsde._data import circumstances
from switchsde._data.clock import Clock, clock_of
from switchsde._data.geography import Projection
from switchsde._data.lazy import Lazy, refuse_infinite, source_of
from switchsde._data.units import SECONDS, unit_for_dates

# The arguments of `Recording` that are plain data, and alike in all its slices.
LABELS = ("units", "time_unit", "channels", "name", "exposure", "condition_units", "period")


class Recording:
    """Samples of one or more channels, and the times at which they were taken. Immutable.

    Args:
        values: (N,) or (N, channels); NaN or a mask marks a missing sample. A memory map or an HDF5
            dataset is not copied, and is read a slice at a time.
        times: (N,), never decreasing. Dates count from the first. They and durations are counted in
            `time_unit`, which is seconds by default.
        dt, start: the spacing and first time of regular samples, in place of `times`. With neither `dt`
            nor `times`, a pandas index of dates or floats gives the times; else time counts samples.
        errors: known standard deviations of the samples, broadcast against `values`.
        units, channels: a unit and a name for each channel.
        exposure: each sample is the signal's mean over this long, up to its time, as with a camera.
        conditions, condition_units: by name, what a `Scheme` may depend on, such as a voltage: a number, or
            one for each row, which holds since the row before.
        known_modes: (N,): the number of the mode at each row, or −1 where it is not known.
        period: for angles, the size of a whole turn, such as 360: one for all channels, or one for each,
            with None for a channel that is no angle.
        error_classes: (N,): for a track, a label for each fix. A fit learns an error for each label.
    """

    units: tuple[str | None, ...]
    time_unit: str | None
    channels: tuple[str, ...]
    name: str | None
    exposure: float | None = None
    period: tuple[float | None, ...] | None = None
    error_classes: NDArray[np.str_] | None = None
    _conditions: Mapping[str, Floats] = MappingProxyType({})
    _condition_units: Mapping[str, str] = MappingProxyType({})
    _known: Floats | None = None
    _projection: Projection | None = None
    _data: Floats | Lazy
    _errors: Floats | None
    _clock: Clock

    def __init__(
        self,
        values: ArrayLike | Lazy,
        times: ArrayLike | None = None,
        *,
        dt: float | None = None,
        start: float = 0.0,
        errors: ArrayLike | None = None,
        units: str | Sequence[str | None] | None = None,
        time_unit: str | None = None,
        channels: str | Sequence[str] | None = None,
        name: str | None = None,
        exposure: float | None = None,
        conditions: Mapping[str, ArrayLike] | None = None,
        condition_units: Mapping[str, str] | None = None,
        known_modes: ArrayLike | None = None,
        period: float | Sequence[float | None] | None = None,
        error_classes: ArrayLike | None = None,
    ) -> None:
        pandas = sys.modules.get("pandas")
        if pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame):
            if times is None and dt is None:
                times = _index_times(values.index)
            if channels is None and getattr(values, "name", "") is not None:
                channels = [str(label) for label in (values.columns if values.ndim == 2 else [values.name])]
        data = _samples(values)
        rows, width = data.shape
        clock, time_unit = _clock(rows, times, dt, start, time_unit)
        if channels is None:
            channels = ["signal"] if width == 1 else [f"channel {i}" for i in range(width)]
        if units is None or isinstance(units, str):
            units = [units] * width
        held = circumstances.conditions_of(conditions, rows)
        self.__setstate__(
            {
                "_data": data,
                "_errors": None if errors is None else _errors(errors, data),
                "_clock": clock,
                "units": tuple(str(unit) if unit else None for unit in _labels("units", units, width)),
                "time_unit": str(time_unit) if time_unit else None,
                "channels": tuple(map(str, _labels("channels", channels, width))),
                "name": None if name is None else str(name),
                "exposure": circumstances.exposure_of(exposure, clock, time_unit),
                "_conditions": held,
                "_condition_units": circumstances.units_of(condition_units, held),
                "_known": circumstances.known_of(known_modes, rows),
                "period": circumstances.period_of(period, width),
                "error_classes": circumstances.classes_of(error_classes, rows),
            }
        )

    def __len__(self) -> int:
        return int(self._data.shape[0])

    @property
    def n_channels(self) -> int:
        return int(self._data.shape[1])

    @property
    def lazy(self) -> bool:
        """Whether the samples stay in their file until they are asked for."""
        return isinstance(self._data, Lazy)

    @property
    def dt(self) -> float | None:
        """The spacing of the samples; None if they are irregular."""
        return self._clock.dt

    @property
    def start(self) -> float:
        """The time of the first sample."""
        return float(self._clock.times(range(1))[0])

    @property
    def duration(self) -> float:
        """The time from the first sample to the last."""
        offsets = self._clock.offsets
        return (len(self) - 1) * (self.dt or 0.0) if offsets is None else float(offsets[-1] - offsets[0])

    @property
    def times(self) -> Floats:
        """(N,), computed anew at each use."""
        return _frozen(self._clock.times(range(len(self))))

    @property
    def values(self) -> Floats:
        """(N, channels). A lazy recording reads its whole file at each use; `read` takes a part."""
        return _frozen(self.read(0, len(self)))

    @property
    def errors(self) -> Floats | None:
        """(N, channels): the known standard deviation of each sample, if any were given."""
        return None if self._errors is None else np.broadcast_to(self._errors, self._data.shape)

    @property
    def conditions(self) -> dict[str, float | Floats]:
        """By name: a number, or (N,) if it varies."""
        return {name: x if x.ndim else float(x) for name, x in self._conditions.items()}

    @property
    def condition_units(self) -> dict[str, str]:
        return dict(self._condition_units)

    @property
    def known_modes(self) -> Ints | None:
        """(N,), with −1 where the mode is not known; None if none is."""
        return None if self._known is None else self._known.astype(np.int64)

    def without(self, start: float, end: float) -> Self:
        """A copy in which the samples from time `start` to time `end` are missing."""
        if not checks.finite("start", start) <= checks.finite("end", end):
            raise InputError(f"the stretch to leave out ends at {end!r}, before its start at {start!r}")
        before = partial(
            bisect_left, range(len(self)), key=lambda row: self._clock.times(range(row, row + 1))[0]
        )
        source = _Without(self, before(start), before(np.nextafter(end, np.inf)))
        return self.replace(values=Lazy.of(source) if self.lazy else source[0 : len(self)])

    def to_degrees(self, points: ArrayLike) -> Floats:
        """(..., 2): the longitude and latitude of points, such as `Posterior.mean`, on the map that a fit
        made of this track."""
        if self._projection is None:
            raise InputError("this is no projected track; use one of fit.recordings, from a fit in degrees")
        flat = _real("points", points)
        if not flat.ndim or flat.shape[-1] < 2:
            raise InputError(f"points has shape {flat.shape}; each needs kilometres east and north")
        return self._projection(flat[..., :2], inverse=True)

    def read(self, start: int, stop: int) -> Floats:
        """``values[start:stop]``, C-contiguous, without touching other rows. It may be read-only."""
        part = self._data[start:stop]
        return part.load() if isinstance(part, Lazy) else part

    def gaps(self, start: int, stop: int) -> Floats:
        """For rows `start` to `stop`, the time since the row before; 0 for the recording's first row."""
        rows = range(len(self))[start:stop]
        return self._clock.gaps(rows.start, max(rows.start, rows.stop))

    def __getitem__(self, rows: slice) -> Self:
        if not isinstance(rows, slice):
            raise TypeError("a Recording takes a slice of rows, as in recording[:1000]; or index its values")
        kept = range(len(self))[rows]
        if not kept or kept.step < 0:
            raise InputError(f"the slice must keep at least one of the {len(self)} rows, in their order")
        data, errors = self._data[rows], self._errors
        part = object.__new__(type(self))
        part.__setstate__(
            vars(self)
            | {
                "_data": data if isinstance(data, Lazy) else np.ascontiguousarray(data),
                "_errors": errors if errors is None or len(errors) == 1 else errors[rows],
                "_clock": self._clock.select(kept),
                "_conditions": {name: x[rows] if x.ndim else x for name, x in self._conditions.items()},
                "_known": None if self._known is None else self._known[rows],
                "error_classes": None if self.error_classes is None else self.error_classes[rows],
            }
        )
        return part

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments of `Recording` changed."""
        fields: dict[str, Any] = {name: getattr(self, name) for name in (*LABELS, "conditions")} | {
            "known_modes": self._known,
            "error_classes": self.error_classes,
        }
        fields.update(values=self._data, errors=self._errors, times=None, dt=self.dt, start=self.start)
        if unknown := set(changes) - set(fields):
            raise InputError(f"a recording has no field {min(unknown)!r}; it has {', '.join(fields)}")
        if "values" in changes:
            changes["values"] = _samples(changes["values"])
            if changes["values"].shape[1] != self.n_channels:
                fields.update(units=None, channels=None, period=None)
        if changes.get("times") is not None:
            fields.update(dt=None, start=0.0)
        retimed = changes.get("times") is not None or changes.get("dt") is not None
        if retimed and self.time_unit == "samples":
            fields["time_unit"] = None
        fields.update(changes)
        held, exposure = not retimed and self._clock.offsets is not None, fields.pop("exposure")
        fields["dt"] = 1.0 if held else fields["dt"]
        copy = type(self)(**fields)
        if held:
            if len(copy) != len(self):
                raise InputError(
                    f"values has {len(copy)} rows, but there are {len(self)} times; give times too"
                )
            # Irregular times pass on as they are held, since adding their origin would round their gaps.
            origin = self._clock.origin + (copy.start - self.start)
            vars(copy)["_clock"] = Clock(origin, None, self._clock.offsets)
        vars(copy)["exposure"] = circumstances.exposure_of(exposure, copy._clock, copy.time_unit)
        vars(copy)["_projection"] = self._projection if copy.units == self.units else None
        return copy

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Recording is immutable; use recording.replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Recording is immutable")

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({k: _frozen(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()})

    def __repr__(self) -> str:
        spacing = "irregular" if self.dt is None else f"every {self.dt:g} {self.time_unit or ''}".strip()
        labels = [f"{c} ({u})" if u else c for c, u in zip(self.channels, self.units, strict=True)]
        shown = ", ".join(labels) if len(labels) <= 4 else f"{len(labels)} channels"
        name = f" {self.name!r}" if self.name else ""
        return f"<Recording{name}: {len(self):,} samples of {shown}, {spacing}>"


class _Without:
    """A source of a recording's rows, with those from `start` to `stop` missing."""

    def __init__(self, recording: Recording, start: int, stop: int) -> None:
        self._recording, self._start, self._stop = recording, start, stop
        self.shape: tuple[int, ...] = (len(recording), recording.n_channels)

    def __getitem__(self, rows: slice) -> Floats:
        values = np.array(self._recording.read(rows.start, rows.stop))
        values[max(self._start - rows.start, 0) : max(self._stop - rows.start, 0)] = np.nan
        return values


def condition(recording: Recording, name: str) -> Floats:
    if name not in recording._conditions:
        whose = f"recording {recording.name!r}" if recording.name else "a recording"
        has = ", ".join(map(repr, recording._conditions)) or "none"
        raise InputError(f"{whose} lacks the condition {name!r}, and has {has}; give it in conditions=")
    return recording._conditions[name]


def as_recordings(obj: Recording | Iterable[Recording]) -> list[Recording]:
    """One recording or several as a list, checked to be of the same kind."""
    if isinstance(obj, Recording):
        return [obj]
    bare = not isinstance(obj, Iterable) or isinstance(obj, str | bytes) or hasattr(obj, "shape")
    found: list[Any] = [obj] if bare else list(obj)
    if not found:
        raise InputError("the list of recordings is empty; give at least one Recording")
    for i, item in enumerate(found):
        if not isinstance(item, Recording):
            raise InputError(
                f"expected a Recording or a list of them, but found {type(item).__name__}; wrap an array as "
                "switchsde.Recording(values, dt=...), or open a file with switchsde.read(path)"
            )
        if item.n_channels != found[0].n_channels:
            raise InputError(
                f"recording {i} has {item.n_channels} channels but recording 0 has {found[0].n_channels}; "
                "choose the same channels in each"
            )
        if item.period != found[0].period:
            raise InputError(f"recordings 0 and {i} differ in their period; give the same one to each")
        if (item.error_classes is None) != (found[0].error_classes is None):
            raise InputError(f"only one of recordings 0 and {i} has error_classes; give them to all or none")
    for name in {name for one in found for name in one._condition_units}:
        if len(stated := sorted({one._condition_units.get(name, "") for one in found} - {""})) > 1:
            raise InputError(
                f"the condition {name!r} is in {' and in '.join(stated)}; convert it to one unit"
            )
    for axis, units in enumerate(zip(*((r.time_unit, *r.units) for r in found), strict=True)):
        stated = list(dict.fromkeys(unit for unit in units if unit))
        if len(stated) > 1:
            what = f"channel {axis - 1}" if axis else "time"
            raise InputError(
                f"{what} is in {stated[0]} in recording {units.index(stated[0])} but in {stated[1]} in "
                f"recording {units.index(stated[1])}; convert them to one unit"
            )
    return found


def _frozen(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def _real(name: str, value: Any) -> Floats:
    """A float copy, with NaN for whatever is masked or missing."""
    try:
        if hasattr(value, "iloc"):
            kinds = {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}
            value = value.to_numpy(object if "O" in kinds else np.float64, na_value=np.nan)
            value = value if kinds <= set("biufO") else None
        array = np.asanyarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError("it holds text, dates or complex numbers, or nothing")
        with np.errstate(over="ignore", invalid="ignore"):
            floats = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if np.ma.is_masked(array):
        floats[np.ma.getmaskarray(array)] = np.nan
    return floats


def _samples(values: Any) -> Floats | Lazy:
    if isinstance(values, Lazy):
        _check_shape(values.shape)
        return values
    if (source := source_of(values)) is not None and values.dtype.kind in "biuf":
        _check_shape(source.shape)
        return Lazy.of(source)
    array = _real("values", values)
    _check_shape(array.shape)
    array = array.reshape(len(array), -1)
    refuse_infinite(array, range(len(array)))
    return array


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2):
        raise InputError(
            f"values has shape {shape}; give (N,) or (N, channels), one Recording for each trace"
        )
    if 0 in shape:
        raise InputError("values is empty; a recording needs at least one sample")
    if shape[0] > MAX_SAMPLES:
        raise InputError(f"values has {shape[0]:,} rows, past the limit of {MAX_SAMPLES:,}; split it")
    if len(shape) == 2 and shape[1] > MAX_CHANNELS:
        raise InputError(
            f"values has {shape[1]:,} channels, past the limit of {MAX_CHANNELS:,}; "
            "transpose it if time runs along its second axis"
        )


def _index_times(index: Any) -> Any:
    if index.dtype.kind in "fmM":
        return index
    if index.dtype.kind in "iu" and (np.diff(index) != 1).any():
        raise InputError("the index of values skips or repeats rows; pass times=values.index, or dt=")
    return None


def _clock(rows: int, times: Any, dt: Any, start: Any, unit: str | None) -> tuple[Clock, str | None]:
    origin = checks.finite("start", start)
    if origin.ndim:
        raise InputError(f"start must be one number, not {start!r}")
    if times is not None:
        if dt is not None or origin:
            raise InputError("give times, or dt and start, not both")
        clock, seconds = clock_of(times, rows)
    elif dt is None:
        return Clock(float(origin), 1.0), unit or "samples"
    else:
        if hasattr(dt, "total_seconds") or isinstance(dt, np.timedelta64):
            seconds, dt = True, dt / np.timedelta64(1, "s")
        else:
            seconds = False
        clock = Clock(float(origin), checks.positive("dt", dt))
    if not seconds:
        return clock, unit
    unit = unit_for_dates(unit)
    clock = clock.counted_in(SECONDS[unit])
    # A start is a plain number, and so is in the recording's unit already.
    return clock if times is not None else Clock(float(origin), clock.dt), unit


def _errors(value: ArrayLike, data: Floats | Lazy) -> Floats:
    """Error sizes as a matrix that broadcasts against the samples, with 0 where a missing one has none."""
    errors, (rows, width) = _real("errors", value), data.shape
    errors = errors[:, None] if errors.shape == (rows,) and rows != width else np.atleast_2d(errors)
    if errors.ndim != 2 or errors.shape[0] not in (1, rows) or errors.shape[1] not in (1, width):
        raise InputError(
            f"errors has shape {np.shape(value)}, which does not fit values of shape {data.shape}"
        )
    bad, unknown = (errors < 0) | np.isinf(errors), np.isnan(errors)
    if unknown.any():
        bad = bad | (unknown & ~np.isnan(data.load() if isinstance(data, Lazy) else data))
    if bad.any():
        raise InputError(
            f"errors is negative, infinite or missing at row {bad.any(axis=1).argmax()}; "
            "give a standard deviation for every sample"
        )
    return np.where(unknown, 0.0, errors)


def _labels(name: str, labels: Any, width: int) -> list[Any]:
    found = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if len(found) != width:
        raise InputError(f"{name} has {len(found)} entries; give one for each of the {width} channels")
    return found
