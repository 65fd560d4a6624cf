"""Nanopores whose blockades differ in depth."""

import numpy as np
from scipy import signal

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


def spread_bias(quick):
    """Rates against those counted, where each stay has its own level. The step is 1, and the spread 0.15."""
    parts, rows = 4, 5000 if quick else 100_000
    for stay, noise in ((150, 0.02), (150, 0.07), (150, 0.2), (40, 0.07), (40, 0.3), (15, 0.07))[
        : 1 if quick else None
    ]:
        ratios = []
        for seed in range(10, 11 if quick else 15):
            rng = np.random.default_rng(seed)
            stays = np.cumsum(rng.random(rows * parts) < 1 / stay / parts)
            ideal = 3 + stays % 2 + rng.normal(0, 0.15, stays[-1] + 1)[stays]
            values = signal.lfilter([0.25], [1, -0.75], ideal, zi=[0.75 * ideal[0]])[0][::parts]
            fit = sw.fit(sw.Recording(values + rng.normal(0, noise, rows)), modes=2, threads=1)
            ratios.append(rows / stays[-1] / fit.model.dwell_times.mean())
        yield {
            "stay": stay,
            "noise": noise,
            "fitted over counted": np.mean(ratios),
            "deviation": np.std(ratios),
        }
