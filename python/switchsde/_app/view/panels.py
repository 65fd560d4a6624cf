"""Which curves the page draws against time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from switchsde._app.export.results import Result
from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior

# More panels than this do not fit on a screen.
MOST_CHANNELS = 6
# Drift and hum change every sample, so this many show whether any was taken out.
_PROBED_ROWS = 1024


@dataclass(frozen=True)
class Panels:
    """
    Attributes:
        channels: how many are shown.
        levels: whether modes have levels. Those of a walk have none, and a last panel shows the speed.
        track: whether the first two channels are a place.
        recorded: whether the page also holds the samples as they were before the corrections.
    """

    labels: list[str]
    channels: int
    levels: bool
    track: bool
    recorded: bool

    @classmethod
    def of(cls, result: Result) -> Self:
        model, first = result.model, result.posteriors[0].corrected
        settles = (np.linalg.matrix_rank(model.drift_matrix) == model.n_dimensions).any()
        levels = bool(settles) and not model.motion
        shown, unit = min(first.n_channels, MOST_CHANNELS), first.units[0]
        labels = [labelled(*pair) for pair in zip(first.channels[:shown], first.units, strict=False)]
        if not levels:
            labels.append(labelled("speed", unit and first.time_unit and f"{unit}/{first.time_unit}"))
        spatial = len(set(first.units)) == 1 and model.likelihood != "poisson"
        track = first.n_channels in (2, 3) and (spatial or not levels)
        return cls(labels, shown, levels, track, any(map(_is_corrected, result.posteriors)))

    @property
    def width(self) -> int:
        """The columns of `read`."""
        return len(self.labels) + self.channels * self.recorded

    def curves(self, recording: Recording, start: int, stop: int) -> Floats:
        """(rows, panels)"""
        values = recording.read(start, stop)
        if self.levels:
            return values[:, : self.channels]
        before = recording.read(start - 1, start) if start else values[:1]
        steps = np.linalg.norm(np.diff(values, axis=0, prepend=before), axis=1)
        gaps = recording.gaps(start, stop)
        return np.column_stack([values[:, : self.channels], steps / np.where(gaps > 0, gaps, np.nan)])

    def read(self, posterior: Posterior, start: int, stop: int) -> Floats:
        """The corrected curves, and then the channels as recorded."""
        curves = self.curves(posterior.corrected, start, stop)
        if not self.recorded:
            return curves
        return np.hstack([curves, posterior.recording.read(start, stop)[:, : self.channels]])


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _is_corrected(posterior: Posterior) -> bool:
    """By more than the outliers, which the page marks."""
    raw, corrected = posterior.recording, posterior.corrected
    if raw.units != corrected.units:
        return False
    return bool((np.abs(raw.read(0, _PROBED_ROWS) - corrected.read(0, _PROBED_ROWS)) > 0).any())
