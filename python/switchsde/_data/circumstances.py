"""What a recording may say beside its samples: its exposure, conditions, known modes, period and classes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_MODES
from switchsde._data.clock import Clock
from switchsde._data.units import seconds_of

# Stamps and exposures are rounded apart, so a full frame can seem this much longer than its gap.
FULL_FRAME = 1.02


def exposure_of(exposure: Any, clock: Clock, unit: str | None) -> float | None:
    if exposure is None or (np.ndim(exposure) == 0 and exposure == 0):
        return None
    if hasattr(exposure, "total_seconds") or isinstance(exposure, np.timedelta64):
        exposure = exposure / np.timedelta64(1, "s") / (seconds_of(unit) or 1)
    length = checks.positive("exposure", exposure)
    gap = clock.dt or np.diff(clock.offsets if clock.offsets is not None else []).min(initial=np.inf)
    if length > FULL_FRAME * gap:
        raise InputError(
            f"exposure is {length:g}, but samples are as little as {gap:g} apart; give it in the unit of time"
        )
    return length


def conditions_of(conditions: Any, rows: int) -> dict[str, Floats]:
    """Each is a number, as an array of no axes, or has a value for each row."""
    if not isinstance(conditions if conditions is not None else {}, Mapping):
        raise InputError("conditions must map names to values, as in conditions={'voltage': -60}")
    found = {}
    for name, value in (conditions or {}).items():
        values = np.array(checks.finite(f"the condition {check_name(name)!r}", value))
        values = values[:, 0] if values.shape == (rows, 1) else values
        if values.shape not in ((), (rows,)):
            raise InputError(
                f"the condition {name!r} has shape {values.shape}; give a number, or one for each of the "
                f"{rows} rows"
            )
        found[name] = values if np.ptp(values) else np.array(values.flat[0])
        found[name].flags.writeable = False
    return found


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[^\s*+,()]([^*+,()]*[^\s*+,()])?", name):
        raise InputError(f"{name!r} cannot name a condition; use text without * + , or brackets")
    return name


def units_of(units: Any, conditions: Mapping[str, Floats]) -> dict[str, str]:
    if not isinstance(units or {}, Mapping):
        raise InputError("condition_units must map names to units, as in {'voltage': 'mV'}")
    return {name: str(unit) for name, unit in (units or {}).items() if unit and name in conditions}


def known_of(modes: Any, rows: int) -> Floats | None:
    """(rows,), with −1 where the mode is not known."""
    if modes is None:
        return None
    try:
        known = np.nan_to_num(np.ma.filled(np.ma.array(modes, dtype=np.float64), -1), nan=-1)
    except (TypeError, ValueError):
        known = np.zeros(0)
    if known.shape != (rows,) or not np.isin(known, np.arange(-1, MAX_MODES)).all():
        raise InputError(f"known_modes must give each of the {rows} rows a mode's number, or -1 if unknown")
    return known if known.max() >= 0 else None


def period_of(period: Any, channels: int) -> tuple[float | None, ...] | None:
    """Returns one for each channel, or None if no channel is an angle."""
    if period is None:
        return None
    given = np.array(period, dtype=object)
    if given.shape not in ((), (1,), (channels,)):
        raise InputError(f"period has shape {given.shape}; give one, or one for each of {channels} channels")
    if any(isinstance(one, bool | np.bool_ | str) for one in given.flat):
        raise InputError(f"period must be the size of a whole turn, such as 360, not {period!r}")
    found = [x if x is None else checks.positive("period", x) for x in np.broadcast_to(given, channels)]
    return tuple(found) if any(found) else None


def classes_of(labels: Any, rows: int) -> NDArray[np.str_] | None:
    """Returns (rows,) as text. Whole numbers lose their point, and a missing label is empty."""
    if labels is None:
        return None
    given = labels if isinstance(labels, np.ndarray) else np.array(labels, dtype=object)
    if given.shape != (rows,):
        raise InputError(f"error_classes has shape {given.shape}; give a label for each of the {rows} rows")
    distinct, which = np.unique(np.array(given.tolist(), dtype=str), return_inverse=True)
    names = [re.sub(r"^(nan|None|<NA>)$|(?<=\d)\.0$", "", name.strip()) for name in distinct.tolist()]
    return np.array(names, dtype=str)[which]
