"""The public posterior against dense conditioning, the grid solver and its own marginals."""

import numpy as np
import pytest

import switchsde as sw
from references import dense
from switchsde._infer import posterior as _posterior
from switchsde._models.model import initial_law
from switchsde._simulation.scenarios import SCENARIOS, accuracy

TWO_MODE = SCENARIOS["two-mode"]
SPRING = sw.Model(
    rates=0,
    drift_matrix=[[0, 1], [-2, -0.7]],
    drift_offset=[0, 3],
    diffusion=[[0, 0], [0, 0.8]],
    observation_matrix=[[2, 0]],
    observation_offset=5,
    noise_cov=0.3,
)


@pytest.fixture(scope="module")
def run():
    return TWO_MODE.run(0, 3000)


@pytest.fixture(scope="module")
def posterior(run):
    return sw.smooth(TWO_MODE.model, run.recording)


def test_one_mode_equals_dense_conditioning_at_any_time():
    recording = sw.simulate(SPRING, sw.poisson_times(2, count=60, seed=0), seed=0).recording
    found = sw.smooth(SPRING, recording)
    assert found.objective == pytest.approx(dense.condition(SPRING, recording).log_likelihood, abs=1e-8)
    assert sw.score(SPRING, [recording, recording]) == pytest.approx(2 * found.objective, abs=1e-8)

    extra = np.array([7.77, -3, 100, 1.234, recording.times[9]])
    times = np.concatenate([recording.times, extra])
    order = np.argsort(times)
    values = np.concatenate([recording.values[:, 0], np.full(5, np.nan)])
    expected, rows = dense.condition(SPRING, sw.Recording(values[order], times[order])), np.argsort(order)
    np.testing.assert_allclose(found.mean, expected.mean[rows[:60]], atol=1e-8)
    np.testing.assert_allclose(found.at(extra).mean, expected.mean[rows[60:]], atol=1e-8)
    np.testing.assert_allclose(found.at(extra).cov, expected.cov[rows[60:]], atol=1e-8)
    np.testing.assert_allclose(found.forecast(100).cov[0], expected.cov[rows[62]], atol=1e-8)


def test_two_modes_are_close_to_the_grid_solution(run):
    recording = run.recording[:400]
    exact, found = sw.exact.smooth(TWO_MODE.model, recording), sw.smooth(TWO_MODE.model, recording)
    assert np.abs(found.mode_probs - exact.mode_probs).sum(axis=1).mean() / 2 < 0.01
    assert 0 < exact.log_likelihood - found.objective < 0.01 * len(recording)
    assert abs(exact.log_likelihood - found.log_likelihood) < 0.002 * len(recording)
    y = np.linspace(-3, 3, 241)
    np.testing.assert_allclose(np.trapezoid(found.density(y), y), 1, atol=1e-6)
    assert np.trapezoid(np.abs(found.density(y) - exact.density(y)), y).mean() < 0.05


def test_the_map_path_is_where_the_density_peaks(posterior):
    y, path = np.linspace(-3, 3, 601), posterior.map_path()
    sure = posterior.mode_probs.max(axis=1) > 0.999
    np.testing.assert_allclose(path.states[sure, 0], y[posterior.density(y).argmax(axis=1)][sure], atol=0.011)
    assert (path.modes[sure] == posterior.modes[sure]).all()


def test_sampled_paths_have_the_marginals(run):
    found = sw.smooth(TWO_MODE.model, run.recording[:150])
    times = np.linspace(0, 70, 50) + found.times[0]
    for law, paths in (
        (found, found.sample(4000, seed=0)),
        (found.at(times), found.sample(4000, seed=0, times=times)),
    ):
        np.testing.assert_allclose(paths.modes.mean(axis=0), law.mode_probs[:, 1], atol=0.035)
        np.testing.assert_allclose(paths.states.mean(axis=0), law.mean, atol=0.06)
        np.testing.assert_allclose(paths.states.var(axis=0), law.cov[:, 0], rtol=0.15)


def test_events_tile_the_recording_and_follow_the_truth(run, posterior):
    events = posterior.events()
    np.testing.assert_allclose(events.start[1:], (events.start + events.duration)[:-1])
    assert events.start[-1] + events.duration[-1] == pytest.approx(run.recording.times[-1])
    assert np.flatnonzero(events.censored).tolist() == [0, len(events) - 1]
    assert accuracy(run.modes, np.repeat(events.mode, events.samples)) > 0.95
    np.testing.assert_allclose(events.level, 2 * events.mode - 1)


