"""The search among starts for a model with lags: the same search, on samples that the weights have
whitened."""

from dataclasses import replace

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._learn.family.signal import Signal, signal_of
from switchsde._learn.family.spec import Spec


def whitened(spec: Spec, weights: Floats) -> Spec:
    """The family without lags, with a sample that needs none."""
    lags, frame = weights.shape[1] - 1, spec.frame
    parts = [part.replace(values=_core.whitened(part.values, weights)[0]) for part in spec.sample]
    # The first rows of a stretch lack their lags.
    parts = [part[min(lags, len(part) // 2) :] for part in parts]
    signal = signal_of(parts, frame.centre, spec.likelihood)
    values = (signal.values - frame.centre) / frame.scale - spec.readout["observation_offset"]
    rough = Signal(values @ np.linalg.pinv(spec.readout["observation_matrix"]).T, signal.gaps / frame.tick)
    held = {name: array for name, array in spec.held.items() if name != "lag_weights"}
    return replace(spec, sample=parts, rough=rough, held=held)
