"""The mixture's posterior against the Kalman smoother, the exact solver and its own sampled paths."""

from dataclasses import replace

import numpy as np
import pytest

import switchsde as sw
from references import dense
from switchsde import _core
from switchsde._infer.mixture import MixturePosterior
from switchsde._kernel.engine import Problem
from switchsde._kernel.samples import Part, load
from switchsde._simulation.scenarios import SCENARIOS, accuracy

TWO_MODE = SCENARIOS["two-mode"]
SPIRAL = sw.Model.from_set_points(
    rates=[[0]],
    relaxation=[[1, -0.5], [0.8, 0.7]],
    set_points=[1, -2],
    diffusion=[[0.3, 0.1], [0.1, 0.2]],
    noise_cov=[[0.1, 0.03], [0.03, 0.2]],
)


def mixture(model, recording, **options):
    return sw.smooth(model, recording, method="mixture", threads=1, **options)


def ragged(model, gaps):
    """With a repeated stamp, a missing row and a partly missing one."""
    gaps = np.array(gaps)
    gaps[4] = 0
    values = sw.simulate(model, gaps.cumsum(), seed=0).recording.values.copy()
    values[7], values[9, 0] = np.nan, np.nan
    return sw.Recording(values, gaps.cumsum())


def errors(posterior, truth):
    """In standard deviations, as a share of the variance, and in nats per sample."""
    spread = np.sqrt(np.diagonal(truth.cov, axis1=1, axis2=2))
    return np.array(
        [
            np.abs((posterior.mean - truth.mean) / spread).max(),
            np.abs((posterior.cov - truth.cov) / spread[:, None] / spread[..., None]).max(),
            abs(posterior.objective - truth.log_likelihood) / len(spread),
        ]
    )


def test_one_mode_tends_to_the_kalman_smoother_at_second_order():
    recording = ragged(SPIRAL, np.full(20, 0.4))
    truth = dense.condition(SPIRAL, recording)
    coarse, middle, fine = (
        errors(MixturePosterior(SPIRAL, recording, step=0.4 / cells), truth) for cells in (4, 8, 16)
    )
    assert (middle < coarse / 3).all()
    assert (fine < middle / 3).all()
    assert fine.max() < 5e-3


@pytest.mark.parametrize(
    ("changes", "gap"),
    [
        ({}, 0.4),
        ({}, 1e6),
        ({"noise_cov": 1e-7}, 0.4),
        ({"diffusion": [[0, 0], [0, 0.3]]}, 0.4),
        ({"observation_matrix": [[1, 2], [0, 1]], "observation_offset": [3, -1]}, 0.4),
    ],
    ids=[
        "plain",
        "very long gap",
        "diffusion far above the noise",
        "singular diffusion",
        "observation matrix",
    ],
)
def test_the_default_grid_is_close_to_the_kalman_smoother(changes, gap):
    model = SPIRAL.replace(**changes)
    recording = ragged(model, [*np.full(12, 0.4), gap, *np.full(7, 0.4)])
    assert errors(mixture(model, recording), dense.condition(model, recording)).max() < 0.06


def test_both_methods_are_close_to_the_exact_solver_but_only_one_gives_a_bound():
    recording = TWO_MODE.run(0, 400).recording
    exact = sw.exact.smooth(TWO_MODE.model, recording)
    coupled, published = sw.smooth(TWO_MODE.model, recording), mixture(TWO_MODE.model, recording)
    assert np.abs(coupled.mode_probs - exact.mode_probs).mean() < 0.01
    assert np.abs(published.mode_probs - exact.mode_probs).mean() < 0.05
    assert coupled.is_bound
    assert -0.01 < (coupled.objective - exact.log_likelihood) / len(recording) < 0
    assert not published.is_bound
    assert published.objective > exact.log_likelihood


