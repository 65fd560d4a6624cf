"""Tracks in degrees, as recordings in kilometres."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.errors import InputError
from switchsde._data.geography import KM_PER_DEGREE, Projection, axes_of
from switchsde._data.recording import Recording

# In km. Tracks share a map if all lie this near its centre, where lengths are true to 0.1%.
_SHARED_REACH = 500.0
# Further than this from its centre, a map stretches steps by more than 2%.
_TRUE_REACH = 2200.0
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


def of_maps(recordings: Sequence[Recording]) -> list[str]:
    """Warnings about tracks that no flat map suits, or that were fitted in degrees across the date line."""
    for one in recordings:
        if one._projection and np.nanquantile(np.hypot(*one.values.T), 0.9) > _TRUE_REACH:
            return [
                f"A track reaches more than {_TRUE_REACH:,.0f} km from its centre, where a flat map "
                "stretches its steps, so speeds come out too high. Cut it into shorter legs."
            ]
        named = one.n_channels == 2 and not one.lazy and axes_of(one.channels, (None, None))
        if named and (np.abs(np.diff(one.values[:, named[0]])) > 180).any():
            return [
                "The longitude jumps by 360 degrees at the date line, which the fit takes for movement. Give "
                "motion='walk', which projects the track to kilometres."
            ]
    return []
