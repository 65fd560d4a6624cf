"""Lags, slow noise and noise scales under a given model, against dense algebra, enumeration and
simulation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import switchsde as sw
from switchsde._infer import posterior as posterior_module

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
WEIGHTS = np.array([3.0, -3.0, 1.0])
TWO = sw.Model.from_set_points(
    rates=[[0, 0.03], [0.06, 0]],
    relaxation=0.7,
    set_points=[0, 2],
    diffusion=0.05,
    noise_cov=0.04,
    lag_weights=WEIGHTS,
    noise_scales=[0.6, 2],
    wander=[0.1, 0.2],
    wander_relaxation=0.05,
)


def drawn(model=TWO, rows=1500, seed=0):
    return sw.simulate(model, np.arange(rows), seed=seed).recording


def test_one_mode_has_the_density_of_a_dense_gaussian():
    model = sw.Model.from_set_points(
        rates=0, relaxation=0.4, set_points=1.5, diffusion=0.3, noise_cov=0.1, noise_scales=1.7
    ).replace(lag_weights=WEIGHTS, wander=0.6, wander_relaxation=0.1)
    x = drawn(model, 40).values[:, 0].copy()
    x[17] = np.nan
    # The state and the slow noise, from the first law that the model states for them.
    drift, noise = np.array([[-0.4, 0.4 * 0.6], [0, -0.1]]), np.diag([0.3, 0.2])
    step, steady = linalg.expm(drift), linalg.solve_continuous_lyapunov(drift, -noise)
    first, powers = (
        np.array([[0.3 / 0.8 + 0.36, 0.6], [0.6, 1]]),
        [np.linalg.matrix_power(step, i) for i in range(40)],
    )
    laws = [steady + power @ (first - steady) @ power.T for power in powers]
    cov = np.array([[(powers[abs(i - j)] @ laws[min(i, j)])[0, 0] for i in range(40)] for j in range(40)])
    # Rows that lack a lag are taken as they are.
    matrix = np.eye(40)
    for row in set(range(2, 40)) - {17, 18, 19}:
        matrix[row, row - 2 : row + 1] = WEIGHTS[::-1]
    seen = np.ix_(*[~np.isnan(x)] * 2)
    inverse = np.linalg.inv(matrix[seen])
    law = stats.multivariate_normal(np.full(39, 1.5), inverse @ (cov + 0.17 * np.eye(40))[seen] @ inverse.T)
    recording, expected = sw.Recording(x), law.logpdf(x[~np.isnan(x)])
    assert sw.score(model, recording) == pytest.approx(expected, abs=1e-8)
    assert sw.smooth(model, recording).objective == pytest.approx(expected, abs=1e-6)


def test_noise_scales_match_a_sum_over_all_paths():
    rates, scales = np.array([[-0.3, 0.3], [0.5, -0.5]]), np.array([0.5, 4])
    model = sw.Model.from_set_points(
        rates=rates, relaxation=1, set_points=0, diffusion=0, noise_cov=0.3, noise_scales=scales
    )
    x, jump = drawn(model, 8).values[:, 0], linalg.expm(rates)
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    chances = model.stationary_probs[paths[:, 0]] * jump[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    total = chances @ stats.norm.pdf(x, 0, np.sqrt(0.3 * scales[paths])).prod(axis=1)
    assert sw.score(model, sw.Recording(x)) == pytest.approx(np.log(total), abs=1e-9)


def test_simulated_data_leave_white_residuals_of_variance_one():
    z = sw.smooth(TWO, drawn(rows=40_000)).residuals()[:, 0]
    assert z.var() == pytest.approx(1, abs=0.05)
    assert max(abs(z[lag:] @ z[:-lag]) / len(z) for lag in range(1, 10)) < 0.025


def test_the_online_filter_does_not_depend_on_the_cuts():
    values = drawn().values.copy()
    values[700] = np.nan
    recording, whole, parts = sw.Recording(values), sw.OnlineFilter(TWO), sw.OnlineFilter(TWO)
    expected, cuts = whole.update(recording), [0, 1, 2, 5, 701, 702, 1500]
    found = [parts.update(recording[start:stop]) for start, stop in itertools.pairwise(cuts)]
    for name in "mode_probs", "mean", "residuals", "log_densities":
        assert_allclose(
            np.concatenate([getattr(one, name) for one in found]), getattr(expected, name), atol=1e-7
        )
    assert parts.log_likelihood == pytest.approx(sw.score(TWO, recording))


def test_every_view_of_the_state_is_of_the_signal_as_recorded(monkeypatch):
    run = sw.simulate(TWO, np.arange(3000), seed=0)
    posterior = sw.smooth(TWO, run.recording)
    assert (posterior.mean.shape, posterior.cov.shape) == ((3000, 1), (3000, 1, 1))
    assert np.std(posterior.mean - run.states) < np.std(run.recording.values - run.states)
    assert_allclose(posterior.at(posterior.times).mean, posterior.mean, atol=1e-4)
    assert np.abs(posterior.sample(400, 0).states.mean(axis=0) - posterior.mean).max() < 0.1
    monkeypatch.setattr(posterior_module, "_CHUNK_VALUES", 9000)
    assert_allclose(sw.smooth(TWO, run.recording).mean, posterior.mean, atol=1e-3)


def test_a_forecast_has_the_mean_and_spread_of_what_follows():
    ahead, errors = np.array([1, 2, 3, 6, 20, 300]), []
    values, online = drawn(rows=30_400).values[:, 0], sw.OnlineFilter(TWO)
    for stop in range(100, 30_001, 100):
        online.update(sw.Recording(values[stop - 100 : stop], start=stop - 100))
        found = online.forecast(stop - 1 + ahead)
        errors.append((values[stop - 1 + ahead] - found.signal[:, 0]) / found.signal_std[:, 0])
    # Three standard errors of 300 draws, whose tails are heavy.
    assert np.abs(np.mean(errors, axis=0)).max() < 0.18
    assert_allclose(np.std(errors, axis=0), 1, atol=0.2)


def test_one_modes_forecast_is_the_autoregressions():
    model = sw.Model.from_set_points(
        rates=0, relaxation=1, set_points=0, diffusion=0, noise_cov=0.25, lag_weights=WEIGHTS
    )
    recording = drawn(model, 50)
    found = sw.smooth(model, recording).forecast(49 + np.arange(1, 9))
    state = signal.lfiltic([1], WEIGHTS, recording.values[::-1, 0])
    assert_allclose(found.signal[:, 0], signal.lfilter([1], WEIGHTS, np.zeros(8), zi=state)[0], atol=1e-9)
    assert_allclose(
        found.signal_std[:, 0] ** 2, 0.25 * np.cumsum(signal.lfilter([1], WEIGHTS, np.eye(8)[0]) ** 2)
    )


def test_a_model_without_additions_changes_its_size_as_before():
    plain = TWO.replace(lag_weights=1, noise_scales=1, wander=0)
    sizes = {"drift_matrix": -1, "drift_offset": [0, 1, 2], "diffusion": 1}
    assert plain.replace(rates=1 - np.eye(3), **sizes).noise_scales.tolist() == [1, 1, 1]
