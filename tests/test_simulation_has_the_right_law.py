import numpy as np
import pytest
from scipy import linalg, stats

import switchsde as sw
from references import dense
from switchsde._models.model import initial_law
from switchsde._simulation.linear_steps import root, scan, transitions
from switchsde._simulation.scenarios import SCENARIOS, accuracy

pytestmark = pytest.mark.filterwarnings("error")

TWO_MODE = SCENARIOS["two-mode"].model


def general(**changes):
    fields = {
        "drift": lambda y, z, t: -y,
        "dispersion": 1,
        "noise_cov": 0.2,
        "initial_mean": 0,
        "initial_cov": 0.5,
    }
    return sw.GeneralModel(**fields | changes)


@pytest.mark.parametrize(
    "drift",
    [[[-1, 3], [-2, -0.5]], [[0, 1], [0, 0]], [[0, 0], [0, 0]], [[-1e4, 0], [1, -0.1]], [[0.1, 0], [0, -1]]],
)
def test_steps_match_matrix_exponentials(drift):
    a, b, d, gaps = (
        np.array(drift, float),
        np.array([1.0, -2]),
        np.diag([0, 2.0]),
        np.array([0, 1e-7, 0.3, 40]),
    )
    for gap, *found in zip(gaps, *transitions(a, b, d, gaps), strict=True):
        for value, expected in zip(found, dense.step(a, b, d, gap), strict=True):
            np.testing.assert_allclose(value, expected, atol=1e-9 * np.abs(expected).max() + 1e-15 * gap)


def test_root_of_a_singular_covariance_in_mixed_units():
    units = np.array([1e-12, 1, 0, 1e9])
    loads = np.random.default_rng(0).normal(size=(50, 4, 2)) * units[:, None]
    factor = root(loads @ loads.mT)
    assert (np.abs(factor @ factor.mT - loads @ loads.mT) <= 1e-8 * np.outer(units, units)).all()


@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_scan_is_the_recursion(count):
    rng = np.random.default_rng(0)
    steps, inputs = rng.normal(size=(count, 2, 2)) / 2, rng.normal(size=(count, 2))
    y = scan(steps, inputs)
    np.testing.assert_allclose(
        y, inputs + np.vstack([[0, 0], (steps[1:] @ y[:-1, :, None])[..., 0]]), atol=1e-12
    )


def test_one_mode_whitens_under_its_dense_covariance():
    model = sw.Model.from_set_points(
        rates=0, relaxation=[[0.1, -1], [2, 1]], set_points=[1, 2], diffusion=[[0, 0], [0, 1]], noise_cov=0.1
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 400))
    mean, cov = dense.prior(model, times)
    white = np.linalg.solve(np.linalg.cholesky(cov), sw.simulate(model, times, seed=0).states.ravel() - mean)
    assert stats.kstest(white, "norm").pvalue > 0.01
    assert white.var() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["two-mode", "heavy-filter", "ion-channel", "swirls"])
def test_sparse_samples_have_the_stationary_moments(name):
    model = SCENARIOS[name].model.replace(initial_probs=None, initial_mean=None, initial_cov=None)
    run = sw.simulate(model, np.arange(30_000) * model.dwell_times.max(), seed=0)
    for z, (share, mean, cov) in enumerate(zip(*initial_law(model), strict=True)):
        white = (run.states[run.modes == z] - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T
        assert len(white) / 30_000 == pytest.approx(share, abs=0.015)
        np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.05)
        np.testing.assert_allclose(np.cov(white.T), np.eye(len(mean)), atol=0.12)


def test_switches_follow_the_rates_and_explain_the_modes():
    model = SCENARIOS["channel"].model
    run = sw.simulate(model, 100 + np.arange(10_000) * 50.0, seed=0)
    counts = np.zeros((3, 3))
    np.add.at(counts, (run.switch_modes[:-1], run.switch_modes[1:]), 1)
    stays = np.bincount(run.switch_modes[:-1], np.diff(run.switch_times))
    np.testing.assert_allclose(counts / stays[:, None], np.maximum(model.rates, 0), rtol=0.1)
    passed = np.searchsorted(run.switch_times, run.recording.times)
    np.testing.assert_array_equal(run.modes, np.append(run.modes[0], run.switch_modes)[passed])


def test_without_diffusion_the_state_turns_exactly_at_the_switch():
    start = {"initial_probs": [1, 0], "initial_mean": -1, "initial_cov": 0}
    run = sw.simulate(TWO_MODE.replace(rates=[[0, 1], [0, 0]], diffusion=0, **start), np.arange(20.0), seed=0)
    since = np.maximum(np.arange(20) - run.switch_times.item(), 0)
    np.testing.assert_allclose(run.states[:, 0], 1 - 2 * np.exp(-1.5 * since), atol=1e-13)


def test_repeated_times_share_a_state_and_huge_gaps_forget():
    run = sw.simulate(TWO_MODE, np.repeat(np.arange(1000) * 1e12, 2), seed=0)
    np.testing.assert_array_equal(run.states[::2], run.states[1::2])
    assert np.diff(run.recording.values[:, 0])[::2].var() == pytest.approx(0.2, rel=0.15)
    assert abs(np.corrcoef(run.modes[:-2:2], run.modes[2::2])[0, 1]) < 0.1


