"""Timed tasks that use public names only, so that any release can run them."""

import numpy as np

import switchsde as sw
from measure import timed


def seconds(function, traces, modes, options):
    """`traces` are pairs of values and their spacing. A first small fit pays for late imports."""
    sw.fit(
        sw.Recording(np.arange(300) // 50 % 2 + np.random.default_rng(0).normal(0, 0.2, 300)),
        2,
        baseline=True,
    )
    recordings = [sw.Recording(values, dt=dt) for values, dt in traces]
    return timed(getattr(sw, function), recordings, modes, threads=1, **options).cpu


def fit_file(path, scale):
    (recording,) = sw.read(path, dtype="int16", dt=1, scale=scale)
    fit = timed(sw.fit, recording, 3)
    events = timed(fit.result.posteriors[0].events)
    return fit.result.model.rates, {
        "N": len(recording),
        "fit, s": fit.wall,
        "events, s": events.wall,
        "CPU s": fit.cpu + events.cpu,
        "converged": str(fit.result.converged),
        "events": len(events.result),
    }
