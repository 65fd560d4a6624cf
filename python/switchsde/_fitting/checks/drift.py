"""Drift that the modes have taken up, and switches that the baseline has."""

from collections.abc import Sequence

import numpy as np

from switchsde._data.recording import Recording
from switchsde._fitting.checks.blame import REMEDIES
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.sketch import share_of, sketch
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import stretches
from switchsde._learn.options import Options
from switchsde._models.model import Model
from switchsde._results.finding import Finding
from switchsde._signal.baseline import centred, trend
from switchsde._signal.correction import Correction
from switchsde._signal.track import followed

# A state that covers less of the way to its level than this, in an average stay, never gets there.
_SETTLES = 0.2
# In samples. Briefer stays are themselves the fault, and say nothing of the state.
_LEAST_STAY = 10
# The cosine between two directions that are taken to be one.
_ALIGNED = 0.95
# Enough of a recording for its mean.
_ROWS = 2**12

SLIP = (
    "The baseline makes a step about as large as the gap between two levels, so it may have taken a switch "
    "for drift. Look at posterior.baseline; give baseline a longer time scale, or cut the recording there."
)


def unsettled(evidence: Evidence, *, misfit: bool) -> Finding | None:
    """A relaxation near its limit of 0 lets the state carry an offset: each recording's own, or a drift."""
    fit, model = evidence.fit, evidence.fit.model
    if {"relaxation", "drift_matrix"} & set(fit.fixed) or model.n_modes < 2 or model.motion:
        return None
    speeds, axes = np.linalg.eig(np.tensordot(evidence.occupancy, model.relaxation, 1))
    slowest, along = np.abs(speeds).min(), model.observation_matrix @ axes[:, np.abs(speeds).argmin()].real
    durations = [one.duration for one in evidence.recordings]
    track = "If it is a track, give motion='walk'."
    pace = min(
        float(evidence.occupancy @ -np.diag(model.rates)), 1 / (_LEAST_STAY * evidence.setup.frame.tick)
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
            f"the levels mean nothing. {REMEDIES['gain' if gain else 'offset']} {track}"
        )
        return Finding("recordings-differ", message, parameter=name)
    if not astray:
        return None
    remedy = "Look at posterior.baseline." if fit.baseline else "Give baseline=True."
    message = (
        "The fitted state takes far longer to settle than a stay lasts, so it follows a baseline that "
        f"drifts or jumps, and the modes are not levels. {remedy} Cut the recording at any sudden jump. "
        f"{track}"
    )
    return Finding("drift", message, parameter="baseline")


def _stand_apart(recordings: Sequence[Recording]) -> bool:
    """Whether their means differ more than those of each one's halves do."""
    some = (one[:: len(one) // _ROWS + 1].values for one in recordings if len(one) > 1)
    means = np.ma.array(
        [[np.ma.masked_invalid(half).mean(axis=0) for half in np.array_split(x, 2)] for x in some]
    )
    return bool(
        means.mean(axis=1).var(axis=0, ddof=1).sum() > (np.diff(means, axis=1) ** 2).mean(axis=0).sum()
    )


def has_step(model: Model, correction: Correction) -> bool:
    """Whether the baseline moves by most of a gap between levels, far faster than it does elsewhere."""
    knots = correction.baseline_freedom // model.n_channels
    if correction.baseline is None or knots < 8:
        return False
    nodes = correction.baseline.values
    span = max(round(2 * len(nodes) / knots), 1)
    changes = nodes[span:] - nodes[:-span]
    sizes = np.linalg.norm(changes - np.median(changes, axis=0), axis=1)
    gaps = np.linalg.norm(model.levels[:, None] - model.levels, axis=2)
    gap = gaps[gaps > 0.1 * gaps.max()].min(initial=np.inf)
    # A recording may well begin or end with a brisk drift.
    inner = span // 2 <= sizes.argmax() < len(sizes) - span // 2
    return bool(inner and sizes.max() > max(0.6 * gap, 5 * np.median(sizes)))


def hides_drift(setup: Setup, recordings: Sequence[Recording], options: Options) -> bool:
    """Whether the modes have taken up a trend. Slow switching looks like one too, so a fit must decide."""
    if setup.model.likelihood == "poisson" or not setup.model.drift_matrix.any():
        return False
    trending = [one for one in recordings if len(one) >= 512 and _has_trend(one)]
    if 4 * sum(map(len, trending)) < sum(map(len, recordings)):
        return False
    trending = sorted(trending, key=len)[-8:]
    parts, means = share_of(trending), [trend(one, 0.0) for one in trending]
    mark, rows = setup.log_likelihood(parts) + 10, sum(map(len, parts))
    # A baseline's price is paid by all the rows, and only a share of them is scored.
    price = np.log(rows) / 2 * rows / sum(map(len, trending))
    tracks = [blocks.through(Correction(), followed(blocks.recording, 1, 0.5)) for blocks in means]
    for guess in tracks, [blocks.fitted(Correction(), least=2) for blocks in means]:
        flat = share_of([c.apply(one) for one, c in zip(trending, centred(trending, guess), strict=True)])
        needed = mark + price * sum(correction.freedom for correction in guess)
        if setup.log_likelihood(flat) > needed or sketch(flat, options)[1] > needed:
            return True
    return False


def _has_trend(recording: Recording) -> bool:
    """Whether a quintic in time holds more of the variance than the signal's memory accounts for."""
    parts = stretches([recording], 2**19 // recording.n_channels, 2**8)
    values = np.concatenate([part.values for part in parts])
    blocks = values[: len(values) // 64 * 64].reshape(64, -1, values.shape[1])
    centre = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)
    blocks = np.nan_to_num(blocks - centre)
    means, basis = blocks.mean(axis=1), np.polynomial.legendre.legvander(np.linspace(-1, 1, 64), 5)
    left = (means - basis @ np.linalg.lstsq(basis, means)[0]).var(axis=0)
    held = means.var(axis=0) - left
    return bool(((held > 0.6 * left) & (held > 0.03 * blocks.var(axis=(0, 1)))).any())
