"""Tracks in degrees, as recordings in kilometres."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.geography import KM_PER_DEGREE, Projection, axes_of
from switchsde._data.recording import Recording

# In km. Tracks share a map if all lie this near its centre, where lengths are true to 0.1%.
_SHARED_REACH = 500.0
# In degrees: 55 km. Such errors were surely meant as metres.
_WIDEST_ERROR = 0.5


def in_kilometres(recordings: Sequence[Recording]) -> list[Recording]:
    """Those that are not in degrees stay as they are."""
    axes = [axes_of(one.channels, one.units) for one in recordings]
    tracks = {i: recordings[i].values[:, own] for i, own in enumerate(axes) if own}
    if not tracks:
        return list(recordings)
    if len(tracks) < len(recordings) or recordings[0].n_channels > 2:
        raise InputError(
            "tracks in degrees must all have just a longitude and a latitude; choose those columns"
        )
    everything = np.concatenate(list(tracks.values()))
    common = Projection.around(everything)
    near, found = np.nanmax(np.hypot(*common(everything).T)) < _SHARED_REACH, []
    for one, degrees, own in zip(recordings, tracks.values(), axes, strict=True):
        projection = common if near or np.isnan(degrees).any(axis=1).all() else Projection.around(degrees)
        errors = None if one.errors is None else one.errors[:, own]
        if errors is not None:
            if np.median(errors) > _WIDEST_ERROR:
                raise InputError("the errors of a track in degrees are in degrees too; 1 m is 9e-6 of one")
            narrowing = np.cos(np.radians(np.nan_to_num(degrees[:, 1])))
            errors = errors * KM_PER_DEGREE * np.stack([narrowing, np.ones(len(one))], axis=1)
        flat = one.replace(values=projection(degrees), errors=errors, units="km", channels=["east", "north"])
        vars(flat)["_projection"] = projection
        found.append(flat)
    return found
