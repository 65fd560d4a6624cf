"""Default fits of tracks that are simulated from the physics, and the filter against the grid solver."""

import contextlib
import warnings

import numpy as np

import switchsde as sw
from measure import public_data, timed
from peers import require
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


def focus(quick):
    """3,000 tracks in a slab, of molecules that are bound 20% of the time, over twenty seeds."""
    cases = [{"depth": depth, "fast": fast} for depth in (0.4, 0.7) for fast in (2, 8)]
    for case in [*cases, cases[-1] | {"missed": 2}, cases[-1] | {"shortest": 5}]:
        found, held, seeds = [], [], range(1 if quick else 20 if case in cases else 5)
        for seed in seeds:
            tracks = walks.in_focus(200 if quick else 3000, seed, **case)
            fit = timed(sw.fit, tracks, 2, motion="walk", focal_depth=case["depth"], threads=1)[0]
            low, high = (ends[0] for ends in fit.intervals()["stationary_probs"])
            model, warned = fit.model, any(one.severity == "serious" for one in fit.findings)
            found.append([model.stationary_probs[0], *off_diagonal(model.rates) / [2, 0.5]])
            held.append([low < 0.2 < high, warned])
        plain = timed(sw.fit, tracks, 2, motion="walk", threads=1)[0]
        yield {
            "case": ", ".join(f"{name} {value}" for name, value in case.items()),
            "bound: mean, deviation": [np.mean(found, axis=0)[0], np.std(found, axis=0)[0]],
            "mean rates over true": np.mean(found, axis=0)[1:],
            "intervals that hold it, warned": [*map(share, np.transpose(held))],
            "last seed without focal_depth": plain.model.stationary_probs[0],
            "its findings": " ".join(one.kind for one in plain.findings),
        }


def rotors(quick):
    """A motor with three wells, one at the seam, that steps on at 0.03 a sample and back at 0.015."""
    rates = np.array([[0, 0.03, 0.015], [0.015, 0, 0.03], [0.03, 0.015, 0]])
    for noise, relaxation in (20, None), (40, None), (15, 1), (20, 0.4):
        fits = [
            timed(
                sw.fit,
                walks.rotor(rates, [-60, 60, 180], noise, 2000 if quick else 15_000, seed, relaxation),
                3,
                threads=1,
            )[0]
            for seed in range(1 if quick else 5)
        ]
        yield {
            "noise, relaxation": [noise, relaxation],
            "mean rates over true": np.mean([off_diagonal(fit.model.rates) for fit in fits], axis=0)
            / off_diagonal(rates),
            "inside their intervals": share(np.concatenate([_inside(fit, rates) for fit in fits])),
            "warned": share([fit.warnings for fit in fits]),
        }


def beside_saspt(quick):
    """Real particles in nuclei. For saspt, bound is a coefficient under 0.1 µm²/s."""
    require("saspt")
    import matplotlib.cm
    import pandas as pd

    # saspt imports this name, which Matplotlib no longer has.
    vars(matplotlib.cm).setdefault("get_cmap", matplotlib.colormaps.get_cmap)
    import saspt

    file = public_data() / "real/halotag.csv.gz"
    tracks = sw.read(file, pixel_size=0.16, dt=0.00748)
    for modes in 2, 3:
        fit, seconds, _ = timed(sw.fit, tracks, modes, motion="walk", focal_depth=0.7, threads=1)
        yield {"by": f"{modes} modes", "bound": fit.model.stationary_probs[0], "seconds": seconds}
    settings = {"pixel_size_um": 0.16, "frame_interval": 0.00748, "focal_depth": 0.7, "progress_bar": False}
    states = saspt.StateArray.from_detections(pd.read_csv(file), likelihood_type=saspt.RBME, **settings)
    shares, seconds, _ = timed(lambda: states.posterior_occs.sum(axis=1))
    yield {"by": "saspt", "bound": shares[states.diff_coefs < 0.1].sum(), "seconds": seconds}


def beside_extrack(quick):
    """Real tracks from TrackMate. ExTrack gets those with no gap that do not stick, cut to 12 fixes."""
    require("extrack")
    from extrack import tracking

    tracks = sw.read(public_data() / "real/tracks.xml")[: 200 if quick else None]
    whole = [one for one in tracks if (np.diff(one.times) < 90).all() and np.diff(one.values, axis=0).all()]
    # Each length of track costs ExTrack a pass of its own.
    whole = [one[:12] for one in whole]
    for name, given, depth in ("all", tracks, None), ("all", tracks, 0.3), ("ExTrack's", whole, None):
        fit, seconds, _ = timed(sw.fit, given, 2, motion="walk", focal_depth=depth, threads=1)
        yield {
            "by": f"switchsde, on {name} tracks, with focal_depth={depth}",
            "D, µm²/s": 1000 * fit.model.diffusion_coefficients,
            "error, nm": 1000 * fit.model.noise_cov[0, 0] ** 0.5,
            "rates, 1/s": 1000 * off_diagonal(fit.model.rates),
            "seconds": seconds,
        }
    lengths = sorted(set(map(len, whole)))
    by_length = {str(n): np.array([one.values for one in whole if len(one) == n]) for n in lengths}
    start = tracking.generate_params(2, nb_dims=2, estimated_Ds=[0.001, 0.2], estimated_LocErr=[0.02])
    with contextlib.redirect_stdout(None):
        result, seconds, _ = timed(
            tracking.param_fitting, by_length, 0.06, start, frame_len=4, verbose=0, method="powell"
        )
    found = result.params.valuesdict()
    yield {
        "by": "ExTrack",
        "D, µm²/s": [found["D0"], found["D1"]],
        "error, nm": 1000 * found["LocErr"],
        "rates, 1/s": [found["p01"] / 0.06, found["p10"] / 0.06],
        "seconds": seconds,
    }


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
