"""Whether there are switches at all: the model against Gaussian noise of any spectrum."""

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import PLAIN_GAP, Evidence
from switchsde._results.finding import Finding

# The rival forecasts a sample from the last few, and from means over ever longer spans before them.
_LAGS, _SPANS = (1, 2, 3, 4, 5, 6), tuple(2**power for power in range(3, 14))
# A second level has a height and two rates, and must gain their price by the BIC.
_PARAMETERS = 3
_ROWS_PER_WEIGHT, _MOST_CHANNELS = 10, 4
# The rows whose regressors are held at once, which then stay in the cache.
_BATCH = 2**13


def no_switches(evidence: Evidence) -> Finding | None:
    model, data = evidence.fit.model, evidence.data
    if len(evidence.levels) < 2 or model.likelihood == "poisson" or model.n_channels > _MOST_CHANNELS:
        return None
    # Noise is not cut into levels that stand far apart.
    if evidence.gap >= PLAIN_GAP:
        return None
    usable = np.asarray(~np.isnan(data.residuals).any(axis=1))
    usable[data.starts] = False
    if not usable.any():
        return None
    scale = evidence.setup.frame.scale
    values = (data.seen - data.seen[usable].mean(axis=0)) / scale
    rival = _autoregressed(values, data.starts, usable) - usable.sum() * np.log(scale).sum()
    if data.densities[usable].sum() > rival + _PARAMETERS * np.log(usable.sum()) / 2:
        return None
    message = (
        "These data show no switches: Gaussian noise with the same spectrum describes them as well as the "
        "model does. The modes may be cut from slow noise, and then their levels and rates mean nothing."
    )
    return Finding("no-switches", message)


def _autoregressed(values: Floats, starts: Ints, usable: NDArray[np.bool_]) -> float:
    """The log-likelihood of the usable rows, less what fitting the weights gains by chance."""
    rows, channels = np.arange(len(values)), values.shape[1]
    last_seen = np.maximum.accumulate(~np.isnan(values) * rows[:, None])
    values = np.nan_to_num(np.take_along_axis(values, last_seen, axis=0))
    first = starts.repeat(np.diff(starts, append=len(values)))
    sums = np.pad(values.cumsum(axis=0), [(1, 0), (0, 0)])
    spans = [span for span in _SPANS if span < np.diff(starts, append=len(values)).max()]

    def products(at: Ints) -> Floats:
        columns = [values[at], np.ones((len(at), 1))]
        columns += [values[np.maximum(at - lag, first[at])] for lag in _LAGS]
        for since in (np.maximum(at - span, first[at]) for span in spans):
            columns.append((sums[at] - sums[since]) / (at - since).clip(1)[:, None])
        table = np.hstack(columns)
        return np.asarray(table.T @ table)

    count, best = int(usable.sum()), -np.inf
    gram = np.sum([products(at) for at in np.array_split(rows[usable], count // _BATCH + 1)], axis=0)
    for end in range(channels + 1, len(gram) + 1, channels):
        if (end - channels) * _ROWS_PER_WEIGHT > count:
            break
        crossed = gram[channels:end, :channels]
        left = (
            gram[:channels, :channels]
            - crossed.T @ np.linalg.lstsq(gram[channels:end, channels:end], crossed)[0]
        )
        size = np.linalg.slogdet(2 * np.pi * left / count)[1] + channels
        best = max(best, -count * size / 2 - (end - channels) * channels / 2)
    return float(best)
