"""Lays angles on a line, in turns with the model whose levels say which turn each sample is on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.corrections.interference import is_moving
from switchsde._learn.family.fixed import held_values
from switchsde._learn.options import Options
from switchsde._results.result import Fit
from switchsde._signal.correction import Correction
from switchsde._signal.turns import Angles


class Turns:
    warning = (
        "It stayed in doubt which turn many of the angles are on, so the rates may be wrong. The modes may "
        "not be levels: for an angle that wanders freely, give motion='walk'."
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
        angles, self.settled = Angles(recordings), 0.1
        if is_moving(options):
            self._turns, self.settled = angles.unwrapped(), np.inf
        elif options.start is not None and options.start.n_channels == recordings[0].n_channels:
            self._turns = angles.toward(options.start)
        else:
            self._turns = angles.cut(_held_levels(options, recordings[0].n_channels))

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]:
        return [Correction(turns=own).apply(one) for own, one in zip(self._turns, recordings, strict=True)]

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        before, self._turns = np.concatenate(self._turns), Angles(recordings).toward(fit.model)
        half = np.array([(one or np.inf) / 2 for one in recordings[0].period or ()])
        moved = (np.abs(np.concatenate(self._turns) - before) > half).any(axis=1).sum()
        # A sample on the wrong turn makes two false switches, so it counts against the true ones.
        duration = sum(one.duration for one in recordings)
        return float(moved / (1 + duration * fit.model.stationary_probs @ -np.diag(fit.model.rates)))

    def recorded(self, fit: Fit) -> Fit:
        pairs = zip(fit._corrections, self._turns, strict=True)
        return replace(fit, _corrections=tuple(replace(one, turns=own) for one, own in pairs))


def _held_levels(options: Options, channels: int) -> Floats | None:
    if not isinstance(options.fixed, Mapping) or "set_points" not in options.fixed:
        return None
    if options.dimensions not in (None, channels):
        return None
    fixed = {"set_points": options.fixed["set_points"]}
    return held_values(fixed, options.scheme, channels, channels, options.likelihood)[1]["set_points"]
