"""The cost of one sweep, for each cell of its grid."""

from functools import partial

import numpy as np

import peers
import switchsde as sw
from measure import Skipped, fastest
from references.mixture_reference import Sweep
from switchsde import _core
from switchsde._kernel.engine import Problem, log_likelihood
from switchsde._kernel.samples import Part, load
from switchsde._simulation.scenarios import SCENARIOS

SWEEPS = 10
# Dimensions and modes, on both sides of each size at which the specialised kernels end.
SIZES = [(1, 2), (1, 3), (1, 4), (1, 8), (2, 3), (3, 3), (4, 3), (4, 8), (10, 4)]


def problem(model, recording, method="coupled", threads=1):
    """On the grid that the method chooses, and with the margin that a fit would remember."""
    setup = sw.smooth(model, recording[:2000], method=method, threads=threads)._setup
    task = Problem(setup.parameters, load([Part(recording, 0, len(recording))], setup.frame), setup.settings)
    task.margin = _core.coupled(task, sweeps=SWEEPS).margin
    return task


def cells(task):
    return _core.coupled(task, sweeps=1, detail="mode_chain").output


def per_sweep(solvers, repeats, others=(), sweeps=SWEEPS):
    """In nanoseconds; the start is taken out by a difference. The times of `others` follow, whole."""
    calls = [partial(solve, sweeps=count) for solve in solvers for count in (1, 1 + sweeps)]
    times = 1e9 * np.array([timing.cpu for timing in fastest([*calls, *others], repeats)])
    return np.append(np.diff(times[: len(calls)])[::2] / sweeps, times[len(calls) :])


def sweep(quick):
    """One coupled sweep of channel against hmmlearn: its two bare passes, and all of score_samples."""
    scenario, size = SCENARIOS["channel"], 2000 if quick else 100_000
    recording = scenario.run(0, size).recording
    task = problem(scenario.model, recording)
    count, passes = len(cells(task)), {}
    try:
        peers.require("hmmlearn")
        passes = _hmmlearn_passes(peers.standard([recording]), scenario.modes)
    except Skipped as reason:
        yield {"skipped": str(reason)}
    ours, *theirs = per_sweep([partial(_core.coupled, task)], 15, passes.values())
    yield {"ns per cell": ours / count, "cells per sample": count / size}
    for name, cost in zip(passes, theirs, strict=True):
        yield {"hmmlearn": name, "ns per sample": cost / size, "ratio": ours / count / (cost / size)}


def _hmmlearn_passes(traces, modes):
    from hmmlearn import _hmmc

    model = peers.hmmlearn_model(traces, modes)
    given = model.startprob_, model.transmat_, model._compute_likelihood(traces[0])
    return {
        "bare passes": lambda: _hmmc.backward_scaling(*given, _hmmc.forward_scaling(*given)[2]),
        "score_samples": partial(model.score_samples, traces[0]),
    }


def mixture(quick):
    """The mixture's sweep against the coupled one, on its finer grid and on each one's own; and NumPy's."""
    for name in "channel", "two-mode", "swirls":
        scenario, size = SCENARIOS[name], 500 if quick else 10_000
        recording = scenario.run(0, size).recording
        fine, tiny = (problem(scenario.model, part, "mixture") for part in (recording, recording[:12]))
        # Both get the same windows, whatever their seams.
        fine.margin, fine.tolerance = 32, np.inf
        own = problem(scenario.model, recording)
        solvers = partial(_core.mixture, fine), partial(_core.coupled, fine), partial(_core.coupled, own)
        counts = np.array([len(cells(task)) for task in (fine, fine, own)])
        mixed, coupled, usual = per_sweep(solvers, 5) / counts
        yield {
            "scenario": name,
            "cells per sample": counts[0] / size,
            "ns per cell": mixed,
            "ratio, same grid": mixed / coupled,
            "coupled cells per sample": counts[2] / size,
            "ratio, own grids": mixed / usual,
            "times as fast as NumPy": _reference(tiny) / mixed,
        }


def _reference(task):
    grid = cells(task)
    values = np.full((len(grid), task.values.shape[1]), np.nan)
    values[grid[:, 0] > 0] = task.values
    return per_sweep([Sweep(task.parameters, grid[:, 1], values).run], 1, sweeps=2)[0] / len(grid)


def sizes(quick):
    """The coupled sweep, and the filter with its gradient, with n dimensions and K modes."""
    for n, k in SIZES[:: 5 if quick else 1]:
        rng, work = np.random.default_rng(0), k * n**3 + (k * n) ** 2
        model = sw.Model.from_set_points(
            rates=0.05 / k * (1 - np.eye(k)),
            relaxation=0.4 * np.eye(n) + 0.05 / np.sqrt(n) * rng.normal(size=(k, n, n)),
            set_points=np.arange(k)[:, None] + 0.3 * rng.normal(size=(k, n)),
            diffusion=0.1,
            noise_cov=0.1,
        )
        times = np.arange(500 if quick else max(1_000_000 // work, 10_000))
        task = problem(model, sw.simulate(model, times, seed=0).recording)
        cost, gradient = per_sweep(
            [partial(_core.coupled, task)], 3, [partial(log_likelihood, task)], sweeps=4
        )
        yield {
            "n": n,
            "K": k,
            "sweep, ns per cell": cost / len(cells(task)),
            "gradient, ns per row": gradient / len(times),
        }
