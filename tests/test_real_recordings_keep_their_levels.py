"""Public recordings, fitted as a new user would. The references are peers, so the limits are wide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchsde as sw
from references import public

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


def serious(fit):
    return {one.kind for one in fit.findings if one.severity == "serious"}


def test_a_patch_has_its_laboratorys_labels(data):
    fit = sw.fit(public.sweeps(data, "patch"), 2, threads=1)
    assert np.mean(fit.posteriors[0].modes == public.laboratory_labels(data)) > 0.993


def test_each_peptide_in_a_pore_has_its_own_depth(data):
    (pore,) = public.sweeps(data, "digest")
    events = sw.fit(pore, 2, threads=1).posteriors[0].events(measured=True)
    blockades = events[events["mode"] == 1]
    # A threshold is crossed about 180 times.
    assert 160 < len(blockades) < 240
    long = blockades[blockades.samples > 30]
    firsts = np.rint(long.start / pore.dt).astype(int)
    means = [
        pore.values[at + 5 : at + rows - 5].mean() for at, rows in zip(firsts, long.samples, strict=True)
    ]
    assert np.median(np.abs(long.amplitude - means)) < 1.5


@pytest.mark.parametrize("transient", [False, True])
def test_buried_openings_are_found_in_the_pulse(data, transient):
    fit = sw.fit(public.sweeps(data, "ampa")[::4], 2, transient=transient, threads=1)
    assert np.mean([one.modes[700:4600] == 0 for one in fit.posteriors]) == pytest.approx(0.5, abs=0.2)
    assert 0.6 < np.ptp(fit.model.levels) < 2.2
    assert fit.model.dwell_times[0] > 3e-4


def test_a_riboswitch_hops_between_two_levels(data):
    fit = sw.fit(public.sweeps(data, "trap14"), 2, threads=1)
    assert_allclose(fit.model.levels[:, 0], [665.5, 672.4], atol=1)
    assert "no-switches" not in serious(fit)


def test_a_baseline_leaves_a_long_stay_at_its_level(data):
    fit = sw.fit(public.sweeps(data, "trap16"), 3, baseline=True, threads=1)
    assert_allclose(np.diff(fit.model.levels[:, 0]), [10.4, 5.5], atol=1.2)


def test_rounding_efficiencies_moves_no_rate(data):
    exact, rounded = (sw.fit(public.efficiencies(data, digits), 2, threads=1) for digits in (12, 5))
    rates, errors = (x[[0, 1], [1, 0]] for x in (exact.model.rates, exact.standard_errors["rates"]))
    assert (np.abs(rounded.model.rates[[0, 1], [1, 0]] - rates) < errors / 2).all()
    assert (rounded.standard_errors["rates"][[0, 1], [1, 0]] < 0.2 * rates).all()
    # These are hmmlearn's, which misses the briefest stays.
    assert_allclose(rates / [0.349, 0.312], 1.15, atol=0.3)


def test_dyes_whose_brightness_wanders_keep_their_efficiencies(data):
    traces = public.sweeps(data, "fret", channels=["donor", "acceptor"])
    assert_allclose(sw.fit(traces, 2, bleaching=True, threads=1).efficiencies, [0.23, 0.77], atol=0.06)
