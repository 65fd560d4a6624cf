"""A fixed bank of varied fits, on which two searches can be compared."""

from functools import partial

import numpy as np

import switchsde as sw
from measure import by_other, timed
from references import faults, rigs
from switchsde._simulation.scenarios import SCENARIOS

# In nats. Fits this close have found one peak.
_SAME = 1.0


def _drawn(seed, modes, dimensions, rare=False):
    """Uneven levels, rates and noise. The last mode of a `rare` one has about ten stays."""
    rng, rows = np.random.default_rng([seed, modes, dimensions]), 60_000 if rare else 12_000 // dimensions**2
    rates = 0.03 / modes * rng.lognormal(0, 0.8, (modes, modes)) * (1 - np.eye(modes))
    rates[:-1, -1] = 10 / rows if rare else rates[:-1, -1]
    levels = rng.uniform(0.5, 1.5, (modes, dimensions)).cumsum(axis=0)
    speed, noise = np.exp(rng.uniform([-2, -2.5], [1, -0.7]))
    model = sw.Model.from_set_points(
        rates=rates,
        relaxation=speed * np.eye(dimensions),
        set_points=rng.permuted(levels, axis=0),
        diffusion=speed * noise**2 * rng.uniform(),
        noise_cov=noise**2,
    )
    return sw.simulate(model, np.arange(rows), seed=seed).recording, {"modes": modes}


def _scenario(seed, name):
    return SCENARIOS[name].run(seed).recording, {"modes": SCENARIOS[name].modes, **SCENARIOS[name].options}


def _rig(seed, name):
    rig = rigs.RIGS[name]
    return sw.Recording(rigs.record(rig, 40_000, seed).values, dt=rig.dt), {"modes": 2}


def _sound(seed, name):
    return faults.recordings_of(name, seed), faults.SOUND[name].options


def _kinds():
    """By name: what makes each case from a seed, and how many seeds it gets."""
    return {
        "scenarios": ([partial(_scenario, name=name) for name in SCENARIOS], 5),
        "rigs": ([partial(_rig, name=name) for name in rigs.RIGS], 3),
        "sweeps, tracks and counts": ([partial(_sound, name=name) for name in faults.SOUND], 2),
        "2 to 6 modes": ([partial(_drawn, modes=k, dimensions=1) for k in range(2, 7)], 12),
        "a rare mode": ([partial(_drawn, modes=k, dimensions=1, rare=True) for k in (2, 3, 4)], 10),
        "2 to 4 dimensions": ([partial(_drawn, modes=3, dimensions=n) for n in (2, 3, 4)], 5),
    }


def reached(kind, quick):
    """Each fit's log-likelihood less the BIC's price, and its seconds."""
    makers, seeds = _kinds()[kind]
    cases = (make(seed) for make in makers[: 1 if quick else None] for seed in range(1 if quick else seeds))
    runs = (timed(sw.fit, data, threads=1, **options) for data, options in cases)
    return [(-fit.bic / 2, seconds) for fit, seconds, _ in runs]


def peaks(quick):
    """How often this search, and that of SWITCHSDE_OTHER, reaches the higher of their two peaks."""
    for kind in _kinds():
        theirs, ours = np.transpose(by_other(reached, kind, quick)), np.transpose(reached(kind, quick))
        yield {
            "kind": kind,
            "fits": len(ours[0]),
            "reached": int((ours[0] > theirs[0] - _SAME).sum()),
            "by the other": int((theirs[0] > ours[0] - _SAME).sum()),
            "most nats behind, ahead": [(theirs[0] - ours[0]).max(), (ours[0] - theirs[0]).max()],
            "time against the other": ours[1].sum() / theirs[1].sum(),
        }
