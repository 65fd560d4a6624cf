"""Tracks that no flat map suits, or that were fitted in degrees across the date line."""

from collections.abc import Sequence

import numpy as np

from switchsde._data.geography import axes_of
from switchsde._data.recording import Recording
from switchsde._results.finding import Finding

# In km. Further than this from its centre, a map stretches steps by more than 2%.
_TRUE_REACH = 2200.0


def distorted_track(recordings: Sequence[Recording]) -> Finding | None:
    """Returns a finding for the first track whose steps are not those that were travelled."""
    for one in recordings:
        if one._projection and np.nanquantile(np.hypot(*one.values.T), 0.9) > _TRUE_REACH:
            return Finding(
                "far-track",
                f"A track reaches more than {_TRUE_REACH:,.0f} km from its centre, where a flat map "
                "stretches its steps, so speeds come out too high. Cut it into shorter legs.",
            )
        named = one.n_channels == 2 and not one.lazy and axes_of(one.channels, (None, None))
        if named and (np.abs(np.diff(one.values[:, named[0]])) > 180).any():
            return Finding(
                "wrapped",
                "The longitude jumps by 360 degrees at the date line, which the fit takes for movement. Give "
                "motion='walk', which projects the track to kilometres.",
            )
    return None
