"""Angles with a period, against a motor that is simulated on the circle."""

import numpy as np
import pytest

import switchsde as sw
from references import walks
from switchsde._app.cli import main
from test_experiments_give_right_rates import BOTH, assert_holds, assert_reloads

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")

ROUND = np.array([[0, 0.03, 0.01], [0.01, 0, 0.03], [0.03, 0.01, 0]])
FLIPS = [[0, 0.05], [0.01, 0]]


def dihedral(count=4000):
    return walks.rotor(FLIPS, [-40, 155], 22, count, 0)


@pytest.mark.parametrize(("noise", "relaxation"), [(35, None), (15, 0.5)])
def test_a_motor_that_goes_round(noise, relaxation, tmp_path):
    motor = walks.rotor(ROUND, [-65, 55, 175], noise, 5000, 0, relaxation)
    fit = sw.fit(motor, 3, lags=0)
    first = np.abs((fit.model.levels[:, 0] + 65 + 180) % 360 - 180).argmin()
    np.testing.assert_allclose(np.roll(fit.model.levels[:, 0], -first) % 360, [295, 55, 175], atol=4)
    assert_holds(fit, "rates", ROUND > 0, ROUND[ROUND > 0])
    assert (sw.smooth(fit.model, motor).modes == fit.posteriors[0].modes).mean() > 0.98
    assert assert_reloads(fit, tmp_path).recordings[0].period == (360,)


def test_the_wells_of_a_motor_are_counted():
    assert sw.fit(walks.rotor(ROUND, [-60, 60, 180], 15, 1500, 0)).model.n_modes == 3


def test_turning_the_angles_or_changing_their_unit_changes_no_rate():
    angles = dihedral()
    fit = sw.fit(angles, 2)
    np.testing.assert_allclose(fit.model.levels[:, 0], [-40, 155], atol=3)
    assert_holds(fit, "rates", BOTH, [0.05, 0.01])
    low, high = fit.intervals(method="bootstrap", draws=20)["levels"]
    assert (high - low < 10).all()
    for turn, period in (100, 360), (205, 2 * np.pi):
        turned = angles.replace(values=(angles.values + turn) % 360 * period / 360, period=period)
        np.testing.assert_allclose(
            np.sort(sw.fit(turned, 2).model.dwell_times), fit.model.dwell_times, rtol=1e-4
        )


def test_held_levels_choose_the_turn_and_other_channels_stay_flat():
    angles = dihedral(2000)
    fit = sw.fit(angles, 2, fixed={"set_points": [-205, -40]})
    assert_holds(fit, "rates", BOTH, [0.01, 0.05])
    values = np.column_stack([angles.values, 500 * np.random.default_rng(0).normal(size=2000)])
    values[100:130] = np.nan
    fit = sw.fit(sw.Recording(values, period=[360, None]), 2)
    assert_holds(fit, "rates", BOTH, [0.05, 0.01])
    np.testing.assert_array_equal(fit.posteriors[0].corrected.values[:, 1], values[:, 1])


def test_a_heading_that_wanders_is_a_walk():
    free = walks.walk((0.02, 0.04, 8), 400, 0, axes=1)[0]
    wrapped = free.replace(values=free.values % 360, period=360)
    fits = [sw.fit(one, 2, motion="walk") for one in (free, wrapped)]
    np.testing.assert_allclose(fits[1].model.rates, fits[0].model.rates, rtol=1e-4)


@pytest.mark.parametrize(("turn", "named"), [(360, "period=360"), (2 * np.pi, "period=2*numpy.pi")])
def test_wrapping_is_named_with_its_period(turn, named):
    with pytest.warns(sw.FitWarning) as caught:
        sw.fit(sw.Recording(dihedral(2000).values * turn / 360), 2, lags=0, spread="none")
    assert any(named in str(one.message) for one in caught)


def test_the_command_takes_a_period(tmp_path):
    np.savetxt(tmp_path / "phi.csv", np.radians(dihedral(1500).values), header="phi", comments="")
    main(["fit", f"{tmp_path}/phi.csv", "--modes=2", "--period=2pi", f"--out={tmp_path}/out", "--no-report"])
    np.testing.assert_allclose(np.degrees(sw.load(tmp_path / "out").model.levels[:, 0]), [-40, 155], atol=4)


@pytest.mark.parametrize("period", [0, -360, np.nan, np.inf, True, "360", [360, 360], [[360]]])
def test_bad_periods_are_refused(period):
    with pytest.raises(sw.InputError, match="period"):
        sw.Recording(np.zeros(5), period=period)


def test_what_cannot_go_with_a_period_is_refused():
    angles = dihedral(200)
    for data, options, cause in [
        (angles, {"method": "mixture"}, "mixture' does not support a period"),
        ([angles, angles], {"per_recording": "gain"}, "period does not support per_recording"),
        ([angles, angles.replace(period=None)], {}, "differ in their period"),
        (angles.replace(period=2 * np.pi), {}, "in the unit of the angles"),
    ]:
        with pytest.raises(sw.InputError, match=cause):
            sw.fit(data, 2, **options)
