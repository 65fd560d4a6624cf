"""Whether there are switches at all: the model against Gaussian noise of any spectrum."""

from collections.abc import Iterator

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import MOST_CHANNELS, PLAIN_GAP, Evidence
from switchsde._fitting.checks.levels import plainly_hops
from switchsde._results.finding import Finding

# The rival forecasts a sample from the last few, and from means over ever longer spans before them.
_LAGS, _SPANS = (1, 2, 3, 4, 5, 6), tuple(2**power for power in range(3, 14))
# A second level has a height and two rates, and must gain their price by the BIC.
_PARAMETERS = 3
# With fewer rows for each weight, what the rival gains by chance is not known well.
_ROWS_PER_WEIGHT = 10
# The rows are taken this many at a time, from all over the share.
_BATCH = 2**12


def no_switches(evidence: Evidence, *, astray: bool) -> Finding | None:
    """Returns a finding unless the model beats the rival by the price of a second level.

    Were the rival true, the model would hardly ever lead by that much on any of the rows. So the first batch
    on which it does settles the matter. A level that is `astray` may be far from the others, and yet be none.
    """
    model, data, channels = evidence.fit.model, evidence.data, evidence.fit.model.n_channels
    # Noise is not cut into levels that stand far apart.
    if len(evidence.levels) < 2 or (evidence.gap >= PLAIN_GAP and not astray):
        return None
    rows = np.flatnonzero(data.forecast.all(axis=1))
    if model.likelihood == "poisson" or channels > MOST_CHANNELS or not len(rows):
        return None
    values = (data.whitened_values - data.whitened_values[rows].mean(axis=0)) / evidence.setup.frame.scale
    price, gram, count, own = _PARAMETERS * np.log(len(rows)) / 2, np.zeros(()), 0, 0.0
    for batch, table in _regressors(values, data.starts, rows):
        gram, count, own = gram + table.T @ table, count + len(batch), own + data.densities[batch].sum()
        if count in (len(batch), len(rows)) and own > _autoregressed(gram, count, channels) + price:
            return None
    if plainly_hops(evidence):
        message = (
            "The signal hops between levels, but noise with the same spectrum forecasts it better than the "
            "model does. So the model misses much of the noise, or a level, and its rates may be off. "
            "switchsde.select compares numbers of modes."
        )
        return None if astray else Finding("correlated", message, remedy=evidence.with_modes(1))
    message = (
        "These data show no switches: Gaussian noise with the same spectrum describes them as well as the "
        "model does. The modes may be cut from slow noise, and then their levels and rates mean nothing."
    )
    return Finding("no-switches", message)


def _regressors(values: Floats, starts: Ints, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Yields batches of the rows, each with a table of its values and of what they are forecast from."""
    if (missing := np.isnan(values)).any():
        last_seen = np.maximum.accumulate(~missing * np.arange(len(values))[:, None])
        values = np.nan_to_num(np.take_along_axis(values, last_seen, axis=0))
    sums, batches = values.cumsum(axis=0) - values, -(-len(rows) // _BATCH)
    spans = [span for span in _SPANS if span < np.diff(starts, append=len(values)).max()]
    for at in (rows[batch::batches] for batch in range(batches)):
        first, here = starts[np.searchsorted(starts, at, side="right") - 1], sums.take(at, axis=0)
        columns = [values.take(at, axis=0), np.ones((len(at), 1))]
        columns += [values.take(np.maximum(at - lag, first), axis=0) for lag in _LAGS]
        for since in (np.maximum(at - span, first) for span in spans):
            columns.append((here - sums.take(since, axis=0)) / (at - since)[:, None])
        yield at, np.hstack(columns)


def _autoregressed(gram: Floats, count: int, channels: int) -> float:
    """Returns the log-likelihood at the best order, less what fitting the weights gains by chance."""
    best = -np.inf
    for end in range(channels + 1, min(len(gram), channels + count // _ROWS_PER_WEIGHT) + 1, channels):
        crossed = gram[channels:end, :channels]
        explained = crossed.T @ np.linalg.lstsq(gram[channels:end, channels:end], crossed)[0]
        size = np.linalg.slogdet(2 * np.pi * (gram[:channels, :channels] - explained) / count)[1] + channels
        best = max(best, -count * size / 2 - (end - channels) * channels / 2)
    return float(best)
