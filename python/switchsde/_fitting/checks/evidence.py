"""The one record that every check reads: a share of the data, a replica of it, and the scores of all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.replica import is_walk, replicas, starts_anywhere
from switchsde._infer.innovations import Innovations
from switchsde._infer.oscillation import hum_length
from switchsde._infer.setup import Setup
from switchsde._infer.values import white_noise
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import stretches
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.ascent.scores import Blocks, Scores, between
from switchsde._learn.equalise import equalised
from switchsde._learn.options import Options, per_recording_of
from switchsde._models.levels import least_distance
from switchsde._models.model import Model
from switchsde._results.finding import Severity
from switchsde._results.result import Fit
from switchsde._signal.whitening import Whitened

# A check looks at this many channels, since each more would cost the others some of their power.
MOST_CHANNELS = 4
# Levels this many deviations apart, with stays of this many samples, can be counted whatever the noise is.
PLAIN_GAP, PLAIN_STAY = 5.0, 10.0
# From this many on, recordings are taken for sweeps, and their first blocks double from so many rows.
SWEEPS, _FIRST_ROWS = 4, 4
# The share is a sixteenth of the values, within these bounds, in at least this many stretches.
_SHARE, _VALUES, _STRETCHES = 16, (2**16, 2**19), 8
# Where each part must be simulated apart, at a fixed cost, a share of about this many is enough.
_APART = 24
# Checks compare, and so need the filter's law only roughly.
_MARGINS, _SEAM = (16, 512), 0.02
# The data are cut into about this many blocks, which is enough to place a fault. A block pays for its margin
# too, so where that is long there are fewer, each of so many margins.
_BLOCKS, _FEWEST_BLOCKS, _MARGINS_IN_BLOCK = 128, 32, 4
# A shorter block has a score too far from Gaussian. Of more rows in all, only some blocks are read.
_LEAST_ROWS, _MOST_ROWS = 32, 2**24
# The idealised signal moves to a level once the filter is this sure of it.
_SURE = 0.8


class Evidence:
    """What is known of how a fit meets its data. Each part is gathered once, when a check first asks for it.

    Attributes:
        recordings: the fit's, corrected, and made alike so that the one model of `setup` is for all.
        groups: (K,), the number of each mode's level.
        levels: (levels, channels), where those lie.
        live: (K,), true of the modes that are not those of a dye that is out.
        noise: (channels,), the deviation of one sample within a stay.
        gap: the distance between the nearest levels, in those deviations; 0 if there is but one.
        walks: whether the state has no pull toward a level.
        structured: whether the user has said more of the levels than their number, or of the recordings.
    """

    def __init__(self, fit: Fit, options: Options) -> None:
        self.fit, self.options, model = fit, options, fit.model
        self.recordings = [one.apply(raw) for one, raw in zip(fit._corrections, fit.recordings, strict=True)]
        common = model
        if fit._readouts is not None:
            common, self.recordings = _alike(model, self.recordings, fit._readouts)
        self.setup = Setup.of(common, max(self.recordings, key=len), step=fit._step, threads=fit._threads)
        self.groups: Ints = fit.scheme._levels
        self.levels: Floats = model.levels[np.unique(self.groups, return_index=True)[1]]
        self.live: NDArray[np.bool_] = np.arange(model.n_modes) < (fit._live if fit.bleaching else np.inf)
        self.noise: Floats = (
            np.sqrt(model.stationary_probs @ model.levels).clip(0.5)
            if model.likelihood == "poisson"
            else white_noise(model, self.setup.frame.tick)
        )
        self.walks = is_walk(model)
        self.gap = 0.0 if self.walks else least_distance(self.levels / self.noise)
        self.structured = bool(
            fit.motion or model.conditions or fit.scheme._copies or fit.per_recording or fit.bleaching
        )

    @cached_property
    def data(self) -> Innovations:
        """It is the filter's pass over a share of the data."""
        channels, least = self.fit.model.n_channels, hum_length(self.recordings)
        values = np.clip(sum(map(len, self.recordings)) * channels // _SHARE, *_VALUES)
        rows = max(int(values) // channels, least)
        parts = stretches(self.recordings, rows, max(rows // _STRETCHES, least))
        parts = [part for part in parts if part.exposure == parts[0].exposure]
        if not starts_anywhere(self.fit.model):
            parts = parts[:: min(len(parts) // _APART + 1, _STRETCHES)]
        return Innovations(self._rough(_MARGINS[0]), parts)

    @cached_property
    def replica(self) -> Innovations:
        """It is the same pass over a simulation of that share. Ask only if `can_simulate`."""
        model, rng = self.setup.model, np.random.default_rng(self.options.seed)
        parts = replicas(model, self.data.parts, rng, joined=starts_anywhere(model))
        return Innovations(self._rough(self.data.margin), parts)

    def can_simulate(self) -> bool:
        """Returns whether there is a replica. An unstable model makes no data at all."""
        try:
            return bool(self.replica)
        except InputError:
            return False

    @cached_property
    def idealised(self) -> Ints:
        """It is the level of each row of the data, or −1 before a part's first."""
        return self._idealised(self.data)

    @cached_property
    def idealised_replica(self) -> Ints:
        """It is the same of the replica."""
        return self._idealised(self.replica)

    def paths(self, parts: Sequence[Recording] | None = None) -> list[Ints]:
        """Returns the same for each of other `parts`, which by default are the whole recordings."""
        data = self.filtered(parts or self.recordings)
        return np.split(self._idealised(data), data.starts[1:])

    def filtered(self, parts: Sequence[Recording]) -> Innovations:
        """Returns the filter's pass over other parts."""
        return Innovations(self._rough(self.data.margin), parts)

    @cached_property
    def scores(self) -> Scores:
        """They are of blocks of all the data. At a `Peak` they are in its terms, to serve its errors too."""
        if isinstance(peak := self.fit._errors, Peak):
            recordings, frame, settings = peak.recordings, peak.layout.spec.frame, peak.settings
            p = peak.objective(recordings).parameters(peak.theta)
        else:
            model, frame, p, settings, _ = self.setup
            recordings = [Whitened(model, one).recording for one in self.recordings]
        rows, margin = sum(map(len, recordings)), self.data.margin
        width = max(rows // _BLOCKS, _LEAST_ROWS, min(_MARGINS_IN_BLOCK * margin, rows // _FEWEST_BLOCKS))
        early = _FIRST_ROWS * 2 ** np.arange(int(np.log2(width / _FIRST_ROWS)) * (len(recordings) >= SWEEPS))
        edges = [sorted({*early[early < n].tolist(), *range(0, n, width), n}) for n in map(len, recordings)]
        # Blocks are only compared, so the small error of a filter with one group falls out.
        grouping = (
            settings.grouping if settings.grouping.classes else Grouping(min(settings.grouping.groups, 1))
        )
        settings = replace(settings, margin=margin, grouping=grouping)
        return Blocks(recordings, between(edges)[:: rows // _MOST_ROWS + 1], frame, settings).scores(p)

    @property
    def whole_scores(self) -> Scores | None:
        """They are `scores`, if those were gathered of every row, each with all the past that matters."""
        rows = sum(map(len, self.recordings))
        complete = "scores" in vars(self) and rows < _MOST_ROWS and self.data.margin < _MARGINS[1]
        return self.scores if complete else None

    @property
    def order(self) -> Ints:
        """It has each mode's number in `scores`."""
        return peak.order if isinstance(peak := self.fit._errors, Peak) else np.arange(len(self.groups))

    @cached_property
    def occupancy(self) -> Floats:
        """It is (K,), in these data. The long run says little if conditions change, or dyes go out."""
        changing = self.fit.model.conditions or self.fit.bleaching
        return self.data.mode_probs.mean(axis=1) if changing else self.fit.model.stationary_probs

    @property
    def severity_of_noise(self) -> Severity:
        """It says how much a wrong law of the noise matters."""
        brief = self.fit.model.dwell_times.min() < PLAIN_STAY * self.setup.frame.tick
        return "serious" if brief or self.gap < PLAIN_GAP else "note"

    def with_modes(self, more: int) -> dict[str, Any] | None:
        """Returns the remedy of so many more modes, if their number was the user's own choice."""
        count = int(self.live.sum())
        chosen = self.options.given.get("modes") == count and self.options.smaller is None
        return {"modes": count + more} if chosen else None

    def with_own(self, *names: str) -> dict[str, Any]:
        """Returns the remedy that each recording has these of its own too."""
        return {"per_recording": per_recording_of([*self.options.per_recording, *names])}

    def named(self, level: int) -> str:
        """Returns the modes at a level, in words."""
        names = [name for name, own in zip(self.fit.scheme.names, self.groups, strict=True) if own == level]
        return f"mode {names[0]}" if len(names) == 1 else f"modes {' and '.join(names)}"

    def _rough(self, margin: int) -> Setup:
        rough = replace(self.setup.settings, margin=margin, widest_margin=_MARGINS[1], tolerance=_SEAM)
        return self.setup._replace(settings=replace(rough, marked=False))

    def _idealised(self, innovations: Innovations) -> Ints:
        found = np.full(len(innovations.values), -1)
        for level in range(len(self.levels)):
            found[innovations.mode_probs[self.groups == level].sum(axis=0) > _SURE] = level
        decided = found >= 0
        decided[innovations.starts] = True
        rows = np.flatnonzero(decided)
        return found[rows].repeat(np.diff(rows, append=len(found)))


def _alike(model: Model, recordings: list[Recording], readouts: Floats) -> tuple[Model, list[Recording]]:
    """Returns one model for all, and the recordings less their offsets and over their gains.

    Noise beyond the least becomes known errors.
    """
    ratios, found = readouts[:, 1] / readouts[:, 0] ** 2, equalised(recordings, readouts)
    if model.n_lags:
        # The noise is then in the state, which the gain scales.
        return model, found
    least, variances = ratios.min(), np.diag(model.noise_cov)
    for i, one in enumerate(found):
        known = 0 if one.errors is None else one.errors**2 * ratios[i]
        found[i] = one.replace(errors=np.sqrt((ratios[i] - least) * variances[None] + known))
    return model.replace(noise_cov=least * model.noise_cov), found
