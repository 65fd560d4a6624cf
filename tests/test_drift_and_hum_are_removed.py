"""Baselines and hum are recovered from simulations in which they are known."""

import pickle

import numpy as np
import pytest

import switchsde as sw
from signals import SAMPLES, THREE, clean_fit, fit, loss, says, trace, two_levels
from switchsde._signal import correction
from switchsde._simulation.scenarios import accuracy

ALONG = np.linspace(0, 1, SAMPLES)


def hum(times, mains):
    """Off its nominal frequency, wandering in phase, swelling, and with harmonics."""
    along = times / times[-1]
    phase = 2 * np.pi * 1.004 * mains * times + 0.5 * np.sin(4 * along) + 1
    return (1 + 0.3 * along) * np.sin(phase) + 0.4 * np.cos(3 * phase) + 0.2 * np.sin(5 * phase)


@pytest.mark.parametrize(
    ("seed", "drift", "baseline"),
    [(0, 6 * ALONG, True), (1, 1.5 * np.sin(7 * ALONG), True), (0, np.exp(-4 * ALONG), 500)],
)
def test_drift_larger_than_the_gaps_between_levels(seed, drift, baseline):
    x = trace(seed=seed)[0] + drift
    result = fit(x, baseline=baseline)
    posterior = result.posteriors[0]
    assert loss(posterior.modes, seed) < 1
    assert (posterior.baseline[:, 0] - (drift - drift.mean())).std() < 0.04
    np.testing.assert_allclose(
        posterior.corrected.values + posterior.baseline, posterior.recording.values, atol=1e-12
    )
    assert result.n_parameters > clean_fit(seed).n_parameters
    assert "baseline drift" in result.summary()
    assert not result.warnings


@pytest.mark.parametrize(("seed", "size"), [(1, 0), (2, 1.5)])
def test_the_baseline_does_not_eat_slow_switching(seed, size):
    x, truth = trace(two_levels(0.001), seed, 6000)
    drift = size * np.sin(np.linspace(0, 9, len(x)))
    posterior = fit(x + drift, 2, baseline=True).posteriors[0]
    assert accuracy(truth, posterior.modes) > 0.995
    assert (posterior.baseline[:, 0] - drift).std() < 0.04


def test_recordings_get_their_own_baselines_on_common_levels():
    drifts = [5 + 2 * ALONG, -3 - ALONG**2, np.array([0.0])]
    traces = [trace(seed=seed, samples=len(drift))[0] + drift for seed, drift in enumerate(drifts)]
    result = fit([sw.Recording(x) for x in traces], baseline=True)
    np.testing.assert_allclose(np.diff(result.model.levels[:, 0]), 1, atol=0.04)
    for seed in 0, 1:
        assert loss(result.posteriors[seed].modes, seed) < 1


def test_held_levels_leave_the_offset_to_the_baseline():
    posterior = fit(trace()[0] + 7 + ALONG, baseline=True, fixed={"set_points": [0, 1, 2]}).posteriors[0]
    np.testing.assert_allclose(posterior.baseline[:, 0], 7 + ALONG, atol=0.05)


@pytest.mark.parametrize(("mains", "dt", "unit", "seconds"), [(50, 1e-3, None, 1), (60, 0.2, "ms", 1e-3)])
def test_hum_is_named_and_then_removed(mains, dt, unit, seconds):
    added = hum(np.arange(SAMPLES) * dt * seconds, mains)
    recording = sw.Recording(trace()[0] + added, dt=dt, time_unit=unit)
    assert says(fit(recording), f"mains={mains}")
    result = fit(recording, mains=mains)
    assert loss(result.posteriors[0].modes, 0) < 1
    assert (result.posteriors[0].hum[:, 0] - added).std() < 0.06
    assert f"hum at {mains} Hz" in result.summary()
    assert not result.warnings


