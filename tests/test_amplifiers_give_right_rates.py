"""Default fits of recordings that were simulated from the physics, and of real ones.

Rates are set against those counted on the true path. What is left is the chance of misreading brief events, a
few % at these lengths; a fit without lags is off by 40% to a factor of 150.
"""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchsde as sw
from references import faults, rigs
from signals import says
from switchsde._signal import correction
from switchsde._simulation.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
STEEP = rigs.RIGS["slow-8-pole"]


@cache
def run_of(rig=STEEP, samples=30_000):
    return rigs.record(rig, samples, 0)


def fitted(values, rig=STEEP, modes=2, **options):
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        return sw.fit(sw.Recording(values, dt=rig.dt, time_unit="s"), modes, threads=1, **options)


@cache
def steep_fit():
    return fitted(run_of().values)


def assert_right(fit, run, rig=STEEP, tolerance=0.08):
    edges = np.nonzero(rig.rates)
    assert_allclose(fit.model.rates[edges], run.counted[edges], rtol=tolerance)
    assert_allclose(fit.model.levels[:, 0] - fit.model.levels[0, 0], rig.levels, atol=0.05)


@pytest.mark.parametrize(
    "name", ["slow-8-pole", "brief-8-pole", "brief-clean", "rising-noise", "open-noise", "pink"]
)
def test_a_rig_needs_no_option(name):
    rig = rigs.RIGS[name]
    fit = fitted(run_of(rig).values, rig)
    assert_right(fit, run_of(rig), rig)
    assert (fit.converged, fit.warnings, fit.model.wander.any()) == (True, (), np.any(rig.wander))


def test_slow_noise_that_first_takes_the_place_of_a_level_is_still_found():
    rig = rigs.RIGS["open-noise"]
    run = rigs.record(rig, 100_000, 1)
    fit = fitted(run.values, rig)
    assert_right(fit, run, rig)
    assert (fit.warnings, fit.model.wander.any()) == ((), True)


def test_the_summary_gives_the_corner_and_released_fields_keep_their_shapes():
    fit = steep_fit()
    corner = float(fit.summary().split("corner at ")[1].split(" Hz")[0])
    assert corner == pytest.approx(STEEP.corner, rel=0.1)
    assert fit.model.lag_weights.shape == (1, fit.model.n_lags + 1)
    assert (fit.model.set_points.shape, fit.model.noise_scales.shape) == ((2, 1), (2,))
    assert fit.standard_errors["lag_weights"].shape == fit.model.lag_weights.shape
    assert fit.n_parameters == 7 + fit.model.n_lags
    # The mean describes the recording: it is no further from it than the true level is.
    assert np.std(fit.posteriors[0].mean[:, 0] - run_of().values) < STEEP.noise


def test_units_and_polarity_do_not_matter():
    fit = fitted(3e-11 - 1e-12 * run_of().values, replace(STEEP, corner=5))
    assert_allclose(1e3 * fit.model.rates[::-1, ::-1], steep_fit().model.rates, rtol=0.01)


def test_a_loud_open_level_is_not_read_as_switches():
    rig = replace(rigs.RIGS["slow"], noise=0.1, excess=(0, 0.3))
    assert_right(fitted(run_of(rig).values, rig), run_of(rig), rig)
    scales = fitted(run_of(rig).values, rig, noise="by-mode").model.noise_scales
    assert scales[1] / scales[0] == pytest.approx(1 + 3**2, rel=0.15)


def test_a_brief_shut_state_is_measured():
    rig, run = rigs.TWO_SHUT, run_of(rigs.TWO_SHUT, 100_000)
    scheme = sw.Scheme(3, levels=[0, 0, 1], allowed=["0 <-> 1", "1 <-> 2"])
    assert_right(fitted(run.values, rig, None, scheme=scheme), run, rig, 0.12)


