"""Longitude and latitude, and kilometres on a map."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError

_LONGITUDE, _LATITUDE = (
    re.compile(rf"(^|[^a-z])({words})($|[^a-z])") for words in ("lon|long|lng|longitude", "lat|latitude")
)
_DEGREES = re.compile(r"(decimal.?)?deg(ree)?s?(.?(east|north|e|n))?|°[en]?")
KM_PER_DEGREE = 111.2


def axes_of(channels: Sequence[str], units: Sequence[str | None]) -> tuple[int, int] | None:
    """The channels of longitude and of latitude, known by their names; None if there are none."""
    names = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in channels]
    angles = [i for i, unit in enumerate(units) if unit is None or _DEGREES.fullmatch(unit.lower())]
    east, north = ([i for i in angles if word.search(names[i])] for word in (_LONGITUDE, _LATITUDE))
    if len(east) == len(north) == 1 and east != north:
        return east[0], north[0]
    if len(channels) == 2 == len(angles) and all(units):
        raise InputError("the track is in degrees; name its channels 'longitude' and 'latitude'")
    return None


@dataclass(frozen=True)
class Projection:
    """Azimuthal and equidistant, about a centre in degrees. It has no seam at the date line or the poles."""

    longitude: float
    latitude: float

    @classmethod
    def around(cls, degrees: Floats) -> Self:
        """`degrees` is (N, 2), longitude first. The centre is a median, which a wild fix does not move."""
        east, north = np.radians(degrees[~np.isnan(degrees).any(axis=1)]).T
        if not len(east) or np.abs(north).max() > np.pi / 2 or np.abs(east).max() > 2 * np.pi:
            raise InputError("the track needs latitudes within ±90° and longitudes within ±360°")
        x, y, z = np.median([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
        return cls(*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).tolist())

    def __call__(self, points: Floats, *, inverse: bool = False) -> Floats:
        """(..., 2) degrees to kilometres east and north, or back. A point that lacks an axis is missing."""
        found = np.stack(self._map(points[..., 0], points[..., 1], inverse=inverse), axis=-1)
        return np.where(np.isfinite(points).all(axis=-1, keepdims=True), found, np.nan)

    @cached_property
    def _map(self) -> Any:
        from pyproj import Proj

        return Proj(proj="aeqd", lon_0=self.longitude, lat_0=self.latitude, ellps="WGS84", units="km")
