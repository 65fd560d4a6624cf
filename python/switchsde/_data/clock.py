"""The times of a recording's rows."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError


@dataclass(frozen=True, eq=False)
class Clock:
    """Row i is at ``origin + i * dt``, or at ``origin + offsets[i]`` if `dt` is None.

    The origin is kept apart so that gaps between large integer stamps stay exact.
    """

    origin: float
    dt: float | None
    offsets: Floats | None = None

    def times(self, rows: range) -> Floats:
        if self.offsets is None:
            return self.origin + np.arange(rows.start, rows.stop, rows.step) * (self.dt or 0.0)
        return self.origin + self.offsets[rows.start : rows.stop : rows.step]

    def gaps(self, start: int, stop: int) -> Floats:
        if self.offsets is not None:
            return np.diff(self.offsets[start:stop], prepend=self.offsets[max(start - 1, 0)])
        gaps = np.full(stop - start, self.dt, dtype=np.float64)
        if start == 0:
            gaps[:1] = 0.0
        return gaps

    def counted_in(self, size: float) -> "Clock":
        """The same times, in a unit that is `size` of the present one."""
        offsets = None if self.offsets is None else self.offsets / size
        return Clock(self.origin / size, self.dt and self.dt / size, offsets)

    def select(self, rows: range) -> "Clock":
        if self.dt is not None:
            return Clock(self.origin + rows.start * self.dt, self.dt * rows.step)
        assert self.offsets is not None
        return Clock(self.origin, None, self.offsets[rows.start : rows.stop : rows.step])


def clock_of(times: Any, rows: int) -> tuple[Clock, bool]:
    """The clock for the stamps `times`, and whether they are dates or durations (so now in seconds)."""
    stamps = _as_array(times)
    if stamps.shape == (rows, 1):
        stamps = stamps[:, 0]
    if stamps.shape != (rows,):
        raise InputError(
            f"times has shape {stamps.shape}; give one time for each of the {rows} rows of values"
        )
    kind = stamps.dtype.kind
    missing = ~np.isfinite(stamps)
    if missing.any():
        row = int(missing.argmax())
        raise InputError(f"times is {stamps[row]} at row {row}; give that row a time, or drop it")
    backwards = stamps[1:] < stamps[:-1]
    if backwards.any():
        row = int(backwards.argmax()) + 1
        raise InputError(
            f"times go backwards at row {row} ({stamps[row]} after {stamps[row - 1]}); "
            "sort the rows, or split them into separate recordings"
        )
    if kind in "mM":
        second = np.timedelta64(1, "s")
        origin = float(stamps[0] / second) if kind == "m" else 0.0
        offsets = (stamps - stamps[0]) / second
    elif kind == "f":
        origin, offsets = 0.0, stamps.astype(np.float64)
    else:
        origin, offsets = float(stamps[0]), (stamps - stamps[0]).astype(np.uint64).astype(np.float64)
    if not np.isfinite(float(offsets[-1]) - float(offsets[0])):
        raise InputError("times span more than a float can hold; use a larger unit")
    eps = float(np.finfo(stamps.dtype).eps) if kind == "f" else 0.0
    dt = regular_step(offsets, (eps + 1e-15) * max(abs(offsets[0]), abs(offsets[-1])))
    clock = Clock(origin, None, offsets) if dt is None else Clock(origin + float(offsets[0]), dt)
    return clock, kind in "mM"


def regular_step(times: Floats, tolerance: float) -> float | None:
    """The step of an even grid from ``times[0]`` that passes within `tolerance` of every time, if any.

    Of the steps that do, one that is a short decimal, or whose rate is, is preferred.
    """
    elapsed, index = times[1:] - times[0], np.arange(1, len(times))
    if not len(elapsed) or not elapsed[-1] > 0:
        return None
    mean = float(elapsed[-1] / index[-1])
    # A dropped or repeated row moves some time by a quarter of a step or more.
    tolerance = min(tolerance, 0.2 * mean)
    low, high = float(((elapsed - tolerance) / index).max()), float(((elapsed + tolerance) / index).min())
    return simplest_step(low, high) if 0 < low <= high else None


def simplest_step(low: float, high: float) -> float:
    """The step from `low` to `high` that takes the fewest digits to write, as a step or as a rate."""
    middle = low / 2 + high / 2
    for digits in range(13):
        for step in (float(f"{middle:.{digits}e}"), 1 / float(f"{1 / middle:.{digits}e}")):
            if low <= step <= high:
                return step
    return middle


def _as_array(times: Any) -> NDArray[Any]:
    try:
        if getattr(getattr(times, "dtype", None), "tz", None) is not None:
            times = times.to_numpy(dtype=f"datetime64[{times.dtype.unit}]")
        if np.ma.is_masked(times):
            raise TypeError(f"row {np.ma.getmaskarray(times).argmax()} is masked")
        stamps = np.asarray(times)
        if stamps.dtype.kind == "O" and stamps.size:
            first = stamps.flat[0]
            if isinstance(first, datetime) and first.tzinfo is not None:
                stamps = np.frompyfunc(lambda t: t.astimezone(UTC).replace(tzinfo=None), 1, 1)(stamps)
            dated = "m8[us]" if isinstance(first, timedelta) else "M8[us]"
            stamps = stamps.astype(dated if isinstance(first, date | timedelta) else np.float64)
        if stamps.dtype.kind not in "iufmM":
            raise TypeError(f"it holds {stamps.dtype.name}")
    except (TypeError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(f"times must be real numbers, datetime64 or timedelta64: {error}") from None
    if stamps.dtype.kind in "mM" and np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        return stamps.astype(f"{stamps.dtype.kind}8[s]")
    return stamps.astype(np.int64) if stamps.dtype.kind == "i" else stamps