@pytest.mark.parametrize("fault", ["every seventh missing", "a long gap", "glitches", "drift and hum"])
def test_a_spoiled_recording_gives_the_clean_ones_rates(fault):
    values, options = run_of().values.copy(), {}
    times = np.arange(len(values)) * STEEP.dt
    if fault == "every seventh missing":
        values[::7] = np.nan
    elif fault == "a long gap":
        values[7000:7200] = np.nan
    elif fault == "glitches":
        values[500::1000] += np.resize([0.6, -20], 30)
    else:
        values += np.sin(4 * times) + 0.4 * np.sin(2 * np.pi * 50 * times)
        options = {"baseline": True, "mains": 50}
    fit = fitted(values, **options)
    assert_right(fit, run_of())
    assert (fit.n_outliers, len(fit.warnings)) == ((30, 1) if fault == "glitches" else (0, 0))
    assert np.isnan(fit.posteriors[0].residuals()[np.isnan(values)]).all()


def test_filled_holes_are_the_same_in_slices(monkeypatch):
    values = run_of().values[:6000].copy()
    values[::7] = np.nan
    model, recording = steep_fit().model, sw.Recording(values, dt=STEEP.dt)
    whole = sw.smooth(model, recording)._whitened.recording
    monkeypatch.setattr(correction, "_KEPT_VALUES", 0)
    sliced = sw.smooth(model, recording)._whitened.recording
    assert sliced.lazy
    assert_allclose(sliced.read(3000, 3500), whole.read(3000, 3500), atol=1e-3)


def test_several_lazy_recordings_and_select(tmp_path):
    np.save(tmp_path / "a.npy", run_of().values)
    lazy = sw.Recording(np.load(tmp_path / "a.npy", mmap_mode="r"), dt=STEEP.dt)
    found = sw.select([lazy[:12_000], lazy[12_000:]], [1, 2, 3], lags=8, threads=1)
    assert_right(found.best, run_of())


def test_a_batch_learns_lags(tmp_path):
    sw.batch(
        [Path(__file__).parent.parent / "examples/recording.csv"], tmp_path, modes=2, report=False, workers=1
    )
    (saved,) = tmp_path.glob("*/fit.zip")
    assert sw.load(saved).model.n_lags > 0


def test_lags_for_several_channels_are_on_request():
    other = replace(STEEP, noise=0.1, levels=(0, 0), poles=4)
    values = np.column_stack([run_of().values, rigs.record(other, 30_000, 1).values])[:12_000]
    model = fitted(values, lags=6).model
    assert model.lag_weights.shape == (2, 7)
    assert_allclose(model.levels, [[0, 0], [1, 0]], atol=0.05)


def test_the_model_as_published_can_be_asked_for_and_says_that_it_fails():
    fit = fitted(run_of().values[:10_000], lags=0, noise="shared")
    assert (fit.model.n_lags, fit.model.noise_scales.tolist(), fit.n_parameters) == (0, [1, 1], 7)
    assert says(fit, "lags")


@pytest.mark.parametrize("name", ["slow-filter", "noisy", "heavy-filter", "two-mode"])
def test_data_that_need_nothing_get_nothing(name):
    case = SCENARIOS[name]
    recording = case.run(0, 8000).recording
    default, plain = (
        sw.fit(recording, case.modes, **given) for given in ({}, {"lags": 0, "noise": "shared"})
    )
    assert default.n_parameters == plain.n_parameters
    assert_allclose(default.model.rates, plain.model.rates, rtol=0.01)
    assert "added: nothing" in default.summary(full=True)


def test_unequal_diffusion_is_found():
    fit = sw.fit(SCENARIOS["channel"].run(0).recording, 3)
    assert fit.shared == ("relaxation",)
    assert "a diffusion for each mode" in fit.summary(full=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lags": -1}, "lags"),
        ({"lags": "many"}, "lags"),
        ({"lags": 200}, "too short"),
        ({"noise": "loud"}, "noise must be"),
        ({"lags": 4, "method": "mixture"}, "does not support lags"),
        ({"noise": "by-mode", "method": "mixture"}, "does not support noise"),
        ({"lags": 4, "likelihood": "poisson"}, "counts have no lags"),
        ({"fixed": {"lag_weights": [1, 1]}}, "sum to 1"),
        ({"fixed": {"lag_weights": [2, -1]}, "lags": 3}, "give one of the two"),
    ],
)
def test_what_cannot_be_done_is_refused(options, cause):
    counts = np.random.default_rng(0).poisson(5, 500)
    with pytest.raises(sw.InputError, match=cause):
        sw.fit(sw.Recording(counts), 2, **options)
    with pytest.raises(sw.InputError, match="evenly spaced"):
        sw.fit(sw.Recording(counts, np.arange(500.0) ** 1.1), 2, lags=4)


