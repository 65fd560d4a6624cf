"""Fits from scratch, on simulated and public data. `benches/` runs the same cases over many seeds."""

import warnings

import numpy as np
import pytest

import switchsde as sw
from switchsde._simulation.scenarios import SCENARIOS, accuracy

pytestmark = pytest.mark.filterwarnings("error")


def evenly(modes, rate):
    return rate * (1 - np.eye(modes))


def shortfall(model, run, fit):
    """How much less accurate the fit is than the true parameters."""
    oracle = sw.smooth(model, run.recording).modes
    return accuracy(run.modes, oracle) - accuracy(run.modes, fit.posteriors[0].modes)


@pytest.mark.parametrize(
    "name", ["two-mode", "channel", "slow-filter", "noisy", "volatility", "heavy-filter"]
)
def test_one_dimension_is_as_accurate_as_the_oracle(name):
    case = SCENARIOS[name]
    run = case.run(3)
    fit = sw.fit(run.recording, case.modes, **case.options)
    assert fit.converged
    assert shortfall(case.model, run, fit) < 0.005
    assert (np.diff(fit.model.set_points[:, 0]) > 0).all()
    assert (np.diff(fit.history) > 0).all()
    assert fit.history[-1] == fit.log_likelihood > fit.objective


@pytest.mark.parametrize(("name", "reach"), [("four-well", 0.06), ("three-well", 0.2), ("swirls", 0.4)])
def test_the_papers_set_points_are_found(name, reach):
    case = SCENARIOS[name]
    fit = sw.fit(case.run(1).recording, case.modes, **case.options)
    np.testing.assert_allclose(fit.model.set_points, case.set_points, atol=reach)


@pytest.mark.parametrize(
    ("level", "samples", "entry"), [(3, 20_000, 2e-4), (1, 20_000, 2e-4), (-2, 400_000, 1e-5)]
)
def test_a_rare_level_is_found(level, samples, entry):
    rates = [[0, 0.02, entry], [0.02, 0, entry], [0.02, 0.02, 0]]
    model = sw.Model.from_set_points(
        rates=rates, relaxation=1, set_points=[0, 2, level], diffusion=0.03, noise_cov=0.02
    )
    run = sw.simulate(model, np.arange(samples), seed=1)
    assert 0 < (run.modes == 2).mean() < 0.01
    np.testing.assert_allclose(
        sw.fit(run.recording, 3).model.set_points[:, 0], sorted([0, 2, level]), atol=0.1
    )


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_plane_is_found_behind_twenty_channels(likelihood):
    rng = np.random.default_rng(1)
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02),
        relaxation=[[[0.1, -0.3], [0.3, 0.1]], [[0.1, 0.3], [-0.3, 0.1]]],
        set_points=[[-0.5, 0], [0.5, 0]],
        diffusion=0.1,
        observation_matrix=rng.normal(size=(20, 2)) / 2,
        observation_offset=rng.uniform(size=20),
        likelihood=likelihood,
        noise_cov=None if likelihood == "poisson" else rng.uniform(0.1, 0.3, 20),
    )
    run = sw.simulate(model, np.arange(2000), seed=1)
    assert shortfall(model, run, sw.fit(run.recording, 2, dimensions=2, likelihood=likelihood)) < 0.02


def test_counts_from_none_to_thousands_are_fitted():
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02), relaxation=2, set_points=[-2, 8.5], diffusion=0.01, likelihood="poisson"
    )
    run = sw.simulate(model, np.arange(2000), seed=0)
    assert run.recording.values.min() == 0
    assert run.recording.values.max() > 5000
    fit = sw.fit(run.recording, 2, likelihood="poisson")
    np.testing.assert_allclose(fit.model.levels, model.levels, rtol=0.3)
    assert shortfall(model, run, fit) < 0.01


