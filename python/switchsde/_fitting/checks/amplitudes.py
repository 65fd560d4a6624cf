"""Whether each level's samples are spread as the replica's are."""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import MOST_CHANNELS, Evidence
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.0025
# The edges of the bins, in the replica's deviations from its mean. The outer two on each side are the tails.
_EDGES = np.array([-4.5, -3, -2, -1.3, -0.6, 0, 0.6, 1.3, 2, 3, 4.5])
# Samples are not independent, so a level's rows are cut into runs, and those are compared.
_RUNS, _FEWEST_RUNS, _LEAST_ROWS = 64, 12, 16
# Less of a level's samples than this out of place, or in its tails, does not matter.
_MISPLACED, _IN_TAILS = 0.08, 0.01
# A run is taken to remember no more than this of the last one, so that its variance stays finite.
_MOST_MEMORY = 0.9


def wrong_amplitudes(evidence: Evidence) -> Finding | None:
    """Returns a finding for the first level whose histogram is not that of the replica."""
    channels, rng = (
        min(evidence.fit.model.n_channels, MOST_CHANNELS),
        np.random.default_rng(evidence.options.seed),
    )
    mark = FALSE_ALARMS / (len(evidence.levels) * channels * (len(_EDGES) + 1))
    for level, channel in () if evidence.walks else np.ndindex(len(evidence.levels), channels):
        seen = ~np.isnan(evidence.data.values[:, channel])
        pairs = zip(
            (evidence.data, evidence.replica), (evidence.idealised, evidence.idealised_replica), strict=True
        )
        real, drawn = (one.values[:, channel][(levels == level) & seen] for one, levels in pairs)
        length = max(min(len(real), len(drawn)) // _RUNS, _LEAST_ROWS)
        if min(len(real), len(drawn)) < _FEWEST_RUNS * length or not drawn.std():
            continue
        # Rounded values would fall in the bins unevenly, so each is spread over its step.
        distinct = np.unique(some := real[: _RUNS * _LEAST_ROWS])
        if len(distinct) < len(some):
            step = np.median(np.diff(distinct, append=distinct[-1]))
            real, drawn = (x + step * (rng.random(len(x)) - 0.5) for x in (real, drawn))
        edges = drawn.mean() + drawn.std() * _EDGES
        one, other = (_shares(x, edges, length) for x in (real, drawn))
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
    """Returns the share of each run in each bin, as (runs, bins)."""
    runs, bins = values[: len(values) // length * length].reshape(-1, length), len(edges) + 1
    places = (runs > edges[:, None, None]).sum(axis=0, dtype=np.uint8) + bins * np.arange(len(runs))[:, None]
    return np.bincount(places.ravel(), minlength=len(runs) * bins).reshape(-1, bins) / length


def _mean_root(shares: Floats) -> tuple[Floats, Floats]:
    """Returns the mean root, which tames the rare bins, and its variance with what runs remember."""
    roots = np.sqrt(shares)
    apart = roots - roots.mean(axis=0)
    power = (apart**2).sum(axis=0)
    memory = ((apart[1:] * apart[:-1]).sum(axis=0) / (power + 1e-300)).clip(0, _MOST_MEMORY)
    return roots.mean(axis=0), power / (len(roots) * (len(roots) - 1)) * (1 + memory) / (1 - memory)
