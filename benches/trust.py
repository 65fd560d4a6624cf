"""Whether a fit warns when it is wrong, keeps quiet when it is right, and finds modes that share a level."""

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

import switchsde as sw
from measure import timed
from references import faults, remedies, rigs, walks
from switchsde._fitting.diagnosis import diagnosed
from switchsde._simulation.scenarios import SCENARIOS


def _fitted(recordings, **options):
    """With the processor time of the whole fit, and of its checks."""
    spent = []

    def clocked(*arguments):
        # A remedy on trial is checked too, and that call ends first.
        spent.append(timed(diagnosed, *arguments))
        return spent[-1].result

    with patch.object(sys.modules["switchsde._fitting.fit"], "diagnosed", clocked):
        whole = timed(sw.fit, recordings, threads=1, **options)
    return whole.result, whole.cpu, spent[-1].cpu


def _is_wrong(fit, truth):
    """By 20% and three standard errors. Where there are no switches, any rate with an error is wrong."""
    edges = [0, 1], [1, 0]
    if truth is None:
        return bool(np.isfinite(fit.standard_errors["rates"][edges]).any())
    apart = np.abs(fit.model.rates[edges] - truth)
    off = apart > 0.2 * np.array(truth)
    return bool(off.any() and (off & (apart > 3 * fit.standard_errors["rates"][edges])).any())


def broken(quick):
    """Ways to break the model: fits with a wrong rate, and what they say."""
    for name, fault in list(faults.FAULTS.items())[:: 12 if quick else 1]:
        fits = [
            _fitted(faults.recordings_of(name, seed), **fault.options)[0]
            for seed in range(1 if quick else 10)
        ]
        wrong = [fit for fit in fits if _is_wrong(fit, fault.rates)]
        kinds = [{one.kind for one in fit.findings} for fit in fits]
        others = Counter(kind for own in kinds if not own & set(fault.kinds) for kind in own)
        yield {
            "fault": name,
            "fits": len(fits),
            "wrong": len(wrong),
            "wrong and silent": sum(not fit.warnings for fit in wrong),
            "wrong and not serious": sum(
                all(one.severity == "note" for one in fit.findings) for fit in wrong
            ),
            "warned": sum(map(bool, kinds)),
            "cause named": sum(bool(own & set(fault.kinds)) for own in kinds),
            "named instead": [f"{kind} {count}" for kind, count in others.items()],
        }


def advice(quick):
    """Whether following a warning's advice gives the right rates, and ends the warning."""
    for name in list(remedies.REMEDIES)[:: 12 if quick else 1]:
        fault, after = faults.FAULTS[name], []
        for seed in range(1 if quick else 2):
            fit = sw.fit(faults.recordings_of(name, seed), threads=1, **fault.options)
            if any(one.kind == fault.kinds[0] for one in fit.findings):
                after.append(remedies.mended(name, fit))
        yield {
            "fault": name,
            "followed": len(after),
            "then right": sum(not _is_wrong(fit, fault.rates) for fit in after),
            "then serious": [one.kind for fit in after for one in fit.findings if one.severity == "serious"],
        }


def _sound_cases():
    """By name: what makes recordings from a seed, and the options of the fit."""
    for name, case in SCENARIOS.items():
        yield name, lambda seed, case=case: case.run(seed).recording, {"modes": case.modes, **case.options}
    for name, rig in rigs.RIGS.items():
        yield (
            name,
            lambda seed, rig=rig: sw.Recording(rigs.record(rig, 20_000, seed).values, dt=rig.dt),
            {"modes": 2},
        )
    yield "walk", lambda seed: walks.walk(walks.LONG_STAYS, 500, seed)[0], {"modes": 2, "fixed": walks.STILL}
    for name, case in faults.SOUND.items():
        yield name, lambda seed, name=name: faults.recordings_of(name, seed), case.options


def false_alarms(quick):
    """Sound fits that warn, and the share of a fit's processor time that its checks take."""
    _fitted(SCENARIOS["noisy"].run(0, 2000).recording, modes=2)
    for name, make, options in list(_sound_cases())[:: 12 if quick else 1]:
        fits, whole, checks = zip(
            *(_fitted(make(seed), **options) for seed in range(1 if quick else 10)), strict=True
        )
        yield {
            "case": name,
            "fits": len(fits),
            "warned": sum(bool(fit.warnings) for fit in fits),
            "of": [one.kind for fit in fits for one in fit.findings],
            "fit s": np.mean(whole),
            "checks %": 100 * sum(checks) / sum(whole),
        }


def varied(quick):
    """How often 95% intervals hold the mean rate, where each rate varies by 30% between recordings."""
    spread, start = np.sqrt(np.log(1 + 0.3**2)), None
    for count, rows, seeds in [(6, 500, 1)] if quick else [(4, 5000, 100), (10, 3000, 100), (30, 1500, 60)]:
        hits = {"curvature": [], "robust": [], "bootstrap": []}
        for seed in range(seeds):
            rng = np.random.default_rng([seed, count])
            rates = faults.RATES * rng.lognormal(-(spread**2) / 2, spread, (count, 2))
            data = [sw.Recording(faults.patch(rng, rows, rates=own), dt=faults.DT) for own in rates]
            fit = sw.fit(data, 2, start=start, lags=0, noise="shared", threads=1)
            start = start or fit.model
            for method in list(hits)[: 3 if seed < seeds / 5 and count == 10 else 2]:
                low, high = (
                    ends[[0, 1], [1, 0]] for ends in fit.intervals(method=method, draws=100)["rates"]
                )
                hits[method] += ((low < faults.RATES) & (high > faults.RATES)).tolist()
        yield {"recordings": count, "simulations": seeds} | {
            f"{method} %": 100 * np.mean(own) if own else None for method, own in hits.items()
        }


def hidden(quick):
    """Schemes with two shut and two open states, by select(levels=2)."""
    for name, rates in list(faults.HIDDEN.items())[: 1 if quick else None]:
        right, linked, seconds = [], [], []
        for seed in range(1 if quick else 10):
            rng = np.random.default_rng(seed)
            x = faults.recorded(rng, 2.0 * (faults.chain(rng, rates, 3000 if quick else 40_000) >= 2))
            found, cpu, _ = timed(
                sw.select, sw.Recording(x, dt=faults.DT), range(2, 4 if quick else 6), levels=2, threads=1
            )
            right.append(found.scheme._levels.tolist() == [0, 0, 1, 1])
            linked.append(any(faults.has_links(one, rates) for one in (found.scheme, *found.alternatives)))
            seconds.append(cpu)
        yield {
            "scheme": name,
            "seeds": len(right),
            "two modes at each level": sum(right),
            "true links chosen or listed": sum(linked),
            "s": np.mean(seconds),
        }
