"""Inference under a given model."""

from collections.abc import Iterable

from switchsde._engine import thread_count
from switchsde._errors import InputError
from switchsde._model import Model
from switchsde._posterior import Posterior
from switchsde._recording import Recording, as_recordings


def smooth(
    model: Model, recording: Recording, *, method: str = "coupled", threads: int | None = None
) -> Posterior:
    """The posterior of mode and state, given a model and one recording."""
    return posterior_class(method)(model, recording, threads=thread_count(threads))


def score(model: Model, recordings: Recording | Iterable[Recording], *, threads: int | None = None) -> float:
    """The log-likelihood of one or more recordings under a model."""
    return sum(
        smooth(model, recording, threads=threads).log_likelihood for recording in as_recordings(recordings)
    )


def posterior_class(method: str) -> type[Posterior]:
    if method != "coupled":
        raise InputError(f"method must be 'coupled', not {method!r}")
    return Posterior