def test_events_make_no_forbidden_switch():
    rates = [[0, 0.1, 0], [2, 0, 2], [0, 0.1, 0]]
    model = sw.Model.from_set_points(
        rates=rates, relaxation=3, set_points=[0, 1, 2], diffusion=0.1, noise_cov=0.02
    )
    modes = sw.smooth(model, sw.simulate(model, np.arange(3000), seed=0).recording).events().mode
    assert {0, 2} < set(modes)
    assert set(np.abs(np.diff(modes))) == {1}


def test_chunks_agree_with_one_piece(run, posterior, monkeypatch):
    times = np.random.default_rng(0).choice(posterior.times, 50)
    whole = posterior.mode_probs, posterior.events(), posterior.at(times), posterior.residuals()
    monkeypatch.setattr(_posterior, "_CHUNK_VALUES", 5000)
    cut = sw.smooth(TWO_MODE.model, run.recording)
    assert len(list(cut.chunks())) > 3
    np.testing.assert_allclose(cut.mode_probs, whole[0], atol=1e-4)
    np.testing.assert_allclose(cut.events().start, whole[1].start)
    np.testing.assert_allclose(cut.at(times).mean, whole[2].mean, atol=1e-4)
    np.testing.assert_allclose(cut.residuals(), whole[3], atol=1e-6)
    assert cut.objective == pytest.approx(posterior.objective, abs=1e-2)


def test_residuals_are_white_under_the_true_model(posterior):
    residuals = posterior.residuals()[:, 0]
    assert residuals.var() == pytest.approx(1, abs=0.1)
    assert abs(residuals[1:] @ residuals[:-1]) / len(residuals) < 0.06


@pytest.mark.parametrize("name", ["two-mode", "channel", "swirls"])
def test_the_online_filter_ignores_how_it_is_fed(name):
    model, recording = SCENARIOS[name].model, SCENARIOS[name].run(1, 1500).recording
    whole, cut = sw.OnlineFilter(model), sw.OnlineFilter(model)
    expected = whole.update(recording)
    parts = [cut.update(recording[start : start + 257]) for start in range(0, 1500, 257)]
    for field in "mode_probs", "mean", "cov", "residuals":
        joined = np.concatenate([getattr(part, field) for part in parts])
        np.testing.assert_allclose(joined, getattr(expected, field), atol=1e-9)
    assert cut.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-7)
    assert cut.log_likelihood == pytest.approx(sw.score(model, recording), abs=0.003 * 1500)
    with pytest.raises(sw.InputError, match="before the last sample"):
        cut.update(recording[:5])


def test_a_far_forecast_is_the_stationary_law():
    model = SCENARIOS["channel"].model
    far = sw.smooth(model, SCENARIOS["channel"].run(0, 200).recording).forecast([1e4, 1e9])
    probs, means, covs = initial_law(model)
    mean = probs @ means[:, 0]
    np.testing.assert_allclose(far.mode_probs, [probs, probs], atol=1e-9)
    np.testing.assert_allclose(far.mean, mean, rtol=1e-4)
    variance = probs @ (covs[:, 0, 0] + (means[:, 0] - mean) ** 2)
    np.testing.assert_allclose(far.signal_std**2, variance + 0.01, rtol=1e-3)


def test_a_random_walk_starts_near_its_first_sample():
    walk = sw.Model(rates=0, drift_matrix=0, drift_offset=0, diffusion=1, noise_cov=0.01)
    values = 1e6 + np.random.default_rng(0).normal(size=50).cumsum()
    np.testing.assert_allclose(sw.smooth(walk, sw.Recording(values)).mean[:, 0], values, atol=0.1)


def test_a_model_and_a_recording_that_do_not_match_are_refused(run):
    with pytest.raises(sw.InputError, match="2 channels but the recording has 1"):
        sw.smooth(SCENARIOS["swirls"].model, run.recording)
    with pytest.raises(sw.InputError, match="one Recording"):
        sw.smooth(TWO_MODE.model, [run.recording])
    with pytest.raises(sw.InputError, match="method"):
        sw.smooth(TWO_MODE.model, run.recording, method="best")
    counts = sw.Model(rates=0, drift_matrix=-1, drift_offset=0, diffusion=1, likelihood="poisson")
    with pytest.raises(sw.InputError, match="must be counts"):
        sw.smooth(counts, run.recording)
