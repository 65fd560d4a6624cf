"""Drift that the modes have taken up, and switches that the baseline has."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._fitting.checks.differences import changing, drifting
from switchsde._fitting.checks.evidence import PLAIN_STAY, Evidence
from switchsde._fitting.sketch import share_of, sketch
from switchsde._kernel.samples import stretches
from switchsde._models.model import Model
from switchsde._results.finding import Finding
from switchsde._signal.baseline import Blocks, centred, trend
from switchsde._signal.correction import Correction
from switchsde._signal.track import followed

# A state that covers less of the way to its level than this, in an average stay, never gets there.
_SETTLES = 0.2
# The cosine between two directions that are taken to be one.
_ALIGNED = 0.95
# This many rows of a recording are enough for its mean.
_ROWS = 2**12
# A baseline steps if it moves by this share of a gap between levels, and this many times its usual move.
# With fewer knots it cannot step; and levels nearer than this share of their range are one.
_STEP_SHARE, _TIMES_USUAL, _FEWEST_KNOTS, _SAME_LEVEL = 0.6, 5, 8, 0.1
# A trend is a polynomial of this degree through this many means, of this many values in stretches this long.
_DEGREE, _MEANS, _TREND_VALUES, _TREND_LENGTH = 5, 64, 2**19, 2**10
# It holds this share of what it leaves of the means, and this share of all the variance.
_OF_THE_REST, _OF_ALL = 0.6, 0.03
# Recordings this long are judged, if those with a trend hold this share of the rows; this many at most.
_LEAST_ROWS, _TRENDING_SHARE, _MOST_RECORDINGS = 512, 0.25, 8
# In nats. A baseline must gain this much beyond its price, which a rough fit may gain by luck.
_CLEAR_GAIN = 10
# Slow noise alone seldom sets recordings this many times further apart, in variance, than their halves.
_FAR_APART = 4
# With nothing else amiss, a trend must hold this many times what it leaves. That of 1/f noise holds about 1.
_BEYOND_PINK = 5
# Under a drift, every level moves by at least this share of the most that one does.
_ALL_LEVELS = 0.3


def baseline_step(evidence: Evidence) -> Finding | None:
    """Returns a finding if an estimated baseline may have taken a switch for drift."""
    fit = evidence.fit
    if fit.transient or fit.motion or not any(steps_of(fit.model, one) for one in fit._corrections):
        return None
    message = (
        "The baseline makes a step about as large as the gap between two levels, so it may have taken a "
        "switch for drift. Look at posterior.baseline; give baseline a longer time scale, or cut the "
        "recording there."
    )
    return Finding("baseline-step", message)


def unsettled(evidence: Evidence, *, misfit: bool) -> Finding | None:
    """Returns a finding if a slow state carries an offset: each recording's own, or a drift."""
    fit, model = evidence.fit, evidence.fit.model
    if {"relaxation", "drift_matrix"} & set(fit.fixed) or model.n_modes < 2 or model.motion:
        return None
    speeds, axes = np.linalg.eig(np.tensordot(evidence.occupancy, model.relaxation, 1))
    slowest, along = np.abs(speeds).min(), model.observation_matrix @ axes[:, np.abs(speeds).argmin()].real
    durations = [one.duration for one in evidence.recordings]
    # Levels that the signal never comes near are those of a track.
    track: dict[str, Any] | None = (
        {"motion": "walk"} if slowest * np.median(durations) < 1 < model.n_channels else None
    )
    # Briefer stays are themselves the fault, and say nothing of the state.
    pace = min(
        float(evidence.occupancy @ -np.diag(model.rates)), 1 / (PLAIN_STAY * evidence.setup.frame.tick)
    )
    astray = misfit and slowest < _SETTLES * pace
    if len(durations) > 1 and (
        slowest * np.median(durations) < 1 or (astray and _stand_apart(evidence.recordings))
    ):
        mean = np.nanmean(evidence.data.values, axis=0)
        gain = len(mean) > 1 and abs(along @ mean) > _ALIGNED * np.linalg.norm(along) * np.linalg.norm(mean)
        name = "size of the signal" if gain else "baseline"
        message = (
            f"The {name} differs between recordings: the fitted state keeps its own height through each, so "
            "the levels mean nothing. That is also how tracks look."
        )
        own = evidence.with_own("gain") if gain else track or evidence.with_own("offset")
        return Finding("recordings-differ", message, parameter=name, remedy=own)
    if not astray:
        return None
    message = (
        "The fitted state takes far longer to settle than a stay lasts, so it follows a baseline that "
        "drifts or jumps, and the modes are not levels. Cut the recording at any sudden jump. That is also "
        "how a track looks."
    )
    remedy = {"motion": "walk"} if model.n_channels > 1 else drifting(evidence).remedy
    return Finding("drift", message, parameter="baseline", remedy=remedy)