@pytest.mark.filterwarnings("ignore:.*still rising")
@pytest.mark.parametrize("name", ["two-mode", "channel", "volatility", "heavy-filter", "swirls"])
@pytest.mark.parametrize("direction", ["natural", "plain"])
def test_no_sweep_lowers_the_objective_and_windows_match_an_unbroken_sweep(name, direction):
    scenario = SCENARIOS[name]
    if (name, direction) == ("heavy-filter", "plain"):
        with pytest.raises(sw.InputError, match="singular"):
            mixture(scenario.model, scenario.run(0, 9).recording, gradient="plain")
        return
    recording = scenario.run(1, 300).recording
    setup = mixture(scenario.model, recording)._setup
    block = load([Part(recording, 0, len(recording))], setup.frame)
    windowed, unbroken = (
        _core.mixture(
            Problem(setup.parameters, block, replace(setup.settings, margin=margin)),
            sweeps=5,
            direction=direction,
            detail="marginals",
        )
        for margin in (32, 300)
    )
    history = windowed.objectives[1:, 0]
    assert np.diff(history).min() > -1e-6
    assert history[-1] > history[0]
    np.testing.assert_allclose(windowed.output, unbroken.output, atol=1e-4)
    np.testing.assert_allclose(windowed.objectives, unbroken.objectives, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*still rising")
def test_the_plain_gradient_climbs_more_slowly_to_much_the_same_modes():
    recording = TWO_MODE.run(0, 60).recording
    natural, plain = (mixture(TWO_MODE.model, recording, gradient=way) for way in ("natural", "plain"))
    assert plain.history[0] < plain.history[5] < natural.history[5]
    assert np.abs(plain.mode_probs - natural.mode_probs).mean() < 0.05


@pytest.mark.parametrize("method", ["coupled", "mixture"])
def test_sampled_paths_reproduce_the_marginals(method):
    recording = ragged(TWO_MODE.model, [*np.full(30, 0.35), 300, *np.full(9, 0.35)])
    posterior, count = sw.smooth(TWO_MODE.model, recording, method=method), 4000
    paths = posterior.sample(count, seed=0)
    assert posterior.mode_probs.min(axis=1).max() > 0.1
    np.testing.assert_allclose(paths.modes.mean(axis=0), posterior.mode_probs[:, 1], atol=2 / count**0.5)
    if method == "coupled":
        np.testing.assert_allclose(paths.states.mean(axis=0), posterior.mean, atol=0.02)
        np.testing.assert_allclose(paths.states.var(axis=0), posterior.cov[:, 0], rtol=0.12)


def test_sampled_states_of_one_mode_reproduce_the_marginals():
    posterior = mixture(SPIRAL, ragged(SPIRAL, [*np.full(12, 0.4), 50, 0.4]))
    states = posterior.sample(4000, seed=0).states
    np.testing.assert_allclose(states.mean(axis=0), posterior.mean, atol=0.02)
    np.testing.assert_allclose(states.var(axis=0), np.diagonal(posterior.cov, axis1=1, axis2=2), rtol=0.1)


def test_events_density_and_other_times_work_as_for_the_coupled_method():
    scenario = SCENARIOS["ion-channel"]
    run = scenario.run(0, 800)
    posterior = mixture(scenario.model, run.recording)
    events = posterior.events()
    assert events.duration.sum() == pytest.approx(np.ptp(run.recording.times))
    assert accuracy(run.modes, events["mode"].repeat(events.samples)) > 0.99
    assert accuracy(run.modes, posterior.map_path().modes) > 0.99
    y = np.linspace(-3e-12, 9e-12, 400)
    later = posterior.at([0.05, 0.05003, 100.0])
    np.testing.assert_allclose(np.trapezoid(later.density(y), y), 1, atol=1e-3)
    np.testing.assert_allclose(later.mode_probs[-1], scenario.model.stationary_probs, atol=1e-6)


def test_controls_and_multipliers_are_in_the_users_units():
    model = SPIRAL.replace(set_points=[1e3, -2e-3], relaxation=[[1e2, -5e7], [8e-5, 70]])
    model = model.replace(diffusion=[[3e7, 10], [10, 2e-5]], noise_cov=[1e5, 2e-7])
    recording = sw.simulate(model, 7 + 0.004 * np.arange(12), seed=0).recording
    posterior = MixturePosterior(model, recording, step=0.004 / 16)
    controls, multipliers = posterior.controls, posterior.multipliers
    np.testing.assert_allclose(controls.times, np.linspace(7, 7.044, 177), rtol=1e-12)
    # At the optimum, A = A_p − 2 D Ψ and A μ + b = A_p μ + b_p − D λ. Controls belong to a cell's middle.
    cell, diffusion = 24, model.diffusion[0]
    mean = posterior.at(controls.times[cell] - controls.lengths[cell] / 2).mean[0]
    turn, push = (
        controls.drift_matrix[cell] - model.drift_matrix,
        controls.drift_offset[cell] - model.drift_offset,
    )
    np.testing.assert_allclose(
        turn[0], -2 * diffusion @ multipliers.cov[cell - 1 : cell + 1, 0].mean(0), rtol=0.02
    )
    expected = -diffusion @ multipliers.mean[cell - 1 : cell + 1, 0].mean(axis=0)
    np.testing.assert_allclose(turn[0] @ mean + push[0], expected, rtol=0.03)


def test_the_rates_of_q_are_the_priors_tilted_by_nu():
    posterior = MixturePosterior(TWO_MODE.model, sw.Recording([-0.3, 0.2, 0.1], dt=0.1), step=0.1 / 16)
    nu, rates = posterior.multipliers.mode_probs[7:9].mean(axis=0), posterior.controls.rates[8]
    assert rates[0, 1] == pytest.approx(0.2 * np.exp(nu[0] - nu[1]), rel=0.01)
    assert rates[1, 1] == pytest.approx(-0.2 * np.exp(nu[1] - nu[0]), rel=0.01)


def test_a_gap_that_the_model_remembers_across_but_cannot_step_over_is_reported():
    model = SPIRAL.replace(relaxation=[[0.01, -3], [3, 0.01]])
    with pytest.warns(sw.FitWarning, match="gap of 50 is too long"):
        mixture(model, ragged(model, [*np.full(12, 0.1), 50]))


def test_unsupported_models_and_options_are_refused():
    recording = TWO_MODE.run(0, 9).recording
    with pytest.raises(sw.InputError, match="does not support likelihood='student'"):
        mixture(TWO_MODE.model.replace(likelihood="student"), recording)
    with pytest.raises(sw.InputError, match="gradient must be"):
        mixture(TWO_MODE.model, recording, gradient="steep")
    with pytest.raises(sw.InputError, match="needs method='mixture'"):
        sw.smooth(TWO_MODE.model, recording, gradient="plain")
