"""Modes that the data do not bear out, and parameters that they do not bound."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.posterior import Posterior
from switchsde._infer.setup import Setup
from switchsde._infer.values import white_noise
from switchsde._kernel.engine import Engine, bound, log_likelihood
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.family.assemble import FASTEST_RATE, FASTEST_WALK_RATE
from switchsde._learn.family.derived import set_points
from switchsde._learn.search import moves
from switchsde._learn.search.starts import generator
from switchsde._models.parameters import PER_MODE
from switchsde._results.caveats import no_rate_is_known
from switchsde._results.finding import Finding
from switchsde._results.result import Fit
from switchsde._signal.correction import chunks
from switchsde._signal.whitening import Whitened

_ROWS = 2**13
# The share of the time from which a rung of a ladder counts.
_VISITED = 0.01
# In nats for each sample. On signals that the model describes, the gap is about 0.01.
_WIDEST_GAP = 0.15
# With fewer, the errors of the rates are wider than the bias of a wrongly shared diffusion.
_MANY_SWITCHES = 2000
# As a share of the range of the data. Brief stays can fall short of their level by about this.
_OUTSIDE = 0.1
# Per sample. A state that relaxes this fast has no memory of its own.
_INSTANT = 40.0
# A rough error of a rate, as a share of it, that may prove to be infinite.
_WIDE = 0.7


def of_modes(evidence: Evidence) -> Iterator[Finding]:
    fit, setup, recordings = evidence.fit, evidence.setup, evidence.recordings
    # The top of a ladder may never be reached, and a dye need never go out.
    judged = range(fit._live if fit.bleaching else 0 if fit.scheme._copies else fit.model.n_modes)
    empty = [mode for mode in _empty(evidence) if mode in judged] if judged else []
    seen = [Whitened(fit.model, one).recording for one in recordings]
    if empty:
        yield Finding(
            "empty-mode",
            f"{_named(fit, empty)} empty: the signal is never there, so the level and the rates mean "
            "nothing. Fit fewer modes.",
        )
    else:
        yield from _duplicates(evidence, seen, len(judged))
    visited = [
        mode for mode in judged or np.flatnonzero(evidence.occupancy > _VISITED).tolist() if mode not in empty
    ]
    # A mode that never reaches its level has no stays to be too brief.
    yield from list(_unreached(fit, setup, recordings, visited)) or _limits(fit, setup, visited)
    yield from _undetermined(fit)
    if fit.method != "coupled" or fit.model.conditions or any(one.exposure for one in recordings):
        return
    if fit.noise != "auto" and _noisier_in_some(fit, setup, seen):
        yield Finding(
            "unequal-noise",
            "Some modes are noisier than others, but the diffusion is shared. With so many switches, that "
            "can bias rates by more than their errors. Fit again with shared=('relaxation',).",
            "note",
        )
    engine = _engine(setup, stretches(seen, _ROWS // 2, 2**10))
    objectives = engine.run(partial(bound, sweeps=6, gradient=False), setup.softened()).objectives
    gap = (objectives[0] - objectives[-1]) / engine.samples.rows / fit.model.n_dimensions
    if (
        gap > _WIDEST_GAP
        and not Posterior(fit.model, max(recordings, key=len), threads=fit._threads)._confined
    ):
        yield Finding(
            "loose-bound",
            f"The variational bound and the filter's log-likelihood are far apart ({gap:.2g} nats a "
            "sample), so mode probabilities are rough. That happens when modes switch between samples, or "
            "are hard to tell apart; sample faster, or fit fewer modes.",
            "note",
        )


def _noisier_in_some(fit: Fit, setup: Setup, recordings: Sequence[Recording]) -> bool:
    """Whether one step toward a diffusion for each mode gains much."""
    model, p = fit.model, setup.parameters
    switches = model.stationary_probs @ (1 / model.dwell_times) * sum(one.duration for one in recordings)
    if "diffusion" not in fit.shared or "diffusion" in fit.fixed or switches < _MANY_SWITCHES:
        return False
    engine = _engine(setup, stretches(recordings, 2 * _ROWS, 2**10))
    here, rows = engine.run(log_likelihood, p), engine.samples.rows
    slopes = (here.gradient["diffusion"] * p["diffusion"]).sum(axis=(1, 2))
    steps = (slopes / (0.2 * rows * model.stationary_probs + 1)).clip(-1, 1)
    freed = p | {"diffusion": p["diffusion"] * np.exp(steps)[:, None, None]}
    gain = engine.run(partial(log_likelihood, gradient=False), freed).objectives[0] - here.objectives[0]
    return bool(gain > 0.002 * rows + 3 * model.n_modes)


def _named(fit: Fit, modes: Sequence[int]) -> str:
    names = [fit.scheme.names[mode] for mode in modes]
    return f"Mode {names[0]} is" if len(names) == 1 else f"Modes {', '.join(names[:-1])} and {names[-1]} are"


def _engine(setup: Setup, recordings: Sequence[Recording]) -> Engine:
    return Engine(
        Samples(recordings, setup.frame),
        replace(
            setup.settings,
            widest_margin=256,
            tolerance=1e-3,
            grouping=Grouping(min(setup.settings.grouping.groups, 1)),
            twinned=False,
        ),
    )


def _empty(evidence: Evidence) -> list[int]:
    """A mode that the rates make rare may still hold a recording's start, so the posterior decides."""
    fit, model = evidence.fit, evidence.setup.model
    if (evidence.occupancy[evidence.live] * fit.n_samples > 5).all():
        return []
    held = np.sum(
        [Posterior(model, one, threads=fit._threads).occupancy * len(one) for one in evidence.recordings],
        axis=0,
    )
    return [int(mode) for mode in np.flatnonzero(held < 0.9)]


