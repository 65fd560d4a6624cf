"""A given model made ready for the core: checked against the data, in standard units, with a grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError, as_input_error
from switchsde._data.recording import Recording, condition
from switchsde._kernel.engine import Engine, Settings, log_likelihood
from switchsde._kernel.frame import Frame, Parameters, anchored
from switchsde._kernel.grid import grid_step, softened, sweep_step
from switchsde._kernel.groups import grouping_for
from switchsde._kernel.samples import Samples, stretches, typical_gap
from switchsde._models.lags import suited
from switchsde._models.model import Model, check_signs
from switchsde._models.parameters import LAW
from switchsde._signal.whitening import Whitened


class Setup(NamedTuple):
    model: Model
    """With an initial law if it has no stationary one, and without lags that do not suit the recording."""
    frame: Frame
    parameters: Parameters
    """Without the lag weights: they describe a recording that is `Whitened`."""
    settings: Settings
    sweep_step: float
    """Sweeps may need a finer grid than the filter."""

    @classmethod
    def of(cls, model: Model, recording: Recording, *, step: float | None = None, threads: int = 1) -> Self:
        """`step` is the longest cell next to a sample, in the user's units."""
        check_pair(model, recording)
        tick, head = typical_gap([recording]), recording.read(0, 1024)
        first = head[np.isnan(head).argmin(axis=0), np.arange(recording.n_channels)]
        model = anchored(suited(model, recording.dt, tick) if len(recording) > 1 else model, first, tick)
        kept = _standard(model, tick, step, threads, even=recording.dt is not None)
        parameters = {name: array.copy() for name, array in kept.parameters.items()}
        return cls(model, kept.frame, parameters, kept.settings, kept.sweep_step)

    def for_sweeps(self) -> Self:
        return self._replace(settings=replace(self.settings, step=self.sweep_step))

    def softened(self) -> Parameters:
        """What coupled sweeps find modes and states with: `parameters`, unless the signal is very clean."""
        return softened(self.parameters, self.settings.likelihood, self.settings.step)

    @as_input_error()
    def log_likelihood(self, recordings: Sequence[Recording]) -> float:
        """Of samples as recorded."""
        seen = [Whitened(self.model, one) for one in recordings]
        engine = Engine(Samples([one.recording for one in seen], self.frame), self.settings)
        outcome = engine.run(partial(log_likelihood, gradient=False), self.parameters)
        return float(outcome.objectives[0]) + sum(one.log_gain for one in seen)


@lru_cache(maxsize=4)
def _standard(model: Model, tick: float, step: float | None, threads: int, *, even: bool) -> Setup:
    """It costs as much as filtering 40,000 rows, and one model often meets many recordings in turn."""
    frame = Frame.around(model, tick)
    parameters = frame.standard(model)
    parameters.pop("lag_weights", None)
    parameters["noise_cov"] = _resolvable(parameters["noise_cov"])
    cell = grid_step(parameters, model.likelihood) if step is None else step / tick
    settings = Settings(cell, model.likelihood, model.degrees_of_freedom, threads=threads)
    grouping = grouping_for(parameters, model.likelihood, even=even)
    settled = tuple(name for name in LAW if getattr(model, name) is None)
    settings = replace(settings, grouping=grouping, settled=settled, anchored=bool(model.motion))
    return Setup(model, frame, parameters, settings, sweep_step(parameters, model.likelihood, cell))


def log_likelihood_of(model: Model, recordings: Sequence[Recording], threads: int) -> float:
    return sum(Setup.of(model, one, threads=threads).log_likelihood([one]) for one in recordings)


def check_pair(model: Model, recording: Recording) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as fit.model, not {type(model).__name__}")
    if not isinstance(recording, Recording):
        raise InputError(
            f"recording must be one Recording, not {type(recording).__name__}; switchsde.read gives a list, "
            "and an array becomes one as switchsde.Recording(values, dt=...)"
        )
    if model.n_channels != recording.n_channels:
        raise InputError(
            f"the model has {model.n_channels} channels but the recording has {recording.n_channels}; "
            "choose the same channels that the model was made for"
        )
    if model.likelihood == "poisson":
        check_counts([recording])
    check_signs(
        model.conditions,
        model.rate_powers,
        np.array([condition(recording, name).min() for name in model.conditions]),
    )
    check_exposure(
        [recording], model.likelihood, lags=model.n_lags > 0, moving_levels=bool(model.level_slopes.any())
    )


def check_exposure(
    recordings: Sequence[Recording], likelihood: str, *, lags: bool, moving_levels: bool
) -> None:
    barred = {
        "Poisson counts": likelihood == "poisson",
        "lags": lags,
        "levels that depend on conditions": moving_levels,
    }
    for name, used in barred.items():
        if used and any(one.exposure for one in recordings):
            raise InputError(f"an exposure cannot go with {name}; leave one of the two out")


def check_plain(recordings: Sequence[Recording], user: str) -> None:
    """For a `user` that knows only the published model."""
    check_flat(recordings, user)
    if any(one.exposure or one._known is not None for one in recordings):
        raise InputError(
            f"{user} does not support an exposure or known modes; leave them out of the recording"
        )


def check_flat(recordings: Sequence[Recording], user: str) -> None:
    """Refuses what only `fit`, `smooth` and `score` turn into plain samples."""
    if recordings[0].period or recordings[0].error_classes is not None:
        raise InputError(
            f"{user} does not support a period or error_classes; leave them out of the recording"
        )


def suited_to(model: Model, recording: Recording) -> Model:
    """The model under the recording's conditions, if none of them varies."""
    check_pair(model, recording)
    values = {name: condition(recording, name) for name in model.conditions}
    return (
        model
        if any(x.ndim for x in values.values())
        else model.at(**{name: float(x) for name, x in values.items()})
    )


def check_counts(recordings: Sequence[Recording]) -> None:
    for part in stretches(recordings, 2**21, 2**14):
        values = part.values
        bad = (values < 0) | (np.abs(values - np.round(values)) > 0)
        if bad.any():
            row, channel = np.argwhere(bad)[0]
            raise InputError(
                f"Poisson data must be counts, but channel {channel} is {values[row, channel]:g} at time "
                f"{part[row:].start:g}; give whole numbers of 0 or more"
            )
        if part.errors is not None:
            raise InputError("Poisson counts take no errors; leave them out of the recording")


def _resolvable(noise: Floats) -> Floats:
    """Less noise than this, against the signal's variance, would be lost to rounding."""
    lacking = (1e-13 - (noise if noise.ndim == 1 else np.diag(noise))).clip(0)
    return np.asarray(noise + (lacking if noise.ndim == 1 else np.diag(lacking)))
