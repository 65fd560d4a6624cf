"""Plots of fits and posteriors. Each draws on the axes given, or on new ones, and returns them.

A plot of one recording takes a `Posterior`, or a `Fit` for its first recording. `window` is a pair of times.
"""

from switchsde.plot._diagnostics import autocorrelation, convergence, selection, spectrum
from switchsde.plot._dwell import dwell_times
from switchsde.plot._phase import phase_plane
from switchsde.plot._report import report
from switchsde.plot._series import corrections, mode_probs, paths, state_density, trace

__all__ = [
    "autocorrelation",
    "convergence",
    "corrections",
    "dwell_times",
    "mode_probs",
    "paths",
    "phase_plane",
    "report",
    "selection",
    "spectrum",
    "state_density",
    "trace",
]
