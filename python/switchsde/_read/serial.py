"""Dates that have lost their format: the count of days that a spreadsheet keeps for them."""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.units import TIME_UNITS
from switchsde._read import names
from switchsde._read.request import Request
from switchsde._read.rounding import last_digit, printed_grid
from switchsde._read.table import Table, option, stored

# Excel counts from 1900. These are 1954 and 2119.
_FIRST_DAY, _LAST_DAY = 20_000, 80_000
_HOUR, _DAY = 3600, 86_400
# Eight decimals of a day are this many seconds apart. By chance, one time in 500 is as near a whole second.
_WHOLE_SECOND = 1e-3
# Seconds since midnight are as large as serial dates, but are not written more finely than this.
_SECOND_DECIMALS = 4


def with_dates(table: Table, time: int, request: Request) -> Table:
    """The table with its times in seconds since the first, as other dates are, if they are serial dates."""
    column = table.columns[time]
    if table.lines is None or column.kind != "number" or column.unit or request.dt:
        return table
    days, name = column.glance(), names.plain(column.name)
    if not len(days) or not _FIRST_DAY < days.min() <= days.max() < _LAST_DAY:
        return table
    certain = "date" in name or "datum" in name or table.tracker == "Movebank"
    if request.time_unit:
        # Days are what the numbers are already, and seconds since midnight are as large as they are.
        unit = TIME_UNITS.get(request.time_unit)
        if not certain or unit == "d" or (unit == "s" and not _steps_like_dates(days)):
            return table
    elif not certain:
        if "time" not in name:
            return table
        doubt, likely = f"column {table.show([time])} states no unit", _steps_like_dates(days)
        request.report.note(
            f"{doubt}, and is read as a spreadsheet's dates; if it is not, give {option('time_unit')}"
            if likely
            else f"{doubt}; if it holds a spreadsheet's dates, give 'd' as {option('time_unit')}"
        )
        if not likely:
            return table
    dated = replace(stored(column.label, _seconds(column.numbers())[:, None]), kind="date")
    return replace(table, columns=[dated if c is column else c for c in table.columns])


def _steps_like_dates(days: Floats) -> bool:
    """Long decimals that are whole seconds, in steps that a logger is set to and a camera is not."""
    if not _whole_seconds(days, _WHOLE_SECOND) or (days.round(_SECOND_DECIMALS) == days).all():
        return False
    steps = np.diff(np.unique(np.rint(days * _DAY)))
    return bool(len(steps) and (_HOUR % steps.min() == 0 or steps.min() % _HOUR == 0))


def _whole_seconds(days: Floats, slack: float) -> bool:
    return bool(np.allclose(days * _DAY, np.rint(days * _DAY), rtol=0, atol=slack))


def _seconds(days: Floats) -> Floats:
    known = days[~np.isnan(days)]
    slack = max(_WHOLE_SECOND, _DAY * float(last_digit(known).max()) / 2)
    if slack > 0.5 and len(known) == len(days) and (grid := printed_grid(days)):
        # Too few digits to show seconds, but enough to show an even step.
        return np.arange(len(days)) * grid[1] * _DAY
    # A spreadsheet keeps milliseconds at most.
    decimals = 0 if _whole_seconds(known, slack) else 3
    return np.asarray((days * _DAY).round(decimals) - (known[0] * _DAY).round(decimals))
