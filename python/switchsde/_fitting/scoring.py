"""The one score of finished fits, with their corrections and each recording's own readout."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.setup import Setup
from switchsde._kernel.groups import Grouping
from switchsde._results.result import Fit


def bics(fits: Sequence[Fit]) -> Floats:
    """Returns each fit's BIC, from `log_likelihoods`."""
    prices = np.log(fits[0].n_samples) * np.array([fit.n_parameters for fit in fits])
    return np.asarray(prices - 2 * np.array(log_likelihoods(fits)))


def log_likelihoods(fits: Sequence[Fit]) -> list[float]:
    """Returns each fit's log-likelihood, under the finest settings that any of them needs."""
    if fits[0].focal_depth:
        # Only the fit's own likelihood holds the lengths of the tracks.
        return [fit.log_likelihood for fit in fits]
    step, every = min(fit._step for fit in fits), []
    for fit in fits:
        data = [own.apply(one) for own, one in zip(fit._corrections, fit.recordings, strict=True)]
        # Recordings that share a model go to the core together.
        pairs = (
            zip(fit.models, ([one] for one in data), strict=True)
            if fit.per_recording
            else [(fit.model, data)]
        )
        every.append(
            [
                (Setup.of(model, max(own, key=len), step=step, threads=fit._threads), own)
                for model, own in pairs
            ]
        )
    groupings = [setup.settings.grouping for parts in every for setup, _ in parts]
    by_switch = Grouping(max((one.groups for one in groupings if not one.classes), default=1))
    # Groups by the time spent are each model's own. If one model is too large for groups, none has them.
    grouped = all(one.groups for one in groupings)

    def value(setup: Setup, recordings: Sequence[Recording]) -> float:
        grouping = by_switch.finer(setup.settings.grouping) if grouped else Grouping()
        return setup._replace(settings=replace(setup.settings, grouping=grouping)).log_likelihood(recordings)

    return [sum(value(*part) for part in parts) for parts in every]
