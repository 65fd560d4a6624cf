"""A rough model from a share of the data: enough to tell a good baseline from a bad one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.progress import silent
from switchsde._data.recording import Recording
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import stretches
from switchsde._learn.family.lagged import first_weights
from switchsde._learn.family.spec import specify
from switchsde._learn.options import Options
from switchsde._learn.search.race import Search
from switchsde._learn.search.whitened import whitened
from switchsde._models.model import Model


def share_of(recordings: Sequence[Recording]) -> list[Recording]:
    return stretches(recordings, 2**13, 2**8)


def sketch(share: Sequence[Recording], options: Options) -> tuple[Model, float]:
    """With its log-likelihood. It has one mode for each level, and holds none of them in place."""
    spec = specify(share, replace(options, start=None))
    spec = spec if spec.sortable else spec.one_mode_per_level()
    # Without lags, modes would go to the slopes of smooth noise.
    lagged = ("lag_weights" in spec.tried or spec.lags) and spec.smooth
    weights = first_weights(spec, spec.lags or None) if lagged else np.ones((1, 1))
    search = Search(whitened(spec, weights) if lagged else spec, options.threads, 100, silent)
    found = search.sketch(np.random.default_rng(options.seed))
    model = spec.frame.model(
        found, spec.likelihood, degrees_of_freedom=spec.degrees_of_freedom, lag_weights=weights
    )
    return model, Setup.of(model, share[0], threads=options.threads).log_likelihood(share)
