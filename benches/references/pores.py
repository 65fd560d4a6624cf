"""A nanopore whose blockades each have a depth of their own, simulated without switchsde."""

from typing import NamedTuple

import numpy as np
from scipy import signal

OPEN, DT = 100.0, 2e-5
_PARTS = 5


class Pore(NamedTuple):
    """The current in pA, and each blockade's start and duration in seconds, and its current."""

    values: np.ndarray
    starts: np.ndarray
    durations: np.ndarray
    currents: np.ndarray


def record(samples, seed, *, corner=10_000, noise=4.0, slow=0.0, stay=25):
    """Blockades last `stay` samples on average. `slow` is the size of noise that forgets in 20 samples."""
    rng, fine = np.random.default_rng([seed, 5]), samples * _PARTS
    count = samples // 100
    gaps, lengths = (least + rng.exponential(mean, count) for least, mean in ((10, 400), (2, stay)))
    edges = np.rint(_PARTS * np.column_stack([gaps, lengths]).ravel().cumsum()).astype(int).reshape(-1, 2)
    edges = edges[edges[:, 1] < fine - 100 * _PARTS]
    currents, ideal = rng.uniform(20, 65, len(edges)), np.zeros(fine)
    for (start, stop), current in zip(edges, currents, strict=True):
        ideal[start:stop] = current - OPEN
    bessel = signal.bessel(4, corner, norm="mag", fs=_PARTS / DT, output="sos")
    hiss = signal.sosfilt(bessel, rng.normal(size=fine))
    drift = signal.lfilter([1], [1, -np.exp(-1 / (20 * _PARTS))], rng.normal(size=fine))
    values = OPEN + signal.sosfilt(bessel, ideal) + noise * hiss / hiss.std() + slow * drift / drift.std()
    return Pore(values[::_PARTS], edges[:, 0] * DT / _PARTS, np.diff(edges)[:, 0] * DT / _PARTS, currents)


def matched(pore, events):
    """The stay that holds the middle of each blockade, allowing a sample for the filter's delay."""
    return events[np.searchsorted(events.start, pore.starts + pore.durations / 2 + DT) - 1]
