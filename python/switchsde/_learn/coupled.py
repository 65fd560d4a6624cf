"""From recordings to a fit, by the coupled method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from switchsde._base.progress import Tick
from switchsde._data.recording import Recording
from switchsde._kernel.engine import bound
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import Samples
from switchsde._learn.additions import Growth, with_spread
from switchsde._learn.ascent.solution import Solution
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.equalise import equalised, first_table
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import specify
from switchsde._learn.fitted import ASTRAY, BURSTS, PLAIN, fit_of
from switchsde._learn.meaning import strays
from switchsde._learn.options import Options
from switchsde._learn.readouts import Readouts, together
from switchsde._learn.search.given import given, splits
from switchsde._learn.search.race import SAME, Race
from switchsde._learn.search.redraw import has_many_peaks, redrawn
from switchsde._learn.search.starts import dressed, first_filter
from switchsde._learn.witness import Witness, witness_of
from switchsde._results.result import Fit

Placement = Callable[[Sequence[Recording], Frame], Samples]
"""Decides where the passes over all the data run."""

# Additions are decided on shares of up to this many rows. What does not show there moves no rate by much.
_DECIDING_ROWS = 2**18
# A rival from the first share has this many iterations on the next before it is judged.
_RIVAL_PATIENCE = 3
# This many sweeps settle the bound, for `refine=False`.
_BOUND_SWEEPS = 12
# Fewer recordings cannot show that they begin in other modes.
_FEWEST_STARTS = 5


def learn(recordings: Sequence[Recording], options: Options, tick: Tick, place: Placement = Samples) -> Fit:
    """Returns the fit of recordings that need no correction, or have had it."""
    table = first_table(recordings, options.per_recording) if options.per_recording else None
    alike = recordings if table is None else equalised(recordings, table)
    spec = specify(alike, options)
    witness = witness_of(spec, np.random.default_rng(options.seed))
    spec = witness.family(spec) if witness else spec
    stages = Stages(spec, place(alike, spec.frame), options.threads, options.max_iterations, tick)
    growth, readouts = Growth(witness) if options.deciding else None, None
    if table is None:
        optimum = _peak(stages, _near_peak(stages, options, witness, growth), options)
    else:
        # What equalising leaves would pass for a filter or for noise, so additions wait for the readouts.
        rough = _near_peak(stages, options, witness, None)
        readouts, samples = Readouts.of(spec, options.per_recording, table), place(recordings, spec.frame)
        optimum = together(stages, _peak(stages, rough, options), samples, readouts, growth)
    lost = bool(growth and witness and strays(optimum, witness))
    found = [ASTRAY] if lost else [PLAIN] if growth and growth.plain else []
    found += [BURSTS] if growth and growth.bursts and spec.sortable else []
    return fit_of(optimum, stages.settings, recordings, options, readouts, found)


def _near_peak(stages: Stages, options: Options, witness: Witness | None, growth: Growth | None) -> Solution:
    """Returns the best solution on the last share that is not all the data, or on the only one."""
    spec, rng = stages.spec, np.random.default_rng(options.seed)
    best, *rivals = _finalists(stages, options, witness, rng)
    shares = [stages.first_share(spec)] if not rivals else []
    shares = [*shares, *stages.later_shares(best.rows)] or [stages.share(_DECIDING_ROWS)]
    if options.near:
        # A share, and a short margin, lose slow modes. So one decides the additions, and the rates are put
        # back.
        shares, rates = [stages.share(_DECIDING_ROWS)], {"rates": best.parameters["rates"]}
        if not (options.deciding or options.rough):
            # With nothing to decide, a share would only lead the other parameters away too.
            p = best.parameters
            return best.rival(Layout(with_spread(best.spec, p, witness)[0], p)) if "spreads" in p else best
    for samples in shares:
        best = stages.climb(
            best, best.objective.engine.samples if samples.rows == best.rows else samples, rough=True
        )
        for rival in rivals:
            rival = best.rival(Layout(spec, rival.parameters)).contend(best.merit, _RIVAL_PATIENCE)
            best, rivals = rival if rival.merit > best.merit + SAME else best, []
        first = samples is shares[0]
        if (spec.spread or "spreads" in best.parameters) and first:
            best = best.rival(Layout(*with_spread(best.spec, best.parameters, witness))).contend()
        best = growth(best) if growth and (samples.rows <= _DECIDING_ROWS or first) else best
        if options.start is None and has_many_peaks(spec) and first:
            best = redrawn(stages, best, rng)
    if options.near and not options.rough:
        return best.rival(Layout(best.spec, best.parameters | rates))
    return best


def _finalists(
    stages: Stages, options: Options, witness: Witness | None, rng: np.random.Generator
) -> list[Solution]:
    """Returns solutions on the first share, which have the additions that were asked for by name."""
    spec, start = stages.spec, options.start
    added: Parameters = {"noise_scales": np.ones(spec.modes)} if options.noise == "by-mode" else {}
    # Without lags, modes would go to the slopes of smooth noise.
    if spec.lags or (start is None and "lag_weights" in spec.tried and spec.smooth):
        added |= first_filter(spec)
    if start is None:
        return Race(stages, spec, added, rng, witness).finalists(splits(spec, options.smaller))
    p = dressed(spec, given(spec, options, start), added)
    own = p["diffusion"] / (p["noise_scales"][:, None, None] if spec.scales_diffusion(p) else 1)
    if "diffusion" in spec.tried and not np.allclose(own, own[0], atol=0):
        # The start has a diffusion for each mode, and their mean would be far from the peak.
        spec = replace(spec, shared=tuple(name for name in spec.shared if name != "diffusion"))
    return [stages.begin(Layout(spec, p), stages.first_share(spec))]


def _peak(stages: Stages, near: Solution, options: Options) -> Solution:
    """Returns the peak on all the data, of the filter's log-likelihood or else of the coupled bound."""
    if options.rough:
        return near
    best = stages.climb(near, stages.samples, rough=False)
    if _starts_differ(best):
        layout = Layout(best.spec, best.parameters, learn_initial=True)
        best = stages.climb(best.rival(layout), stages.samples, rough=False)
    if options.refine:
        return best
    return stages.climb(best, stages.samples, rough=False, sweep=partial(bound, sweeps=_BOUND_SWEEPS))


def _starts_differ(found: Solution) -> bool:
    """Whether recordings begin in other modes than the stationary law expects, as after a stimulus."""
    spec, count = found.spec, len(found.objective.engine.samples.recordings)
    if (k := spec.modes) == 1 or "initial_probs" in spec.held or spec.frame.conditions:
        return False
    if spec.dark or count < _FEWEST_STARTS:
        return bool(spec.dark)
    seen, expected = found.objective.first_modes.clip(1e-12), count * found.parameters["initial_probs"]
    # This is about the 99.9th percentile of χ² with K − 1 degrees of freedom.
    return bool(2 * seen @ np.log(seen / expected.clip(1e-12)) > k + 3 + 5 * np.sqrt(k))
