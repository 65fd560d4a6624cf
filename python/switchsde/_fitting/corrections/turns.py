"""Lays angles on a line, in turns with the model whose levels say which turn each sample is on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import PLAIN_GAP
from switchsde._fitting.corrections.interference import is_moving
from switchsde._infer.values import white_noise
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.family.fixed import held_values
from switchsde._learn.options import Options
from switchsde._learn.search.moves import taking
from switchsde._models.model import Model
from switchsde._models.parameters import STORED
from switchsde._results.result import Fit
from switchsde._signal.correction import Correction
from switchsde._signal.turns import Angles

# Angles that span more turns than this were not wrapped, and their levels are given from 0 to one turn.
_WRAPPED = 1.5


class Turns:
    """`options` are those to learn with."""

    warning = (
        "It stayed in doubt which turn many of the angles are on, so the rates may be wrong. A level may "
        "be missing. For an angle that wanders freely, give motion='walk'."
    )

    def __init__(self, recordings: Sequence[Recording], options: Options) -> None:
        barred = {
            "Poisson counts": options.likelihood == "poisson",
            "per_recording": options.per_recording,
            "bleaching": options.bleaching,
            "transient": options.transient,
            "copies": options.scheme._copies,
            "levels that depend on conditions": options.scheme._depends.linear.any(),
        }
        for name in (name for name, asked in barred.items() if asked):
            raise InputError(f"a period does not support {name}; leave one of the two out")
        angles, self.settled, self.options = Angles(recordings), 0.1, options
        if is_moving(options):
            self._turns, self.settled = angles.unwrapped(), np.inf
            return
        held, start = _held_levels(options, recordings[0].n_channels), options.start
        middles = angles.middles(held)
        if start is None or start.n_channels != len(middles):
            self._turns = angles.around(middles)
        else:
            # A start is put on the turns that a search would use, so that their likelihoods compare.
            start = start if held is not None else _moved(start, recordings[0], middles)
            self._turns, self.options = angles.toward(start), replace(options, start=start)

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]:
        return [Correction(turns=own).apply(one) for own, one in zip(self._turns, recordings, strict=True)]

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        self._angles = Angles(recordings)
        before, self._turns = np.concatenate(self._turns), self._angles.toward(fit.model)
        half = np.array([(one or np.inf) / 2 for one in recordings[0].period or ()])
        moved = (np.abs(np.concatenate(self._turns) - before) > half).any(axis=1).sum()
        # A sample on the wrong turn makes two false switches, so it counts against the true ones.
        duration = sum(one.duration for one in recordings)
        return float(moved / (1 + duration * fit.model.stationary_probs @ -np.diag(fit.model.rates)))

    def recorded(self, fit: Fit) -> Fit:
        if np.isfinite(self.settled) and (moved := _in_range(fit)):
            fit, self._turns = moved, self._angles.toward(moved.model)
        pairs = zip(fit._corrections, self._turns, strict=True)
        return replace(fit, _corrections=tuple(replace(one, turns=own) for one, own in pairs))


def _in_range(fit: Fit) -> Fit | None:
    """Returns the same fit with its levels moved by whole turns, into the range of the angles as recorded.

    Returns None if none need move, or if that would part two levels whose samples are hard to tell apart.
    """
    model, peak, values = fit.model, fit._errors, np.concatenate([one.values for one in fit.recordings])
    if not isinstance(peak, Peak) or {"set_points", "drift_offset"} & set(fit.fixed):
        return None
    period, low, high = _period(fit.recordings[0]), np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    middles = np.where(high - low < _WRAPPED * period, (low + high) / 2, period / 2)
    levels = model.levels / (noise := white_noise(model, peak.layout.spec.frame.tick))
    model = _moved(model, fit.recordings[0], middles)
    before, after = (np.linalg.norm(x - x[:, None], axis=2) for x in (levels, model.levels / noise))
    if model is fit.model or (before[~np.isclose(before, after)] < PLAIN_GAP).any():
        return None
    order = np.lexsort(model.levels.T[::-1]) if peak.layout.spec.sortable else np.arange(model.n_modes)
    arrays = {name: array for name in STORED if (array := getattr(model, name)) is not None}
    model = model.replace(**taking(arrays, order))
    return replace(fit, model=model, _errors=replace(peak, order=peak.order[order]))


def _moved(model: Model, recording: Recording, middles: Floats) -> Model:
    """Returns the model with each level on the turn nearest to the middles, if its state is the signal."""
    period = _period(recording)
    moves = period * np.rint((middles - model.levels) / np.where(period, period, np.inf))
    if not moves.any() or not np.array_equal(model.observation_matrix, np.eye(model.n_channels)):
        return model
    first = None if model.initial_mean is None else model.initial_mean + moves
    return model.replace(set_points=model.set_points + moves, initial_mean=first)


def _period(recording: Recording) -> Floats:
    return np.array([one or 0.0 for one in recording.period or ()])


def _held_levels(options: Options, channels: int) -> Floats | None:
    if not isinstance(options.fixed, Mapping) or "set_points" not in options.fixed:
        return None
    if options.dimensions not in (None, channels):
        return None
    fixed = {"set_points": options.fixed["set_points"]}
    return held_values(fixed, options.scheme, channels, channels, options.likelihood)[1]["set_points"]
