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
