"""Hidden modes and switching rates of noisy recordings, in continuous time."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from switchsde import exact
from switchsde._app.batch import Batch, batch
from switchsde._app.export.dwells import write_events
from switchsde._app.view import view
from switchsde._base.errors import FitWarning, InputError
from switchsde._data.recording import Recording
from switchsde._fitting.fit import fit
from switchsde._fitting.select import Selection, select
from switchsde._infer.online import OnlineFilter
from switchsde._infer.posterior import Posterior
from switchsde._infer.smooth import score, smooth
from switchsde._models.general import GeneralModel
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._read import read
from switchsde._read.info import info
from switchsde._results.finding import Finding
from switchsde._results.result import Fit, load
from switchsde._simulation.simulate import Simulation, poisson_times, simulate

if TYPE_CHECKING:
    from switchsde import plot

__all__ = [
    "Batch",
    "Finding",
    "Fit",
    "FitWarning",
    "GeneralModel",
    "InputError",
    "Model",
    "OnlineFilter",
    "Posterior",
    "Recording",
    "Scheme",
    "Selection",
    "Simulation",
    "batch",
    "exact",
    "fit",
    "info",
    "load",
    "plot",
    "poisson_times",
    "read",
    "score",
    "select",
    "simulate",
    "smooth",
    "view",
    "write_events",
]

# Tracebacks, help and pickles then give the public names, which stay when files move.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__

if not TYPE_CHECKING:

    def __getattr__(name):
        # Importing matplotlib takes longer than many a fit.
        if name == "plot":
            return _import_module("switchsde.plot")
        raise AttributeError(f"module 'switchsde' has no attribute {name!r}")
