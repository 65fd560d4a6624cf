"""Recordings that end at a level which they never leave, as when a dye bleaches.

It names the cause of a misfit that another check has found. A steady process would as often begin so.
"""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import Evidence
from switchsde._results.finding import Finding

# A level is the mean of the last rows. A sample within this many deviations of it is near.
_TAIL, _NEAR = 8, 2.5
# At least this share of an end's samples are near its level, and at most this share of those before it.
_DURING, _BEFORE = 0.8, 0.15
# Such ends must be this many, this share of the recordings, and this many times as common as such starts.
_FEWEST, _SHARE, _ODDS = 3, 0.2, 4
# More recordings, trial levels or rows of each would only cost time.
_MOST_RECORDINGS, _MOST_LEVELS, _MOST_ROWS = 64, 8, 2**12


def dark_ends(evidence: Evidence) -> Finding | None:
    """Returns a finding from the samples as recorded, since a baseline would follow the ends."""
    recordings = evidence.fit.recordings
    long = [index for index, one in enumerate(recordings) if len(one) >= 4 * _TAIL]
    numbers = long[:: len(long) // _MOST_RECORDINGS + 1]
    if len(numbers) < _FEWEST or evidence.walks:
        return None
    traces = [recordings[i][:: len(recordings[i]) // _MOST_ROWS + 1].values for i in numbers]
    tails = [trace[-_TAIL:] for trace in traces if not np.isnan(trace[-_TAIL:]).any()]
    if not tails:
        return None
    noise = np.median([tail.std(axis=0, ddof=1) for tail in tails], axis=0).clip(1e-3 * evidence.noise)
    best: list[int] = []
    for tail in tails[:: len(tails) // _MOST_LEVELS + 1]:
        near = [(np.abs(trace - tail.mean(axis=0)) < _NEAR * noise).all(axis=1) for trace in traces]
        ends = [number for number, own in zip(numbers, near, strict=True) if _ends_so(own)]
        if len(ends) > max(len(best), _ODDS * sum(_ends_so(own[::-1]) for own in near)):
            best = ends
    if len(best) < max(_FEWEST, _SHARE * len(numbers)):
        return None
    message = (
        f"{len(best) / len(numbers):.0%} of the recordings end at a level that they never had before and "
        "never leave, as when a dye bleaches. Those ends bias the levels and the rates. Each recording can "
        "be cut where its end begins."
    )
    return Finding("ends", message, recordings=tuple(best), remedy={"bleaching": True})


def _ends_so(near: Floats) -> bool:
    """Returns whether the last rows are `near` a level, and few before them are."""
    length = int((near[::-1] - _DURING).cumsum().argmax()) + 1
    return _TAIL <= length <= len(near) - _TAIL and bool(near[:-length].mean() < _BEFORE)
