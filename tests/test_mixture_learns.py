"""Variational EM under the mixture."""

import numpy as np
import pytest

import switchsde as sw
from switchsde._learn.mixture import learn
from switchsde._simulation.scenarios import SCENARIOS, accuracy

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

TWO_MODE = SCENARIOS["two-mode"]
SHORT = TWO_MODE.run(0, 300).recording


def fit(recordings, modes=None, **options):
    return sw.fit(recordings, modes, method="mixture", **{"threads": 1} | options)


def test_two_mode_set_points_beat_the_papers_and_the_bias_is_reported():
    with pytest.warns(sw.FitWarning, match="above the log-likelihood"):
        found = fit(TWO_MODE.run(0, 2000).recording, 2, start="kmeans")
    assert found.converged
    assert (
        np.abs(found.model.set_points[:, 0] - [-1, 1]) < np.abs(np.subtract([-0.72, 0.41], [-1, 1]))
    ).all()
    assert found.model.initial_probs.max() > 0.9
    assert found.history[-1] > found.history[0]
    assert "No standard errors" in found.summary()


def test_swirls_are_learned_from_the_papers_start():
    scenario = SCENARIOS["swirls"]
    run = scenario.run(0)
    found = fit(run.recording, 2, start="kmeans", **scenario.options)
    np.testing.assert_allclose(found.model.set_points, scenario.set_points, atol=0.4)
    np.testing.assert_allclose(found.model.relaxation, scenario.model.relaxation, atol=0.3)
    assert np.array_equal(found.model.noise_cov, 0.1 * np.eye(2))
    assert accuracy(run.modes, found.posteriors[0].modes) > 0.98


def test_a_real_channel_is_idealised(data):
    table = np.loadtxt(data / "channels" / "outfinaltest44.csv", delimiter=",")
    busiest = int(np.convolve(table[:, 2], np.ones(3000), "valid").argmax())
    _, current, truth = table[busiest : busiest + 3000].T
    found = fit(sw.Recording(current, dt=1e-4), 2)
    assert accuracy(truth, found.posteriors[0].modes) > 0.98


def test_with_one_mode_em_nears_the_maximum_likelihood_despite_missing_values():
    model = sw.Model.from_set_points(
        rates=[[0]], relaxation=[[1, -0.5], [0.8, 0.7]], set_points=[1, -2], diffusion=0.4, noise_cov=0.1
    )
    values = sw.simulate(model, 0.2 * np.arange(500), seed=0).recording.values.copy()
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    recording = sw.Recording(values, dt=0.2)
    start = model.replace(relaxation=2.0, set_points=[0, 0], diffusion=1.0, noise_cov=0.3)
    best = sw.fit(recording, start=model).log_likelihood
    assert sw.score(start, recording) < best - 100
    assert fit(recording, start=start).log_likelihood == pytest.approx(best, abs=1)


@pytest.mark.parametrize("shared", [(), ("relaxation",), ("diffusion",)])
def test_only_what_is_shared_is_common(shared):
    model = fit(SHORT, start=TWO_MODE.model, shared=shared).model
    for name in "relaxation", "diffusion":
        assert (np.ptp(getattr(model, name)) == 0) == (name in shared)


@pytest.mark.parametrize(
    "name", ["rates", "relaxation", "set_points", "drift_offset", "diffusion", "noise_cov", "initial_probs"]
)
def test_what_is_fixed_is_held_and_the_rest_is_learned(name):
    truth = TWO_MODE.model.replace(initial_probs=[0.3, 0.7])
    start = TWO_MODE.model.replace(set_points=[-0.5, 0.5], relaxation=1.0, noise_cov=0.3, diffusion=0.1)
    found = fit(SHORT, start=start, fixed={name: getattr(truth, name)})
    np.testing.assert_allclose(getattr(found.model, name), getattr(truth, name), rtol=1e-14)
    np.testing.assert_allclose(found.model.set_points, truth.set_points, atol=0.45)
    assert found.objective > sw.smooth(start, SHORT, method="mixture").objective + 20