def test_held_weights_come_back():
    weights = steep_fit().model.lag_weights
    fit = fitted(run_of().values, fixed={"lag_weights": weights})
    assert (fit.model.lag_weights.tolist(), fit.n_parameters) == (weights.tolist(), 7)
    assert_right(fit, run_of())


def test_programs_that_know_no_lags_go_on_with_a_warning():
    warnings.filterwarnings("ignore", "The residuals|The model does not describe")
    model, recording = steep_fit().model, steep_fit().recordings[0][:3000]
    truth = steep_fit().posteriors[0].modes[:3000]
    with pytest.warns(sw.FitWarning, match="mixture"):
        assert (sw.smooth(model, recording, method="mixture").modes == truth).mean() > 0.95
    with pytest.warns(sw.FitWarning, match="lag weights are for"):
        assert (sw.smooth(model, recording[::5]).modes == truth[::5]).mean() > 0.95
    with pytest.warns(sw.FitWarning, match="lag weights are for"):
        assert np.isfinite(sw.simulate(model, sw.poisson_times(1e4, count=50, seed=0)).recording.values).all()
    with pytest.warns(sw.FitWarning, match="grid solver"):
        assert np.isfinite(sw.exact.smooth(model, recording[:20]).log_likelihood)


def test_the_example_is_a_recording_from_this_simulator():
    (recording,) = sw.read(Path(__file__).parent.parent / "examples/recording.csv")
    assert_allclose(recording.values[:, 0], run_of(rigs.EXAMPLE, len(recording)).values, atol=0.011)


def correlation(fit):
    z = np.nan_to_num(fit.posteriors[0].residuals()[:, 0])
    return max(abs(z[lag:] @ z[:-lag]) for lag in range(1, 51)) / (z @ z)


def test_a_real_cluster_leaves_white_residuals(data):
    # A cluster of bursts has more than one shut state.
    with pytest.warns(sw.FitWarning, match="levels="):
        fit = sw.fit(sw.read(data / "channels/cluster.abf"), 2)
    assert_allclose(fit.model.levels[:, 0], [-1.2, 4.8], atol=0.2)
    assert correlation(fit) < 0.1


def test_a_real_channels_bursts_are_not_taken_for_noise(data):
    with pytest.warns(sw.FitWarning) as caught:
        fit = sw.fit(sw.read(data / "channels/test2.abf")[0][600_000:800_000], 2)
    assert any("bursts" in str(one.message) for one in caught)
    assert_allclose(fit.model.levels[:, 0], [-1.22, 1.8], atol=0.2)
    assert correlation(fit) < 0.1


def test_a_long_unsteady_recording_has_usable_errors(data):
    with pytest.warns(sw.FitWarning):
        fit = sw.fit(sw.read(data / "channels/test2.abf"), 2)
    assert_allclose(fit.model.levels[:, 0], [-1.22, 1.8], atol=0.2)
    # A burst lasts tens of milliseconds, and an opening within it under one.
    assert fit.model.dwell_times[1] < 2e-3
    assert correlation(fit) < 0.1
    # The recording is not steady, so a share of it would give no curvature.
    low, high = (ends[1] / fit.model.dwell_times[1] for ends in fit.intervals(method="robust")["dwell_times"])
    assert 0.3 < low < 1 < high < 3


def test_rare_blockades_are_found_under_slow_noise():
    rng = np.random.default_rng(0)
    current = faults.recorded(rng, 100 - 30.0 * faults.gate(rng, 40_000, (20, 1000)), 2)
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        fit = sw.fit(sw.Recording(current + 4 * faults.pink(rng, 40_000), dt=faults.DT), 2)
    assert_allclose(fit.model.levels[:, 0], [70, 100], atol=3)
    # Eighty events give a rate to 11%.
    assert_allclose(fit.model.rates[[1, 0], [0, 1]], [20, 1000], rtol=0.33)
