"""Fills short holes, so that lags can be learned where many samples are missing. This is stochastic EM."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._data.recording import Recording
from switchsde._fitting.scoring import log_likelihoods
from switchsde._learn.family.lagged import first_weights, quiet_noise
from switchsde._learn.family.spec import Spec, specify
from switchsde._learn.options import Options
from switchsde._results.result import Fit
from switchsde._signal.correction import derived
from switchsde._signal.holes import Filler, are_common
from switchsde._signal.whitening import Completed, filler_of

# The first weights cost little, so they get many rounds. They have this many lags.
_FIRST_ROUNDS, _FIRST_LAGS = 24, 8
# They begin as a random walk that hardly moves: its weights, and its noise as a share of the signal's.
_WALK, _WALK_NOISE = np.array([20.0, -19.0]), 1e-3
# So many rows of each recording show how far its filling has moved.
_COMPARED_ROWS = 2**12


class Holes:
    settled = 0.1
    warning = (
        "The values that stand in for missing samples were still changing when the fit ended, so the filter "
        "and the rates may be wrong. Fit the stretches that have few holes, or give lags=0."
    )

    def __init__(self, spec: Spec, count: int) -> None:
        self._tick, self._present, scale = spec.frame.tick, spec.samples, spec.frame.scale
        filler = Filler(np.tile(_WALK, (len(scale), 1)), _WALK_NOISE * scale)
        for _ in range(_FIRST_ROUNDS):
            whole = replace(spec, sample=[_filled(one, filler) for one in spec.sample])
            weights = first_weights(whole, _FIRST_LAGS)
            filler = Filler(weights, quiet_noise(whole, weights) * scale)
        self._fillers: list[Filler | None] = [filler] * count

    @classmethod
    def if_needed(cls, recordings: Sequence[Recording], options: Options) -> "Holes | None":
        if options.lags == 0 or options.method != "coupled" or not are_common(recordings):
            return None
        spec, given = specify(recordings, options), options.start is not None and options.start.n_lags
        wanted = spec.lags or given or ("lag_weights" in spec.tried and spec.smooth)
        return cls(spec, len(recordings)) if wanted else None

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]:
        return [_filled(*pair) for pair in zip(recordings, self._fillers, strict=True)]

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        heads = [one[:_COMPARED_ROWS] for one in recordings]
        before = self.apply(heads)
        self._fillers = [filler_of(model, self._tick) if model.n_lags else None for model in fit.models]
        if self._fillers[0] is None:
            return 0.0
        changes = [new.values - old.values for new, old in zip(self.apply(heads), before, strict=True)]
        moves = np.concatenate([x[np.isnan(one.values)] for x, one in zip(changes, heads, strict=True)])
        moves, (weights, noise) = moves[~np.isnan(moves)], self._fillers[0]
        return float(np.sqrt(moves @ moves / max(len(moves), 1)) * np.abs(weights[:, 0] / noise).max())

    def recorded(self, fit: Fit) -> Fit:
        """The likelihood becomes that of the real samples."""
        (value,) = log_likelihoods([fit])
        history = fit.history + value - fit.log_likelihood
        return replace(fit, log_likelihood=value, history=history, n_samples=self._present)


def _filled(recording: Recording, filler: Filler | None) -> Recording:
    return derived(recording, Completed(recording, filler)) if filler else recording
