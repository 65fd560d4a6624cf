"""Axes that a switch draws afresh, against finite differences, the stationary law and a particle filter."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchsde as sw
from problems import Case, random_model
from references import dense
from switchsde._infer.posterior import Posterior
from switchsde._kernel.engine import filtered_rows, log_likelihood
from switchsde._kernel.groups import Grouping
from switchsde._models.initial import stationary_law
from switchsde._models.renewal import Renewing
from test_gradients_match_finite_differences import direction
from test_scores_add_up import engine_for, even, marked, stepped, uneven

# The signal relaxes toward its level plus u. The first two modes share a level, and so keep their u.
LEVELS, RELAXATION, VARIANCES = np.array([0, 0, 3.0]), np.array([1e-7, 1e-7, 0.05]), np.array([0.1, 0.1, 0.6])
NOISE = 0.15
STAYS = sw.Model(
    rates=[[0, 0.1, 0.05], [0.08, 0, 0.1], [0.04, 0.08, 0]],
    drift_matrix=[[[-1.5, 1.5], [0, -rate]] for rate in RELAXATION],
    drift_offset=np.outer(LEVELS, [1.5, 0]),
    diffusion=[np.diag([0.05, own]) for own in 2 * RELAXATION * VARIANCES],
    noise_cov=NOISE,
    observation_matrix=[[1, 0]],
    initial_probs=[0.3, 0.3, 0.4],
    initial_mean=np.outer(LEVELS, [1, 0]),
    initial_cov=[own + np.diag([0.02, 0]) for own in VARIANCES],
)
BY_LEVEL = Renewing((0, 0, 1), 1)


def dependent(model):
    k, n = model.drift_offset.shape
    shifts = np.outer(np.linspace(0.1, 0.4, k), np.arange(n) == 0)[..., None]
    slopes = (np.linspace(-1, 1, k * k).reshape(k, k) * (1 - np.eye(k)))[..., None]
    return model.replace(conditions=["v"], condition_values=[0], rate_slopes=slopes, level_slopes=shifts)


TWO, THREE = random_model(2, 2, 1), random_model(3, 2, 1)
KINDS = {
    "lags": (TWO.replace(lag_weights=[1.5, -0.7, 0.2]), even, Renewing((0, 1), 1), {}),
    "cells asked for": (THREE, even, BY_LEVEL, {"grouping": Grouping()}),
    "time spent": (THREE, even, BY_LEVEL, {"grouping": Grouping(3, (0, 2, 1))}),
    "heavy tails": (random_model(3, 2, 1, "student"), even, BY_LEVEL, {"grouping": Grouping(2)}),
    "two channels, uneven gaps": (random_model(3, 4, 2), uneven, Renewing((1, 0, 1), 2), {}),
    "conditions": (dependent(THREE), stepped, BY_LEVEL, {"settled": ()}),
    "stationary under conditions": (dependent(THREE), stepped, BY_LEVEL, {}),
    "known modes": (TWO, marked, Renewing((0, 1), 1), {}),
    "exposure": (TWO, partial(even, exposure=0.4), Renewing((0, 1), 1), {}),
}


@pytest.fixture
def renew(monkeypatch):
    """Makes the filter draw a model's own last axes afresh, as it does those of a spread."""
    return lambda renewing: monkeypatch.setattr("switchsde._kernel.filtering.renewing_of", lambda _: renewing)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_and_scores_match_finite_differences(kind, renew):
    model, make, renewing, settings = KINDS[kind]
    engine, p = engine_for(model, make(model), **settings)
    plain = engine.run(log_likelihood, p)
    renew(renewing)
    found, rng, size = engine.run(log_likelihood, p), np.random.default_rng(0), 1e-6
    assert abs(found.objectives[0] - plain.objectives[0]) > 1e-2
    for name, slopes in found.scores.gradient.items():
        change = direction(name, p[name].shape, rng)
        above, below = (
            engine.run(partial(log_likelihood, gradient=False), p | {name: p[name] + step * change})
            for step in (size, -size)
        )
        total = (above.objectives[0] - below.objectives[0]) / (2 * size)
        assert np.vdot(found.gradient[name], change) == pytest.approx(total, rel=2e-5, abs=2e-5), name
        if kind != "stationary under conditions":
            each = (above.scores.values - below.scores.values) / (2 * size)
            along = slopes.reshape(len(slopes), -1) @ change.ravel()
            assert_allclose(along, each, rtol=2e-5, atol=2e-5, err_msg=name)


def test_the_stationary_law_is_where_the_filter_settles(renew):
    renew(BY_LEVEL)
    case = Case(STAYS, sw.Recording(np.vstack([[0.0], np.full((400, 1), np.nan)])))
    law = stationary_law(case.parameters, renewed=BY_LEVEL.mask(2))
    last = filtered_rows(case.problem(margin=1000)).last_law
    states = last[3:].reshape(3, -1)
    assert_allclose(last[:3], law["initial_probs"], atol=1e-9)
    assert_allclose(states[:, :2], law["initial_mean"], atol=1e-9)
    assert_allclose(states[:, 2:].reshape(3, 2, 2), law["initial_cov"], atol=1e-9)
    assert_allclose(law["initial_cov"][:, 1, 1] * case.frame.state_scale[1] ** 2, VARIANCES)