def test_joint_recordings_teach_the_initial_law():
    truth = TWO_MODE.model.replace(initial_probs=[0, 1], initial_mean=[-1, 2], initial_cov=0.2)
    recordings = [sw.simulate(truth, 0.35 * np.arange(1 + seed), seed=seed).recording for seed in range(40)]
    model = fit(recordings, start=truth.replace(initial_probs=[0.5, 0.5], initial_mean=[-1, 1])).model
    assert model.initial_probs[1] > 0.85
    assert model.initial_mean[1, 0] == pytest.approx(2, abs=0.25)
    assert 0.05 < model.initial_cov[1, 0, 0] < 0.4


def test_units_and_threads_do_not_change_the_fit():
    plain = fit(SHORT, 2, start="kmeans").model
    assert fit(SHORT, 2, start="kmeans", threads=2).model == plain
    scaled = fit(sw.Recording(SHORT.values * 1e-12, SHORT.times * 1e6), 2, start="kmeans").model
    np.testing.assert_allclose(scaled.rates * 1e6, plain.rates, rtol=1e-3)
    np.testing.assert_allclose(scaled.set_points * 1e12, plain.set_points, rtol=1e-3)


def test_long_data_are_learned_on_a_share_first():
    scenario, passes = SCENARIOS["noisy"], []
    recording = scenario.run(0, 48_000).recording
    options = learn.Options(scheme=sw.Scheme(2), method="mixture", start=scenario.model, max_iterations=1)
    found = learn.learn([recording], options, passes.append)
    assert passes[0] < len(recording) / 3
    assert passes[-1] == len(recording)
    np.testing.assert_allclose(found.model.set_points, scenario.set_points, atol=0.1)


@pytest.mark.filterwarnings("ignore:.*still rising")
@pytest.mark.parametrize("gradient", ["natural", "plain"])
def test_a_fit_stopped_early_says_so_and_survives_saving(tmp_path, gradient):
    with pytest.warns(sw.FitWarning, match="limit of 1 iterations"):
        found = fit(SHORT[:60], 2, start="kmeans", max_iterations=1, gradient=gradient)
    found.save(tmp_path / "run")
    loaded = sw.load(tmp_path / "run")
    assert (loaded.method, loaded.converged, loaded.model) == ("mixture", False, found.model)
    assert loaded.posteriors[0].gradient == gradient
    assert loaded.posteriors[0].objective == found.objective
    np.testing.assert_array_equal(loaded.posteriors[0].controls.rates, found.posteriors[0].controls.rates)
    with pytest.raises(sw.InputError, match="method='mixture' does not support"):
        loaded.intervals()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": sw.Scheme(2, levels=[0, 0])}, "a scheme"),
        ({"robust": True}, "student"),
        ({"likelihood": "poisson"}, "poisson"),
        ({"dimensions": 2}, "dimensions"),
        ({"fixed": {"observation_matrix": 2.0}}, "observation matrix"),
        ({"start": TWO_MODE.model.replace(observation_offset=1.0)}, "observation matrix"),
        ({"fixed": {"set_points": [np.nan, 1]}}, "part of set_points"),
        ({"fixed": {"diffusion": 0}}, "singular"),
        ({"refine": False}, "refine"),
    ],
)
def test_unsupported_options_are_named(options, message):
    with pytest.raises(sw.InputError, match=f"method='mixture'.*{message}"):
        fit(SHORT, 2, **options)


def test_the_papers_start_and_model_choice_belong_to_one_method_each():
    with pytest.raises(sw.InputError, match="needs method='mixture'"):
        sw.fit(SHORT, 2, start="kmeans")
    with pytest.raises(sw.InputError, match="coupled method"):
        sw.select(SHORT, modes=[1, 2], method="mixture")
