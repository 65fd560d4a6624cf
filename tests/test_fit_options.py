"""Each option of `fit` does what it says, whatever the units."""

import pickle

import numpy as np
import pytest

import switchsde as sw
from switchsde._simulation.scenarios import SCENARIOS

CASE = SCENARIOS["two-mode"]
RECORDING = CASE.run(0, 2500).recording
PLANE = SCENARIOS["swirls"].run(0).recording


@pytest.fixture(scope="module")
def fit():
    return sw.fit(RECORDING, modes=2)


@pytest.mark.parametrize(("scale", "offset", "tick"), [(1e-12, 0, 1), (1, 1e8, 1), (1, 0, 1e6), (1, 0, 1e-6)])
def test_units_do_not_matter(fit, scale, offset, tick):
    other = sw.fit(sw.Recording(RECORDING.values * scale + offset, RECORDING.times * tick), modes=2)
    np.testing.assert_array_equal(other.posteriors[0].modes, fit.posteriors[0].modes)
    factors = {"rates": 1 / tick, "relaxation": 1 / tick, "diffusion": scale**2 / tick, "noise_cov": scale**2}
    for name, factor in factors.items():
        np.testing.assert_allclose(getattr(other.model, name) / factor, getattr(fit.model, name), rtol=1e-5)
        np.testing.assert_allclose(other.standard_errors[name] / factor, fit.standard_errors[name], rtol=1e-3)
    np.testing.assert_allclose((other.model.set_points - offset) / scale, fit.model.set_points, atol=1e-5)
    assert other.log_likelihood + len(RECORDING) * np.log(scale) == pytest.approx(
        fit.log_likelihood, abs=1e-3
    )


def test_threads_do_not_matter():
    recording = SCENARIOS["channel"].run(0, 30_000).recording
    one, three = (sw.fit(recording, 3, seed=5, threads=threads) for threads in (1, 3))
    assert one.model == three.model
    np.testing.assert_array_equal(one.posteriors[0].mode_probs, three.posteriors[0].mode_probs)


@pytest.mark.parametrize(
    "name", ["rates", "relaxation", "drift_matrix", "set_points", "drift_offset", "diffusion", "noise_cov"]
)
def test_any_parameter_can_be_held(fit, name):
    value = getattr(CASE.model, name)
    held = sw.fit(RECORDING, 2, fixed={name: value})
    np.testing.assert_allclose(getattr(held.model, name), value, rtol=1e-14)
    assert held.n_parameters < fit.n_parameters
    assert fit.log_likelihood - 8 < held.log_likelihood < fit.log_likelihood + 0.01
    assert sw.score(held.model, RECORDING) == pytest.approx(held.log_likelihood, abs=1e-3)
    assert f"fixed: {name}" in held.summary()


def test_single_entries_and_the_initial_law_can_be_held():
    held = sw.fit(RECORDING, 2, fixed={"set_points": [np.nan, 0.9], "initial_probs": [0.25, 0.75]})
    np.testing.assert_allclose(held.model.set_points[:, 0], [-1, 0.9], rtol=0.05)
    assert (held.standard_errors["set_points"][:, 0] > 0).tolist() == [True, False]
    assert held.model.initial_probs.tolist() == [0.25, 0.75]


def test_sharing_follows_the_channels_unless_asked(fit):
    assert fit.shared == ("relaxation", "diffusion")
    assert fit.model.diffusion[0] == fit.model.diffusion[1]
    assert sw.fit(PLANE, 2).shared == ()
    half = sw.fit(PLANE, 2, shared="diffusion")
    np.testing.assert_array_equal(*half.model.diffusion)
    assert np.ptp(half.model.relaxation, axis=0).max() > 1
    assert "shared by all modes: diffusion" in half.summary(full=True)


def test_a_start_reaches_the_same_peak(fit):
    np.testing.assert_allclose(sw.fit(RECORDING, start=CASE.model).model.rates, fit.model.rates, rtol=2e-3)


def test_the_bound_alone_gives_lower_rates_and_no_errors(fit):
    rough = sw.fit(RECORDING, 2, refine=False)
    assert rough.objective > fit.objective
    assert (rough.model.dwell_times > fit.model.dwell_times).all()
    with pytest.raises(sw.InputError, match="refine"):
        rough.intervals()


def test_recordings_of_unequal_length_add_their_likelihoods():
    parts = [RECORDING[:1], RECORDING[1:3], RECORDING[3:60], RECORDING[60:]]
    joint = sw.fit(parts, 2)
    assert [len(posterior.modes) for posterior in joint.posteriors] == [1, 2, 57, 2440]
    assert sum(p.log_likelihood for p in joint.posteriors) == pytest.approx(joint.log_likelihood, abs=1e-3)


def test_an_iteration_limit_is_not_convergence():
    with pytest.warns(sw.FitWarning) as caught:
        cut = sw.fit(RECORDING, 2, max_iterations=2)
    assert any("did not converge" in str(warning.message) for warning in caught)
    assert not cut.converged
    assert "NOT CONVERGED" in cut.summary()


def test_a_fit_can_be_sent_to_another_process(fit):
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_the_summary_carries_units():
    fit = sw.fit(RECORDING.replace(units="pA", time_unit="ms"), 2)
    assert "diffusion (pA²/ms)" in fit.summary(full=True)
    text = fit.summary()
    for label in "level (pA)", "dwell time (ms)", "rate (1/ms)", "noise (standard deviation)", "95% interval":
        assert label in text


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([np.nan] * 50, {}, "empty"),
        ([3.0] * 50, {}, "constant"),
        ([0, 1, 0, 2, 1], {}, "too few to carry 2 modes"),
        (None, {"modes": 0}, "modes must be a whole number"),
        (None, {"modes": None, "method": "mixture"}, "give the number of modes"),
        (None, {"modes": 3, "start": CASE.model}, "disagree"),
        (None, {"shared": ["noise"]}, "shared may name"),
        (None, {"fixed": {"alpha": 1}}, "no parameter"),
        (None, {"fixed": {"noise_cov": -1}}, "positive definite"),
        (None, {"fixed": {"diffusion": np.inf}}, "infinity"),
        (None, {"fixed": {"rates": [[0, -1], [1, 0]]}}, "cannot be negative"),
        (None, {"fixed": {"set_points": [1, 2, 3]}}, "shape"),
        (None, {"likelihood": "poisson"}, "must be counts"),
        (None, {"start": SCENARIOS["swirls"].model}, "2 channels"),
        (None, {"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(sw.InputError, match=message):
        sw.fit(RECORDING if values is None else sw.Recording(values), **{"modes": 2} | options)


def test_a_wrongly_shared_diffusion_is_named_once_it_matters():
    model, times = SCENARIOS["channel"].model, np.arange(60_000)
    with pytest.warns(sw.FitWarning, match="noisier"):
        sw.fit(sw.simulate(model, times, seed=0).recording, start=model, noise="shared")
    alike = model.replace(diffusion=0.05)
    assert not sw.fit(sw.simulate(alike, times, seed=0).recording, start=alike, noise="shared").warnings
