"""Default fits of whole experiments that are simulated from the physics, over ten seeds."""

import warnings
from importlib.util import find_spec

import numpy as np
from scipy import optimize

import switchsde as sw
from amplifiers import crossings
from measure import timed
from recovery import off_diagonal, share
from references import experiments


def _seeds(quick):
    return range(1 if quick else 10)


def _ratios(ratios):
    return {
        "mean over true": np.mean(ratios, axis=0),
        "rms error %": 100 * np.sqrt(np.mean(np.subtract(ratios, 1) ** 2, axis=0)),
    }


def _by_hjcfit(recordings):
    """The ten constants, from the true ones as a start. The last follows from detailed balance."""
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    each = [crossings(experiments.RECEPTOR_RIG, one.values[:, 0], np.inf) for one in recordings]
    likelihoods = [Log10Likelihood([stays.tolist()], nopen=2, tau=dead) for stays, dead in each]

    def constants(logs):
        k = np.exp(logs)
        return np.append(k, k[8] * k[7] * k[3] * k[4] / (k[2] * k[6] * k[5]))

    def cost(logs):
        total = 0.0
        for likelihood, one in zip(likelihoods, recordings, strict=True):
            rates = (
                experiments.receptor_rates(constants(logs), one.conditions["agonist"])[::-1, ::-1] * one.dt
            )
            try:
                total -= likelihood(QMatrix((rates - np.diag(rates.sum(axis=1))).tolist(), 2))
            except (ArithmeticError, RuntimeError):
                return np.inf
        return total if np.isfinite(total) else np.inf

    start = np.log(list(experiments.RECEPTOR.values()))[:-1]
    options = {
        "initial_simplex": start + 0.2 * np.eye(10, 9),
        "xatol": 0.01,
        "fatol": 0.005,
        "adaptive": True,
    }
    return constants(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)


def receptor(quick):
    """Colquhoun and Hawkes's five states at three concentrations, six seconds of each, beside HJCFIT."""
    truth, edges = np.array(list(experiments.RECEPTOR.values())), experiments.receptor_edges()
    ours, theirs, inside, seconds = [], [], [], []
    for seed in _seeds(quick):
        recordings = experiments.receptor(30_000 if quick else 300_000, seed)
        fit, time, _ = timed(sw.fit, recordings, scheme=experiments.receptor_scheme(), threads=1)
        low, high = (ends[edges] for ends in fit.intervals()["rate_constants"])
        ours.append(fit.model.rate_constants[edges] / truth)
        theirs.append(_by_hjcfit(recordings) / truth if find_spec("HJCFIT") else np.full(10, np.nan))
        inside.append((low < truth) & (truth < high))
        seconds.append(time)
    errors = [
        100 * np.sqrt(np.mean(np.log(np.clip(ratios, 1e-9, None)) ** 2, axis=0)) for ratios in (ours, theirs)
    ]
    for i, name in enumerate(experiments.RECEPTOR):
        yield {
            "rate": name,
            "median over true": np.median(ours, axis=0)[i],
            "rms error of its logarithm, %": errors[0][i],
            "HJCFIT's": errors[1][i],
            "inside its interval": share(np.transpose(inside)[i]),
        }
    yield {"seconds": np.mean(seconds)}


def voltage_steps(quick):
    """100 sweeps with transients: the constants of opening and closing, and then their slopes."""
    scheme, ratios, warned = sw.Scheme(["C", "O"], depends=experiments.GATED), [], []
    for seed in _seeds(quick):
        fit = sw.fit(
            experiments.voltage_steps(20 if quick else 100, seed), scheme=scheme, transient=True, threads=1
        )
        found = off_diagonal(fit.model.rate_constants), off_diagonal(fit.model.rate_slopes[..., 0])
        ratios.append(np.ravel(found) / np.ravel(experiments.GATING))
        warned.append(fit.warnings)
    yield _ratios(ratios) | {"warned": share(warned)}


def copies(quick):
    """Channels in a patch: one channel's rates over those counted."""
    for channels in 3, 5:
        for rates in (10, 190), (100, 100):
            runs = [
                experiments.patch(channels, rates, 20_000 if quick else 100_000, seed)
                for seed in _seeds(quick)
            ]
            fits = [sw.fit(one, scheme=sw.Scheme(["C", "O"], copies=channels), threads=1) for one, _ in runs]
            ratios = [
                off_diagonal(fit.single.rates) / counted for fit, (_, counted) in zip(fits, runs, strict=True)
            ]
            yield (
                {"channels": channels, "open": rates[0] / sum(rates)}
                | _ratios(ratios)
                | {"warned": share([fit.warnings for fit in fits])}
            )


def uncut(quick):
    """200 FRET traces that blink and bleach, and whose brightness varies by 30%: the live rates."""
    for ratio in False, True:
        runs = [
            experiments.fret(10 if quick else 200, seed, 200, ratio=ratio, exposure=None)
            for seed in _seeds(quick)
        ]
        with warnings.catch_warnings(action="ignore"):
            fits, seconds, _ = zip(
                *(timed(sw.fit, traces, 2, bleaching=True, threads=1) for traces, _ in runs), strict=True
            )
        ratios = [off_diagonal(fit.model.rates[:2, :2]) / experiments.FRET_RATES for fit in fits]
        yield (
            {"from": "efficiencies" if ratio else "donor and acceptor"}
            | _ratios(ratios)
            | {
                "worst efficiency": max(
                    np.abs(fit.efficiencies - experiments.EFFICIENCIES).max() for fit in fits
                ),
                "seconds": np.mean(seconds),
            }
        )


def own_readouts(quick):
    """Traces of 100 samples with offsets and gains of their own, beside a plain fit of like ones."""
    for count in (50,) if quick else (500, 2000, 8000):
        times, ratios = [], []
        for seed in _seeds(quick or count != 2000):
            alike, unlike = (
                experiments.unequal(count, seed, **own)[0] for own in ({"offset": 0, "gain": 0}, {})
            )
            fit, seconds, _ = timed(sw.fit, unlike, 2, per_recording=("offset", "gain"), threads=1)
            times.append(
                [
                    seconds,
                    timed(lambda fit=fit: fit.standard_errors)[1],
                    timed(sw.fit, alike, 2, threads=1)[1],
                ]
            )
            ratios.append(off_diagonal(fit.model.rates) / [0.05, 0.1])
        yield {"traces": count, "seconds: fit, its errors, plain fit": np.mean(times, axis=0)} | _ratios(
            ratios
        )