def moved(rng, modes, mean, cov, parts=10):
    """Draws each path's modes over one unit of time, and carries its Gaussian along them."""
    steps = zip(STAYS.drift_matrix, STAYS.drift_offset, STAYS.diffusion, strict=True)
    gains, offsets, added = map(np.array, zip(*(dense.step(*own, 0.5 / parts) for own in steps), strict=True))
    jumps = (np.eye(3) + STAYS.rates / parts).cumsum(axis=1)
    for half in range(2 * parts):
        if half % 2:
            before, modes = modes, (rng.random(len(modes))[:, None] > jumps[modes, :2]).sum(axis=1)
            fresh = LEVELS[before] != LEVELS[modes]
            mean[fresh, 1], cov[fresh, 0, 1], cov[fresh, 1, 0] = 0, 0, 0
            cov[fresh, 1, 1] = VARIANCES[modes[fresh]]
        gain = gains[modes]
        mean, cov = (gain @ mean[..., None])[..., 0] + offsets[modes], gain @ cov @ gain.mT + added[modes]
    return modes, mean, cov


def test_forecasts_have_the_moments_of_drawn_paths(renew):
    renew(BY_LEVEL)
    case, rng = Case(STAYS, sw.Recording([[np.nan]] * 5 + [[0.0]])), np.random.default_rng(0)
    start = {"initial_probs": np.array([0, 0, 1.0]), "initial_mean": case.parameters["initial_mean"] + [0, 2]}
    found = case.moments(filtered_rows(case.problem(start, margin=9)).output[4:5, 3:])
    modes = np.full(40000, 2)
    mean, cov = STAYS.initial_mean[modes] + [0, 2] * case.frame.state_scale, STAYS.initial_cov[modes]
    for _ in range(4):
        modes, mean, cov = moved(rng, modes, mean, cov)
    assert_allclose(found[0][0], mean.mean(axis=0), rtol=0.015)
    assert_allclose(found[1][0], cov.mean(axis=0) + np.cov(mean.T), rtol=0.015)


def particles(values, count, rng):
    """Returns the log-likelihood, and each row's forecast and smoothed share of the upper level."""
    modes = rng.choice(3, count, p=STAYS.initial_probs)
    mean, cov, total = STAYS.initial_mean[modes], STAYS.initial_cov[modes], 0.0
    paths, residuals = np.zeros((len(values), count), bool), []
    for row, value in enumerate(values):
        modes, mean, cov = moved(rng, modes, mean, cov) if row else (modes, mean, cov)
        error, variance = value - mean[:, 0], cov[:, 0, 0] + NOISE
        residuals.append(error.mean() / np.sqrt(error.var() + variance.mean()))
        weights = np.exp(-(error**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
        gain, total, paths[row] = cov[:, 0] / variance[:, None], total + np.log(weights.mean()), modes == 2
        mean, cov = mean + gain * error[:, None], cov - gain[..., None] * cov[:, None, 0]
        kept = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + rng.random()) / count)
        modes, mean, cov, paths = modes[kept], mean[kept], cov[kept], paths[:, kept]
    return total, np.array(residuals), paths.mean(axis=1)


def test_the_posterior_matches_a_particle_filter(renew):
    rng = np.random.default_rng(0)
    targets = np.repeat([0.4, 1.9, -0.4, 4.1, 0.1], 6)
    state = np.zeros(len(targets))
    for row, target in enumerate(targets):
        state[row] = target + np.exp(-1.5) * (state[row - 1] - target) * (row > 0)
    recording = sw.Recording(state + NOISE**0.5 * rng.normal(size=len(state)))
    total, residuals, upper = particles(recording.values[:, 0], 15000, rng)

    assert Posterior(STAYS, recording).log_likelihood < total - 10
    renew(BY_LEVEL)
    posterior = Posterior(STAYS, recording)
    # The filter merges its paths at every row, and the particles have an error of about 0.1 of their own.
    assert posterior.log_likelihood == pytest.approx(total, abs=0.3)
    assert_allclose(posterior.mode_probs[:, 2], upper, atol=0.1)
    assert_allclose(posterior.residuals()[:, 0], residuals, atol=0.1)
    events = posterior.events()
    assert np.array_equal(np.repeat(events["mode"] == 2, events["samples"]), upper > 0.5)


@pytest.mark.parametrize(
    ("renewing", "change", "message"),
    [
        (Renewing((0, 1), 1), 1, "one for each mode"),
        (Renewing((0, 0, 1), 3), 1, "no more than the dimensions"),
        (BY_LEVEL, 0, "relaxes"),
    ],
)
def test_the_core_refuses_what_it_cannot_renew(renewing, change, message, renew):
    renew(renewing)
    case = Case(STAYS, sw.Recording(np.arange(5.0)))
    with pytest.raises(ValueError, match=message):
        log_likelihood(case.problem({"drift_matrix": change * case.parameters["drift_matrix"]}))
