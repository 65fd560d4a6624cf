"""The result of a fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from os import PathLike

import numpy as np

from switchsde._base import markup
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, as_recordings
from switchsde._data.tracks import in_kilometres
from switchsde._infer.focus import log_likelihood_in_focus, models_in_focus
from switchsde._infer.posterior import Posterior
from switchsde._infer.setup import suited_to
from switchsde._infer.smooth import posterior_maker, score
from switchsde._infer.tracks import applied, corrections_of
from switchsde._kernel.samples import typical_gap
from switchsde._models.fret import DARK, live_efficiencies
from switchsde._models.kinetics import Kinetics, Levels, resolution_of
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._results import store
from switchsde._results.joint import Joint
from switchsde._results.kinetics import with_errors
from switchsde._results.trust import Trust
from switchsde._signal.light import as_efficiencies
from switchsde._signal.request import Cleaning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Trust):
    """A fitted model, with what is known of its quality. Posteriors and errors are computed on first use.

    Attributes:
        converged: whether the search for the parameters ended at a peak, rather than at an iteration limit.
        log_likelihood: of all the recordings, by the Gaussian-sum filter. Use it to compare models.
        history: what was being maximised, after each iteration on all the data.
        shared, fixed: the names of the parameters that were common to all modes, and of those held.
        n_samples: the rows that hold a value.
        warnings: reasons for doubt, in plain words.
        focal_depth: that option.
        class_errors: for tracks with `error_classes`, the standard deviation of a fix in each class.
        baseline, mains, lags, noise, spread, motion, per_recording, bleaching, transient: those options.
        n_outliers: the samples that were set aside.
        choice: after a fit with no number of modes, what was chosen and the call that repeats it.
        dead_time: if the rates come from the idealised stays, the length under which those count as missed.
        recordings: empty if the fit was saved without them.
    """

    method: str
    converged: bool
    log_likelihood: float
    history: Floats
    shared: tuple[str, ...]
    fixed: tuple[str, ...]
    scheme: Scheme
    n_samples: int
    recordings: tuple[Recording, ...]
    units: tuple[str | None, ...]
    time_unit: str | None
    channels: tuple[str, ...]
    baseline: bool | float = False
    mains: float | None = None
    lags: int | str = 0
    noise: str = "shared"
    spread: str = "none"
    motion: str | None = None
    focal_depth: float | None = None
    class_errors: dict[str, float] = field(default_factory=dict)
    per_recording: tuple[str, ...] = ()
    bleaching: bool = False
    transient: bool = False
    n_outliers: int = 0
    choice: str = ""
    dead_time: float = 0.0
    _readouts: Floats | None = None
    """For each recording: its gain, the factor on its noise, and its offsets."""
    _class_spreads: tuple[float, ...] = ()
    """The standard error of the logarithm of each of `class_errors`."""
    _losses: Floats | None = None
    """With a `focal_depth`: the two losses of `Focus.passage`."""
    _step: float
    """The longest cell next to a sample, in the user's units."""
    _threads: int = 1
    _gradient: str = "natural"
    _saved_joint: Joint | None = None
    _saved_sampling: store.Sampling | None = None

    @cached_property
    def posteriors(self) -> list[Posterior]:
        """One for each recording."""
        if not self.recordings:
            raise InputError(
                "this fit was saved without its data; use switchsde.smooth(fit.model, recording)"
            )
        kind = posterior_maker(self.method, self._gradient)
        return [
            kind(model, correction.apply(one), step=self._step, threads=self._threads)._traced(
                one, correction
            )
            for model, one, correction in zip(self.models, self.recordings, self._corrections, strict=True)
        ]

    @cached_property
    def models(self) -> list[Model]:
        """One for each recording: under its conditions unless they vary, with its gain, offset and noise."""
        if self.focal_depth and self._losses is not None and self.recordings:
            return models_in_focus(self.model, self.recordings, self.focal_depth, self._losses)
        models = [suited_to(self.model, one) for one in self.recordings]
        if self._readouts is None:
            return models
        return [
            model.replace(
                observation_matrix=gain * model.observation_matrix,
                observation_offset=gain * model.observation_offset + offsets,
                noise_cov=noise * model.noise_cov,
            )
            for model, (gain, noise, *offsets) in zip(
                models or repeat(self.model), self._readouts, strict=False
            )
        ]

    def model_at(self, /, **conditions: float) -> Model:
        """The model under these conditions, as in ``fit.model_at(agonist=1e-6, voltage=-60)``."""
        return self.model.at(**conditions)

    def kinetics(self, /, **conditions: float) -> Kinetics:
        """Each level's occupancy, mean stay and time constants, and the rates, all with errors.

        A model that depends on conditions needs a value of each, as in ``fit.kinetics(force=0)``. After a fit
        with `bleaching`, the dark modes are left out.
        """
        labels = self.scheme._levels[: self._live if self.bleaching else None]
        levels, shown = (
            Levels(self.model, conditions, labels, self._sampling.condition_units),
            self._ready_uncertainty(),
        )
        resolution = max(resolution_of(self.model, self._sampling.gap), self.dead_time)
        if isinstance(shown, str):
            return levels.kinetics(resolution)
        return levels.kinetics(resolution, *with_errors(levels, self._joint, shown, self._spread))

    @cached_property
    def _kinetics(self) -> Kinetics:
        """At the conditions for which the model is stated."""
        return self.kinetics(**dict(zip(self.model.conditions, self.model.condition_values, strict=True)))

    @property
    def _joint(self) -> Joint | None:
        if isinstance(self._curvature_if_cheap(), str):
            return None
        if not hasattr(self._errors, "joint"):
            return self._saved_joint
        found: Joint = self._errors.joint()
        return replace(found, robust=self._spread.moves if self._spread else None)

    @cached_property
    def _sampling(self) -> store.Sampling:
        if not self.recordings:
            return self._saved_sampling or store.Sampling(self._step, {}, False)
        units = {name: unit for one in self.recordings[::-1] for name, unit in one._condition_units.items()}
        has_errors = any(one.errors is not None for one in self.recordings)
        return store.Sampling(typical_gap(self.recordings), units, has_errors)

    @property
    def single(self) -> Model:
        """The model of one of the scheme's `copies`, with the others in its first mode."""
        return self.scheme._copies.single(self.model) if self.scheme._copies else self.model

    @property
    def efficiencies(self) -> Floats:
        """After a fit with `bleaching`: that of each live mode, corrected for background alone."""
        return live_efficiencies(self.model, self._live, self.channels)

    @property
    def bleach_times(self) -> Floats:
        """After a fit with `bleaching`: when each trace went dark for good, or infinity if it did not."""
        live, times = self._live, np.full(len(self.posteriors), np.inf)
        for i, events in enumerate(posterior._events for posterior in self.posteriors):
            if events["mode"][-1] > live:
                times[i] = events["start"][np.flatnonzero(events["mode"] < live).max(initial=-1) + 1]
        return times

    @property
    def _live(self) -> int:
        if not self.bleaching:
            raise AttributeError("only a fit with bleaching=True has efficiencies and times of bleaching")
        return self.scheme.names.index(DARK[0])

    @cached_property
    def objective(self) -> float:
        """The variational objective over all the recordings: a lower bound for the coupled method only."""
        return sum(posterior.objective for posterior in self.posteriors)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self.n_parameters * math.log(self.n_samples) - 2 * self.log_likelihood

    def score(self, recordings: Recording | Iterable[Recording]) -> float:
        """The log-likelihood of other recordings under the model, with the same `baseline` and `mains`."""
        if self.per_recording or self.transient:
            raise InputError(
                "other recordings have no gain, offset or transient yet; fit them, with start=fit.model"
            )
        recordings = self._alike(recordings)
        if self.focal_depth and self._losses is not None:
            tracks = self._corrected(recordings, self.baseline)
            return log_likelihood_in_focus(self.model, tracks, self.focal_depth, self._losses, self._threads)
        if self.class_errors:
            return score(self.model, self._corrected(recordings, self.baseline), threads=self._threads)
        return score(self.model, recordings, baseline=self.baseline, mains=self.mains, threads=self._threads)

    def summary(self, *, full: bool = False) -> str:
        """Levels, occupancies, time constants and rates, with units, errors and warnings.

        Args:
            full: whether to add every mode's dwell time, and the parameters of the noise and the filter.
        """
        from switchsde._results.summary import summarise

        return summarise(self, full=full)

    def save(self, path: str | PathLike[str], *, data: bool = True, overwrite: bool = False) -> None:
        """Writes one file for `load`. `data=False` leaves out the recordings, and so the posteriors."""
        store.save(self, path, data=data, overwrite=overwrite)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Fit ({self.method}): {self.model.n_modes} modes, {state}, {len(self.warnings)} warnings>"

    def _repr_html_(self) -> str:
        return markup.from_summary(self.summary())

    def _corrected(self, tracks: list[Recording], baseline: bool | float) -> list[Recording]:
        """Returns other tracks without their shared drift, and with the errors of this fit's classes."""
        return applied(
            corrections_of(self.model, tracks, Cleaning.of(baseline, None), self.class_errors), tracks
        )

    def _alike(self, recordings: Recording | Iterable[Recording]) -> list[Recording]:
        """The recordings, checked to be in the units that the model was fitted in."""
        found = in_kilometres(as_recordings(recordings)) if self.motion else as_recordings(recordings)
        if (
            self.bleaching
            and (self.model.n_channels, found[0].n_channels) == (1, 2)
            and DARK[2] in self.scheme.names
        ):
            found = as_efficiencies(found, self.model.n_modes - 1)
        for recording in found:
            pairs = zip((self.time_unit, *self.units), (recording.time_unit, *recording.units), strict=False)
            for fitted, given in pairs:
                if fitted and given and fitted != given:
                    raise InputError(
                        f"the model was fitted in {fitted}, but the recording is in {given}; convert it"
                    )
            for name, unit in recording._condition_units.items():
                if any(one._condition_units.get(name, unit) != unit for one in self.recordings[:1]):
                    raise InputError(
                        f"the model was fitted with {name!r} in another unit than {unit}; convert it"
                    )
        return found


def load(path: str | PathLike[str]) -> Fit:
    """Opens what `Fit.save` wrote, or the fit in a folder that `switchsde fit --out` wrote."""
    fields = store.read_fields(path)
    objective, fit = fields.pop("objective"), Fit(**fields)
    vars(fit)["objective"] = objective
    return fit
