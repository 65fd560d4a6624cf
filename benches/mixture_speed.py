"""The cost of one mixture sweep per cell, on one thread, against the coupled sweep and the NumPy reference.

Run as ``python benches/mixture_speed.py``.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import switchsde as sw
from switchsde import _core
from switchsde._engine import Problem
from switchsde._samples import Part, load
from switchsde._scenarios import SCENARIOS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from mixture_reference import Sweep

SWEEPS = 10


def problem(name, samples):
    """On the grid that the mixture chooses."""
    scenario = SCENARIOS[name]
    recording = scenario.run(0, samples).recording
    setup = sw.smooth(scenario.model, recording, method="mixture", threads=1)._setup
    return Problem(setup.parameters, load([Part(recording, 0, samples)], setup.frame), setup.settings)


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def per_sweep(solvers, sweeps, repeats):
    """The start is taken out by a difference. Solvers take turns, so that a busy machine slows all alike."""
    times = [
        [[seconds(partial(solve, sweeps=count)) for count in (1, 1 + sweeps)] for solve in solvers]
        for _ in range(repeats)
    ]
    return np.diff(np.min(times, axis=0))[:, 0] / sweeps


def reference(task):
    cells = _core.coupled(task, sweeps=1, detail="mode_chain").output
    values = np.full((len(cells), task.values.shape[1]), np.nan)
    values[cells[:, 0] > 0] = task.values
    sweep = Sweep(task.parameters, cells[:, 1], values)
    return per_sweep([sweep.run], 2, 1)[0] / len(cells)


def main():
    print(f"{_core.instruction_sets()[0]}; ns per cell and sweep")
    print("scenario   cells/sample  coupled  mixture  ratio      NumPy  speed-up")
    for name in "channel", "two-mode", "swirls":
        task = problem(name, 10_000)
        task.tolerance = np.inf
        cells = len(_core.coupled(task, sweeps=1, detail="mode_chain").output)
        solvers = partial(_core.coupled, task), partial(_core.mixture, task)
        coupled, mixture = 1e9 * per_sweep(solvers, SWEEPS, 5) / cells
        plain = 1e9 * reference(problem(name, 12))
        print(
            f"{name:10} {cells / 10_000:12.1f} {coupled:8.0f} {mixture:8.0f} {mixture / coupled:6.1f} "
            f"{plain:10.0f} {plain / mixture:9.0f}"
        )


if __name__ == "__main__":
    main()
