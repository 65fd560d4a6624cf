"""A broken model is named, with its place, and following the advice mends it."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

import switchsde as sw
from references import faults, remedies
from switchsde._app.cli import main
from switchsde._fitting.replica import replicas

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
UP_AND_DOWN = [0, 1], [1, 0]


def fitted(name):
    return sw.fit(faults.recordings_of(name, 0), threads=1, **(faults.FAULTS | faults.SOUND)[name].options)


def serious(fit):
    return [one.kind for one in fit.findings if one.severity == "serious"]


def assert_rates(fit, truth):
    assert (
        np.abs(fit.model.rates[UP_AND_DOWN] - truth) < 3 * fit.standard_errors["rates"][UP_AND_DOWN]
    ).all()


@pytest.mark.parametrize(
    "name",
    [
        "rundown",
        "inactivation",
        "bursts",
        "clockwork",
        "only-a-spring",
        "motion-blur",
        "two-noisy-channels",
        "dropped-when-high",
    ],
)
def test_the_cause_is_named(name):
    fit = fitted(name)
    assert serious(fit)[0] == faults.FAULTS[name].kinds[0]
    assert fit.warnings == tuple(one.message for one in fit.findings)
    assert "Do not use these" in fit.summary()


@pytest.mark.parametrize("name", ["noisy-spell", "one-odd-patch", "transient", "bleaching", "crackle"])
def test_the_advice_mends_the_fit(name):
    fit = fitted(name)
    assert serious(fit) == [faults.FAULTS[name].kinds[0]]
    after = remedies.mended(name, fit)
    assert_rates(after, faults.FAULTS[name].rates)
    assert not serious(after)


@pytest.mark.parametrize("name", ["sweeps-that-start-shut", "rare-events", "short-traces", "holes"])
def test_sound_data_are_silent(name):
    assert not fitted(name).findings


@pytest.mark.parametrize(("gain", "dt", "threads"), [(1, 1e-4, 1), (1e-12, 100.0, 2)])
def test_a_stretch_is_placed_whatever_the_units(gain, dt, threads):
    rng = np.random.default_rng(0)
    first, second = faults.patch(rng, 4000), faults.patch(rng, 6000)
    second[2000:2600] = 0.3 * rng.normal(size=600) - 1
    data = [sw.Recording(x * gain, dt=dt, start=5 * dt) for x in (first, second)]
    (found,) = sw.fit(data, 2, lags=0, noise="shared", threads=threads).findings
    assert (found.kind, found.recordings) == ("stretch", (1,))
    assert_allclose([found.start / dt, found.stop / dt], [2005, 2605], atol=130)


@pytest.mark.parametrize(("rows", "severity"), [(300, "note"), (3000, "serious")])
def test_a_stretch_is_as_serious_as_what_it_does_to_the_numbers(rows, severity):
    rng = np.random.default_rng(0)
    x = faults.patch(rng, 30_000)
    x[12_000 : 12_000 + rows] += 0.7 * rng.normal(size=rows)
    data = sw.Recording(x, dt=faults.DT)
    fit = sw.fit(data, 2, lags=0, noise="shared", spread="none", threads=1)
    (found,) = fit.findings
    assert (found.kind, found.severity) == ("stretch", severity)
    rest = sw.fit(data.without(found.start, found.stop), 2, lags=0, noise="shared", spread="none", threads=1)
    assert np.allclose(fit.model.rates, rest.model.rates, rtol=0.08) == (severity == "note")


def test_a_slight_drift_is_only_a_note():
    x = faults.patch(np.random.default_rng(0), 10_000, noise=0.15) + np.linspace(0, 0.15, 10_000)
    fit = sw.fit(sw.Recording(x, dt=faults.DT), 2, threads=1)
    assert [(one.kind, one.severity) for one in fit.findings] == [("drift", "note")]
    assert_rates(fit, faults.RATES)


def test_double_openings_are_named_and_three_modes_give_one_channels_rate():
    rng = np.random.default_rng(0)
    x = sw.Recording(
        faults.recorded(rng, 2.0 * sum(faults.gate(rng, 10_000, (80, 400)) for _ in range(2))), dt=1e-4
    )
    assert serious(sw.fit(x, 2, lags=0, noise="shared")) == ["double-openings"]
    after = sw.fit(x, 3, lags=0, noise="shared")
    assert not after.warnings
    assert after.model.rates[0, 1] / 2 == pytest.approx(80, rel=0.25)


def test_a_wrapped_angle_is_named():
    rng = np.random.default_rng(0)
    angle = sw.Recording(0.1 * rng.normal(size=300).cumsum() % 360)
    assert "wrapped" in serious(sw.fit(angle, 1, fixed=faults.STILL, lags=0))


def test_photon_colours_are_named():
    colours = np.random.default_rng(0).random(500) < np.repeat([0.25, 0.75] * 5, 50)
    assert {"two-values", "unconverged"} <= set(
        serious(sw.fit(sw.Recording(1.0 * colours), 2, max_iterations=3, lags=0))
    )


def test_counts_far_below_another_level_are_not_duplicates():
    rng = np.random.default_rng(0)
    counts = rng.poisson(
        np.array([0, 5, 5000])[np.repeat(rng.integers(3, size=40), rng.geometric(1 / 20, 40))]
    )
    assert not sw.fit(sw.Recording(counts), 3, likelihood="poisson").warnings


def test_a_single_switch_determines_no_rate():
    x = np.repeat([0.0, 1.0], 150) + 0.1 * np.random.default_rng(0).normal(size=300)
    fit = sw.fit(sw.Recording(x), 2, lags=0, noise="shared")
    low, high = (ends[UP_AND_DOWN] for ends in fit.intervals()["rates"])
    assert (high > 30 * low).all()
    assert ("undetermined" in serious(fit)) == np.isinf(high).all()


def test_interest_rates_warn_and_a_held_relaxation_gives_the_hidden_markov_answer():
    series = np.array(fedfunds)
    assert serious(sw.fit(sw.Recording(series), 2))
    plain = sw.fit(sw.Recording(series), 2, fixed={"relaxation": 40}, lags=0, noise="shared")
    reference = MarkovRegression(series, k_regimes=2).fit()
    assert_allclose(plain.model.levels[:, 0], reference.params[2:4], rtol=0.01)
    assert_allclose(plain.model.dwell_times, reference.expected_durations, rtol=0.1)


def test_a_replica_keeps_the_times_holes_and_errors():
    model = sw.Model.from_set_points(rates=0, relaxation=50, set_points=3, diffusion=0, noise_cov=1)
    holed = np.where(np.arange(2000) % 7, 0.0, np.nan)
    given = [sw.Recording(holed, sw.poisson_times(1, count=2000, seed=i), errors=2.0) for i in range(5)]
    for one, drawn in zip(given, replicas(model, given, np.random.default_rng(0)), strict=True):
        assert np.array_equal(drawn.times, one.times)
        assert np.array_equal(np.isnan(drawn.values), np.isnan(one.values))
        assert_allclose([np.nanmean(drawn.values), np.nanvar(drawn.values)], [3, 5], rtol=0.12)


def test_findings_reach_the_file_the_json_and_the_batch_table(tmp_path, capsys):
    x = faults.recordings_of("bursts", 0)[0][:8000]
    np.savetxt(
        path := tmp_path / "a.csv", np.c_[x.times, x.values], "%.5f", ",", header="time (s),pA", comments=""
    )
    main(["fit", str(path), "--modes", "2", "--json", "--out", str(tmp_path / "one"), "--no-report"])
    document, loaded = json.loads(capsys.readouterr().out), sw.load(tmp_path / "one")
    assert serious(loaded) == ["stays"]
    assert document["findings"] == json.loads(json.dumps([asdict(one) for one in loaded.findings]))
    assert_allclose(document["robust_intervals"]["rates"], loaded.intervals(method="robust")["rates"])
    (row,) = sw.batch([path], tmp_path / "all", modes=2, report=False, per_sample="none").table
    assert (row["severity"], row["findings"]) == ("serious", "stays")
