"""Recordings whose mechanism is known, and what a paper would report of it, computed without switchsde."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import switchsde as sw
from references import faults, rigs
from references.rigs import Rig

FRAME, _TRACE = 0.1, 1000


class Camera(NamedTuple):
    """FRET efficiencies, averaged over each frame. The recordings do not state that exposure."""

    rates: tuple
    noise: float
    levels: tuple


MECHANISMS = {
    "two states": rigs.RIGS["slow"],
    "C-C-O": rigs.TWO_SHUT,
    "C-C-O-O": Rig(
        ((0, 100, 0, 0), (600, 0, 2400, 0), (0, 2000, 0, 300), (0, 0, 200, 0)), 0.2, levels=(0, 0, 1, 1)
    ),
    "three levels": Rig(((0, 150, 0), (200, 0, 300), (0, 250, 0)), 0.12, levels=(0, 0.5, 1)),
    "four states on a camera": Camera(
        ((0, 0.04, 0, 0), (0.08, 0, 1.2, 0), (0, 1.5, 0, 0.1), (0, 0, 0.06, 0)), 0.08, (0.3, 0.3, 0.7, 0.7)
    ),
}


def recordings(kind, rows, seed):
    if isinstance(kind, Rig):
        return [sw.Recording(rigs.record(kind, rows, seed).values, dt=kind.dt, time_unit="s", units="pA")]
    # A trace's worth is dropped before each, so that they are as independent as different molecules are.
    rng, count = np.random.default_rng(seed), rows // _TRACE
    modes = faults.chain(rng, kind.rates, 2 * count * _TRACE, FRAME)
    traces = np.array(kind.levels)[modes].reshape(2 * count, _TRACE, -1)[1::2].mean(axis=2)
    return [sw.Recording(x + kind.noise * rng.normal(size=_TRACE), dt=FRAME, time_unit="s") for x in traces]


def reported(rates, levels):
    """Each level's occupancy; and the time constants, with their areas, by level and then by length."""
    rates, levels = np.array(rates, float), np.array(levels)
    generator = rates - np.diag(rates.sum(axis=1))
    law = np.abs(linalg.null_space(generator.T)[:, 0])
    found = {"occupancy": [], "time_constant": [], "area": []}
    for here in (levels == level for level in np.unique(levels)):
        entries = law[~here] @ generator[np.ix_(~here, here)]
        roots, vectors = (x.real for x in np.linalg.eig(generator[np.ix_(here, here)]))
        areas = entries @ vectors * np.linalg.inv(vectors).sum(axis=1) / entries.sum()
        found["occupancy"].append(law[here].sum() / law.sum())
        found["time_constant"] += list(-1 / np.sort(roots))
        found["area"] += list(areas[np.argsort(roots)])
    return {name: np.array(own) for name, own in found.items()}


def resolved(levels, lengths, dead_time):
    """The stays that are left when each one briefer than the dead time joins the one before it."""
    kept = []
    for level, length in zip(levels, lengths, strict=True):
        if kept and (length < dead_time or level == kept[-1][0]):
            kept[-1][1] += length
        elif length >= dead_time:
            kept.append([level, length])
    return np.array([level for level, _ in kept], int), np.array([length for _, length in kept])
