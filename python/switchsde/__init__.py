"""Hidden modes and switching rates of noisy recordings, in continuous time."""

from switchsde import exact
from switchsde._errors import FitWarning, InputError
from switchsde._general import GeneralModel
from switchsde._model import Model
from switchsde._online import OnlineFilter
from switchsde._posterior import Posterior
from switchsde._read import read
from switchsde._recording import Recording
from switchsde._simulate import Simulation, poisson_times, simulate
from switchsde._smooth import score, smooth

__all__ = [
    "FitWarning",
    "GeneralModel",
    "InputError",
    "Model",
    "OnlineFilter",
    "Posterior",
    "Recording",
    "Simulation",
    "exact",
    "poisson_times",
    "read",
    "score",
    "simulate",
    "smooth",
]