@pytest.mark.parametrize("sampling", ["regular", "irregular", "aliased"])
def test_smooth_removes_drift_hum_and_a_spike_together(sampling):
    rng, rate = np.random.default_rng(0), 137 if sampling == "aliased" else 2000
    steps = (
        rng.exponential(size=SAMPLES).cumsum() if sampling == "irregular" else np.arange(SAMPLES, dtype=float)
    )
    run = sw.simulate(THREE, steps, seed=0)
    times, model = (
        steps / rate,
        THREE.replace(rates=THREE.rates * rate, relaxation=0.5 * rate, diffusion=0.01 * rate),
    )
    added = np.sin(2 * np.pi * 50.1 * times) + 0.3 * np.sin(2 * np.pi * 100.2 * times)
    x = run.recording.values[:, 0] + added + 40 - 5 * ALONG
    x[77] += 1e4
    recording = sw.Recording(x, times)
    with pytest.warns(sw.FitWarning, match="1 isolated"):
        posterior = sw.smooth(model, recording, baseline=True, mains=50)
    with pytest.warns(sw.FitWarning, match="1 isolated"):
        assert sw.score(model, recording, baseline=True, mains=50) == pytest.approx(posterior.log_likelihood)
    assert posterior.outliers.tolist() == [77]
    assert (posterior.hum[:, 0] - added).std() < 0.04
    np.testing.assert_allclose(posterior.baseline[:, 0], 40 - 5 * ALONG, atol=0.06)
    assert (posterior.modes == run.modes).mean() > (
        sw.smooth(THREE, run.recording).modes == run.modes
    ).mean() - 0.01


def test_a_lazy_correction_equals_one_in_memory(monkeypatch):
    times = np.arange(SAMPLES) * 1e-3
    recording = sw.Recording(trace()[0] + ALONG + hum(times, 50), dt=1e-3)
    model = THREE.replace(rates=THREE.rates * 1e3, relaxation=500, diffusion=10)
    whole = sw.smooth(model, recording, baseline=True, mains=50)
    monkeypatch.setattr(correction, "_KEPT_VALUES", 0)
    monkeypatch.setattr(correction, "_CHUNK_VALUES", 701)
    lazy = pickle.loads(pickle.dumps(sw.smooth(model, recording, baseline=True, mains=50).corrected))
    assert lazy.lazy
    np.testing.assert_allclose(lazy[1234:2345].values, whole.corrected.values[1234:2345], atol=1e-6)


@pytest.mark.parametrize(
    ("timing", "options", "message"),
    [
        ({}, {"mains": 50}, "dt in seconds"),
        ({"dt": 0.1}, {"mains": 50}, "aliased"),
        ({"dt": 1e-6}, {"mains": 50}, "3 cycles"),
        ({"dt": 1e-3}, {"mains": True}, "50 or 60"),
        ({}, {"baseline": -1}, "positive"),
        ({}, {"baseline": 3}, "under 20 samples"),
        ({}, {"baseline": True, "likelihood": "poisson"}, "Poisson"),
    ],
)
def test_what_cannot_be_removed_is_refused(timing, options, message):
    with pytest.raises(sw.InputError, match=message):
        fit(sw.Recording(trace()[0], **timing), **options)


def channel(data, name):
    table = sw.read(data / f"channels/outfinaltest{name}.csv", columns=[1, 2])[0]
    return table.replace(values=table.values[:, 0]), table.values[:, 1]


def test_a_real_amplifiers_hum(data):
    recording, truth = channel(data, "78")
    assert accuracy(truth[:30_000], fit(recording[:30_000], 2, mains=50).posteriors[0].modes) > 0.9934
    assert says(fit(recording[:10_000], 2), "mains=50")


@pytest.mark.filterwarnings("ignore:The residuals are not white")
def test_five_channels_on_a_drifting_baseline(data):
    """Under a rough model, since a fit of six modes is too slow for a test."""
    recording, truth = channel(data, "985sined")
    rates = 2000 * (np.eye(6, k=1) + np.eye(6, k=-1)) + 100 * (1 - np.eye(6))
    model = sw.Model.from_set_points(
        rates=rates, relaxation=1e5, set_points=1.23 * np.arange(6), diffusion=0, noise_cov=0.08
    )
    assert accuracy(truth[:40_000], sw.smooth(model, recording[:40_000], baseline=True).modes) > 0.95
