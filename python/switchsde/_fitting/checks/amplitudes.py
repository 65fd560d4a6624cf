"""Whether each level's samples are spread as the replica's are, and no more of them are wild."""

import math
from fractions import Fraction

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.residuals import Reading
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.005
# The edges of the bins, in the replica's deviations from its mean. The outer two on each side are the tails.
_EDGES = np.array([-4.5, -3, -2, -1.3, -0.6, 0, 0.6, 1.3, 2, 3, 4.5])
# Samples are not independent, so a level's rows are cut into runs, and those are compared.
_RUNS, _FEWEST_RUNS, _LEAST_ROWS = 64, 12, 16
# Less of a level's samples than this out of place, or in its tails, does not matter.
_MISPLACED, _IN_TAILS = 0.08, 0.01
_MOST_CHANNELS = 4
# As shares of the switches. So few wild samples move no rate by much, or are not worth a word.
_FEW, _VERY_FEW = 0.05, 0.02
# Surprise is minus the log density of a row. Its tail is what this share of the replica's rows pass, and
# it is exponential, so a row this many nats beyond them all has a chance of about e⁻¹⁵.
_TAIL, _BEYOND, _TIMES_AS_MANY = 1e-3, 15.0, 3.0


def misplaced(evidence: Evidence) -> Finding | None:
    assert evidence.replica is not None
    channels = min(evidence.fit.model.n_channels, _MOST_CHANNELS)
    mark = FALSE_ALARMS / 2 / (len(evidence.levels) * channels * (len(_EDGES) + 1))
    for level, channel in () if evidence.walks else np.ndindex(len(evidence.levels), channels):
        readings = zip((evidence.data, evidence.replica), evidence.idealised, strict=True)
        real, drawn = (x[~np.isnan(x)] for x in (r.values[own == level, channel] for r, own in readings))
        length = max(min(len(real), len(drawn)) // _RUNS, _LEAST_ROWS)
        if min(len(real), len(drawn)) < _FEWEST_RUNS * length or not drawn.std():
            continue
        # Rounded values would fall in the bins unevenly, so each is spread over its step.
        step, rng = (
            np.median(np.diff(np.unique(real), append=real.max())),
            np.random.default_rng(evidence.seed),
        )
        real, drawn = (x + step * (rng.random(len(x)) - 0.5) for x in (real, drawn))
        one, other = (_shares(x, drawn.mean() + drawn.std() * _EDGES, length) for x in (real, drawn))
        excess = one.mean(axis=0) - other.mean(axis=0)
        if np.abs(excess).sum() / 2 < _MISPLACED and excess[[0, 1, -2, -1]].sum() < _IN_TAILS:
            continue
        from scipy.special import stdtr

        (first, variance), (second, more) = _mean_root(one), _mean_root(other)
        largest = (np.abs(first - second) / np.sqrt(variance + more + 1e-12)).max()
        if 2 * stdtr(min(len(one), len(other)) - 1, -largest) < mark:
            name = evidence.named(level)
            message = (
                f"The samples in {name} are not spread as the model spreads them, so it may stand for "
                "several levels that overlap, or its noise is not of the kind assumed. Compare more modes "
                "with switchsde.select."
            )
            return Finding("amplitudes", message, evidence.severity_of_noise, parameter=f"level of {name}")
    return None


def _shares(values: Floats, edges: Floats, length: int) -> Floats:
    """(runs, bins)"""
    runs, bins = len(values) // length, len(edges) + 1
    places = np.searchsorted(edges, values[: runs * length]) + bins * np.arange(runs).repeat(length)
    return np.bincount(places, minlength=runs * bins).reshape(runs, bins) / length


def _mean_root(shares: Floats) -> tuple[Floats, Floats]:
    """With its variance, widened for what one run remembers of the last. Roots tame the rare bins."""
    roots = np.sqrt(shares)
    apart = roots - roots.mean(axis=0)
    power = (apart**2).sum(axis=0)
    memory = ((apart[1:] * apart[:-1]).sum(axis=0) / (power + 1e-300)).clip(0, 0.9)
    return roots.mean(axis=0), power / (len(roots) * (len(roots) - 1)) * (1 + memory) / (1 - memory)


def wild(evidence: Evidence) -> Finding | None:
    assert evidence.replica is not None
    real, drawn = _surprises(evidence.data), _surprises(evidence.replica)
    if len(drawn) < _FEWEST_RUNS * _LEAST_ROWS:
        return None
    edge = np.quantile(drawn, 1 - _TAIL)
    count, expected = (
        int(np.count_nonzero(np.diff(np.flatnonzero(x > edge), prepend=-9) > 2)) for x in (real, drawn)
    )
    many = count > _TIMES_AS_MANY * expected and _chance_of(count, expected) < FALSE_ALARMS / 2
    likelihood = evidence.fit.model.likelihood
    # Student-t noise gives a few wild samples no weight, however wild they are.
    beyond = 0 if likelihood == "student" else np.count_nonzero(real > drawn.max() + _BEYOND)
    excess, switches = (
        max(beyond, many * (count - expected)),
        np.count_nonzero(np.diff(evidence.idealised[0])),
    )
    # Where switches are plain, a wild sample adds two at most.
    plain = evidence.severity_of_noise == "note"
    if excess <= plain * _VERY_FEW * switches:
        return None
    remedy = {
        "gaussian": "Give robust=True, or mark them as missing with NaN.",
        "student": "Mark them as missing with NaN; posterior.residuals() shows them.",
        "poisson": "The counts vary more than Poisson counts do, as a camera's do: fit them as Gaussian.",
    }[likelihood]
    message = (
        "Some samples lie much further from their forecasts than the model's noise allows, and can pass for "
        f"brief stays or for fast movement. {remedy}"
    )
    slight = likelihood == "student" or (excess < _FEW * switches and evidence.gap)
    return Finding("wild-samples", message, "note" if slight else "serious")


def _chance_of(count: int, other: int) -> float:
    """That one of two Poisson counts with the same mean is so far above the other."""
    return float(Fraction(sum(math.comb(count + other, k) for k in range(other + 1)), 2 ** (count + other)))


def _surprises(reading: Reading) -> Floats:
    """The first row of a part has no forecast to speak of."""
    usable = np.asarray(~np.isnan(reading.residuals).all(axis=1))
    usable[reading.starts] = False
    return -reading.densities[usable]
