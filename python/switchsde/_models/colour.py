"""The reverse of lag weights."""

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats


def coloured(weights: Floats, sums: Floats, earlier: Floats) -> Floats:
    """The samples (rows, channels) of which `weights` make these `sums`.

    They follow those `earlier`, which are broadcast to (lags, channels).
    """
    lags = weights.shape[1] - 1
    channels = zip(sums.T, weights, np.broadcast_to(earlier, (lags, len(weights))).T, strict=True)
    found = [
        _core.coloured(np.ascontiguousarray(x), own.tolist(), past.tolist()) for x, own, past in channels
    ]
    return np.stack(found, axis=1)[lags:]
