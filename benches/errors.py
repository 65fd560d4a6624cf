"""Whether the rates and their intervals can be trusted."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

import switchsde as sw
from movement import CLEAN
from recovery import TWO_CLOSED, fits, off_diagonal, share
from switchsde._learn.ascent import stages
from switchsde._simulation.scenarios import SCENARIOS


def _covered(truth, fit):
    low, high = fit.intervals(0.95)["rates"]
    return ((low <= truth.rates) & (truth.rates <= high))[truth.rates > 0]


def coverage(quick):
    """How often the 95% interval of each rate holds the truth."""
    for name in "two-mode", "slow-filter":
        truth, sizes = SCENARIOS[name].model, (2, 2000) if quick else (200, 20_000)
        hits = [_covered(truth, fit) for _, fit in fits(name, *sizes)]
        yield {"scenario": name, "simulations": len(hits), "N": sizes[1], "covered %": 100 * np.mean(hits, 0)}


def scheme(quick):
    """Closed-closed-open, with closed dwell times of 100 and 10 samples."""
    truth = sw.Model.from_set_points(
        rates=[[0, 0.01, 0], [0.03, 0, 0.07], [0, 0.1, 0]],
        relaxation=1,
        set_points=[0, 0, 1],
        diffusion=0.04,
        noise_cov=0.02,
    )
    times, exist = np.arange(5000 if quick else 60_000), truth.rates > 0
    runs = (sw.simulate(truth, times, seed=seed) for seed in range(1 if quick else 10))
    found = [sw.fit(run.recording, scheme=sw.Scheme(**TWO_CLOSED), threads=1) for run in runs]
    yield {
        "true rates": truth.rates[exist],
        "mean": np.mean([fit.model.rates[exist] for fit in found], axis=0),
        "inside 95% intervals": share(np.ravel([_covered(truth, fit) for fit in found])),
    }


def _counted_rates(run, modes):
    """Switches along the true path, over the time spent in the mode that they leave."""
    path, times = np.append(run.modes[0], run.switch_modes), run.recording.times
    spent = np.bincount(path, np.diff([times[0], *run.switch_times, times[-1]]), modes)
    switches = np.bincount(path[:-1] * modes + path[1:], minlength=modes**2).reshape(modes, modes)
    return switches / spent[:, None]


def bias(quick):
    """Fitted rates against those counted on the true path, in one long recording."""
    for name in "two-mode", "slow-filter", "channel", "clean":
        size = 5000 if quick else 2_000_000
        run = sw.simulate(CLEAN, np.arange(size), seed=0) if name == "clean" else SCENARIOS[name].run(0, size)
        fit = sw.fit(run.recording, int(run.modes.max()) + 1, threads=1)
        counted = off_diagonal(_counted_rates(run, fit.model.n_modes))
        yield {
            "scenario": name,
            "shared": list(fit.shared),
            "N": len(run.modes),
            "bias %": 100 * (off_diagonal(fit.model.rates) / counted - 1),
            "standard error %": 100 * off_diagonal(fit.standard_errors["rates"]) / counted,
            "warnings": len(fit.warnings),
        }


def subsets(quick):
    """How far a fit moves when restarted on all the data, with no subsets and a strict stopping rule."""
    for name in "channel", "slow-filter":
        ((run, staged),) = fits(name, 1, 10_000 if quick else 1_000_000)
        with patch.multiple(stages, _GROWTH=np.inf, _EACH=0):
            whole = sw.fit(run.recording, start=staged.model, threads=1)
        shifts = [
            np.abs(getattr(staged.model, key) - getattr(whole.model, key))[errors > 0] / errors[errors > 0]
            for key, errors in whole.standard_errors.items()
        ]
        yield {
            "scenario": name,
            "N": len(run.modes),
            "largest shift, standard errors": np.concatenate(shifts).max(),
            "nats gained": whole.log_likelihood - staged.log_likelihood,
        }


def corrected(quick):
    """The error of a level when drift is estimated too, against its scatter over seeds."""
    truth = sw.Model.from_set_points(
        rates=[[0, 0.01], [0.01, 0]], relaxation=2, set_points=[0, 1], diffusion=0, noise_cov=0.02
    )
    times, found = np.arange(3000), []
    for seed in range(2 if quick else 60):
        run = sw.simulate(truth, times, seed=seed)
        drifting = sw.Recording(run.recording.values[:, 0] + 0.3 * np.sin(times / 80))
        fit = sw.fit(
            drifting, 2, baseline=True, lags=0, noise="shared", fixed={"set_points": [0, np.nan]}, threads=1
        )
        if fit.warnings:
            continue
        known = replace(fit._errors, corrections=())()
        found.append([fit.model.levels[1, 0], fit.standard_errors["levels"][1, 0], known["levels"][1, 0]])
    levels, errors, known = np.transpose(found)
    yield {
        "fits with no warning": len(found),
        "scatter": levels.std(ddof=1),
        "standard error": errors.mean(),
        "if the drift were known": known.mean(),
    }
