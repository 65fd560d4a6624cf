"""Default fits of simulated patch-clamp rigs, beside half-height crossings followed by HJCFIT."""

import warnings
from importlib.util import find_spec

import numpy as np
from scipy import ndimage, optimize

import switchsde as sw
from measure import public_data, timed
from recovery import TWO_CLOSED, off_diagonal, share
from references import rigs

# Further Gaussian filters for the thresholds, as their corners over the amplifier's.
FURTHER = np.inf, 1, 0.5, 0.25, 0.125


def crossings(rig, values, further):
    """Stays in samples, open at both ends, given the true levels; and a dead time of one rise time."""
    if further < np.inf:
        values = ndimage.gaussian_filter1d(values, 0.1325 * rig.per_corner / further)
    dead = 0.3321 * rig.per_corner * np.hypot(1, 1 / further)
    above = values - (min(rig.levels) + max(rig.levels)) / 2
    rows = np.flatnonzero(np.diff(above > 0))
    stays = np.diff(rows + above[rows] / (above[rows] - above[rows + 1]))
    # A stay shorter than the dead time joins the one before it, and so does the next at that level.
    opened, seen = above[rows[:-1] + 1] > 0, np.flatnonzero(stays >= dead)
    firsts = seen[np.diff(opened[seen], prepend=False)]
    stays = np.add.reduceat(stays, firsts)[:-1] if len(firsts) > 4 else []
    return np.array(stays[: len(stays) - 1 + len(stays) % 2]), dead


def thresholded(rig, values, further):
    """Both rates by HJCFIT."""
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    stays, dead = crossings(rig, values, further)
    if not len(stays):
        return np.full(2, np.inf)
    likelihood = Log10Likelihood([stays.tolist()], nopen=1, tau=dead)

    def cost(logs):
        up, down = np.exp(logs)
        try:
            value = -likelihood(QMatrix([[-down, down], [up, -up]], 1))
        except (ArithmeticError, RuntimeError):
            return np.inf
        return value if np.isfinite(value) else np.inf

    found = optimize.minimize(cost, -np.log([stays[1::2].mean(), stays[::2].mean()]), method="Nelder-Mead")
    return np.exp(found.x) / rig.dt


def _percent(ratios):
    return 100 * np.sqrt(np.mean((np.array(ratios) - 1) ** 2))


def amplifiers(quick):
    """Fitted over counted rates, and the step.

    HJCFIT gets the further filter that the truth shows is best.
    """
    covered = []
    for name, rig in rigs.RIGS.items():
        runs = [rigs.record(rig, 10_000 if quick else 100_000, seed) for seed in range(1 if quick else 10)]
        results = [timed(sw.fit, sw.Recording(run.values, dt=rig.dt), 2, threads=1) for run in runs]
        fits, counted = [result[0] for result in results], [off_diagonal(run.counted) for run in runs]
        ratios = np.array([off_diagonal(fit.model.rates) for fit in fits]) / counted
        for low, high in (fit.intervals()["rates"] for fit in fits):
            covered += off_diagonal((low < rig.rates) & (rig.rates < high)).tolist()
        peer = None
        if find_spec("HJCFIT"):
            tried = (np.array([thresholded(rig, run.values, x) for run in runs]) / counted for x in FURTHER)
            peer = min(map(_percent, tried))
        yield {
            "rig": name,
            "rates": ratios.mean(axis=0),
            "step": np.mean([np.ptp(fit.model.levels) for fit in fits]),
            "rms error %": _percent(ratios),
            "HJCFIT's": peer,
            "warned": share([fit.warnings for fit in fits]),
            "median lags": np.median([fit.model.n_lags for fit in fits]),
            "seconds": np.mean([result[1] for result in results]),
        }
    yield {"95% intervals that hold the true rate": share(covered)}


def brief_shut(quick):
    """A shut-shut-open scheme through eight poles at 5 kHz, where one shut state lasts 50 µs."""
    rig, ratios = rigs.TWO_SHUT, []
    edges = np.nonzero(rig.rates)
    for seed in range(1 if quick else 10):
        run = rigs.record(rig, 20_000 if quick else 200_000, seed)
        fit = sw.fit(sw.Recording(run.values, dt=rig.dt), scheme=sw.Scheme(**TWO_CLOSED), threads=1)
        ratios.append(fit.model.rates[edges] / run.counted[edges])
    yield {
        "mean fitted over counted": np.mean(ratios, axis=0),
        "worst error %": 100 * np.abs(np.subtract(ratios, 1)).max(),
    }


def patches(quick):
    """Two real patches: the levels, and the largest correlation of the residuals over 50 lags."""
    for name in "cluster", "test2":
        (recording,) = sw.read(public_data() / f"channels/{name}.abf")
        with warnings.catch_warnings(action="ignore"):
            fit, seconds, _ = timed(sw.fit, recording[: 200_000 if quick else None], 2, threads=1)
        z = np.nan_to_num(fit.posteriors[0].residuals()[:, 0])
        correlation = max(abs(z[lag:] @ z[:-lag]) for lag in range(1, 51)) / (z @ z)
        levels, lags = fit.model.levels, fit.model.n_lags
        yield {"file": name, "levels": levels, "lags": lags, "correlation": correlation, "seconds": seconds}
