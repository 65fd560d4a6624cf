"""A posterior at other times is that of the same recording with empty rows at those times."""

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording


def query_times(times: ArrayLike) -> Floats:
    if np.asarray(times).dtype.kind in "mM":
        raise InputError("times must be numbers; a recording's dates are seconds since its first sample")
    wanted = np.atleast_1d(checks.finite("times", times))
    if wanted.ndim != 1 or not wanted.size:
        raise InputError(f"times has shape {wanted.shape}; give one time or a list of them")
    return wanted


def with_rows_at(recording: Recording, times: Floats) -> tuple[Recording, Ints, Ints]:
    """The recording with a row at each of `times`; those rows; and where its own rows now are.

    It has no exposure, since a new row may fall within one.
    """
    own, count = recording.times, len(recording)
    rounding = 4 * np.spacing(max(abs(own[0]), abs(own[-1])))
    rows = np.maximum(np.searchsorted(own, times + rounding, side="right") - 1, 0)
    new = np.abs(times - own[rows]) > rounding
    if not new.any():
        return recording, rows, np.arange(count)
    added, which = np.unique(times[new], return_inverse=True)
    stamps = np.concatenate([own, added])
    order = np.argsort(stamps, kind="stable")
    place = np.argsort(order)
    rows[new] = count + which

    def padded(values: Floats) -> Floats:
        return np.concatenate([values, np.full((len(added), recording.n_channels), np.nan)])[order]

    errors = None if recording.errors is None else padded(recording.errors)
    # A row's conditions hold since the row before.
    source = np.concatenate([np.arange(count), np.searchsorted(own, added).clip(max=count - 1)])[order]
    conditions = {name: x[source] if x.ndim else x for name, x in recording._conditions.items()}
    known = None if recording._known is None else np.append(recording._known, -np.ones(len(added)))[order]
    whole = Recording(
        padded(recording.values), stamps[order], errors=errors, conditions=conditions, known_modes=known
    )
    return whole, place[rows], place[:count]
