"""Nanopores whose blockades differ in depth."""

import numpy as np

import switchsde as sw
from references import pores

KINDS = {"plain": {}, "slow noise": {"slow": 3}, "brief": {"stay": 4}, "clean": {"noise": 1}}


def depths(quick):
    """How often the 95% interval of a blockade's amplitude holds its true current."""
    for name, options in KINDS.items():
        misses, errors, found, true = [], [], 0, 0
        for seed in range(1 if quick else 20):
            pore = pores.record(5000 if quick else 40_000, seed, **options)
            fit = sw.fit(sw.Recording(pore.values, dt=pores.DT), modes=2, threads=1)
            events = fit.posteriors[0].events(measured=True)
            own = pores.matched(pore, events)
            misses += np.abs(own.amplitude - pore.currents).tolist()
            errors += own.amplitude_error.tolist()
            found, true = found + int((events["mode"] == 0).sum()), true + len(own)
        yield {
            "pore": name,
            "blockades": true,
            "found": found,
            "covered %": 100 * np.mean(np.array(misses) < 1.96 * np.array(errors)),
            "median miss, pA": np.median(misses),
        }