def _duplicates(evidence: Evidence, recordings: Sequence[Recording], judged: int) -> Iterator[Finding]:
    """Whether some model with one mode fewer is as good, by BIC, or two modes differ only in their stays.

    Only the first modes are `judged`.
    """
    fit, setup = evidence.fit, evidence.setup
    p, levels, k = setup.parameters, fit.scheme._levels, fit.model.n_modes
    p = p | {"initial_probs": (evidence.occupancy + 1e-9) / (1 + 1e-9 * k)}
    pairs = [(i, j) for i, j in combinations(range(judged), 2) if levels[i] != levels[j]]
    if not pairs:
        return
    # Twice the root of a count has a deviation of 1, whatever its mean.
    scaled = (
        2 * np.sqrt(fit.model.levels)
        if fit.model.likelihood == "poisson"
        else fit.model.levels / white_noise(fit.model, setup.frame.tick)
    )
    apart = {(i, j): np.linalg.norm(scaled[i] - scaled[j]) for i, j in pairs}
    pairs = sorted(pairs, key=apart.__getitem__)[: min(k, 8)]
    rivals: list[tuple[tuple[int, ...], Parameters]] = [(pair, _merged(p, *pair)) for pair in pairs]
    rarest = np.argsort(p["initial_probs"][:judged])[:4].tolist() if judged > 2 else []
    rivals += [((mode,), moves.without(p, mode)) for mode in rarest if (levels == levels[mode]).sum() == 1]
    price = (2 * k - 1) * np.log(fit.n_samples) / 2

    # Most rivals are plainly worse on a small share of the data. Only the best of the rest sees them all.
    share = _engine(setup, stretches(recordings, _ROWS, 2**10))
    full = _value(share, p)
    losses = [full - _value(share, rival) for _, rival in rivals]
    best = int(np.argmin(losses))
    loss = losses[best]
    if loss < price and share.samples.rows < sum(map(len, recordings)):
        whole = _engine(setup, recordings)
        loss = _value(whole, p) - _value(whole, rivals[best][1])
    if loss < price:
        modes = rivals[best][0]
        what = (
            "duplicates: merged" if len(modes) == 2 else "a duplicate of others, or all but empty: without it"
        )
        yield Finding(
            "duplicate-modes",
            f"{_named(fit, modes)} {what}, the model describes the data as well. Fit fewer modes; "
            "switchsde.select compares their numbers.",
        )
        return
    for i, j in pairs:
        alike = all(
            np.linalg.norm(p[name][i] - p[name][j]) <= 0.1 * np.linalg.norm(p[name][i] + p[name][j])
            for name in ("drift_matrix", "diffusion")
        )
        if alike and apart[i, j] < 0.3 and not fit.model.level_slopes.any():
            yield Finding(
                "duplicate-modes",
                f"{_named(fit, (i, j))} duplicates in level, and differ only in how long they last. If they "
                "are states of one level, say so in a Scheme; otherwise fit fewer modes.",
            )
            return


def _merged(p: Parameters, one: int, other: int) -> Parameters:
    """One mode with the mean parameters of both, and the spread between them as more diffusion."""
    pair, weights = [one, other], p["initial_probs"][[one, other]] / p["initial_probs"][[one, other]].sum()
    new = {name: array.copy() for name, array in p.items()}
    for name in {*PER_MODE, "rates"} & set(p) - {"initial_probs"}:
        new[name][one] = np.tensordot(weights, p[name][pair], 1)
    new["rates"][:, one] += new["rates"][:, other]
    new["rates"] = generator(new["rates"].clip(0))
    new["initial_probs"][one] += p["initial_probs"][other]
    jump: Floats = new["drift_matrix"][one] @ np.subtract(*set_points(p)[pair])
    pace = np.abs(np.linalg.eigvals(new["drift_matrix"][one])).max() - p["rates"][pair, pair].sum()
    new["diffusion"][one] += 2 * weights.prod() * np.outer(jump, jump) / max(pace, 1e-12)
    return moves.taking(new, np.delete(np.arange(len(p["rates"])), other))


