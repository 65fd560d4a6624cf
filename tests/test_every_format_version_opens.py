"""The files in `saved/` were written by releases. Never change one; add one for each new format version."""

from pathlib import Path

import numpy as np
import pytest

import switchsde as sw
from switchsde._results.store import VERSION

SAVED = Path(__file__).parent / "saved"


def test_each_version_has_a_file():
    assert {int(path.name.split("-")[1]) for path in SAVED.iterdir()} == set(range(1, VERSION + 1))


def test_version_1_with_data_a_scheme_and_corrections():
    fit = sw.load(SAVED / "version-1-coupled.zip")
    assert (fit.converged, fit.baseline, fit.mains, fit.n_outliers) == (True, True, 50, 1)
    assert (fit.scheme.names, fit.units, fit.time_unit) == (("C", "O"), ("pA",), "s")
    np.testing.assert_allclose(fit.model.rates[:, 1], [19.85560496, -39.71120991])
    np.testing.assert_allclose(fit.standard_errors["rates"][:, 1], [3.18128933, 6.36257866])
    np.testing.assert_allclose([fit.objective, fit.log_likelihood], [189.70053310, 190.95337556])
    assert "set aside" in fit.warnings[0]

    regular, irregular = fit.recordings
    assert (regular.name, len(regular), regular.dt, regular.values[300, 0]) == ("regular", 1200, 0.001, 500)
    assert (len(irregular), irregular.dt, irregular.errors[0, 0]) == (400, None, 0.05)
    assert irregular.start == pytest.approx(5.002742356)
    posterior = fit.posteriors[0]
    assert posterior.outliers.tolist() == [300]
    np.testing.assert_allclose([posterior.hum.std(), np.ptp(posterior.baseline)], [0.354312856, 0.463979995])
    np.testing.assert_allclose(posterior.occupancy, [0.605, 0.395], atol=0.005)


def test_version_1_of_the_mixture_without_data():
    fit = sw.load(SAVED / "version-1-mixture.zip")
    assert (fit.method, fit.recordings) == ("mixture", ())
    np.testing.assert_allclose([fit.model.rates[0, 1], fit.objective], [12.99751615, 97.12021608])
    assert "2 modes" in fit.summary()


def test_version_1_has_no_additions():
    fit = sw.load(SAVED / "version-1-coupled.zip")
    assert (fit.lags, fit.noise, fit.model.n_lags, fit.model.noise_scales.tolist()) == (
        0,
        "shared",
        0,
        [1, 1],
    )
    assert not fit.standard_errors["noise_scales"].any()


def test_version_2_with_lags_slow_noise_and_scales():
    fit = sw.load(SAVED / "version-2-lags.zip")
    model = fit.model
    assert (fit.lags, fit.noise, model.n_lags, model.lag_spacing) == ("auto", "by-mode", 4, 4e-5)
    np.testing.assert_allclose(model.lag_weights[0, :2], [0.93179754, -0.28021136])
    np.testing.assert_allclose(
        [*model.noise_scales, *model.wander_relaxation], [0.84446939, 1.00624612, 1115.40120493]
    )
    np.testing.assert_allclose(model.wander[:, 0], [0.01915373, 0.06151611], rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors["noise_scales"], [0.12815449, 0.0052441], rtol=1e-5)
    np.testing.assert_allclose(fit.posteriors[0].occupancy, [0.042, 0.958], atol=0.005)
    assert fit.score(fit.recordings) == pytest.approx(5828.69, abs=5)


def test_version_2_with_conditions_offsets_and_findings():
    fit = sw.load(SAVED / "version-2-experiment.zip")
    assert (fit.per_recording, fit.model.conditions, len(fit.models)) == (("offset",), ("agonist",), 4)
    assert [(one.conditions["agonist"], one.condition_units["agonist"]) for one in fit.recordings[:1]] == [
        (1, "µM")
    ]
    assert [(one.kind, one.severity) for one in fit.findings] == [("set-aside", "note")]
    np.testing.assert_allclose(fit.model.rate_constants[0, 1], 166.649898)
    np.testing.assert_allclose(fit.models[3].levels[:, 0], [0.799241542, 2.77518891])
    np.testing.assert_allclose(fit.intervals(method="robust")["rate_constants"][1][0, 1], 405.347383)


def test_version_2_of_a_track_in_degrees():
    fit = sw.load(SAVED / "version-2-track.zip")
    (track,) = fit.recordings
    assert (fit.motion, fit.units, track.exposure) == ("walk", ("km", "km"), 0.25)
    np.testing.assert_allclose(fit.model.diffusion_coefficients[1], 0.166738559)
    np.testing.assert_allclose(track.to_degrees(track.values[0]), [10.0000973, 49.9997602])


def test_version_2_has_no_spread_and_still_gives_its_kinetics():
    fit = sw.load(SAVED / "version-2-lags.zip")
    assert (fit.spread, fit.model.level_spreads.any()) == ("none", False)
    np.testing.assert_allclose(fit.kinetics().levels.dwell_time_error, fit.standard_errors["dwell_times"])


def test_version_3_with_a_spread():
    fit = sw.load(SAVED / "version-3-spread.zip")
    np.testing.assert_allclose(fit.model.level_spreads[:, 0], [0.0817, 0.5537], atol=1e-4)
    np.testing.assert_allclose(fit.kinetics().levels.free_energy_error, [0, 0.3326], atol=1e-4)
    np.testing.assert_allclose(fit.posteriors[0].occupancy, [0.48, 0.52], atol=0.005)
    assert fit.spread == "auto"


def test_version_3_of_angles_with_a_choice():
    fit = sw.load(SAVED / "version-3-angles.zip")
    np.testing.assert_allclose(fit.model.levels[:, 0], [-84.3281, 175.2926], atol=1e-4)
    np.testing.assert_allclose(fit.posteriors[0].occupancy, [0.3075, 0.6925], atol=0.005)
    assert "modes=2" in fit.choice
    assert np.ravel(fit.recordings[0].period).tolist() == [360]


def test_version_3_of_tracks_with_a_focus_and_classes():
    fit = sw.load(SAVED / "version-3-tracks.zip")
    assert (fit.focal_depth, len(fit.recordings)) == (0.7, 60)
    assert fit.class_errors == pytest.approx({"A": 0.03375874, "B": 0.02795862})
    assert fit.score(fit.recordings) == pytest.approx(-564.27, abs=0.5)
