"""Fits with no number of modes: their choices, their cost, and their time constants beside HJCFIT's."""

from functools import partial

import numpy as np
from scipy import optimize

import peers
import switchsde as sw
from amplifiers import crossings
from measure import fastest, public_data, timed
from references import mechanisms, rigs
from references.mechanisms import MECHANISMS
from switchsde._models.lags import corners


def automatic(quick):
    """The modes that sw.fit(recording) finds at each level, and how often 95% intervals hold the truth."""
    for name, kind in list(MECHANISMS.items())[: 2 if quick else None]:
        truth, counts = (
            mechanisms.reported(kind.rates, kind.levels),
            np.unique(kind.levels, return_counts=True)[1],
        )
        held, right, serious, seconds = {key: [] for key in truth}, 0, 0, []
        for seed in range(1 if quick else 20):
            fit, cpu, _ = timed(
                sw.fit, mechanisms.recordings(kind, 20_000 if quick else 100_000, seed), threads=1
            )
            kinetics = fit.kinetics()
            seconds.append(cpu)
            serious += any(one.severity == "serious" for one in fit.findings)
            if not np.array_equal(np.bincount(kinetics.level_of_mode), counts):
                continue
            right += 1
            for key, values in truth.items():
                low, high = kinetics.intervals()[key]
                # The area of a level's only component is 1, and says nothing.
                held[key] += ((low <= values) & (values <= high))[~np.isclose(values, 1)].tolist()
        yield (
            {"mechanism": name, "seeds": len(seconds), "true modes": right, "serious warnings": serious}
            | {f"{key} held %": 100 * np.mean(own) if own else None for key, own in held.items()}
            | {"s": np.mean(seconds)}
        )


def occupancies(quick):
    """The misses of the open level's occupancy over their standard errors, with the true scheme given."""
    for name, seeds in ("two states", 300), ("four states on a camera", 200):
        kind, found, given = MECHANISMS[name], [], {"modes": 2}
        truth = mechanisms.reported(kind.rates, kind.levels)["occupancy"][1]
        if len(kind.levels) > 2:
            links = list(map(tuple, np.argwhere(kind.rates).tolist()))
            given = {"scheme": sw.Scheme(4, levels=[0, 0, 1, 1], allowed=links), "lags": 0}
        for seed in range(2 if quick else seeds):
            data = mechanisms.recordings(kind, 10_000 if quick else 100_000, seed)
            fit = timed(sw.fit, data, threads=1, **given)[0]
            if "scheme" in given:
                # The search among starts would take most of the time.
                given.setdefault("start", fit.model)
            level, (low, high) = fit.kinetics().levels[1], fit.kinetics().intervals()["occupancy"]
            found.append([(level.occupancy - truth) / level.occupancy_error, low[1] <= truth <= high[1]])
        misses, held = np.transpose(found)
        yield {
            "mechanism": name,
            "seeds": len(found),
            "held %": 100 * held.mean(),
            "misses: mean, deviation": [misses.mean(), misses.std(ddof=1)],
        }


def automatic_cost(quick):
    """Processor time of sw.fit(recording) on the two-state rigs, beside that of modes=2."""
    for name, rig in list(rigs.RIGS.items())[: 1 if quick else None]:
        data = mechanisms.recordings(rig, 10_000 if quick else 100_000, 0)
        told, chosen = fastest(
            [partial(sw.fit, data, modes, threads=1) for modes in (2, None)], 1 if quick else 2
        )
        yield {
            "rig": name,
            "modes chosen": chosen.result.model.n_modes,
            "modes=2, s": told.cpu,
            "automatic, s": chosen.cpu,
            "ratio": chosen.cpu / told.cpu,
        }


def missed_events(quick):
    """Time constants in ms, beside a half-height threshold and HJCFIT, which is given the chosen scheme."""
    peers.require("HJCFIT")
    for name in ("C-C-O", "C-C-O-O")[: 1 if quick else None]:
        kind = MECHANISMS[name]
        yield _row(name, "truth", mechanisms.reported(kind.rates, kind.levels), kind.levels)
        yield from _beside(name, mechanisms.recordings(kind, 20_000 if quick else 400_000, 0)[0])
    for name in () if quick else ("cluster.abf", "test2.abf"):
        yield from _beside(name, sw.read(public_data() / "channels" / name)[0])


def _beside(name, recording):
    fit, cpu, _ = timed(sw.fit, recording, threads=1)
    model, kinetics = fit.model, fit.kinetics()
    # A threshold knows only shut and open.
    opened = kinetics.level_of_mode.clip(max=1)
    yield _row(name, "switchsde", kinetics.components, kinetics.components.level, cpu)
    rates, cpu, _ = timed(_by_hjcfit, recording, kinetics.levels.value[:2], model, opened)
    yield _row(name, "threshold and HJCFIT", mechanisms.reported(rates, opened), opened, cpu)


def _row(name, method, found, levels, seconds=None):
    shut, times = np.array(levels) == 0, 1e3 * found["time_constant"]
    row = {"recording": name, "method": method, "shut, ms": times[shut], "shut areas": found["area"][shut]}
    return row | {"open, ms": times[~shut], "open areas": found["area"][~shut], "s": seconds}


def _by_hjcfit(recording, levels, model, opened):
    """The rates of highest likelihood with the exact correction, from the first opening to the last."""
    from HJCFIT.likelihood import Log10Likelihood

    rig = rigs.Rig((), 0, per_corner=1 / (corners(model, recording.dt)[0] * recording.dt), levels=levels)
    stays, dead = crossings(rig, recording.values[:, 0], np.inf)
    likelihood = Log10Likelihood([(stays * recording.dt).tolist()], int(opened.sum()), dead * recording.dt)
    edges, order = np.nonzero(model.rates > 0), np.argsort(-opened, kind="stable")

    def rates_of(logs):
        rates = np.zeros(model.rates.shape)
        rates[edges] = np.exp(logs)
        return rates

    def cost(logs):
        rates = rates_of(logs)[np.ix_(order, order)]
        try:
            return np.nan_to_num(-likelihood(rates - np.diag(rates.sum(axis=1))), nan=np.inf)
        except ArithmeticError:
            return np.inf

    options = {"adaptive": True, "xatol": 1e-2, "fatol": 1e-3, "maxfev": 4000}
    return rates_of(
        optimize.minimize(cost, np.log(model.rates[edges]), method="Nelder-Mead", options=options).x
    )