def _value(engine: Engine, p: Parameters) -> float:
    try:
        return float(engine.run(partial(log_likelihood, gradient=False), p).objectives[0])
    except FloatingPointError:
        return -np.inf


def _limits(fit: Fit, setup: Setup, modes: list[int]) -> Iterator[Finding]:
    """No diffusion, no noise, a rate of 0 and instant relaxation are limits too, but harmless ones."""
    p, unit = setup.parameters, f" {fit.time_unit}" if fit.time_unit else ""
    fastest = FASTEST_WALK_RATE if fit.model.motion or not p["drift_matrix"].any() else FASTEST_RATE
    exits = -np.diag(p["rates"])
    # The steps of a track add up its brief stays, so they still tell of them. But one sum cannot tell apart
    # the shares of two brief modes beside a third.
    summed = len(exits) == 2 or (exits[modes] > 1).sum() < 2
    if brief := [mode for mode in modes if exits[mode] > (fastest / FASTEST_RATE if summed else 1)]:
        yield Finding(
            "too-brief",
            f"{_named(fit, brief)} too brief for the sampling: the dwell time is "
            f"{fit.model.dwell_times[brief].min():.2g}{unit}, and samples are {setup.frame.tick:.3g}{unit} "
            "apart. Most visits are missed, so the rates are unreliable. Sample faster, or fit fewer modes."
            + f" Slow noise may have taken the place of the levels. {_plain_advice(setup)}"
            * bool(fit.model.wander.any()),
        )
    for i, j in np.argwhere(p["rates"] > 0.99 * fastest).tolist():
        if i in modes and (i, j) not in fit.scheme._fixed:
            yield Finding(
                "limit",
                f"The rate {fit.scheme._label(i, j)} is at its upper limit of {fastest:g} switches a "
                "sample; the data say only that it is fast."
                + f" Such modes act as noise, and are not levels. {_plain_advice(setup)}"
                * (not fit.model.motion),
            )
            break


def _plain_advice(setup: Setup) -> str:
    relaxation = _INSTANT / setup.frame.tick
    return f"For a plain hidden Markov model, give lags=0 and fixed={{'relaxation': {relaxation:.3g}}}."


def _undetermined(fit: Fit) -> Iterator[Finding]:
    """Errors are costly, so they are measured only if the ascent's rough ones are wide."""
    if not isinstance(peak := fit._errors, Peak):
        return
    place = peak.layout.places["rates"]
    rough = 2 * np.sqrt(np.abs(np.diag(peak.inverse)[place]))
    if not len(rough) or (rough < _WIDE * np.abs(np.tanh(peak.theta[place]))).any():
        return
    if not isinstance(errors := fit._curvature_if_cheap(), str) and no_rate_is_known(errors):
        yield Finding(
            "undetermined",
            "The data determine none of the rates: there are too few switches, or the modes cannot be told "
            "apart. Record for longer, or fit fewer modes.",
            parameter="rates",
        )


def _never(level: Floats, beyond: Floats, recordings: Sequence[Recording]) -> bool:
    """`beyond` is how far a level lies outside a share of the data, in ranges.

    A rare one may be in the rest.
    """
    if not (beyond > _OUTSIDE).all():
        return False
    parts = (values for one in recordings for _, values in chunks(one))
    ends = np.array([(np.fmin.reduce(values), np.fmax.reduce(values)) for values in parts])
    low, high = np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])
    return bool((np.maximum(low - level, level - high) > _OUTSIDE * (high - low)).all())


def _unreached(
    fit: Fit, setup: Setup, recordings: Sequence[Recording], modes: list[int]
) -> Iterator[Finding]:
    """As relaxation falls to its limit of 0, set points run off, and modes become slopes."""
    model = fit.model
    values = np.concatenate([part.values for part in stretches(recordings, _ROWS, 2**7)])
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    beyond = np.maximum(low - model.levels, model.levels - high) / (high - low).clip(1e-300)
    slow = np.abs(np.linalg.eigvals(model.relaxation)).min(axis=1) < -0.5 * np.diag(model.rates)
    far = [mode for mode in modes if (beyond[mode] > 3).any() and slow[mode]]
    if (
        {"relaxation", "drift_offset", "set_points"} & set(fit.fixed)
        or model.motion
        or model.level_slopes.any()
    ):
        return
    if not far and model.n_channels == 1:
        far = [mode for mode in modes if _never(model.levels[mode], beyond[mode], recordings)]
    if not far:
        return
    filtered = " If it went through a steep filter, fit it with lags instead." * (fit.lags == 0)
    yield Finding(
        "level-outside",
        f"{_named(fit, far)} at a level outside the data. The relaxation has gone to the signal's slow noise "
        f"or slopes, and the modes are not levels. {_plain_advice(setup)}{filtered}",
        parameter=f"level of mode {fit.scheme.names[far[0]]}",
    )