def test_a_seed_fixes_the_run_in_any_units():
    times = sw.poisson_times(3, count=200, seed=0)
    tiny = TWO_MODE.replace(
        rates=TWO_MODE.rates * 1e6,
        relaxation=1.5e6,
        set_points=[-1e-12, 1e-12],
        diffusion=0.25e-18,
        noise_cov=1e-25,
    )
    values = sw.simulate(TWO_MODE, times, seed=5).recording.values
    np.testing.assert_allclose(
        sw.simulate(tiny, times / 1e6, seed=5).recording.values * 1e12, values, atol=1e-9
    )
    assert (sw.simulate(TWO_MODE, times, seed=6).recording.values != values).all()


@pytest.mark.parametrize("likelihood", ["gaussian", "student", "poisson"])
def test_samples_follow_their_likelihood(likelihood):
    noise = None if likelihood == "poisson" else np.array([[0.3, 0.2], [0.2, 0.5]])
    model = TWO_MODE.replace(
        observation_matrix=[1, -0.5], observation_offset=[2, 3], noise_cov=noise, likelihood=likelihood
    )
    run = sw.simulate(model, np.arange(20_000), seed=0)
    signal = run.states * [1, -0.5] + [2, 3]
    if noise is None:
        pearson = (run.recording.values - np.exp(signal)) / np.exp(signal / 2)
        np.testing.assert_allclose([pearson.mean(), pearson.var()], [0, 1], atol=0.03)
    else:
        white = linalg.solve_triangular(
            np.linalg.cholesky(noise), (run.recording.values - signal).T, lower=True
        )
        law = stats.chi2(2) if likelihood == "gaussian" else stats.f(2, 4, scale=2)
        assert stats.kstest((white**2).sum(axis=0), law.cdf).pvalue > 0.01


def test_poisson_times_have_exponential_gaps():
    for times in sw.poisson_times(14, 200, seed=0), sw.poisson_times(14, count=2800, seed=0):
        assert len(times) == pytest.approx(2800, rel=0.06)
        assert stats.kstest(np.diff(times) * 14, "expon").pvalue > 0.01


def test_euler_paths_have_the_moments_of_the_exact_prior():
    model = general(drift=lambda y, z, t: 2 * z - y - y**3, dispersion=[1, 0.5], rates=[[0, 1], [2, 0]])
    run, law = (
        sw.simulate(model, np.arange(2500) * 0.6, seed=0, step=0.03),
        sw.exact.prior(model, [0, 50], step=50),
    )
    assert run.modes.mean() == pytest.approx(law.mode_probs[1, 1], abs=0.03)
    assert run.states.mean() == pytest.approx(law.mean[1, 0], abs=0.05)
    assert run.states.var() == pytest.approx(law.cov[1, 0, 0], rel=0.1)


def test_a_dispersion_matrix_sets_the_covariance_of_increments():
    q = np.array([[[1, 0.5, 0], [0, 1, -1]]])
    model = general(drift=lambda y, z, t: 0, dispersion=lambda y, z, t: q, initial_mean=[0, 0])
    moves = np.diff(sw.simulate(model, np.arange(3000) / 4, seed=0, step=1).states, axis=0)
    np.testing.assert_allclose(4 * np.cov(moves.T), q[0] @ q[0].T, atol=0.12)


def test_the_default_step_shrinks_for_a_stiff_drift():
    model = general(drift=lambda y, z, t: -100 * y, dispersion=200**0.5)
    assert sw.simulate(model, np.arange(400) / 20, seed=0).states.var() == pytest.approx(1, abs=0.18)
    assert np.abs(sw.simulate(model, np.arange(5), seed=0).states).max() < 5


def test_switches_are_poisson_in_the_integrated_rate():
    model = general(rates=lambda t: [[0, 2 * t], [2 * t, 0]])
    switches = sw.simulate(model, [0, 25], seed=0, step=0.05).switch_times
    assert len(switches) == pytest.approx(625, rel=0.12)
    assert stats.kstest(np.diff(switches**2), "expon").pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "times", "options", "message"),
    [
        (TWO_MODE, [0, 2, 1], {}, "row 2"),
        (TWO_MODE, 100, {}, "times"),
        (TWO_MODE, [0, np.nan], {}, "times"),
        (TWO_MODE, [0], {"seed": -1}, "seed"),
        (TWO_MODE.replace(relaxation=-1), [0, 5000], {}, "unstable"),
        (TWO_MODE.replace(relaxation=0), [0, 1e12], {}, "switch"),
        (general(drift=lambda y, z, t: -(y**3) - 9 * y), np.arange(50), {"step": 1}, "step"),
        (general(), [0, 1e12], {"step": 1}, "steps"),
        (general(drift=lambda y, z, t: np.zeros((3, 3))), [0, 1], {}, "drift"),
        (general(rates=lambda t: [[0, 1 - t], [1, 0]]), [0, 2], {}, "negative"),
    ],
)
def test_refusals_name_their_cause(model, times, options, message):
    with pytest.raises(sw.InputError, match=message):
        sw.simulate(model, times, **{"seed": 0} | options)


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_repeat_and_rest_at_their_set_points(name):
    case = SCENARIOS[name]
    run = case.run(0, 30)
    assert run.states.shape == (30, case.set_points.shape[1])
    assert run.modes.max() < case.modes
    np.testing.assert_array_equal(run.recording.values, case.run(0, 30).recording.values)
    if case.minima is not None:
        np.testing.assert_allclose(case.model.drift(case.minima, 0, 0), 0, atol=0.02)


def test_accuracy_matches_labels_one_to_one():
    assert accuracy([0, 0, 1, 2], [7, 7, 0, 1]) == 1
    assert accuracy([0, 0, 1, 1], [0, 1, 2, 2]) == 0.75
    assert accuracy([0, 0, 0, 1], [1, 1, 1, 1]) == 0.75
