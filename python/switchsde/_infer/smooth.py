"""Inference under a given model."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.errors import FitWarning, InputError
from switchsde._data.recording import Recording, as_recordings
from switchsde._data.tracks import in_kilometres
from switchsde._infer.mixture import MixturePosterior, check_gradient
from switchsde._infer.posterior import Posterior
from switchsde._infer.refine import under_model
from switchsde._infer.residuals import of_residuals
from switchsde._infer.setup import Setup, check_flat, check_pair, suited_to
from switchsde._infer.tracks import corrections_of
from switchsde._infer.values import set_aside
from switchsde._kernel.engine import thread_count
from switchsde._models.model import Model
from switchsde._models.motion import MOVING
from switchsde._signal.correction import Correction
from switchsde._signal.outliers import unexplained, unsupported
from switchsde._signal.request import Cleaning
from switchsde._signal.turns import Angles


def smooth(
    model: Model,
    recording: Recording,
    *,
    method: str = "coupled",
    gradient: str = "natural",
    baseline: bool | float = False,
    mains: float | None = None,
    threads: int | None = None,
) -> Posterior:
    """The posterior of mode and state, given a model and one recording.

    Args:
        method: ``"coupled"``, or ``"mixture"`` for the method as published.
        gradient: the direction of the mixture's steps, ``"natural"`` or the paper's ``"plain"``.
        baseline, mains: as for `fit`. The baseline includes whatever offset the model's levels need.
    """
    kind, cleaning, threads = (
        posterior_maker(method, gradient),
        Cleaning.of(baseline, mains),
        thread_count(threads),
    )
    recording = _on_its_map(model, recording)
    model = suited_to(model, recording)
    if method == "mixture":
        check_flat([recording], "method='mixture'")
    if model.motion in MOVING:
        (correction,) = corrections_of(model, [recording], cleaning, {})
    else:
        correction = _correction(model, recording, cleaning, threads)
        correction = replace(correction, outliers=unexplained(model, correction.apply(recording)))
    posterior = kind(model, correction.apply(recording), threads=threads)._traced(recording, correction)
    _warn(
        set_aside(len(correction.outliers)) + of_residuals(posterior._setup, [posterior.corrected], cleaning)
    )
    return posterior


def score(
    model: Model,
    recordings: Recording | Iterable[Recording],
    *,
    baseline: bool | float = False,
    mains: float | None = None,
    threads: int | None = None,
) -> float:
    """The log-likelihood of one or more recordings under a model. Options are as for `smooth`."""
    cleaning, threads, total, outliers = Cleaning.of(baseline, mains), thread_count(threads), 0.0, 0
    found = [_on_its_map(model, one) for one in as_recordings(recordings)]
    together = corrections_of(model, found, cleaning, {}) if model.motion in MOVING else []
    for i, recording in enumerate(found):
        own = suited_to(model, recording)
        correction = together[i] if together else _correction(own, recording, cleaning, threads)
        rows = correction.outliers if together else _spikes(own, correction.apply(recording))
        corrected = replace(correction, outliers=rows).apply(recording)
        total += Setup.of(own, corrected, threads=threads).log_likelihood([corrected])
        outliers += len(rows)
    _warn(set_aside(outliers))
    return total


def _on_its_map(model: Model, recording: Recording) -> Recording:
    check_pair(model, recording)
    return in_kilometres([recording])[0] if model.motion in MOVING else recording


def _correction(model: Model, recording: Recording, cleaning: Cleaning, threads: int) -> Correction:
    """The turns, the baseline and the hum. Spikes are kept from them, but left in the recording."""
    if recording.error_classes is not None:
        raise InputError("error_classes are for tracks, and the model has no motion; leave them out")
    if recording.period:
        angles, walks = Angles([recording]), not model.drift_matrix[..., 0].any()
        (turns,) = angles.unwrapped() if walks else angles.toward(model)
        return replace(
            _correction(model, Correction(turns=turns).apply(recording), cleaning, threads), turns=turns
        )
    if not cleaning:
        return Correction()
    cleaning.check([recording], model.likelihood)
    spikes = Correction(unsupported([recording], model.likelihood)[0])
    return replace(under_model(model, recording, spikes, cleaning, threads), outliers=spikes.outliers[:0])


def _spikes(model: Model, recording: Recording) -> Ints:
    """The data must agree, or a model that lacks a level would score higher for having it set aside."""
    rows = unexplained(model, recording)
    return (
        np.intersect1d(rows, unsupported([recording], model.likelihood)[0])
        if len(rows) and not model.motion
        else rows
    )


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)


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
