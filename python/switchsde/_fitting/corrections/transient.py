"""A waveform that all the sweeps of one protocol share."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, condition
from switchsde._infer.online import OnlineFilter
from switchsde._infer.refine import Rough, followed, path_residuals
from switchsde._infer.runs import levels_at
from switchsde._infer.values import white_noise
from switchsde._kernel.samples import typical_gap
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.correction import Correction, Curve, elapsed
from switchsde._signal.waveform import Wave, common_wave, first_waves, wave_under

# With fewer sweeps, an opening cannot be told from the waveform.
_LEAST_SWEEPS = 4
# Conditions that change more often than this are a ramp.
_MOST_STEPS = 8


class Transient:
    settled = 0.02
    warning = (
        "The transient was still changing when the fit ended, so it may have traded places with the modes. "
        "Look at posterior.baseline, and give more sweeps of each protocol."
    )

    def __init__(self, recordings: Sequence[Recording], options: Options) -> None:
        if recordings[0].n_channels > 1:
            raise InputError("transient takes sweeps of one channel; choose the current")
        self._options, self._groups = options, protocols(recordings)
        self._longest = [max((recordings[i] for i in group), key=len) for group in self._groups]
        count, stacks = int(options.scheme._levels.max()) + 1, self._stacks(recordings)
        # The first waveform is rough, and more so if the levels move. A model then finds it afresh.
        self._afresh = 2 if options.scheme._depends.linear.any() else 1
        if self._afresh == 1:
            waves = first_waves(stacks, count)
        else:
            waves = [_by_steps(*pair, count) for pair in zip(stacks, self._longest, strict=True)]
        self._waves = _anchored(waves, self._longest)

    def _stacks(self, recordings: Sequence[Recording]) -> list[Floats]:
        return [_stacked([recordings[i].values for i in group]) for group in self._groups]

    def apply(self, recordings: Sequence[Recording]) -> list[Recording]:
        own = {i: wave.values for group, wave in zip(self._groups, self._waves, strict=True) for i in group}
        return [one.replace(values=one.values - own[i][: len(one)]) for i, one in enumerate(recordings)]

    def improve(self, fit: Fit, recordings: Sequence[Recording], *, searched: bool) -> float:
        if self._afresh and not fit.per_recording:
            pairs = zip(self._stacks(recordings), self._longest, strict=True)
            waves = [_under(fit.model, *pair, self._options.threads) for pair in pairs]
            before, self._afresh = self._waves, self._afresh - 1
            self._waves = _anchored(waves, self._longest)
            noise = white_noise(fit.model, typical_gap(recordings))[0]
            return max(_distance(before, self._waves) / noise, self.settled)
        models = fit.models if fit.per_recording else [fit.model] * len(recordings)
        left = _left(models, self.apply(recordings), self._groups, self._options)
        better = [common_wave(own + wave.values) for own, wave in zip(left, self._waves, strict=True)]
        before, self._waves = self._waves, _anchored(better, self._longest)
        return _distance(before, better) / float(np.mean([np.nanstd(own) for own in left]))

    def recorded(self, fit: Fit) -> Fit:
        corrections, pairs = list(fit._corrections), list(zip(self._groups, self._waves, strict=True))
        for group, wave in pairs:
            for i in group:
                corrections[i] = _with_wave(corrections[i], fit.recordings[i], wave, counted=i == group[0])
        shared = tuple((group, wave.freedom) for group, wave in pairs)
        return replace(
            fit,
            n_parameters=fit.n_parameters + sum(wave.freedom for wave in self._waves),
            transient=True,
            _errors=replace(fit._errors, waves=shared) if isinstance(fit._errors, Peak) else fit._errors,
            _corrections=tuple(corrections),
        )


def _distance(waves: list[Wave], others: list[Wave]) -> float:
    return float(np.concatenate([a.values - b.values for a, b in zip(waves, others, strict=True)]).std())


def _by_steps(stack: Floats, sweep: Recording, count: int) -> Wave:
    """A first waveform where levels move with the conditions, so that each step of them has its own."""
    edges = (
        np.flatnonzero(sum((np.diff(x) != 0 for x in sweep._conditions.values() if x.ndim), np.zeros(1))) + 1
    )
    steps = np.split(stack, edges if len(edges) < _MOST_STEPS else [], axis=1)
    return Wave(np.concatenate([first_waves([step], count)[0].values for step in steps]), 0)


def _under(model: Model, stack: Floats, sweep: Recording, threads: int) -> Wave:
    """The waveform afresh. A rough one may have put a stretch of all the sweeps at the wrong level."""
    unseen = sweep.replace(values=np.full((len(sweep), 1), np.nan), known_modes=None)
    # A model that is not told of the stimulus cannot say when to expect openings.
    expected = OnlineFilter(model, threads=threads).update(unseen).mode_probs if model.conditions else None
    return wave_under(stack, levels_at(model, sweep, slice(None))[..., 0], expected)


def _anchored(waves: list[Wave], sweeps: list[Recording]) -> list[Wave]:
    """A transient dies away, so its usual value under a sweep's first conditions belongs to the levels."""
    resting = []
    for wave, one in zip(waves, sweeps, strict=True):
        changed = sum((x != x.flat[0] for x in one._conditions.values()), np.zeros(len(one)))
        resting.append(wave.values[: len(one)][changed == 0])
    usual = np.median(np.concatenate(resting), axis=0)
    return [wave._replace(values=wave.values - usual) for wave in waves]


