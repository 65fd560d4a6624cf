import itertools

import numpy as np
import pytest
from scipy import linalg, special

import switchsde as sw
from problems import SIZES, UNBROKEN, Case, awkward_recording, random_model
from references import dense
from switchsde import _core


def enumerated(model, recording, cells_per_gap):
    """The log-likelihood on the grid: a Kalman filter for every path of modes through its cells."""
    lengths = [0.0, *np.repeat(np.diff(recording.times) / cells_per_gap, cells_per_gap)]
    paths = np.array(list(itertools.product(range(model.n_modes), repeat=len(lengths))))
    first, matrix = paths[:, 0], model.observation_matrix
    total, mean, cov = np.log(model.initial_probs[first]), model.initial_mean[first], model.initial_cov[first]
    for cell, length in enumerate(lengths):
        if cell:
            jump = linalg.expm(model.rates * (lengths[cell - 1] + length) / 2)
            total += np.log(jump[paths[:, cell - 1], paths[:, cell]])
            equations = zip(model.drift_matrix, model.drift_offset, model.diffusion, strict=True)
            steps = zip(*(dense.step(*equation, length) for equation in equations), strict=True)
            f, c, q = (np.array(part)[paths[:, cell]] for part in steps)
            mean, cov = np.einsum("pab,pb->pa", f, mean) + c, f @ cov @ f.mT + q
        if cell % cells_per_gap == 0:
            miss = recording.values[cell // cells_per_gap] - model.observation_offset - mean @ matrix.T
            precision = np.linalg.inv(matrix @ cov @ matrix.T + model.noise_cov)
            total += np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
            total -= np.einsum("pa,pab,pb->p", miss, precision, miss) / 2
            gain = cov @ matrix.T @ precision
            mean, cov = mean + np.einsum("pab,pb->pa", gain, miss), cov - gain @ matrix @ cov
    return special.logsumexp(total)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("k", "n", "m"), SIZES)
def test_no_sweep_passes_the_enumerated_likelihood(k, n, m, seed):
    rng = np.random.default_rng(seed)
    model = random_model(k, n, m, seed=seed).replace(
        initial_probs=rng.dirichlet(np.ones(k)),
        initial_mean=rng.normal(size=(k, n)),
        initial_cov=np.tile(np.eye(n), (k, 1, 1)),
    )
    cells, cells_per_gap = 9 if k == 2 else 5, 1 + seed % 2
    times = np.cumsum(rng.uniform(0.55, 1, 1 + (cells - 1) // cells_per_gap))
    recording = sw.simulate(model, times, seed=seed).recording
    case, exact = Case(model, recording), enumerated(model, recording, cells_per_gap)
    filtered, *bounds = case.objectives(_core.coupled(case.problem(step=1 / cells_per_gap), sweeps=20))
    assert max(bounds) <= exact + 1e-10
    assert bounds[-1] > exact - 0.15 * cells
    assert filtered == pytest.approx(exact, abs=0.03 * cells)


@pytest.mark.parametrize("likelihood", ["gaussian", "student"])
@pytest.mark.parametrize(("k", "n", "m"), SIZES)
def test_no_sweep_lowers_the_bound(k, n, m, likelihood):
    # The data come from another model, so that the sweeps have far to go.
    recording = awkward_recording(random_model(k, n, m, likelihood, seed=1), 150)
    case = Case(random_model(k, n, m, likelihood), recording)
    bounds = case.objectives(_core.coupled(case.problem(margin=UNBROKEN), sweeps=25))[1:]
    assert np.diff(bounds).min() > -1e-9
    assert bounds[-1] > bounds[0]
