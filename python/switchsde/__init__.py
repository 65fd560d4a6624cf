"""Hidden modes and switching rates of noisy recordings, in continuous time."""

from switchsde import exact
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

__all__ = [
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
    "exact",
    "fit",
    "load",
    "poisson_times",
    "read",
    "score",
    "select",
    "simulate",
    "smooth",
]
