"""Hidden modes and switching rates of noisy recordings, in continuous time."""

from switchsde._errors import FitWarning, InputError
from switchsde._model import Model
from switchsde._recording import Recording

__all__ = [
    "FitWarning",
    "InputError",
    "Model",
    "Recording",
]