def test_a_silent_channel_does_no_harm():
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02),
        relaxation=1,
        set_points=[0, 2],
        diffusion=0.05,
        observation_matrix=[1, 0, -0.5],
        observation_offset=[0, -30, 2],
        likelihood="poisson",
    )
    run = sw.simulate(model, np.arange(1500), seed=0)
    assert shortfall(model, run, sw.fit(run.recording, 2, dimensions=1, likelihood="poisson")) < 0.01


def test_a_second_order_filter_is_a_signal_and_its_derivative():
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02),
        relaxation=[[0, -1], [0.3, 0.6]],
        set_points=[[0, 0], [1, 0]],
        diffusion=[[0, 0], [0, 0.004]],
        observation_matrix=[[1, 0]],
        noise_cov=0.02,
    )
    fit = sw.fit(sw.simulate(model, np.arange(8000), seed=0).recording, 2, dimensions=2)
    np.testing.assert_allclose(fit.model.relaxation, model.relaxation, rtol=0.06)
    np.testing.assert_allclose(fit.model.set_points, model.set_points, atol=0.03)


def test_a_random_walk_keeps_an_initial_law():
    model = sw.Model(
        rates=evenly(2, 0.02), drift_matrix=0, drift_offset=0, diffusion=[0.02, 0.5], noise_cov=0.02
    ).replace(initial_mean=0, initial_cov=1)
    run = sw.simulate(model, np.arange(4000), seed=0)
    fit = sw.fit(run.recording, 2, shared=(), fixed={"drift_matrix": 0, "drift_offset": 0})
    np.testing.assert_allclose(np.sort(fit.model.diffusion.ravel()), [0.02, 0.5], rtol=0.2)
    assert fit.model.initial_mean is not None
    assert sw.score(fit.model, run.recording) == pytest.approx(fit.log_likelihood, abs=0.5)


def test_sweeps_that_all_start_in_one_mode_do_not_bias_the_rates():
    model = SCENARIOS["slow-filter"].model.replace(initial_probs=[0, 1])
    sweeps = [sw.simulate(model, np.arange(30 + seed % 20), seed=seed).recording for seed in range(300)]
    fit = sw.fit(sweeps, 2)
    np.testing.assert_allclose(fit.model.initial_probs, [0, 1], atol=0.05)
    np.testing.assert_allclose(fit.model.rates, model.rates, rtol=0.2)


def test_growing_shares_end_where_all_the_data_do():
    case = SCENARIOS["slow-filter"]
    recording = case.run(0, 600_000).recording
    fit = sw.fit(recording, 2)
    assert "own bias" in fit.summary()
    nudged = [fit.model.replace(rates=fit.model.rates * factor) for factor in (0.995, 1, 1.005)]
    behind, here, ahead = (sw.score(model, recording) for model in nudged)
    # The slope against the root of the curvature is the distance to the peak, in standard errors.
    assert abs(ahead - behind) / 2 < 0.5 * np.sqrt(2 * here - ahead - behind)


def test_the_single_channel_recording(data):
    (both,) = sw.read(data / "channels/outfinaltest44.csv", columns=[1, 2])
    fit = sw.fit(both.replace(values=both.values[:, 0]), 2)
    assert accuracy(both.values[:, 1], fit.posteriors[0].modes) >= 0.998


@pytest.mark.parametrize(
    ("folder", "rates", "average", "limit"),
    [
        ("sim_level1", [0.15, 0.22], max, 0.05),
        ("sim_level2", [0.3, 0.38, 0.05, 0.37, 0.45, 0.1], np.mean, 0.09),
    ],
)
def test_the_fret_challenge(data, folder, rates, average, limit):
    traces = [sw.read(path, columns="FRET E")[0] for path in sorted((data / "fret" / folder).glob("*.txt"))]
    with warnings.catch_warnings():
        # Shot noise is largest at a middle efficiency.
        warnings.filterwarnings("ignore", "Some modes are noisier")
        found = sw.fit(traces, 2 if len(rates) == 2 else 3).model.rates
    assert average(np.abs(found[~np.eye(len(found), dtype=bool)] / rates - 1)) <= limit