def in_slow_noise(evidence: Evidence, *, misfit: bool) -> Finding | None:
    """Returns a finding if slow noise or a spread of levels has taken up a drift, or recordings' offsets.

    Blocks are too short for such noise, so their scores would blame some other parameter.
    """
    data = evidence.data
    left = data.values - data.mode_probs.T @ evidence.setup.model.levels
    parts = [
        part.replace(values=x) for part, x in zip(data.parts, np.split(left, data.starts[1:]), strict=True)
    ]
    if len(parts) == len(evidence.recordings) > 1 and _stand_apart(parts, _FAR_APART):
        message = "The baseline differs between recordings, and the fit has taken that for levels that vary."
        return Finding("recordings-differ", message, parameter="baseline", remedy=evidence.with_own("offset"))
    if len(evidence.recordings) > 1 or len(left) < _LEAST_ROWS:
        return None
    if not _has_trend(Recording(left), _OF_THE_REST if misfit else _BEYOND_PINK):
        return None
    # A current that fades moves one level, and a drift moves them all.
    each = [left * (evidence.idealised == level)[:, None] for level in range(len(evidence.levels))]
    along = np.array([_slow_part(x) / max(x.any(axis=1).mean(), 1e-9) for x in each])
    sizes = np.linalg.norm(along.reshape(len(each), -1), axis=1)
    if sizes.min() > _ALL_LEVELS * sizes.max():
        return drifting(evidence)
    name = f"level of {evidence.named(int(sizes.argmax()))}"
    return changing(name, "note")


def _slow_part(values: Floats) -> Floats:
    """Returns the means of a few long stretches, about their own mean."""
    means = np.array([np.nan_to_num(x).mean(axis=0) for x in np.array_split(values, _DEGREE + 1)])
    return np.asarray(means - means.mean(axis=0))


def _stand_apart(recordings: Sequence[Recording], times: float = 1) -> bool:
    """Returns whether their means vary so many `times` more than those of each one's halves differ."""
    some = (one[:: len(one) // _ROWS + 1].values for one in recordings if len(one) > 1)
    means = np.ma.array(
        [[np.ma.masked_invalid(half).mean(axis=0) for half in np.array_split(x, 2)] for x in some]
    )
    return bool(
        means.mean(axis=1).var(axis=0, ddof=1).sum()
        > times * (np.diff(means, axis=1) ** 2).mean(axis=0).sum()
    )


def steps_of(
    model: Model, correction: Correction, times: float = _TIMES_USUAL
) -> list[tuple[Floats, Floats]]:
    """Returns the two times and the size of the baseline's largest move, if that is a step.

    A step is most of a gap between levels, and so many `times` faster than the baseline is elsewhere.
    """
    knots = correction.baseline_freedom // model.n_channels
    if correction.baseline is None or knots < _FEWEST_KNOTS:
        return []
    nodes = correction.baseline.values
    span = max(round(2 * len(nodes) / knots), 1)
    changes = nodes[span:] - nodes[:-span]
    sizes = np.linalg.norm(changes - np.median(changes, axis=0), axis=1)
    gaps = np.linalg.norm(model.levels[:, None] - model.levels, axis=2)
    gap = gaps[gaps > _SAME_LEVEL * gaps.max()].min(initial=np.inf)
    # A recording may well begin or end with a brisk drift.
    inner = span // 2 <= (at := int(sizes.argmax())) < len(sizes) - span // 2
    steep = inner and sizes[at] > max(_STEP_SHARE * gap, times * np.median(sizes))
    return [(correction.baseline.times[[at, at + span]], changes[at])] if steep else []


def hidden_drift(evidence: Evidence) -> Finding | None:
    """Returns a finding if the modes have taken up a trend. Slow switching looks so too; a fit decides."""
    setup, recordings = evidence.setup, evidence.recordings
    if evidence.fit.baseline or evidence.structured or evidence.walks or setup.model.likelihood == "poisson":
        return None
    trending = [one for one in recordings if len(one) >= _LEAST_ROWS and _has_trend(one)]
    if sum(map(len, trending)) < _TRENDING_SHARE * sum(map(len, recordings)):
        return None
    trending = sorted(trending, key=len)[-_MOST_RECORDINGS:]
    parts, means = share_of(trending), [trend(one, 0.0) for one in trending]
    mark, rows = setup.log_likelihood(parts) + _CLEAR_GAIN, sum(map(len, parts))
    # A baseline's price is paid by all the rows, and only a share of them is scored.
    price = np.log(rows) / 2 * rows / sum(map(len, trending))
    for guess in _baselines(means):
        flat = share_of([c.apply(one) for one, c in zip(trending, centred(trending, guess), strict=True)])
        needed = mark + price * sum(correction.freedom for correction in guess)
        if setup.log_likelihood(flat) > needed or sketch(flat, evidence.options)[1] > needed:
            return drifting(evidence)
    return None


def _baselines(means: Sequence[Blocks]) -> Iterator[list[Correction]]:
    """Yields one guess that follows the peaks of the histogram, and one that follows the local mean."""
    yield [one.through(Correction(), followed(one.recording, 1, 0.5)) for one in means]
    yield [one.fitted(Correction(), least=2) for one in means]


def _has_trend(recording: Recording, share: float = _OF_THE_REST) -> bool:
    """Returns whether a polynomial in time holds more variance than the signal's memory accounts for."""
    parts = stretches([recording], _TREND_VALUES // recording.n_channels, _TREND_LENGTH)
    values = np.concatenate([part.values for part in parts])
    centre = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)
    blocks = np.nan_to_num(values[: len(values) // _MEANS * _MEANS] - centre).reshape(_MEANS, -1, len(centre))
    means, basis = blocks.mean(axis=1), np.polynomial.legendre.legvander(np.linspace(-1, 1, _MEANS), _DEGREE)
    left = (means - basis @ np.linalg.lstsq(basis, means)[0]).var(axis=0)
    held = means.var(axis=0) - left
    return bool(((held > share * left) & (held > _OF_ALL * blocks.var(axis=(0, 1)))).any())
