"""Whether stays at each level last as they do in the replica, where the same brief ones are missed."""

from statistics import NormalDist

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._fitting.checks.evidence import Evidence
from switchsde._infer.innovations import Innovations
from switchsde._results.finding import Finding

FALSE_ALARMS = 0.005
# Fewer stays say nothing of their distribution.
_FEWEST = 20
# In the spread, ln(mean) − mean(ln), which is 0.58 for one exponential; and between distribution functions.
# A tenth of the stays being ten times briefer makes about this much.
_SPREAD, _DISTANCE = 0.12, 0.1


def wrong_stays(evidence: Evidence) -> Finding | None:
    """Returns a finding for the level whose stays are least like the replica's, if that is beyond chance."""
    if evidence.options.from_stays:
        return None
    *real, real_times = _stays(evidence.data, evidence.idealised)
    *drawn, drawn_times = _stays(evidence.data, evidence.idealised_replica)
    count, found = len(evidence.levels), []
    for level in range(count):
        one, other = (np.sort(lengths[own == level]) for own, lengths in (real, drawn))
        if min(len(one), len(other)) < _FEWEST:
            continue
        both, size = np.append(one, other), 1 / (1 / len(one) + 1 / len(other))
        wider = _spread(one) - _spread(other)
        deviation = (both / both.mean() - np.log(both)).std() / size**0.5 + 1e-9
        # Lengths are sums of gaps, so equal ones may differ by rounding.
        below = (np.searchsorted(x, both * (1 + 1e-6)) / len(x) for x in (one, other))
        distance = np.abs(np.subtract(*below)).max()
        chances = [2 * NormalDist().cdf(-abs(wider) / deviation)] * int(abs(wider) > _SPREAD)
        chances.append(_chance(distance, size))
        if min(chances) < FALSE_ALARMS / (2 * count):
            # The long stays between bursts may outlast every stretch that is read, but their time counts.
            seen = [x.sum() / times[level] for x, times in ((one, real_times), (other, drawn_times))]
            found.append((min(chances), level, wider + np.log(seen[1] / seen[0])))
    if not found:
        return None
    _, level, wider = min(found)
    name = evidence.named(level)
    if wider > 0:
        message = (
            f"The stays in {name} are of more than one kind, as when switches come in bursts: more are "
            "brief, and more are long, than the model makes. Each rate is then an average over hidden "
            f"states. Look for them with switchsde.select(..., levels={count})."
        )
    else:
        message = (
            f"The stays in {name} are not exponential, but more alike in length than the model makes them. A "
            "rate is then only the inverse of a mean stay. If each stay takes several steps, give a Scheme "
            "with a chain of modes at that level."
        )
    return Finding("stays", message, parameter=f"dwell time of {name}")


def is_far(distance: float, count: float, levels: int) -> bool:
    """Returns whether a distance between distribution functions matters, and is beyond chance."""
    return _chance(distance, count) < FALSE_ALARMS / levels


def _chance(distance: float, count: float) -> float:
    """Returns a bound on the chance of so large a distance, or 1 if it is too small to matter."""
    return float(2 * np.exp(-2 * count * distance**2)) if distance > _DISTANCE else 1.0


def _spread(lengths: Floats) -> float:
    return float(np.log(lengths.mean()) - np.log(lengths).mean())


def _stays(data: Innovations, levels: Ints) -> tuple[Ints, Floats, Floats]:
    """Returns the level and length of each stay whose ends were both seen, and all the time at each level."""
    fresh = np.zeros(len(levels), bool)
    fresh[data.starts] = True
    rows = np.flatnonzero(fresh | np.append(True, levels[1:] != levels[:-1]))
    # A stay lasts until the first row of the next.
    lengths, own = np.add.reduceat(np.append(data.gaps[1:], 0), rows), levels[rows]
    begun = ~fresh[rows] & (levels[rows - 1] >= 0)
    whole = begun & np.append(begun[1:], False) & (lengths > 0)
    return own[whole], lengths[whole], np.bincount(own[own >= 0], lengths[own >= 0]).astype(np.float64)
