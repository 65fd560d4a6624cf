"""Learns lags where many samples are missing, by stochastic EM: fill the holes, fit, and fill them again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from switchsde._data.recording import Recording
from switchsde._infer.setup import log_likelihood_of
from switchsde._learn.family.lagged import first_weights, quiet_noise
from switchsde._learn.family.spec import Spec
from switchsde._learn.options import Options
from switchsde._results.result import Fit
from switchsde._signal.correction import derived
from switchsde._signal.holes import Filler
from switchsde._signal.whitening import Completed, filler_of

# The first weights cost little, so they get many rounds. Then two more fits bring the rates to rest.
_FIRST_ROUNDS, _FIRST_LAGS, _ROUNDS = 24, 8, 2


def learn_incomplete(
    recordings: Sequence[Recording],
    spec: Spec,
    options: Options,
    learn: Callable[[Sequence[Recording], Options], Fit],
) -> Fit:
    fit = learn(_filled(recordings, _first_filler(spec)), options)
    for _ in range(_ROUNDS):
        if not fit.model.n_lags:
            return learn(recordings, replace(options, lags=0))
        fit = learn(
            _filled(recordings, filler_of(fit.model, spec.frame.tick)), replace(options, start=fit.model)
        )
    value = log_likelihood_of(fit.model, recordings, options.threads)
    history = fit.history + value - fit.log_likelihood
    return replace(
        fit, log_likelihood=value, history=history, n_samples=spec.samples, recordings=tuple(recordings)
    )


def _first_filler(spec: Spec) -> Filler:
    """From an autoregression of the quiet stretches, which starts as a random walk that hardly moves."""
    scale = spec.frame.scale
    filler = Filler(scale[:, None] ** 0 * [20.0, -19.0], 1e-3 * scale)
    for _ in range(_FIRST_ROUNDS):
        whole = replace(spec, sample=_filled(spec.sample, filler))
        weights = first_weights(whole, _FIRST_LAGS)
        filler = Filler(weights, quiet_noise(whole, weights) * scale)
    return filler


def _filled(recordings: Sequence[Recording], filler: Filler) -> list[Recording]:
    return [derived(one, Completed(one, filler)) for one in recordings]
