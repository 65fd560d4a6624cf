"""What a plot draws from: a result's posteriors and names, and a bounded part of a long recording."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.events import Events
from switchsde._infer.posterior import Posterior
from switchsde._kernel.samples import CONTEXT_ROWS
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde.plot._style import label, plain

Result = Fit | Posterior | Sequence[Posterior]
Window = tuple[float, float] | None

# No more than this many values of the per-sample results are computed for one plot.
_MOST_VALUES = 2**22


class Named(list[Posterior]):
    """Posteriors whose modes have names."""

    def __init__(self, posteriors: Sequence[Posterior], names: Sequence[str]) -> None:
        super().__init__(posteriors)
        self.names = names


class View(NamedTuple):
    """`rows` of `posterior` are drawn. It may be that of a slice, which starts at row `first`."""

    posterior: Posterior
    rows: slice
    time_label: str
    first: int = 0

    @property
    def recording(self) -> Recording:
        return self.posterior.corrected[self.rows]


def posteriors_of(result: Result) -> list[Posterior]:
    if isinstance(result, Fit):
        return result.posteriors
    found = list(result) if isinstance(result, list | tuple) else [result]
    posteriors = [one for one in found if isinstance(one, Posterior)]
    if not found or len(posteriors) < len(found):
        raise InputError(f"a plot takes a Fit, a Posterior or a list of those, not {type(result).__name__}")
    return posteriors


def mode_labels(result: object, model: Model) -> list[str]:
    return [f"mode {plain(name, 16)}" for name in mode_names(result, model)]


def mode_names(result: object, model: Model) -> Sequence[str]:
    if isinstance(result, Fit):
        return result.scheme.names
    return result.names if isinstance(result, Named) else [str(mode) for mode in range(model.n_modes)]


def view(result: Result, window: Window, most: int | None = None) -> View:
    """The rows in a window, or as many of its first as can be afforded, which the label then says."""
    posterior = posteriors_of(result)[0]
    recording, model = posterior.corrected, posterior.model
    start, stop = 0, len(recording)
    if window is not None:
        ends = checks.finite("window", window)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise InputError(f"window must be two times, the earlier first, not {window!r}")
        start, stop = _rows_before(recording, ends[0]), _rows_before(recording, np.nextafter(ends[1], np.inf))
        if start == stop:
            raise InputError(
                f"window holds no sample; the recording runs from {recording.start:g} to "
                f"{recording.start + recording.duration:g}"
            )
    width = model.n_modes + model.n_dimensions * (1 + model.n_dimensions) + model.n_channels
    affordable, text = max(_MOST_VALUES // width, 2048), label("time", recording.time_unit)
    if stop - start > (count := min(affordable, most or affordable)):
        text, stop = f"{text}; the first {count:,} of {stop - start:,} samples", start + count
    context = min(CONTEXT_ROWS, count)
    if len(recording) <= count + context:
        return View(posterior, slice(start, stop), text)
    first = max(start - context, 0)
    part = under(posterior, recording[rows := slice(first, stop + context)])
    if known := vars(posterior).get("_marginals"):
        fields = ("times", "mode_probs", "mean", "cov")
        vars(part)["_marginals"] = replace(known, **{name: getattr(known, name)[rows] for name in fields})
    return View(part, slice(start - first, stop - first), text, first)


def under(posterior: Posterior, recording: Recording) -> Posterior:
    """The posterior of another recording, by the same model, method and grid."""
    setup = posterior._setup
    step, threads = setup.settings.step * setup.frame.tick, setup.settings.threads
    return type(posterior)(posterior.model, recording, step=step, threads=threads)


def drawn_levels(events: Events, model: Model) -> Floats:
    """(stays, channels): each stay's own level if the model gives it one, and otherwise its mode's.

    With spreads, the events must be measured ones.
    """
    levels = events["level"].reshape(len(events), model.n_channels)
    if not model.spreads.any():
        return levels
    own, errors = (events[name].reshape(levels.shape) for name in ("amplitude", "amplitude_error"))
    # A stay that is too brief to measure well is drawn nearer to its mode's level.
    variances = model.level_spreads[events["mode"]] ** 2
    return np.asarray(levels + (own - levels) * variances / (variances + errors**2))


def channel_of(model: Model, dimension: int) -> int | None:
    """The channel that shows a dimension of the state as it is, if any does."""
    same = (model.observation_matrix == np.eye(model.n_dimensions)[dimension]).all(axis=1)
    same &= (model.observation_offset == 0) & (model.likelihood != "poisson")
    return int(same.argmax()) if same.any() else None


def state_label(model: Model, recording: Recording | None, dimension: int) -> str:
    channel = channel_of(model, dimension)
    if channel is None or recording is None:
        return "state" if model.n_dimensions == 1 else f"state {dimension}"
    return label(recording.channels[channel], recording.units[channel])


def padded(values: Floats, share: float = 0.08) -> tuple[float, float]:
    """A range that holds all but the most extreme values."""
    low, high = np.quantile(values[np.isfinite(values)], [0.0005, 0.9995])
    margin = share * (high - low) or abs(high) or 1.0
    return float(low - margin), float(high + margin)


def _rows_before(recording: Recording, time: float) -> int:
    return bisect_left(range(len(recording)), time, key=lambda row: recording[row : row + 1].start)
