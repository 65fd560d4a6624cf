"""Plots of fits and posteriors. Each draws on the axes given, or on new ones, and returns them.

A plot of one recording takes a `Posterior`, or a `Fit` for its first recording. `window` is a pair of times.
"""

from switchsde.plot._amplitudes import amplitudes
from switchsde.plot._conditions import occupancy, rates
from switchsde.plot._diagnostics import autocorrelation, convergence, selection, spectrum
from switchsde.plot._dwell import dwell_times
from switchsde.plot._phase import phase_plane
from switchsde.plot._report import report
from switchsde.plot._series import corrections, mode_probs, paths, state_density, trace
from switchsde.plot._stays import amplitude_dwell, stability, transition_density
from switchsde.plot._tracks import step_lengths, track_map

__all__ = [
    "amplitude_dwell",
    "amplitudes",
    "autocorrelation",
    "convergence",
    "corrections",
    "dwell_times",
    "mode_probs",
    "occupancy",
    "paths",
    "phase_plane",
    "rates",
    "report",
    "selection",
    "spectrum",
    "stability",
    "state_density",
    "step_lengths",
    "trace",
    "track_map",
    "transition_density",
]
