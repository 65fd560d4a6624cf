"""Patch-clamp recordings, simulated from the physics and without switchsde.

An analog filter is a sum of first-order ones, `r / (s − p)`. Each is integrated in closed form: exactly
across the channel's switches, and across noise that is constant for a small part of the time between two
samples.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

PARTS = 12
# Samples in which the filter forgets that it began at rest.
WARM_UP = 200


@dataclass(frozen=True)
class Rig:
    """Rates are per second. Noises are deviations after the filter, for each mode or for all."""

    rates: tuple
    noise: float
    poles: int = 4
    per_corner: float = 5  # samples in a period of the corner frequency
    corner: float = 5000
    levels: tuple = (0, 1)
    rising: float = 0  # the share of `noise`, in variance, whose density rises as f²
    excess: tuple | float = 0
    wander: tuple | float = 0  # forgets in 30 samples
    quantum: float = 0.003
    family: str = "bessel"

    @property
    def dt(self):
        return 1 / (self.corner * self.per_corner)


_SLOW, _BRIEF, _FLICKER = ((0, 100), (200, 0)), ((0, 500), (10_000, 0)), ((0, 10_000), (500, 0))
RIGS = {
    "slow": Rig(_SLOW, 0.2),
    "slow-8-pole": Rig(_SLOW, 0.2, 8, 10),
    "buried": Rig(_SLOW, 1.0),
    "brief": Rig(_BRIEF, 0.2),
    "brief-noisy": Rig(_BRIEF, 0.35),
    "brief-8-pole": Rig(_BRIEF, 0.1, 8, 10),
    "brief-clean": Rig(_BRIEF, 0.04),
    "oversampled": Rig(_BRIEF, 0.2, 4, 20),
    "rising-noise": Rig(_BRIEF, 0.1, 8, 10, rising=0.6),
    "open-noise": Rig(_FLICKER, 0.04, excess=(0, 0.05), wander=(0.01, 0.06)),
    "pink": Rig(_FLICKER, 0.14, wander=0.08),
}
# Shut, shut and open, where the second shut state lasts 50 µs.
TWO_SHUT = Rig(((0, 200, 0), (4000, 0, 16_000), (0, 1000, 0)), 0.1, 8, 10, levels=(0, 0, 1))
# examples/recording.csv, in pA: 30,000 samples of seed 0.
EXAMPLE = Rig(_SLOW, 0.8, 8, 10, corner=1000, levels=(0, 5), quantum=0.01)


class Run(NamedTuple):
    values: np.ndarray
    modes: np.ndarray
    counted: np.ndarray
    """The switches on the true path, over the time spent in the mode that they leave."""


def record(rig, samples, seed, path=None):
    """Time is in samples from here on. A `path` gives the start and the mode of each stay."""
    rng, rows, levels = np.random.default_rng([seed, 77]), samples + WARM_UP, np.array(rig.levels, float)
    times, visited = path or _path(np.array(rig.rates) * rig.dt, rows, rng)
    design = {"bessel": signal.bessel, "butterworth": signal.butter}[rig.family]
    norm = {"norm": "mag"} if rig.family == "bessel" else {}
    residues, poles, _ = signal.residue(*design(rig.poles, 1, analog=True, **norm))
    residues, poles = (x * 2 * np.pi / rig.per_corner for x in (residues, poles))

    # A switch adds its step at once, less a transient for each pole.
    row, steps = times[1:].astype(int), np.diff(levels[visited])
    values = levels[visited[0]] + np.bincount(row, steps, rows).cumsum()
    for residue, pole in zip(residues, poles, strict=True):
        kicks = np.zeros(rows, complex)
        np.add.at(kicks, row, steps * residue / pole * np.exp(pole * (row + 1 - times[1:])))
        values += signal.lfilter([1], [1, -np.exp(pole)], kicks).real

    def passed(source, weights=residues):
        held = (
            np.exp(np.outer(np.arange(PARTS)[::-1] / PARTS, poles))
            * np.expm1(poles / PARTS)
            / poles
            * weights
        )
        kicks = source.reshape(rows, PARTS) @ held
        return sum(signal.lfilter([1], [1, -np.exp(p)], x).real for p, x in zip(poles, kicks.T, strict=True))

    def of_each(sizes):
        middles = (np.arange(rows * PARTS) + 0.5) / PARTS
        return np.broadcast_to(sizes, len(levels))[visited[np.searchsorted(times, middles) - 1]]

    white, other = rng.normal(size=(2, rows * PARTS))
    flat = passed(white)
    values += rig.noise * np.sqrt(1 - rig.rising) * flat / flat.std()
    if rig.rising:
        steep = passed(other, residues * poles)
        values += rig.noise * np.sqrt(rig.rising) * steep / steep.std()
    if np.any(rig.excess):
        values += passed(rng.normal(size=rows * PARTS) * of_each(rig.excess)) / flat.std()
    if np.any(rig.wander):
        slow = signal.lfilter([1], [1, -np.exp(-1 / (30 * PARTS))], rng.normal(size=rows * PARTS))
        values += passed(slow / slow.std() * of_each(rig.wander))

    spent = np.bincount(visited, np.diff(np.append(times, rows).clip(WARM_UP)), len(levels)) * rig.dt
    pairs = (visited[:-1] * len(levels) + visited[1:])[times[1:] > WARM_UP]
    counted = (
        np.bincount(pairs, minlength=len(levels) ** 2).reshape(len(levels), -1) / spent.clip(1e-300)[:, None]
    )
    modes = visited[np.searchsorted(times, np.arange(WARM_UP, rows) + 1) - 1]
    return Run(rig.quantum * np.rint(values[WARM_UP:] / rig.quantum), modes, counted)


def _path(rates, duration, rng):
    """By uniformisation: when each stay begins, and its mode."""
    generator = rates - np.diag(rates.sum(axis=1))
    fastest, law = -generator.min(), np.abs(linalg.null_space(generator.T)[:, 0])
    ticks = np.sort(rng.uniform(0, duration, rng.poisson(fastest * duration)))
    thresholds = (np.eye(len(rates)) + generator / fastest).cumsum(axis=1)[:, :-1]
    onward = (rng.random(len(ticks))[:, None, None] > thresholds).sum(axis=2).tolist()
    modes = [rng.choice(len(rates), p=law / law.sum())]
    for choices in onward:
        modes.append(choices[modes[-1]])
    moved = np.flatnonzero(np.diff(modes, prepend=-1))
    return np.append(0, ticks)[moved], np.array(modes)[moved]
