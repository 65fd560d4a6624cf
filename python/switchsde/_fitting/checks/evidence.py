"""What the checks look at: a share of the data, and a replica of it that is treated alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.replica import replicas, starts_anywhere
from switchsde._infer.residuals import Reading, hum_length
from switchsde._infer.setup import Setup
from switchsde._infer.values import white_noise
from switchsde._kernel.samples import stretches
from switchsde._learn.equalise import equalised
from switchsde._models.model import Model
from switchsde._results.finding import Severity
from switchsde._results.result import Fit

# The share is a sixteenth of the values, within these bounds, in at least this many stretches.
_SHARE, _VALUES, _STRETCHES = 16, (2**16, 2**20), 8
# Where each part must be simulated apart, at a fixed cost, a share of about this many is enough.
_APART = 24
# Checks compare, and so need the filter's law only roughly.
_MARGINS, _SEAM = (16, 512), 0.02
# The idealised signal moves to a level once the filter is this sure of it.
_SURE = 0.8
# Levels this many deviations apart, with stays of this many samples, can be counted whatever the noise is.
PLAIN_GAP, _PLAIN_STAY = 5.0, 10.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """`recordings` are the fit's, corrected, and made alike so that the one model of `setup` is for all."""

    fit: Fit
    setup: Setup
    recordings: list[Recording]
    seed: int

    @classmethod
    def of(cls, fit: Fit, seed: int) -> Self:
        recordings = [one.apply(raw) for one, raw in zip(fit._corrections, fit.recordings, strict=True)]
        model = fit.model
        if fit._readouts is not None:
            model, recordings = _alike(model, recordings, fit._readouts)
        setup = Setup.of(model, max(recordings, key=len), step=fit._step, threads=fit._threads)
        return cls(fit, setup, recordings, seed)

    @cached_property
    def rough(self) -> Setup:
        least, most = _MARGINS
        settings = replace(
            self.setup.settings, margin=least, widest_margin=most, tolerance=_SEAM, marked=False
        )
        return self.setup._replace(settings=settings)

    @cached_property
    def data(self) -> Reading:
        channels, least = self.fit.model.n_channels, hum_length(self.recordings)
        values = np.clip(sum(map(len, self.recordings)) * channels // _SHARE, *_VALUES)
        rows = max(int(values) // channels, least)
        parts = stretches(self.recordings, rows, max(rows // _STRETCHES, least))
        parts = [part for part in parts if part.exposure == parts[0].exposure]
        if not starts_anywhere(self.fit.model):
            parts = parts[:: min(len(parts) // _APART + 1, _STRETCHES)]
        return Reading.of(self.rough, parts)

    @cached_property
    def replica(self) -> Reading | None:
        """None if the model is unstable, and so makes no data at all."""
        rough = self.rough._replace(settings=replace(self.rough.settings, margin=self.data.margin))
        try:
            parts = replicas(rough.model, self.data.parts, np.random.default_rng(self.seed))
            return Reading.of(rough, parts)
        except InputError:
            return None

    @cached_property
    def idealised(self) -> tuple[Ints, Ints]:
        """The level of each row of the data and of the replica, or −1 before a part's first."""
        assert self.replica is not None
        return self._levels_in(self.data), self._levels_in(self.replica)

    @property
    def groups(self) -> Ints:
        """(K,): each mode's level, by number."""
        return self.fit.scheme._levels

    @cached_property
    def levels(self) -> Floats:
        """(levels, channels)"""
        return self.fit.model.levels[np.unique(self.groups, return_index=True)[1]]

    @cached_property
    def walks(self) -> bool:
        """Whether the state has no pull toward a level."""
        return bool(self.fit.model.motion) or not self.fit.model.drift_matrix.any()

    @property
    def structured(self) -> bool:
        """Whether the user has said more of the levels than their number, or of the recordings."""
        fit = self.fit
        return bool(
            fit.motion or fit.model.conditions or fit.scheme._copies or fit.per_recording or fit.bleaching
        )

    @property
    def live(self) -> NDArray[np.bool_]:
        """(K,): the modes that are not those of a dye that is out."""
        return np.arange(self.fit.model.n_modes) < (self.fit._live if self.fit.bleaching else np.inf)

    @cached_property
    def occupancy(self) -> Floats:
        """(K,): in these data. The long run says little of them if conditions change, or dyes go out."""
        model = self.fit.model
        return (
            self.data.mode_probs.mean(axis=0)
            if model.conditions or self.fit.bleaching
            else model.stationary_probs
        )

    @cached_property
    def noise(self) -> Floats:
        """(channels,): the deviation of one sample within a stay."""
        model = self.fit.model
        if model.likelihood == "poisson":
            return np.asarray(np.sqrt(model.stationary_probs @ model.levels).clip(0.5))
        return white_noise(model, self.setup.frame.tick)

    @cached_property
    def gap(self) -> float:
        """Between the nearest levels, in deviations; 0 if there is but one."""
        scaled = self.levels / self.noise
        apart = np.linalg.norm(scaled[:, None] - scaled, axis=2)[np.triu_indices(len(scaled), 1)]
        return float(apart.min()) if len(apart) and not self.walks else 0.0

    @cached_property
    def severity_of_noise(self) -> Severity:
        """How much a wrong law of the noise matters."""
        brief = self.fit.model.dwell_times.min() < _PLAIN_STAY * self.setup.frame.tick
        return "serious" if brief or self.gap < PLAIN_GAP else "note"

    def named(self, level: int) -> str:
        names = [name for name, own in zip(self.fit.scheme.names, self.groups, strict=True) if own == level]
        return f"mode {names[0]}" if len(names) == 1 else f"modes {' and '.join(names)}"

    def _levels_in(self, reading: Reading) -> Ints:
        probs = reading.mode_probs @ (self.groups[:, None] == np.arange(len(self.levels)))
        found = np.full(len(probs), -1)
        for level, column in enumerate(probs.T):
            found[column > _SURE] = level
        decided = found >= 0
        decided[reading.starts] = True
        return np.asarray(found[np.maximum.accumulate(decided * np.arange(len(found)))])


def _alike(model: Model, recordings: list[Recording], readouts: Floats) -> tuple[Model, list[Recording]]:
    """Less their offsets and over their gains. Noise beyond the least becomes known errors."""
    ratios, found = readouts[:, 1] / readouts[:, 0] ** 2, equalised(recordings, readouts)
    if model.n_lags:
        # The noise is then in the state, which the gain scales.
        return model, found
    least, variances = ratios.min(), np.diag(model.noise_cov)
    for i, one in enumerate(found):
        known = 0 if one.errors is None else one.errors**2 * ratios[i]
        found[i] = one.replace(errors=np.sqrt((ratios[i] - least) * variances[None] + known))
    return model.replace(noise_cov=least * model.noise_cov), found
