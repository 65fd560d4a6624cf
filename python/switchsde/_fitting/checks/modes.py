"""Modes that the data do not bear out, or whose probabilities are rough."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.steadiness import row_variances
from switchsde._infer.posterior import Posterior
from switchsde._kernel.engine import Engine, bound, log_likelihood
from switchsde._kernel.frame import Parameters, set_points
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Samples, stretches
from switchsde._learn.search import moves
from switchsde._models.parameters import PER_MODE
from switchsde._models.stationary import generator
from switchsde._results.finding import Finding
from switchsde._signal.whitening import Whitened

# A glance reads this many values, in this many stretches, and a closer look reads this many rows.
_GLANCE, _STRETCHES, _LOOK = 2**11, 8, 2**13
# Models are only compared, so the filter need forget no further than this, nor agree better at its seams.
_MARGIN, _SEAM = 256, 1e-3
# A mode that should hold this many samples is not empty, and one that holds under this many is.
_EXPECTED, _HELD = 5, 0.9
# The nearest pairs of modes are merged on trial, and the rarest modes dropped; this many of each at most.
_MOST_PAIRS, _MOST_DROPPED = 8, 4
# Two modes are alike if their dynamics differ by this share, and their levels by this many deviations.
_ALIKE, _SAME_LEVEL = 0.1, 0.3
# With fewer switches, the errors of the rates are wider than the bias of a wrongly shared diffusion. So they
# are if freeing it gains fewer nats than this for each row, beyond what chance gives for each mode.
_MANY_SWITCHES, _GAIN_PER_ROW, _GAIN_PER_MODE = 2000, 0.002, 3
# In nats for each value, after this many sweeps. On signals that the model describes, the gap is about 0.01.
_WIDEST_GAP, _SWEEPS = 0.15, 6


def named(evidence: Evidence, modes: Sequence[int]) -> str:
    """Returns the start of a sentence about some modes."""
    names = [evidence.fit.scheme.names[mode] for mode in modes]
    return f"Mode {names[0]} is" if len(names) == 1 else f"Modes {', '.join(names[:-1])} and {names[-1]} are"


def judged_modes(evidence: Evidence) -> list[int]:
    """Returns those that should show. The top of a ladder may never be reached, nor need a dye go out."""
    return [] if evidence.fit.scheme._copies else np.flatnonzero(evidence.live).tolist()


def empty_modes(evidence: Evidence) -> list[int]:
    """Returns those with no sample. A rare one may still hold a start, so the posterior decides."""
    fit, judged = evidence.fit, judged_modes(evidence)
    if (evidence.occupancy[judged] * fit.n_samples > _EXPECTED).all():
        return []
    each = (
        Posterior(evidence.setup.model, x, threads=fit._threads).occupancy * len(x)
        for x in evidence.recordings
    )
    held = np.sum(list(each), axis=0)
    return [mode for mode in judged if held[mode] < _HELD]


def spare_modes(evidence: Evidence, empty: list[int]) -> Finding | None:
    """Returns a finding if modes are `empty`, if one fewer is as good by the BIC, or if two are alike."""
    if empty:
        message = (
            f"{named(evidence, empty)} empty: the signal is never there, so the level and the rates mean "
            "nothing."
        )
        return Finding("empty-mode", message, remedy=evidence.with_modes(-len(empty)))
    # Where the samples could not be trusted with the rates, they cannot say that a mode is spare.
    if evidence.options.from_stays:
        return None
    model, groups, judged = evidence.fit.model, evidence.groups, judged_modes(evidence)
    p = evidence.setup.parameters | {"initial_probs": (evidence.occupancy + 1e-9) / (1 + 1e-9 * len(groups))}
    # Twice the root of a count has a deviation of 1, whatever its mean.
    scaled = 2 * np.sqrt(model.levels) if model.likelihood == "poisson" else model.levels / evidence.noise
    apart = np.linalg.norm(scaled[:, None] - scaled, axis=2)
    pairs = [(i, j) for i, j in combinations(judged, 2) if groups[i] != groups[j]]
    if not (pairs := sorted(pairs, key=apart.__getitem__)[: min(len(groups), _MOST_PAIRS)]):
        return None
    rivals: dict[tuple[int, ...], Parameters] = {pair: _merged(p, *pair) for pair in pairs}
    rarest = np.argsort(p["initial_probs"][judged])[:_MOST_DROPPED].tolist() if len(judged) > 2 else []
    rivals |= {(mode,): moves.without(p, mode) for mode in rarest if (groups == groups[mode]).sum() == 1}
    if modes := _as_good(evidence, p, rivals):
        what = (
            "duplicates: merged" if len(modes) == 2 else "a duplicate of others, or all but empty: without it"
        )
        message = (
            f"{named(evidence, modes)} {what}, the model describes the data as well. "
            "switchsde.select compares numbers of modes."
        )
        return Finding("duplicate-modes", message, remedy=evidence.with_modes(-1))
    for i, j in (pair for pair in pairs if apart[pair] < _SAME_LEVEL and not model.level_slopes.any()):
        dynamics = p["drift_matrix"], p["diffusion"]
        if all(np.linalg.norm(x[i] - x[j]) <= _ALIKE * np.linalg.norm(x[i] + x[j]) for x in dynamics):
            message = (
                f"{named(evidence, (i, j))} duplicates in level, and differ only in how long they last. If "
                "they are states of one level, say so in a Scheme; otherwise fit fewer modes."
            )
            return Finding("duplicate-modes", message)
    return None


def unequal_noise(evidence: Evidence) -> Finding | None:
    """Returns a note if the scores promise much from a diffusion for each mode."""
    fit, model = evidence.fit, evidence.fit.model
    switches = model.stationary_probs @ (1 / model.dwell_times) * sum(x.duration for x in evidence.recordings)
    if (
        fit.noise == "auto"
        or "diffusion" not in set(fit.shared) - set(fit.fixed)
        or switches < _MANY_SWITCHES
    ):
        return None
    scores, p = evidence.scores, evidence.scores.parameters
    doubled = [p["diffusion"] * (1 + own[:, None, None]) for own in np.eye(model.n_modes)]
    slopes, rows = scores.gains([p | {"diffusion": one} for one in doubled]), scores.blocks.rows.sum()
    gain = (slopes.sum(axis=0) ** 2 / (rows * row_variances(scores.blocks, slopes, 1) + 1)).sum() / 2
    if not gain > _GAIN_PER_ROW * rows + _GAIN_PER_MODE * model.n_modes:
        return None
    message = (
        "Some modes are noisier than others, but the diffusion is shared. With so many switches, that can "
        "bias rates by more than their errors."
    )
    return Finding("unequal-noise", message, "note", remedy={"shared": ("relaxation",)})


def loose_bound(evidence: Evidence) -> Finding | None:
    """Returns a note if the sweep that gives the mode probabilities falls far short of the filter."""
    fit, engine = evidence.fit, _engine(evidence, _glance(evidence))
    objectives = engine.run(
        partial(bound, sweeps=_SWEEPS, gradient=False), evidence.setup.softened()
    ).objectives
    gap = (objectives[0] - objectives[-1]) / engine.samples.rows / fit.model.n_dimensions
    longest = max(evidence.recordings, key=len)
    if not gap > _WIDEST_GAP or Posterior(fit.model, longest, threads=fit._threads)._confined:
        return None
    message = (
        f"The variational bound and the filter's log-likelihood are far apart ({gap:.2g} nats a sample), so "
        "mode probabilities are rough. That happens when modes switch between samples, or are hard to tell "
        "apart; sample faster, or fit fewer modes."
    )
    return Finding("loose-bound", message, "note")


def _as_good(evidence: Evidence, p: Parameters, rivals: dict[tuple[int, ...], Parameters]) -> tuple[int, ...]:
    """Returns the modes of the best rival, if it loses less than the price of a mode.

    Most are plainly worse at a glance, or on a closer look. Only the best of the rest sees all the data.
    """
    # A mode takes its level and its own rates with it, which in a scheme may be few.
    links, kept = evidence.fit.scheme._open, list(rivals)
    price = ((links.sum(axis=0) + links.sum(axis=1)).min() + 1) * np.log(evidence.fit.n_samples) / 2
    for stage in range(3):
        if stage < 2:
            parts = _share(evidence, _LOOK) if stage else _glance(evidence)
        else:
            parts, kept = [Whitened(evidence.setup.model, x).recording for x in evidence.recordings], kept[:1]
        engine = _engine(evidence, parts)
        full = _value(engine, p)
        losses = {modes: full - _value(engine, rivals[modes]) for modes in kept}
        kept = sorted((modes for modes in kept if losses[modes] < price), key=losses.__getitem__)
        if not kept or engine.samples.rows == sum(map(len, evidence.recordings)):
            break
    return kept[0] if kept else ()


def _glance(evidence: Evidence) -> list[Recording]:
    return _share(evidence, max(_GLANCE // evidence.fit.model.n_dimensions, _MARGIN))


def _share(evidence: Evidence, rows: int) -> list[Recording]:
    return stretches(evidence.data.whitened, rows, max(rows // _STRETCHES, _MARGIN // 2))


def _engine(evidence: Evidence, recordings: Sequence[Recording]) -> Engine:
    settings = replace(evidence.setup.settings, widest_margin=_MARGIN, tolerance=_SEAM)
    grouping = Grouping(min(settings.grouping.groups, 1))
    return Engine(Samples(recordings, evidence.setup.frame), replace(settings, grouping=grouping))


def _merged(p: Parameters, one: int, other: int) -> Parameters:
    """Returns one mode with the mean parameters of both, and the spread between them as more diffusion."""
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
