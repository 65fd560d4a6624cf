"""Inference under a given model."""

from collections.abc import Callable, Iterable
from functools import partial

from switchsde._engine import thread_count
from switchsde._errors import InputError
from switchsde._mixture._posterior import MixturePosterior, check_gradient
from switchsde._model import Model
from switchsde._posterior import Posterior
from switchsde._recording import Recording, as_recordings


def smooth(
    model: Model,
    recording: Recording,
    *,
    method: str = "coupled",
    gradient: str = "natural",
    threads: int | None = None,
) -> Posterior:
    """The posterior of mode and state, given a model and one recording.

    Args:
        method: ``"coupled"``, or ``"mixture"`` for the method as published.
        gradient: the direction of the mixture's steps, ``"natural"`` or the paper's ``"plain"``.
    """
    return posterior_maker(method, gradient)(model, recording, threads=thread_count(threads))


def score(model: Model, recordings: Recording | Iterable[Recording], *, threads: int | None = None) -> float:
    """The log-likelihood of one or more recordings under a model."""
    return sum(
        smooth(model, recording, threads=threads).log_likelihood for recording in as_recordings(recordings)
    )


def posterior_class(method: str) -> type[Posterior]:
    if method not in ("coupled", "mixture"):
        raise InputError(f"method must be 'coupled' or 'mixture', not {method!r}")
    return Posterior if method == "coupled" else MixturePosterior


def posterior_maker(method: str, gradient: str) -> Callable[..., Posterior]:
    """It takes the arguments of `Posterior`."""
    check_gradient(gradient)
    if posterior_class(method) is MixturePosterior:
        return partial(MixturePosterior, gradient=gradient)
    if gradient != "natural":
        raise InputError(f"gradient={gradient!r} needs method='mixture'")
    return Posterior
