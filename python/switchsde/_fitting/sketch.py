"""A rough model from a share of the data: enough to tell a good baseline from a bad one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.progress import silent
from switchsde._data.recording import Recording
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.spec import specify
from switchsde._learn.options import Options
from switchsde._learn.search.race import Race
from switchsde._learn.search.starts import first_filter
from switchsde._models.levels import outside
from switchsde._models.model import Model

# A sketch gives each ascent this many iterations.
_ITERATIONS = 12
# As a share of the range of the data. A level further out stands for a slope.
_OUTSIDE = 0.5


def share_of(recordings: Sequence[Recording]) -> list[Recording]:
    return stretches(recordings, 2**13, 2**8)


def has_levels(model: Model, share: Sequence[Recording]) -> bool:
    """Returns whether the modes lie within about the range of the data, as slopes and jumps do not."""
    return not (outside(model.levels, np.concatenate([part.values for part in share])) > _OUTSIDE).any()


def sketch(share: Sequence[Recording], options: Options) -> tuple[Model, float]:
    """Returns a model with one mode for each level, none of them held, and its log-likelihood."""
    spec = specify(share, replace(options, start=None))
    spec = spec if spec.sortable else spec.one_mode_per_level()
    lagged = spec.lags or ("lag_weights" in spec.tried and spec.smooth)
    stages = Stages(spec, Samples(share, spec.frame), options.threads, _ITERATIONS, silent)
    race = Race(stages, spec, first_filter(spec) if lagged else {}, np.random.default_rng(options.seed))
    found = race.finalists()[0].parameters
    model = spec.frame.model(found, spec.likelihood, degrees_of_freedom=spec.degrees_of_freedom)
    return model, Setup.of(model, share[0], threads=options.threads).log_likelihood(share)
