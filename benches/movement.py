"""Default fits of tracks that are simulated from the physics, and the filter against the grid solver."""

import warnings

import numpy as np

import switchsde as sw
from measure import public_data, timed
from recovery import off_diagonal, share
from references import walks


def _inside(fit, truth):
    low, high = fit.intervals()["rates"]
    return off_diagonal((low < truth) & (truth < high))


def collars(quick):
    """Two walks that rest and move, on 2,000 fixes at a collar's times: fitted over true, over 40 seeds."""
    for name, truth in ("long stays", walks.LONG_STAYS), ("short stays", walks.SHORT_STAYS):
        tracks = [walks.walk(truth, 300 if quick else 2000, seed)[0] for seed in range(1 if quick else 40)]
        fits, seconds, _ = zip(
            *(timed(sw.fit, one, 2, motion="walk", threads=1) for one in tracks), strict=True
        )
        inside = np.array([_inside(fit, [[0, truth[0]], [truth[1], 0]]) for fit in fits])
        spreads = [[ends[1] for ends in fit.intervals()["diffusion_coefficients"]] for fit in fits]
        yield {
            "walk": name,
            "median of start, stop, σ": np.median([walks.estimates(fit)[0] for fit in fits], axis=0) / truth,
            "intervals that hold each": [
                *map(share, inside.T),
                share([low < truth[2] ** 2 / 2 < high for low, high in spreads]),
            ],
            "warned": share([fit.warnings for fit in fits]),
            "seconds": np.mean(seconds),
        }


def gaits(quick):
    """Three speeds, and a velocity, with stays longer than the gaps and shorter, over five seeds."""
    slow, count = np.array([[0, 0.015, 0.005], [0.02, 0, 0.02], [0.02, 0.04, 0]]), 300 if quick else 1500
    cases = {
        "three speeds": (slow, "walk", lambda rates, seed: walks.paced(rates, [0, 0.15, 1.5], count, seed)),
        "three speeds, brief": (
            15 * slow,
            "walk",
            lambda rates, seed: walks.paced(rates, [0, 0.15, 1.5], count, seed),
        ),
        "velocity": (
            [[0, 0.02], [0.04, 0]],
            "velocity",
            lambda rates, seed: walks.cruise(rates, [0.03, 0.5], [1, 6], count, seed),
        ),
        "velocity, brief": (
            [[0, 0.15], [0.6, 0]],
            "velocity",
            lambda rates, seed: walks.cruise(rates, [0.03, 0.5], [0.3, 1], count, seed),
        ),
    }
    for name, (rates, motion, track) in cases.items():
        runs = [
            timed(sw.fit, track(rates, seed), len(rates), motion=motion, threads=1)
            for seed in range(1 if quick else 5)
        ]
        inside = [_inside(fit, rates) for fit, *_ in runs]
        yield {
            "track": name,
            "median rates over true": np.median([off_diagonal(fit.model.rates) for fit, *_ in runs], axis=0)
            / off_diagonal(np.array(rates)),
            "inside their intervals": share(np.concatenate(inside)),
            "warned": share([fit.warnings for fit, *_ in runs]),
            "seconds": np.mean([run[1] for run in runs]),
        }


def particles(quick):
    """300 short tracks with full-frame exposure, in a field of 10⁵ errors' width, over ten seeds."""
    found, moved = [], []
    for seed in range(1 if quick else 10):
        fits = [
            sw.fit(walks.particles(40 if quick else 300, seed, field), 2, motion="walk", threads=1)
            for field in (1e5 * walks.BLUR_ERROR, 0)
        ]
        found.append(
            [
                *fits[0].model.diffusion_coefficients / walks.PARTICLE,
                *off_diagonal(fits[0].model.rates) / walks.SWITCHING,
            ]
        )
        moved.append(
            np.abs(fits[0].model.diffusion_coefficients / fits[1].model.diffusion_coefficients - 1).max()
        )
    yield {
        "mean D and rates over true": np.mean(found, axis=0),
        "deviation": np.std(found, axis=0),
        "most change with the origins": max(moved),
    }


def fishers(quick):
    """Two real fishers: the rates per hour, from degrees and from UTM."""
    for columns in None, "utm.easting,utm.northing":
        tracks = sw.read(public_data() / "formats/fishersSubset.csv.gz", columns=columns)
        with warnings.catch_warnings(action="ignore"):
            fit = sw.fit([one[: 100 if quick else None] for one in tracks], 2, motion="walk", threads=1)
        yield {"from": columns or "degrees", "rates": 3600 * off_diagonal(fit.model.rates)}


CLEAN = sw.Model.from_set_points(
    rates=[[0, 0.05], [0.7, 0]], relaxation=3, set_points=[0, 1], diffusion=0.001, noise_cov=0.001
)


def against_exact(quick):
    """One dimension, eight seeds: the modes' total variation, and the log-likelihood, for each sample."""
    count = 20 if quick else 80
    # The grid must resolve the error of a fix, so it is larger here than a collar's.
    stated = {"axes": 1, "noise_cov": 0.15**2, "initial_mean": 0, "initial_cov": 1}
    cases = {
        "long stays": walks.model_of(walks.LONG_STAYS, **stated),
        "short stays": walks.model_of(walks.SHORT_STAYS, **stated),
        "clean signal": CLEAN,
    }
    for name, model in cases.items():
        apart, nats = [], []
        for seed in range(1 if quick else 8):
            rng = np.random.default_rng(seed)
            times = np.arange(4 * count) if model is CLEAN else walks.collar_times(count, rng)
            recording = sw.simulate(model, times, seed=seed).recording
            exact, found = sw.exact.smooth(model, recording), sw.smooth(model, recording)
            apart.append(np.abs(found.mode_probs - exact.mode_probs).sum(axis=1).mean() / 2)
            nats.append((found.log_likelihood - exact.log_likelihood) / len(times))
        yield {
            "case": name,
            "total variation: mean, worst": [np.mean(apart), max(apart)],
            "nats: mean, worst": [np.mean(nats), max(nats, key=abs)],
        }
