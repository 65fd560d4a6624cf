"""A recording as a model with lags sees it, a slice at a time; and the way back."""

from functools import cached_property

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.samples import spans
from switchsde._models import lags
from switchsde._models.colour import coloured
from switchsde._models.model import Model
from switchsde._signal import holes
from switchsde._signal.correction import derived

_CHUNK_VALUES = 2**20


class Completed:
    """A source of the recording's rows, with its short holes filled if there is a `filler`."""

    def __init__(self, recording: Recording, filler: holes.Filler | None) -> None:
        self._recording, self._filler = recording, filler
        self.shape: tuple[int, ...] = (len(recording), recording.n_channels)

    def read(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """With what each row adds to a log density of these values, to give that of the real ones."""
        if self._filler is None:
            values = self._recording.read(start, stop)
            return values, np.zeros(len(values))
        reach = holes.REACH * self._filler.weights.shape[1]
        first, stop = max(start - reach, 0), min(stop, self.shape[0])
        values, surprise = self._filler(self._recording.read(first, stop + reach), first)
        return values[start - first : stop - first], surprise[start - first : stop - first]

    def __getitem__(self, rows: slice) -> Floats:
        return self.read(rows.start, rows.stop)[0]


class Whitened:
    """The weighted sums of a recording's samples, which the rest of a model describes."""

    def __init__(self, model: Model, recording: Recording) -> None:
        self._weights, self._given = model.lag_weights, recording
        filled = model.n_lags and holes.are_common([recording])
        self.completed = Completed(recording, filler_of(model, recording.dt or 1.0) if filled else None)
        self.shape = self.completed.shape

    @cached_property
    def recording(self) -> Recording:
        return derived(self._given, self) if self._weights.shape[1] > 1 else self._given

    @cached_property
    def log_gain(self) -> float:
        """To be added to a log density of `recording`, to give that of the samples as recorded."""
        ranges = spans(self.shape[0], _CHUNK_VALUES // self.shape[1]) if self._weights.shape[1] > 1 else ()
        return float(sum(self._read(*rows)[1].sum() for rows in ranges))

    def _read(self, start: int, stop: int) -> tuple[Floats, Floats]:
        first = max(start - self._weights.shape[1] + 1, 0)
        values, surprise = self.completed.read(first, stop)
        sums, gains = _core.whitened(values, self._weights)
        return sums[start - first :], (gains[:, 0] + surprise)[start - first :]

    def __getitem__(self, rows: slice) -> Floats:
        return self._read(rows.start, rows.stop)[0]


def filler_of(model: Model, dt: float) -> holes.Filler:
    return holes.Filler(*lags.whiteners(model, dt))


class Colouring:
    """Puts the filter back on the state's mean, for one run of rows after another.

    The weights take the filter off the signal too, so the state leads the recording, and is rougher. What the
    state leaves of the weighted samples goes back through the filter, and the rest of a sample is the signal.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._memory = model, np.zeros((model.n_lags, model.n_channels))

    def shifts(self, recorded: Floats, whitened: Floats, mean: Floats) -> Floats:
        """(rows, n): what to add to the state's mean."""
        model = self._model
        signal = mean @ model.observation_matrix.T + model.observation_offset
        # A row that was taken as recorded has no white noise to colour.
        noise = np.nan_to_num(whitened - signal) * (whitened != recorded)
        noise = coloured(model.lag_weights, noise, self._memory)
        self._memory = np.concatenate([self._memory, noise])[len(noise) :]
        shifts = np.where(whitened != recorded, np.nan_to_num(recorded - noise - signal), 0)
        return np.asarray(shifts @ np.linalg.pinv(model.observation_matrix).T)
