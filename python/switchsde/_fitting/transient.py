"""Learns a model together with a waveform that all the sweeps of one protocol share."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._fitting.alternate import Learner
from switchsde._fitting.sketch import sketch
from switchsde._infer.refine import Rough, path_residuals
from switchsde._infer.runs import levels_at
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import stretches
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.correction import Correction, Curve, elapsed
from switchsde._signal.waveform import Wave, common_wave

# With fewer sweeps, an opening cannot be told from the waveform.
_LEAST_SWEEPS = 4
# At most times, this share of the sweeps is at the lowest level or at the highest.
_OUTER = 0.15
_ROUNDS, _SEARCHED_ROUNDS, _ITERATIONS = 12, 2, 24
# As a share of the noise: a smaller change of the waveform moves no rate.
_SETTLED = 0.02
_UNSETTLED = (
    "The transient was still changing when the fit ended, so it may have traded places with the modes. "
    "Look at "
    "posterior.baseline, and give more sweeps of each protocol."
)


def learn_swept(recordings: Sequence[Recording], options: Options, learn: Learner) -> Fit:
    groups = _protocols(recordings)
    stacks = [_stacked([recordings[i].values for i in group]) for group in groups]

    def less(waves: Sequence[Wave]) -> list[Recording]:
        own = {i: wave.values for group, wave in zip(groups, waves, strict=True) for i in group}
        return [one.replace(values=one.values - own[i][: len(one)]) for i, one in enumerate(recordings)]

    with warnings.catch_warnings(action="ignore"):
        guesses = [[common_wave(stack, share) for stack in stacks] for share in (_OUTER, 1 - _OUTER, None)]
        waves = max(guesses, key=lambda waves: sketch(stretches(less(waves), 2**13, 2**9), options)[1])
        brief, model = (
            replace(options, max_iterations=min(options.max_iterations, _ITERATIONS)),
            options.start,
        )
        for done in range(_ROUNDS):
            warm = done >= _SEARCHED_ROUNDS
            model = learn(
                less(waves), replace(brief, start=model if warm else options.start, deciding=not warm)
            ).model
            if not warm:
                waves = [
                    _likeliest(
                        model,
                        [recordings[i] for i in group],
                        waves[g],
                        guesses[0][g],
                        guesses[1][g],
                        options.threads,
                    )
                    for g, group in enumerate(groups)
                ]
            corrected, moved = less(waves), []
            for g, group in enumerate(groups):
                left = _stacked([_residuals(model, corrected[i], options.threads) for i in group])
                better = common_wave(left + waves[g].values, None)
                moved.append(np.std(better.values - waves[g].values) / np.nanstd(left))
                waves[g] = better
            if settled := done >= _SEARCHED_ROUNDS - 1 and np.mean(moved) < _SETTLED:
                break
    # A transient dies away, so its usual value belongs to the levels.
    usual = np.median(np.concatenate([wave.values for wave in waves]), axis=0)
    waves = [wave._replace(values=wave.values - usual) for wave in waves]
    assert model is not None
    start = model.replace(set_points=model.set_points + usual @ np.linalg.pinv(model.observation_matrix).T)
    fit = learn(less(waves), replace(options, start=start))
    corrections = list(fit._corrections)
    for group, wave in zip(groups, waves, strict=True):
        for i in group:
            corrections[i] = _with_wave(corrections[i], recordings[i], wave, counted=i == group[0])
    return replace(
        fit,
        recordings=tuple(recordings),
        n_parameters=fit.n_parameters + sum(wave.freedom for wave in waves),
        warnings=fit.warnings + (() if settled or np.mean(moved) < 5 * _SETTLED else (_UNSETTLED,)),
        transient=True,
        _corrections=tuple(corrections),
    )


def _protocols(recordings: Sequence[Recording]) -> list[list[int]]:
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


def _residuals(model: Model, sweep: Recording, threads: int) -> Floats:
    return np.concatenate([left for _, left, _ in path_residuals(Rough(model, sweep, threads=threads))])


def _likeliest(
    model: Model, sweeps: list[Recording], wave: Wave, low: Wave, high: Wave, threads: int
) -> Wave:
    """The waveform as it is, or one that puts the outer sweeps on the lowest or the highest level."""
    setup, levels = (
        Setup.of(model, sweeps[0], threads=threads),
        levels_at(model, max(sweeps, key=len), slice(None)),
    )
    trials = [
        wave,
        low._replace(values=low.values - levels.min(axis=1)),
        high._replace(values=high.values - levels.max(axis=1)),
    ]
    return max(
        trials,
        key=lambda own: setup.log_likelihood(
            [one.replace(values=one.values - own.values[: len(one)]) for one in sweeps]
        ),
    )


def _with_wave(correction: Correction, sweep: Recording, wave: Wave, *, counted: bool) -> Correction:
    """The waveform joins the baseline. Its parameters are `counted` for one sweep only."""
    times, rows = np.unique(elapsed(sweep, np.arange(len(sweep))), return_index=True)
    values = wave.values[rows] + (0 if correction.baseline is None else correction.baseline(times))
    return replace(
        correction,
        baseline=Curve(times, values),
        baseline_freedom=correction.baseline_freedom + counted * wave.freedom,
    )
