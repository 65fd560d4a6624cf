"""Fits from scratch, on simulated and public data. `benches/` runs the same cases over many seeds.

Simulated cases are judged by what chance allows, so any seed should pass. `SWITCHSDE_SEED` chooses another.
"""

import os
import warnings

import numpy as np
import pytest
from scipy import stats

import switchsde as sw
from switchsde._simulation.scenarios import SCENARIOS, accuracy

pytestmark = pytest.mark.filterwarnings("error")

SEED = int(os.environ.get("SWITCHSDE_SEED", "0"))
# A right fit fails one comparison this seldom, so that a few hundred of them still pass together.
CHANCE = 1e-4
DEVIATIONS = stats.norm.isf(CHANCE / 2)


def evenly(modes, rate):
    return rate * (1 - np.eye(modes))


def assert_at_the_peak(fit, model):
    """The peak is at least as high as the truth, and by Wilks's theorem higher by no more than χ²/2."""
    assert fit.converged
    gain = fit.log_likelihood - sw.score(model, fit.recordings)
    assert 0 < gain < stats.chi2.isf(CHANCE, fit.n_parameters) / 2


def assert_within_errors(fit, name, truth):
    """An infinite error would excuse anything, so each must be finite."""
    low, high = fit.intervals(1 - CHANCE)[name]
    assert np.isfinite(fit.standard_errors[name]).all()
    assert ((low <= truth) & (truth <= high)).all()


def assert_as_accurate_as_the_oracle(fit, model, run):
    """Each run of samples on which the two disagree should go to either, like the toss of a coin."""
    oracle, found = sw.smooth(model, run.recording).modes, fit.posteriors[0].modes
    labels = [np.bincount(run.modes[found == mode], minlength=1).argmax() for mode in range(model.n_modes)]
    lost = (oracle == run.modes).astype(int) - (np.array(labels)[found] == run.modes)
    runs = np.add.reduceat(lost, np.flatnonzero(np.diff(lost, prepend=2)))
    assert sorted(labels) == list(range(model.n_modes))
    assert runs.sum() <= DEVIATIONS * np.linalg.norm(runs)


@pytest.mark.parametrize(
    "name", ["two-mode", "channel", "slow-filter", "noisy", "volatility", "heavy-filter", "swirls"]
)
def test_a_scenario_is_found_as_well_as_its_data_allow(name):
    case = SCENARIOS[name]
    run = case.run(SEED)
    fit = sw.fit(run.recording, case.modes, **case.options)
    assert_at_the_peak(fit, case.model)
    assert_within_errors(fit, "set_points", case.set_points)
    assert_as_accurate_as_the_oracle(fit, case.model, run)
    assert fit.log_likelihood > fit.objective


@pytest.mark.parametrize("name", ["four-well", "three-well"])
def test_each_well_of_the_papers_potentials_gets_a_mode(name):
    case = SCENARIOS[name]
    run = case.run(SEED)
    fit = sw.fit(run.recording, case.modes, **case.options)
    # No linear mode is true here. A well's drift vanishes at its minimum, but a linear mode settles at the
    # mean of its states. In a lopsided well those differ, and anything between them is right.
    means = [run.states[run.modes == mode].mean(axis=0) for mode in range(case.modes)]
    ends = np.sort([case.set_points, means], axis=0)
    assert_within_errors(fit, "set_points", fit.model.set_points.clip(*ends))


@pytest.mark.parametrize(
    ("level", "samples", "entry"), [(3, 20_000, 2e-4), (1, 20_000, 2e-4), (-2, 400_000, 1e-5)]
)
def test_a_rare_level_is_found(level, samples, entry):
    rates = [[0, 0.02, entry], [0.02, 0, entry], [0.02, 0.02, 0]]
    model = sw.Model.from_set_points(
        rates=rates, relaxation=1, set_points=[0, 2, level], diffusion=0.03, noise_cov=0.02
    )
    # Four visits are expected. This takes the first recording in which they add up to two mean stays.
    runs = (sw.simulate(model, np.arange(samples), seed=100 * SEED + i) for i in range(100))
    run = next(run for run in runs if 50 <= (run.modes == 2).sum() < 0.01 * samples)
    fit = sw.fit(run.recording, 3)
    assert_at_the_peak(fit, model)
    assert_within_errors(fit, "set_points", np.sort(model.set_points, axis=0))


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_plane_is_found_behind_twenty_channels(likelihood):
    rng = np.random.default_rng(SEED)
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
    run = sw.simulate(model, np.arange(2000), seed=SEED)
    fit = sw.fit(run.recording, 2, dimensions=2, likelihood=likelihood)
    assert_at_the_peak(fit, model)
    assert_as_accurate_as_the_oracle(fit, model, run)


