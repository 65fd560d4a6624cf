import numpy as np
import pytest
from scipy import linalg, special, stats

import switchsde as sw
from problems import UNBROKEN, Case
from references import dense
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
    """The log-likelihood, and the filtered means and variances, for unit gaps of one cell each.

    By sums over `states`.
    """
    width, total, moments, moves = states[1] - states[0], 0.0, [], []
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
        moments.append([law.sum(axis=0) @ states**power for power in (1, 2)])
    means, squares = np.transpose(moments)
    return total, means, squares - means**2


def bound_of_one_gaussian(model, counts):
    """The bound of a Gaussian process that stays in mode 0, which is one of those that a sweep may choose."""
    steps, level = np.arange(len(counts)), model.set_points[0].item()
    prior = model.initial_cov[0].item() * np.exp(-model.relaxation[0].item() * abs(steps[:, None] - steps))
    precision, mean, rates = linalg.inv(prior), np.log(counts + 0.01), counts + 1.0
    for _ in range(200):
        cov = linalg.inv(precision + np.diag(rates))
        expected = np.exp(mean + np.diag(cov) / 2)
        mean += 0.2 * cov @ (counts - expected - precision @ (mean - level))
        rates += 0.2 * (expected - rates)
    fit = (counts * mean - np.exp(mean + np.diag(cov) / 2) - special.gammaln(counts + 1)).sum()
    spread = np.trace(precision @ cov) - np.linalg.slogdet(precision @ cov)[1] - len(counts)
    stays = np.log(model.initial_probs[0]) + model.rates[0, 0] * len(counts)
    return fit - (spread + (mean - level) @ precision @ (mean - level)) / 2 + stays


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("likelihood", "level"), [("student", 0), ("poisson", 0), ("poisson", 3)])
def test_the_filter_is_close_and_the_bound_is_below(likelihood, level, seed):
    model, rows = two_levels(likelihood, level, 0.2), 200
    recording = sw.simulate(model, np.arange(rows), seed=seed).recording
    exact, means, variances = quadrature(model, recording.values, np.linspace(level - 4, level + 6, 500))
    case = Case(model, recording)
    problem = case.problem(step=1)
    filtered, *bounds = case.objectives(_core.coupled(problem, sweeps=15))
    # Less than any criterion charges for one parameter, so it cannot decide between models.
    assert filtered == pytest.approx(exact, abs=1)
    # Past 0.15 nats a sample a fit warns that the bound is loose, which these plain signals must not cause.
    assert max(bounds) < exact < bounds[-1] + 0.15 * rows
    found = case.moments(_core.filter(problem, rows=True).output[:, 2:])[0][:, 0]
    # The approximation adds under 1% to the squared error that even the exact filter has.
    assert np.mean((found - means) ** 2) < 0.01 * variances.mean()


@pytest.mark.parametrize("outlier", [3, 30, 1e4])
def test_an_outlier_costs_what_the_t_density_says(outlier):
    model = two_levels("student", 0, 0.2)
    values = np.array([[0.1], [-0.2], [outlier], [0.3]])
    case = Case(model, sw.Recording(values, dt=1))
    exact, *_ = quadrature(model, values, np.linspace(-4, 6, 300))
    # The cost grows as ν + 1, so 1% of it is the difference between ν = 4 and 4.05, which data cannot tell.
    assert case.objectives(_core.filter(case.problem(step=1)))[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("diffusion", [1, 10, 30])
def test_sweeps_over_sparse_counts_settle_below_the_likelihood(diffusion):
    model = two_levels("poisson", -4, diffusion)
    values = np.minimum(sw.simulate(model, np.arange(100), seed=0).recording.values, 50)
    exact, *_ = quadrature(model, values, np.linspace(-35, 6, 700))
    case = Case(model, sw.Recording(values, dt=1))
    bounds = case.objectives(_core.coupled(case.problem(step=1, margin=UNBROKEN), sweeps=80))[1:]
    assert bound_of_one_gaussian(model, values[:, 0]) < bounds[-1] <= bounds.max() < exact
    assert bounds[-1] > bounds.max() - 1e-6
    assert np.ptp(bounds[-3:]) < 1e-6


@pytest.mark.parametrize("counts", [[0] * 30, [5000] * 30, [0, 5000] * 15])
def test_extreme_counts_stay_finite(counts):
    case = Case(two_levels("poisson", 0, 1), sw.Recording(counts, dt=1))
    report = _core.coupled(case.problem(), sweeps=30, gradient=True, detail="marginals")
    mean, _ = case.moments(report.output[:, 2:])
    # A count of 5000 gives its log rate to one standard deviation of 1/√5000.
    assert np.all(np.abs(mean[np.array(counts) > 0] - np.log(5000)) < 5000**-0.5)
    # At a rate of e³, a count of 0 has a chance of 2e-9.
    assert np.all(mean[np.array(counts) == 0] < 3)
    assert abs(report.objectives[-1, 0] - report.objectives[-2, 0]) < 1e-4
    for gradient in report.gradient, _core.filter(case.problem(), gradient=True).gradient:
        assert all(np.isfinite(part).all() for part in gradient.values())
