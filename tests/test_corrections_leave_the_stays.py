"""A baseline, a transient and dark modes take out what they are for, and leave the stays to the modes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import switchsde as sw
from references import experiments, faults

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
BOTH = [0, 1], [1, 0]


def real(data, name, **labels):
    file = np.load(data / "real" / f"{name}.npz")
    parts = np.split(file["values"].astype(float), file["lengths"].cumsum()[:-1])
    return [sw.Recording(part, dt=float(file["dt"]), time_unit="s", **labels) for part in parts]


def test_a_baseline_leaves_long_rests_beside_flicker():
    rng, rows = np.random.default_rng(0), 30_000
    flicker = 1 + faults.gate(rng, rows, (60, 90))[:: faults.PARTS]
    modes = flicker * np.repeat([1, 0, 1, 0], [9000, 11_000, 4000, 6000])
    thermal = lfilter([1.9], [1, -0.7], rng.normal(size=rows))
    slow = lfilter([0.04], [1, -0.997], rng.normal(size=rows)) + np.linspace(0, 2, rows)
    x = np.array([0, 11, 16.5])[modes] + thermal + slow + 2 * rng.normal(size=rows)
    fit = sw.fit(sw.Recording(x, dt=faults.DT), 3, baseline=True, threads=1)
    assert_allclose(np.diff(fit.model.levels[:, 0]), [11, 5.5], atol=1)
    assert (fit.posteriors[0].modes == modes).mean() > 0.95


@pytest.mark.parametrize(("noise", "spike"), [(0.25, 3), (0.7, 0)])
def test_a_transient_leaves_the_openings_that_a_pulse_brings(noise, spike):
    rng, rows = np.random.default_rng(0), np.arange(600)
    wave = spike * np.exp(-(rows - 100).clip(0) / 15) * (rows >= 100)
    opened = [np.pad(faults.chain(rng, [[0, 400], [100, 0]], 300), (500, 1000)) for _ in range(12)]
    sweeps = [sw.Recording(faults.recorded(rng, 1.0 * own, noise) + wave, dt=faults.DT) for own in opened]
    fit = sw.fit(sweeps, 2, transient=True, threads=1)
    assert (
        np.mean(np.array([one.modes for one in fit.posteriors]) == np.array(opened)[:, :: faults.PARTS])
        > 0.93
    )
    assert_allclose(fit.model.levels[:, 0], [0, 1], atol=0.15)
    assert all(one.remedy is None or "transient" not in one.remedy for one in fit.findings)


@pytest.mark.parametrize("kind", [{}, {"dark": 0}, {"acceptor_first": 0.5}])
def test_pairs_whose_light_wanders(kind, tmp_path):
    traces, ends = experiments.wandering_pairs(30, 0, **kind)
    fit = sw.fit(traces, 2, bleaching=True, threads=1)
    # The mean of so few molecules is itself off by up to 0.04.
    assert_allclose(fit.efficiencies, [0.23, 0.77], atol=0.05)
    assert_allclose(fit.model.rates[BOTH], 0.4, rtol=0.25)
    assert np.isclose(fit.bleach_times, ends, atol=0.5).mean() > 0.85
    fit.save(tmp_path / "fit.zip")
    assert sw.load(tmp_path / "fit.zip").score(traces) == pytest.approx(fit.log_likelihood, abs=3)


def test_a_low_state_is_no_blink():
    pairs, _ = experiments.wandering_pairs(40, 1, dark=0)
    traces = [sw.Recording(one.values[:, 1] / one.values.sum(axis=1), dt=one.dt) for one in pairs]
    fit = sw.fit(traces, 2, bleaching=True, threads=1)
    assert_allclose(fit.efficiencies, [0.23, 0.77], atol=0.03)
    assert np.mean(np.concatenate([one.modes for one in fit.posteriors]) > 1) < 0.005


def test_real_pairs(data):
    fit = sw.fit(real(data, "fret", channels=["donor", "acceptor"]), 2, bleaching=True)
    assert_allclose(fit.efficiencies, [0.23, 0.77], atol=0.06)