def test_counts_from_none_to_thousands_are_fitted():
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02), relaxation=2, set_points=[-2, 8.5], diffusion=0.01, likelihood="poisson"
    )
    run = sw.simulate(model, np.arange(2000), seed=SEED)
    assert run.recording.values.min() == 0
    assert run.recording.values.max() > 5000
    fit = sw.fit(run.recording, 2, likelihood="poisson")
    assert_within_errors(fit, "levels", model.levels)
    assert_as_accurate_as_the_oracle(fit, model, run)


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
    run = sw.simulate(model, np.arange(1500), seed=SEED)
    fit = sw.fit(run.recording, 2, dimensions=1, likelihood="poisson")
    assert_at_the_peak(fit, model)
    assert_as_accurate_as_the_oracle(fit, model, run)


def test_a_second_order_filter_is_a_signal_and_its_derivative():
    model = sw.Model.from_set_points(
        rates=evenly(2, 0.02),
        relaxation=[[0, -1], [0.3, 0.6]],
        set_points=[[0, 0], [1, 0]],
        diffusion=[[0, 0], [0, 0.004]],
        observation_matrix=[[1, 0]],
        noise_cov=0.02,
    )
    fit = sw.fit(sw.simulate(model, np.arange(8000), seed=SEED).recording, 2, dimensions=2)
    assert_at_the_peak(fit, model)
    assert_within_errors(fit, "relaxation", model.relaxation)
    assert_within_errors(fit, "set_points", model.set_points)


def test_a_random_walk_keeps_an_initial_law():
    model = sw.Model(
        rates=evenly(2, 0.02), drift_matrix=0, drift_offset=0, diffusion=[0.02, 0.5], noise_cov=0.02
    ).replace(initial_mean=0, initial_cov=1)
    run = sw.simulate(model, np.arange(4000), seed=SEED)
    fit = sw.fit(run.recording, 2, shared=(), fixed={"drift_matrix": 0, "drift_offset": 0})
    assert_within_errors(fit, "diffusion", model.diffusion[fit.model.diffusion.ravel().argsort()])
    assert fit.model.initial_mean is not None
    # Half a nat is what moving a parameter by one standard error costs.
    assert sw.score(fit.model, run.recording) == pytest.approx(fit.log_likelihood, abs=0.5)


def test_sweeps_that_all_start_in_one_mode_do_not_bias_the_rates():
    model = SCENARIOS["slow-filter"].model.replace(initial_probs=[0, 1])
    sweeps = [sw.simulate(model, np.arange(30 + i % 20), seed=300 * SEED + i).recording for i in range(300)]
    fit = sw.fit(sweeps, 2)
    assert_at_the_peak(fit, model)
    assert_within_errors(fit, "rates", model.rates)


def test_growing_shares_end_where_all_the_data_do():
    case = SCENARIOS["slow-filter"]
    recording = case.run(SEED, 600_000).recording
    fit = sw.fit(recording, 2)
    assert "own bias" in fit.summary()
    nudged = [fit.model.replace(rates=fit.model.rates * factor) for factor in (0.995, 1, 1.005)]
    behind, here, ahead = (sw.score(model, recording) for model in nudged)
    # The slope against the root of the curvature is the distance to the peak, in standard errors.
    assert abs(ahead - behind) / 2 < 0.5 * np.sqrt(2 * here - ahead - behind)


def test_the_single_channel_recording(data):
    (both,) = sw.read(data / "channels/outfinaltest44.csv", columns=[1, 2])
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        fit = sw.fit(both.replace(values=both.values[:, 0]), 2)
    # The figure that the project has promised. The data's own authors reach 0.9962.
    assert accuracy(both.values[:, 1], fit.posteriors[0].modes) >= 0.998


# The limits are the project's promises for these recordings.
@pytest.mark.parametrize(
    ("folder", "rates", "average", "limit"),
    [
        ("sim_level1", [0.15, 0.22], max, 0.05),
        ("sim_level2", [0.3, 0.38, 0.05, 0.37, 0.45, 0.1], np.mean, 0.09),
    ],
)
def test_the_fret_challenge(data, folder, rates, average, limit):
    traces = [sw.read(path, columns="FRET E")[0] for path in sorted((data / "fret" / folder).glob("*.txt"))]
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        fit = sw.fit(traces, 2 if len(rates) == 2 else 3)
    found = fit.model.rates
    assert all(one.severity == "note" for one in fit.findings)
    assert average(np.abs(found[~np.eye(len(found), dtype=bool)] / rates - 1)) <= limit
