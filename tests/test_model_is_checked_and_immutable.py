import copy
import pickle

import numpy as np
import pytest
from scipy import linalg

import switchsde as sw
from switchsde._models import stationary
from switchsde._models.model import initial_law

pytestmark = pytest.mark.filterwarnings("error")

FIELDS = {
    "rates": [[0, 1], [3, 0]],
    "relaxation": 2,
    "set_points": [-1, 1],
    "diffusion": 0.5,
    "noise_cov": 0.1,
}


def model(**changes):
    return sw.Model.from_set_points(**FIELDS | changes)


def test_numbers_spread_over_modes_and_dimensions():
    line = model(diffusion=[1, 2])
    assert line.diffusion.tolist() == [[[1]], [[2]]]
    assert line.drift_offset.tolist() == [[-2], [2]]
    assert line.rates.tolist() == [[-1, 1], [3, -3]]
    np.testing.assert_allclose([line.dwell_times, line.stationary_probs], [[1, 1 / 3], [0.75, 0.25]])
    plane = model(set_points=[[0, 1], [2, 3]], observation_matrix=[1, 1], observation_offset=5)
    np.testing.assert_array_equal(plane.drift_matrix, [-2 * np.eye(2)] * 2)
    assert plane.levels.tolist() == [[6], [10]]


def test_replace_keeps_the_other_half_of_the_drift():
    assert model().replace(relaxation=4) == model(relaxation=4)
    assert model().replace(set_points=[0, 5]) == model(set_points=[0, 5])
    assert model().replace(noise_cov=1) != model()
    assert hash(model().replace()) == hash(model())


def test_models_and_their_copies_cannot_change():
    rates = np.array([[0.0, 1], [3, 0]])
    linear = model(rates=rates)
    general = sw.GeneralModel(
        drift=max, dispersion=1, noise_cov=1, initial_mean=0, initial_cov=1, rates=rates
    )
    rates[0, 1] = 9
    for one in linear, general, copy.deepcopy(general), pickle.loads(pickle.dumps(linear)):
        assert one.rates[0, 1] == 1
        with pytest.raises(AttributeError, match="immutable"):
            one.rates = rates
        with pytest.raises(ValueError, match="read-only"):
            one.rates[0, 1] = 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": [[0.9, 0.1], [0.2, 0.8]]}, "probabilities"),
        ({"rates": [[0, -1], [1, 0]]}, r"rates\[0, 1\]"),
        ({"rates": [1, 2]}, "square"),
        ({"rates": [[0, 1], [1]]}, "rates"),
        ({"set_points": [1, 2, 3]}, "set_points"),
        ({"set_points": []}, "set_points"),
        ({"relaxation": np.nan}, "relaxation"),
        ({"relaxation": 1j}, "relaxation"),
        ({"diffusion": -1e-30}, "diffusion"),
        ({"set_points": np.eye(2), "diffusion": [[1e-24, 2e-24], [2e-24, 1e-24]]}, "semi-definite"),
        ({"set_points": np.eye(2), "diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"noise_cov": 0}, "noise_cov"),
        ({"noise_cov": None}, "noise_cov"),
        ({"noise_cov": [1, 2]}, "common to all modes"),
        ({"likelihood": "poisson"}, "noise_cov"),
        ({"likelihood": "cauchy"}, "likelihood"),
        ({"observation_matrix": np.eye(2)}, "observation_matrix"),
        ({"initial_probs": [0.5, 0.6]}, "initial_probs"),
        ({"initial_mean": 0}, "together"),
    ],
)
def test_refusals_name_their_cause(changes, message):
    with pytest.raises(sw.InputError, match=message):
        model(**changes)


def test_a_rare_mode_keeps_its_digits():
    assert model(rates=[[0, 1e-9], [1e6, 0]]).stationary_probs[1] == pytest.approx(1e-15, rel=1e-9, abs=0)


@pytest.mark.parametrize(("n", "speed"), [(1, 1), (3, 1), (15, 1), (15, 1000)])
def test_stationary_moments_balance_their_flows(n, speed):
    rng = np.random.default_rng(0)
    relaxation = np.eye(n) + rng.normal(size=(3, n, n)) / (4 * n)
    one = model(
        rates=speed * rng.random((3, 3)) * (1 - np.eye(3)),
        relaxation=relaxation,
        set_points=rng.random((3, n)),
    )
    p, mean, cov = initial_law(one)
    first, second = p[:, None] * mean, p[:, None, None] * (cov + mean[:, :, None] * mean[:, None])
    pull = one.drift_matrix @ second + one.drift_offset[:, :, None] * first[:, None]
    change = pull + pull.mT + p[:, None, None] * one.diffusion + np.tensordot(one.rates.T, second, 1)
    np.testing.assert_allclose(p @ one.rates, 0, atol=1e-10)
    np.testing.assert_allclose(change, 0, atol=1e-8)


def test_stationary_covariance_in_mixed_units():
    relaxation, units = np.array([[1, -2], [0.5, 1]]), np.array([1e-12, 1e6])
    scaled = model(
        rates=0, relaxation=relaxation * units[:, None] / units, set_points=units, diffusion=np.diag(units**2)
    )
    expected = linalg.solve_continuous_lyapunov(relaxation, np.eye(2))
    np.testing.assert_allclose(initial_law(scaled).cov[0] / np.outer(units, units), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("relaxation", "stable"), [([2, -0.5], True), ([2, -2], False), (0, False), (-1, False)]
)
def test_a_brief_unstable_mode_still_has_a_stationary_law(relaxation, stable):
    one = model(relaxation=relaxation)
    assert (
        stationary.state_law(one.rates, one.drift_matrix, one.drift_offset, one.diffusion) is not None
    ) == stable
    assert np.isfinite(stationary.memory(one.rates, one.drift_matrix)) == stable
    assert initial_law(one).cov.any() == stable


def test_modes_start_equally_likely_when_one_absorbs():
    one = model(rates=[[0, 1], [0, 0]])
    np.testing.assert_allclose([initial_law(one).probs, one.stationary_probs], [[0.5, 0.5], [0, 1]])
    assert one.dwell_times[1] == np.inf