def protocols(recordings: Sequence[Recording]) -> list[list[int]]:
    """The sweeps that have the same spacing and the same conditions."""
    groups: dict[object, list[int]] = defaultdict(list)
    for i, one in enumerate(recordings):
        times = one.dt or one.gaps(0, len(one)).tobytes()
        groups[times, *sorted((name, x.tobytes()) for name, x in one._conditions.items())].append(i)
    if (least := min(map(len, groups.values()))) < _LEAST_SWEEPS:
        raise InputError(
            f"transient needs {_LEAST_SWEEPS} sweeps or more with the same times and conditions, but one "
            f"protocol has {least}; give more, or subtract the transient first"
        )
    return list(groups.values())


def _stacked(sweeps: Sequence[Floats]) -> Floats:
    """(sweeps, rows, channels), with NaN after the end of a shorter one."""
    rows = max(map(len, sweeps))
    return np.array([np.pad(x, [(0, rows - len(x)), (0, 0)], constant_values=np.nan) for x in sweeps])


def _left(
    models: Sequence[Model], sweeps: Sequence[Recording], groups: list[list[int]], options: Options
) -> list[Floats]:
    """For each protocol, the stack of what the modes leave.

    A level trades with the waveform where most sweeps are at it, and taking turns would hardly move either.
    But how sweeps differ from their mean owes nothing to the waveform, so the levels are first set by that.
    """
    tables = [_stacked([_beside_levels(models[i], sweeps[i], options) for i in group]) for group in groups]
    apart = np.concatenate([np.nan_to_num(x - np.nanmean(x, axis=0)).reshape(-1, x.shape[2]) for x in tables])
    steps = np.linalg.lstsq(apart[:, 1:], apart[:, 0])[0]
    return [x[..., :1] - x[..., 1:] @ steps[:, None] for x in tables]


def _beside_levels(model: Model, sweep: Recording, options: Options) -> Floats:
    """(rows, ·): the residuals; and the path's change with each level but the first, and with each slope."""
    residuals, probs = (
        np.concatenate(x)
        for x in list(zip(*path_residuals(Rough(model, sweep, threads=options.threads)), strict=True))[1:]
    )
    scheme, gaps = options.scheme, sweep.gaps(0, len(sweep))
    held = {"set_points", "drift_offset"} & set(options.fixed or ()) or scheme._copies
    columns = [] if held else [probs @ (scheme._levels == level) for level in np.unique(scheme._levels)[1:]]
    for c, (name, usual) in enumerate(zip(model.conditions, model.condition_values, strict=True)):
        for level in np.unique(scheme._levels[scheme._depends.linear[:, c]]):
            columns.append(probs @ (scheme._levels == level) * (condition(sweep, name) - usual))
    paths = np.hstack([residuals, *(followed(model, x[:, None], x[:1], probs, gaps) for x in columns)])
    return np.where(np.isnan(residuals), np.nan, paths)


def _with_wave(correction: Correction, sweep: Recording, wave: Wave, *, counted: bool) -> Correction:
    """The waveform joins the baseline. Its parameters are `counted` for one sweep only."""
    times, rows = np.unique(elapsed(sweep, np.arange(len(sweep))), return_index=True)
    values = wave.values[rows] + (0 if correction.baseline is None else correction.baseline(times))
    return replace(
        correction,
        baseline=Curve(times, values),
        baseline_freedom=correction.baseline_freedom + counted * wave.freedom,
    )
