"""Hidden modes and switching rates of noisy recordings, in continuous time."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from switchsde import exact
from switchsde._batch import Batch, batch
from switchsde._errors import FitWarning, InputError
from switchsde._fit import fit
from switchsde._general import GeneralModel
from switchsde._model import Model
from switchsde._online import OnlineFilter
from switchsde._posterior import Posterior
from switchsde._read import read
from switchsde._recording import Recording
from switchsde._result import Fit
from switchsde._scheme import Scheme
from switchsde._select import Selection, select
from switchsde._simulate import Simulation, poisson_times, simulate
from switchsde._smooth import score, smooth
from switchsde._store import load

if TYPE_CHECKING:
    from switchsde import plot

__all__ = [
    "Batch",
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
    "load",
    "plot",
    "poisson_times",
    "read",
    "score",
    "select",
    "simulate",
    "smooth",
]

if not TYPE_CHECKING:

    def __getattr__(name):
        # Importing matplotlib takes longer than many a fit.
        if name == "plot":
            return _import_module("switchsde.plot")
        raise AttributeError(f"module 'switchsde' has no attribute {name!r}")
