"""What makes a fit quick: the plain hidden Markov passes, the first curvature, and events from the filter."""

import io
import sys
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import switchsde as sw
from switchsde import _core
from switchsde._base import progress
from switchsde._infer.posterior import Posterior
from switchsde._learn.search.regress import Regression, continuous
from switchsde._models.colour import coloured
from switchsde._simulation.scenarios import SCENARIOS, accuracy

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


def test_hidden_markov_passes_equal_enumeration():
    rng = np.random.default_rng(0)
    likelihoods, jump = rng.random((5, 3)), rng.dirichlet(np.ones(3), 3)
    paths = np.array(list(product(range(3), repeat=5)))
    weights = (
        likelihoods[np.arange(5), paths].prod(axis=1) * jump[paths[:, :-1], paths[:, 1:]].prod(axis=1) / 3
    )
    value, (probs, steps) = _core.hidden_modes(likelihoods, jump)
    modes = np.eye(3)[paths]
    assert value == pytest.approx(np.log(weights.sum()))
    assert_allclose(probs, np.tensordot(weights, modes, 1) / weights.sum())
    assert_allclose(steps, np.einsum("p,pta,ptb->ab", weights, modes[:, :-1], modes[:, 1:]) / weights.sum())


@pytest.mark.parametrize("shapes", [((4, 2), (3, 3)), ((4, 0), (0, 0)), ((4, 2), (2, 3))])
def test_hidden_markov_passes_refuse_other_shapes(shapes):
    with pytest.raises(ValueError, match="likelihoods"):
        _core.hidden_modes(*map(np.ones, shapes))


def test_colouring_is_a_recursive_filter():
    weights, sums = np.array([[2.5, -2.0, 0.5]]), np.random.default_rng(0).normal(size=(50, 1))
    assert_allclose(coloured(weights, sums, np.array([3.0])), 3 + lfilter([1], weights[0], sums - 3, axis=0))


def test_a_regression_becomes_the_model_that_makes_its_steps():
    pull, level, diffusion = (
        np.array([[0.6, -1.1], [0.9, 0.3]]),
        np.array([1.0, -2]),
        np.array([[1, 0.4], [0.4, 2]]),
    )
    kept, spread = expm(-pull), solve_continuous_lyapunov(pull, diffusion)
    steps = kept - np.eye(2), level - kept @ level, spread - kept @ spread @ kept.T
    found = continuous(Regression(*(x[None] for x in steps)))
    assert_allclose(found["relaxation"][0], pull)
    assert_allclose(found["set_points"][0], level)
    # A share of it is left to the noise.
    assert_allclose(found["diffusion"][0] / found["diffusion"][0, 0, 0], diffusion)


def test_events_from_the_filter_time_switches_as_the_sweep_does(monkeypatch):
    model = sw.Model.from_set_points(
        rates=[[0, 0.02], [0.04, 0]], relaxation=0.7, set_points=[0, 1], diffusion=0.001, noise_cov=0.002
    )
    run, errors = sw.simulate(model, np.arange(8000), seed=0), []
    for shown in True, False:
        monkeypatch.setattr(Posterior, "_stays_show", shown)
        starts = sw.smooth(model, run.recording).events().start[1:]
        assert len(starts) == pytest.approx(len(run.switch_times), rel=0.06)
        errors.append(np.median(np.abs(starts[:, None] - run.switch_times).min(axis=1)))
    # The middle of the right gap would be off by a quarter of a sample.
    assert max(errors) < 0.2


def test_ten_channels_with_few_samples_get_a_smaller_model():
    rng, modes = np.random.default_rng(0), np.repeat(np.arange(10) % 2, 10)
    values = 2 * np.outer(modes, rng.normal(size=10)) + 0.3 * rng.normal(size=(100, 10))
    values[20:30, :5] = np.nan
    fit = sw.fit(sw.Recording(values), 2, threads=1)
    assert fit.converged
    assert accuracy(modes, fit.posteriors[0].modes) == 1
    assert ("diagonal", "note") in [(one.kind, one.severity) for one in fit.findings]
    assert np.count_nonzero(fit.model.relaxation) == 20


def test_a_model_with_more_parameters_than_the_data_can_carry_is_refused():
    with pytest.raises(sw.InputError, match="1,000 values are too few"):
        sw.fit(sw.Recording(np.random.default_rng(0).normal(size=(200, 5))), 20)


def test_six_levels_with_stays_of_a_sample_or_two_are_found():
    rng = np.random.default_rng(0)
    counts = (np.cumsum(rng.random((6000, 5)) < 0.1, axis=0) % 2).sum(axis=1)
    fit = sw.fit(sw.Recording(counts + 0.2 * rng.normal(size=6000)), 6, threads=1)
    assert_allclose(fit.model.levels[:, 0], np.arange(6), atol=0.1)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_fit_shows_progress_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    sw.fit(SCENARIOS["noisy"].run(0, 500).recording, 2)
    assert ("fitting 2 modes" in stream.getvalue()) == terminal
