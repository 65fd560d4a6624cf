"""Parameters that have run to a limit, or that the data do not bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.modes import judged_modes, named
from switchsde._learn.ascent.curvature import Peak
from switchsde._learn.family.assemble import FASTEST_RATE, FASTEST_WALK_RATE
from switchsde._models.levels import outside
from switchsde._results.caveats import no_rate_is_known
from switchsde._results.finding import Finding
from switchsde._signal.correction import chunks

# The share of the time from which a rung of a ladder counts.
_VISITED = 0.01
# As shares of the range of the data. Brief stays can fall short of their level by the first, but only a state
# that relaxes by less than this much in a stay has a level beyond the second.
_OUTSIDE, _FAR_OUTSIDE, _SLOW = 0.1, 3, 0.5
# A rate within this share of its limit is at it.
_AT_LIMIT = 0.01
# Per sample. A state that relaxes this fast has no memory of its own.
_INSTANT = 40.0
# A rough error of a rate, as a share of it, that may prove to be infinite.
_WIDE = 0.7
# Two levels that are fewer deviations of the slow noise apart leave hardly a valley in any histogram. Unless
# their step shows as a jump, of so many deviations of the fast noise, only the assumed spectrum parts them.
# Modes with a step under the last number differ in their noise instead.
_VALLEY, _JUMP, _STEP = 3.0, 2.0, 0.3


def at_limits(evidence: Evidence, empty: list[int]) -> list[Finding]:
    """Returns findings on modes that are not `empty`. One that misses its level has no brief stays."""
    modes = judged_modes(evidence) or np.flatnonzero(evidence.occupancy > _VISITED).tolist()
    modes = [mode for mode in modes if mode not in empty]
    return [found] if (found := _level_outside(evidence, modes)) else list(_too_fast(evidence, modes))


def steps_in_slow_noise(evidence: Evidence) -> Finding | None:
    """Returns a finding if slow noise makes steps, or could pass for those between two levels."""
    model, firsts = evidence.fit.model, np.unique(evidence.groups, return_index=True)[1]
    sizes = (model.wander @ model.observation_matrix.T)[firsts]
    apart, unequal = (np.linalg.norm(x[:, None] - x, axis=2) for x in (evidence.levels, sizes))
    if model.level_slopes.any() or not sizes.any():
        return None
    # Modes that differ only in their noise have no step to lose.
    if evidence.gap >= 1 and (unequal > apart).any():
        message = (
            "The fitted slow noise differs between modes by more than their levels do, so it has taken some "
            "of the steps, and the rates miss those. The signal may have more levels than the model."
        )
        return Finding("levels-lost", message, remedy=evidence.with_modes(1))
    slow, fast = np.linalg.norm(sizes, axis=1), np.linalg.norm(evidence.noise)
    hidden = (apart < _VALLEY * (slow[:, None] + slow) / 2) & (apart < _JUMP * fast) & (apart > _STEP * fast)
    if not hidden.any():
        return None
    one, other = np.argwhere(hidden)[0]
    message = (
        f"The step between {evidence.named(one)} and {evidence.named(other)} is only "
        f"{2 * apart[one, other] / (slow[one] + slow[other]):.1f} times the slow noise, and too small to see "
        "as a jump. Slow noise may then pass for stays, so that step and its rates can be off by more than "
        "their errors. Record with less slow noise, or fit fewer modes."
    )
    return Finding("slow-noise", message)


def undetermined(evidence: Evidence) -> Finding | None:
    """Returns a finding if no rate has a finite error. Errors are measured only if rough ones are wide."""
    if not isinstance(peak := evidence.fit._errors, Peak) or evidence.options.from_stays:
        return None
    place = peak.layout.places["rates"]
    rough = 2 * np.sqrt(np.abs(np.diag(peak.inverse)[place]))
    if not len(rough) or (rough < _WIDE * np.abs(np.tanh(peak.theta[place]))).any():
        return None
    if isinstance(errors := evidence.fit._curvature_if_cheap(), str) or not no_rate_is_known(errors):
        return None
    message = (
        "The data determine none of the rates: there are too few switches, or the modes cannot be told "
        "apart. Record for longer, or fit fewer modes."
    )
    return Finding("undetermined", message, parameter="rates")


def _too_fast(evidence: Evidence, modes: list[int]) -> Iterator[Finding]:
    """Yields findings on fast rates. No diffusion, no noise and a rate of 0 are limits too, but harmless."""
    fit, rates, tick = evidence.fit, evidence.setup.parameters["rates"], evidence.setup.frame.tick
    fastest, exits = FASTEST_WALK_RATE if evidence.walks else FASTEST_RATE, -np.diag(rates)
    # The steps of a track add up its brief stays, so they still tell of them. But one sum cannot tell apart
    # the shares of two brief modes beside a third.
    summed = len(exits) == 2 or (exits[modes] > 1).sum() < 2
    if brief := [mode for mode in modes if exits[mode] > (fastest / FASTEST_RATE if summed else 1)]:
        unit = f" {fit.time_unit}" if fit.time_unit else ""
        message = (
            f"{named(evidence, brief)} too brief for the sampling: the dwell time is "
            f"{fit.model.dwell_times[brief].min():.2g}{unit}, and samples are {tick:.3g}{unit} apart. Most "
            "visits are missed, so the rates are unreliable. Sample faster, or fit fewer modes."
        )
        if slow := fit.model.wander.any():
            message += " Slow noise may have taken the place of the levels."
        yield Finding("too-brief", message, remedy=_plain(evidence) if slow else None)
    for i, j in np.argwhere(rates > (1 - _AT_LIMIT) * fastest).tolist():
        if i in modes and (i, j) not in fit.scheme._fixed:
            message = (
                f"The rate {fit.scheme._label(i, j)} is at its upper limit of {fastest:g} switches a "
                "sample; the data say only that it is fast."
            )
            if not fit.model.motion:
                message += " Such modes act as noise, and are not levels."
            yield Finding("limit", message, remedy=_plain(evidence))
            return


def _level_outside(evidence: Evidence, modes: list[int]) -> Finding | None:
    """Returns a finding if set points have run off and modes have become slopes, as relaxation fell to 0."""
    fit, model = evidence.fit, evidence.fit.model
    if (
        {"relaxation", "drift_offset", "set_points"} & set(fit.fixed)
        or model.motion
        or model.level_slopes.any()
    ):
        return None
    beyond = outside(model.levels, evidence.data.values)
    slow = np.abs(np.linalg.eigvals(model.relaxation)).min(axis=1) < -_SLOW * np.diag(model.rates)
    far = [mode for mode in modes if beyond[mode] > _FAR_OUTSIDE and slow[mode]]
    if not far and model.n_channels == 1 and (beyond[modes] > _OUTSIDE).any():
        # A rare level may lie outside the share, and still within the rest of the data.
        parts = (values for one in evidence.recordings for _, values in chunks(one))
        beyond = outside(
            model.levels, np.concatenate([(np.fmin.reduce(x), np.fmax.reduce(x)) for x in parts])
        )
        far = [mode for mode in modes if beyond[mode] > _OUTSIDE]
    if not far:
        return None
    message = (
        f"{named(evidence, far)} at a level outside the data. The relaxation has gone to the signal's slow "
        "noise or slopes, and the modes are not levels."
    )
    name, remedy = f"level of mode {fit.scheme.names[far[0]]}", _plain(evidence)
    # Without lags, the state may have gone to the slopes of a steep filter.
    return Finding("level-outside", message, parameter=name, remedy=remedy if fit.lags else {"lags": "auto"})


def _plain(evidence: Evidence) -> dict[str, Any] | None:
    """Returns the options of a plain hidden Markov model, unless they would undo what the user holds."""
    relaxation = float(f"{_INSTANT / evidence.setup.frame.tick:.3g}")
    return None if evidence.walks or evidence.fit.fixed else {"lags": 0, "fixed": {"relaxation": relaxation}}
