"""The grid solver against dense conditioning, the master equation, closed forms and simulation."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import switchsde as sw
from references import dense
from switchsde._simulation.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("error")

TWO_MODE = SCENARIOS["two-mode"].model
TIMES = np.array([0, 0.1, 0.1, 0.45, 0.5, 1.3, 1.35, 2.0])


def one_mode(**changes):
    fields = {"rates": 0, "relaxation": 1.5, "set_points": 1.0, "diffusion": 0.4, "noise_cov": 0.1}
    return sw.Model.from_set_points(**fields | changes)


def general(**changes):
    fields = {
        "drift": lambda y, z, t: -y,
        "dispersion": 1,
        "noise_cov": 0.2,
        "initial_mean": 0,
        "initial_cov": 0.3,
    }
    return sw.GeneralModel(**fields | changes)


def assert_same(found, expected, tolerance=1e-5):
    for name in "mean", "cov", "log_likelihood":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=tolerance)


PLANE = {
    "relaxation": [[1.0, -0.8], [0.6, 0.7]],
    "set_points": [1, -1],
    "diffusion": [[0.5, 0.2], [0.2, 0.3]],
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"relaxation": 0, "initial_mean": 0, "initial_cov": 4},
        {"observation_matrix": [2, -1], "observation_offset": [5, 0], "noise_cov": [[0.3, 0.1], [0.1, 0.2]]},
        PLANE | {"noise_cov": [[0.3, 0.1], [0.1, 0.2]]},
        PLANE | {"observation_matrix": [1, 0], "diffusion": [[0, 0], [0, 0.5]]},
    ],
    ids=["line", "random walk", "two channels", "plane", "hidden axis"],
)
def test_one_mode_is_dense_conditioning(changes):
    model = one_mode(**changes)
    values = sw.simulate(model, TIMES, seed=1).recording.values.copy()
    values[3], values[5, 0] = np.nan, np.nan
    recording = sw.Recording(values, TIMES, errors=np.linspace(0, 0.2, len(TIMES)))
    assert_same(sw.exact.smooth(model, recording), dense.condition(model, recording), 5e-5)


def test_densities_are_the_gaussians_of_one_mode():
    model = one_mode()
    recording = sw.simulate(model, TIMES, seed=2).recording
    found, y = sw.exact.smooth(model, recording), np.linspace(-9, 9, 301)

    def pdf(y, law, row):
        return stats.norm.pdf(y, law.mean[row, 0], law.cov[row, 0, 0] ** 0.5)

    whole, early = dense.condition(model, recording), dense.condition(model, recording[:5])
    np.testing.assert_allclose(found.density(y)[4], pdf(y, whole, 4), atol=1e-4)
    np.testing.assert_allclose(found.smoothing[4, 0], pdf(found.grid[0], whole, 4), atol=1e-4)
    np.testing.assert_allclose(found.filtering[4, 0], pdf(found.grid[0], early, 4), atol=1e-4)


def test_density_in_the_plane():
    model = one_mode(**PLANE)
    law, y = dense.condition(model, sw.Recording([[1.2, -0.7]])), [[1.1, -0.8], [0.7, -0.6], [50, 0]]
    found = sw.exact.smooth(model, sw.Recording([[1.2, -0.7]])).density(y)
    np.testing.assert_allclose(found[0], stats.multivariate_normal(law.mean[0], law.cov[0]).pdf(y), atol=1e-5)


def test_two_modes_agree_with_an_average_over_mode_paths():
    """Given its mode path the model is Gaussian, so a Kalman filter per path weighs it exactly."""
    model = TWO_MODE.replace(
        rates=[[0, 0.9], [0.5, 0]], initial_probs=[0.3, 0.7], initial_mean=0, initial_cov=0.5
    )
    x, paths, rng = [0.6, 0.1, -0.5], 200_000, np.random.default_rng(0)
    z, mean, var, weight, seen = (rng.random(paths) < 0.7).astype(int), np.zeros(paths), 0.5, 1.0, []
    for i, value in enumerate(x):
        left = np.full(paths, 0.6 if i else 0.0)
        while left.any():
            stay = np.minimum(rng.exponential(1 / np.array([0.9, 0.5])[z]), left)
            mean = 2 * z - 1 + (mean - 2 * z + 1) * np.exp(-1.5 * stay)
            z, left = np.where(stay < left, 1 - z, z), left - stay
        var = 0.25 / 3 + (var - 0.25 / 3) * np.exp(-3 * 0.6) if i else var
        weight = weight * stats.norm.pdf(value, mean, np.sqrt(var + 0.1))
        mean, var = mean + var / (var + 0.1) * (value - mean), var * 0.1 / (var + 0.1)
        seen.append(z)
    found = sw.exact.smooth(model, sw.Recording(x, dt=0.6))
    assert found.log_likelihood == pytest.approx(np.log(weight.mean()), abs=0.01)
    np.testing.assert_allclose(found.mode_probs[:, 1], np.average(seen, axis=1, weights=weight), atol=0.005)


@pytest.mark.parametrize(
    ("changes", "x", "pdf"),
    [
        ({"likelihood": "student"}, 4.0, lambda y: stats.t.pdf(4.0, 4, y, 0.1**0.5)),
        ({"likelihood": "poisson", "noise_cov": None}, 5.0, lambda y: stats.poisson.pmf(5, np.exp(y))),
    ],
)
def test_other_likelihoods_match_quadrature(changes, x, pdf):
    expected = integrate.quad(lambda y: pdf(y) * stats.norm.pdf(y, 1, (0.4 / 3) ** 0.5), -4, 6)[0]
    found = sw.exact.smooth(one_mode(**changes), sw.Recording([x]))
    assert found.log_likelihood == pytest.approx(np.log(expected), abs=1e-5)


def test_mode_marginal_obeys_the_master_equation():
    model = SCENARIOS["channel"].model.replace(initial_probs=[0, 0, 1])
    expected = [linalg.expm(model.rates * t)[2] for t in 20 * TIMES]
    np.testing.assert_allclose(sw.exact.prior(model, 20 * TIMES).mode_probs, expected, atol=1e-6)


def test_mode_marginal_follows_rates_that_vary_and_jump():
    def rates(t):
        up, down = 1 + np.sin(3 * t), 0.2 if t < 0.77 else 2.0
        return np.array([[-up, up], [down, -down]])

    model = general(drift=lambda y, z, t: z - y, rates=rates, initial_probs=[1, 0])
    times = np.unique(TIMES)
    expected = integrate.solve_ivp(
        lambda t, p: p @ rates(t), (0, 2), [1, 0], t_eval=times, rtol=1e-10, atol=1e-12
    )
    found = sw.exact.prior(model, times, bounds=(-6, 7), points=48, step=0.5)
    np.testing.assert_allclose(found.mode_probs, expected.y.T, atol=1e-5)


def test_a_drift_that_varies_in_time_shifts_the_gaussian_posterior():
    shift = (np.sin(TIMES) - np.cos(TIMES) + np.exp(-TIMES))[:, None] / 2
    plain = one_mode(relaxation=1, set_points=0, diffusion=1, noise_cov=0.2, initial_mean=0, initial_cov=0.3)
    recording = sw.simulate(plain, TIMES, seed=3).recording
    expected = dense.condition(plain, recording)
    model = general(drift=lambda y, z, t: np.sin(t) - y)
    found = sw.exact.smooth(model, sw.Recording(recording.values + shift, TIMES), step=0.5)
    assert_same(found, expected._replace(mean=expected.mean + shift))


def test_a_dispersion_that_varies_with_the_state_is_read_as_ito():
    model = general(drift=lambda y, z, t: 1 - y, dispersion=lambda y, z, t: np.sqrt(0.3 + 0.02 * y**2))
    moments = linalg.expm(np.array([[0, 0, 0], [1, -1, 0], [0.3, 2, -1.98]])) @ [1, 0, 0.3]
    found = sw.exact.prior(model, [0, 1], step=1)
    assert found.mean[1, 0] == pytest.approx(moments[1], abs=1e-5)
    assert found.cov[1, 0, 0] == pytest.approx(moments[2] - moments[1] ** 2, abs=1e-4)


def test_a_potential_settles_to_its_boltzmann_density():
    y = np.linspace(-3, 3, 201)
    boltzmann = np.exp(y**2 - y**4 / 2)
    found = sw.exact.prior(general(drift=lambda y, z, t: y - y**3), [0, 1000], step=1000)
    np.testing.assert_allclose(found.density(y)[1], boltzmann / np.trapezoid(boltzmann, y), atol=1e-4)


def test_simulated_moments_match_the_prior_after_a_huge_gap():
    law = sw.exact.prior(TWO_MODE, [0, 1e15])
    states = sw.simulate(TWO_MODE, np.arange(100_000) * 3.0, seed=0).states[:, 0]
    for power in 1, 2, 4:
        expected = np.trapezoid(law.smoothing[1].sum(axis=0) * law.grid[0] ** power, law.grid[0])
        assert np.mean(states**power) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(("gain", "offset", "pace"), [(1e-12, 0, 1e-6), (1, 1e8, 1e6)])
def test_units_do_not_matter(gain, offset, pace):
    recording = SCENARIOS["two-mode"].run(0, 30).recording
    model = TWO_MODE.replace(
        rates=TWO_MODE.rates / pace,
        relaxation=1.5 / pace,
        set_points=TWO_MODE.set_points * gain + offset,
        diffusion=0.25 * gain**2 / pace,
        noise_cov=0.1 * gain**2,
    )
    plain = sw.exact.smooth(TWO_MODE, recording)
    scaled = sw.exact.smooth(model, sw.Recording(recording.values * gain + offset, recording.times * pace))
    np.testing.assert_allclose(scaled.mode_probs, plain.mode_probs, atol=1e-6)
    assert scaled.log_likelihood + 30 * np.log(gain) == pytest.approx(plain.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"diffusion": 0, "initial_cov": 0.3}, "densities"), ({"initial_cov": 0}, "initial")],
)
def test_sharp_densities_warn_but_keep_their_moments(changes, message):
    model = one_mode(initial_mean=0.2, **changes)
    recording = sw.simulate(model, 3 * TIMES, seed=4).recording
    with pytest.warns(sw.FitWarning, match=f"cannot resolve the {message}"):
        assert_same(sw.exact.smooth(model, recording), dense.condition(model, recording), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"bounds": (-1.2, 1.2)}, "edge"), ({"bounds": (-5, 5), "points": 36}, "resolve")],
)
def test_a_poor_grid_warns(options, message):
    with pytest.warns(sw.FitWarning) as caught:
        sw.exact.smooth(TWO_MODE, SCENARIOS["two-mode"].run(0, 20).recording, **options)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        (one_mode(set_points=[0, 0, 0]), [[0, 0, 0]], {}, "one or two dimensions"),
        (one_mode(**PLANE), [[0, 0]], {"points": 100_000}, "memory"),
        (TWO_MODE, [0, 1e9], {}, "memory"),
        (TWO_MODE, [[0, 0]], {}, "channels"),
        (TWO_MODE, [0], {"bounds": (1, 0)}, "bounds"),
        (TWO_MODE, [0], {"points": 3}, "points"),
        (one_mode(likelihood="poisson", noise_cov=None), [1, 0.5], {}, "at time 1"),
        (general(drift=lambda y, z, t: y * np.nan), [0, 1], {}, "drift"),
        ("model", [0], {}, "GeneralModel"),
    ],
)
def test_refusals_name_their_cause(model, values, options, message):
    with pytest.raises(sw.InputError, match=message):
        sw.exact.smooth(model, sw.Recording(values), **options)


def test_the_grid_follows_a_random_walk_across_a_long_gap():
    model = general(drift=lambda y, z, t: 0.01)
    with pytest.warns(sw.FitWarning, match="initial density"):
        found = sw.exact.prior(model, [0, 400], step=400)
    np.testing.assert_allclose([found.mean[1, 0], found.cov[1, 0, 0]], [4, 400.3], rtol=1e-4)


def test_a_sample_ten_deviations_out_is_still_exact():
    recording = sw.Recording([1.1, 0.8, 6.0, 1.2, 0.9], dt=0.3)
    assert_same(sw.exact.smooth(one_mode(), recording), dense.condition(one_mode(), recording))


def test_a_sample_beyond_floating_point_never_passes_silently():
    with pytest.raises((sw.InputError, sw.FitWarning), match=r"row 1|very unlikely"):
        sw.exact.smooth(one_mode(), sw.Recording([1, 31, 1], dt=0.3), bounds=(-3, 34), points=300)


def test_a_known_start_in_the_plane():
    model = one_mode(**PLANE, initial_mean=[0.5, 0], initial_cov=[[0.1, 0], [0, 0]])
    recording = sw.simulate(model, [0, 0.8, 1.5], seed=0).recording
    with pytest.warns(sw.FitWarning, match="initial density"):
        assert_same(sw.exact.smooth(model, recording), dense.condition(model, recording), 5e-5)
