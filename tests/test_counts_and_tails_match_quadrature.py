import numpy as np
import pytest
from scipy import linalg, stats

import dense
import switchsde as sw
from problems import UNBROKEN, Case
from switchsde import _core


def two_levels(likelihood, level, diffusion):
    return sw.Model.from_set_points(
        rates=[[0, 0.05], [0.1, 0]],
        relaxation=0.5,
        set_points=[level, level + 2],
        diffusion=diffusion,
        noise_cov=None if likelihood == "poisson" else 0.1,
        likelihood=likelihood,
        initial_probs=[0.5, 0.5],
        initial_mean=[[level], [level + 2]],
        initial_cov=diffusion,
    )


def quadrature(model, values, states):
    """The log-likelihood and the filtered means for unit gaps of one cell each, by sums over `states`."""
    width, total, means, moves = states[1] - states[0], 0.0, [], []
    for equation in zip(model.drift_matrix, model.drift_offset, model.diffusion, strict=True):
        f, c, q = (part.item() for part in dense.step(*equation, 1.0))
        moves.append(width * stats.norm.pdf(states, f * states[:, None] + c, np.sqrt(q)))
    if model.likelihood == "poisson":
        likelihoods = stats.poisson.pmf(values, np.exp(states))
    else:
        likelihoods = stats.t.pdf(values, model.degrees_of_freedom, states, np.sqrt(model.noise_cov.item()))
    law = width * stats.norm.pdf(states, model.initial_mean, np.sqrt(model.initial_cov[:, 0]))
    law *= model.initial_probs[:, None]
    for row, likelihood in enumerate(likelihoods):
        if row:
            law = linalg.expm(model.rates * min(row / 2, 1)).T @ law
            law = np.array([part @ move for part, move in zip(law, moves, strict=True)])
        law *= likelihood
        total += np.log(law.sum())
        law /= law.sum()
        means.append(law.sum(axis=0) @ states)
    return total, np.array(means)


@pytest.mark.parametrize(
    ("likelihood", "level", "loss", "shift"),
    [("student", 0, 0.005, 0.02), ("poisson", 0, 0.01, 0.08), ("poisson", 3, 0.002, 0.02)],
)
def test_the_filter_is_close_and_the_bound_is_below(likelihood, level, loss, shift):
    model, rows = two_levels(likelihood, level, 0.2), 200
    recording = sw.simulate(model, np.arange(rows), seed=0).recording
    exact, means = quadrature(model, recording.values, np.linspace(level - 4, level + 6, 500))
    case = Case(model, recording)
    problem = case.problem(step=1)
    filtered, *bounds = case.objectives(_core.coupled(problem, sweeps=15))
    assert filtered == pytest.approx(exact, abs=loss * rows)
    assert max(bounds) < exact < bounds[-1] + 0.12 * rows
    found = case.moments(_core.filter(problem, rows=True).output[:, 2:])[0][:, 0]
    assert np.abs(found - means).mean() < shift


@pytest.mark.parametrize(("outlier", "loss"), [(3, 0.1), (30, 0.6), (1e4, 11)])
def test_an_outlier_costs_what_the_t_density_says(outlier, loss):
    model = two_levels("student", 0, 0.2)
    values = np.array([[0.1], [-0.2], [outlier], [0.3]])
    case = Case(model, sw.Recording(values, dt=1))
    exact, _ = quadrature(model, values, np.linspace(-4, 6, 300))
    assert case.objectives(_core.filter(case.problem(step=1)))[0] == pytest.approx(exact, abs=loss)


@pytest.mark.parametrize("diffusion", [1, 10, 30])
def test_sweeps_over_sparse_counts_settle_below_the_likelihood(diffusion):
    model = two_levels("poisson", -4, diffusion)
    values = np.minimum(sw.simulate(model, np.arange(100), seed=0).recording.values, 50)
    exact, _ = quadrature(model, values, np.linspace(-35, 6, 700))
    case = Case(model, sw.Recording(values, dt=1))
    bounds = case.objectives(_core.coupled(case.problem(step=1, margin=UNBROKEN), sweeps=80))[1:]
    assert bounds.max() < exact < bounds[-1] + 0.3 * len(values)
    assert bounds[-1] > bounds.max() - 1e-6
    assert np.ptp(bounds[-3:]) < 1e-6


@pytest.mark.parametrize("counts", [[0] * 30, [5000] * 30, [0, 5000] * 15])
def test_extreme_counts_stay_finite(counts):
    case = Case(two_levels("poisson", 0, 1), sw.Recording(counts, dt=1))
    report = _core.coupled(case.problem(), sweeps=30, gradient=True, detail="marginals")
    mean, _ = case.moments(report.output[:, 2:])
    assert np.all(np.abs(mean[np.array(counts) > 0] - np.log(5000)) < 0.02)
    assert np.all(mean[np.array(counts) == 0] < 3)
    assert abs(report.objectives[-1, 0] - report.objectives[-2, 0]) < 1e-4
    for gradient in report.gradient, _core.filter(case.problem(), gradient=True).gradient:
        assert all(np.isfinite(part).all() for part in gradient.values())
