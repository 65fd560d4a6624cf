"""Default fits of tracks. A value is right if its 99.9% interval holds the truth."""

import numpy as np
import pytest
from pyproj import Geod

import switchsde as sw
from references import walks
from test_experiments_give_right_rates import BOTH, assert_holds, assert_reloads

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")


def test_two_brief_speeds_beside_a_rest_get_a_warning():
    rates = np.array([[0, 0.1, 0.05], [0.3, 0, 0.3], [0.3, 0.6, 0]])
    with pytest.warns(sw.FitWarning) as caught:
        sw.fit(walks.paced(rates, [0, 0.15, 1.5], 600, 0), 3, motion="walk")
    assert any("too brief" in str(one.message) for one in caught)


@pytest.mark.parametrize("axes", [1, 3])
def test_a_walk_that_rests(axes, tmp_path):
    recording = walks.walk(walks.LONG_STAYS, 600, 0, axes)[0].replace(units="km", time_unit="h")
    fit = sw.fit(recording, 2, motion="walk")
    assert_holds(fit, "rates", BOTH, walks.LONG_STAYS[:2])
    assert_holds(fit, "diffusion_coefficients", 1, walks.LONG_STAYS[2] ** 2 / 2)
    np.testing.assert_allclose(
        fit.model.diffusion, 2 * np.multiply.outer(fit.model.diffusion_coefficients, np.eye(axes))
    )
    assert "diffusion coefficient (km²/h)" in fit.summary()
    assert "set point" not in fit.summary()
    assert fit.score(recording) == pytest.approx(fit.log_likelihood, abs=0.5)
    assert assert_reloads(fit, tmp_path).motion == "walk"


def test_a_missing_fix_is_only_a_longer_gap():
    recording, kept = walks.walk(walks.LONG_STAYS, 300, 0)[0], np.arange(300) % 4 != 1
    model = walks.model_of(walks.LONG_STAYS, motion="walk", initial_mean=0, initial_cov=100)
    holed = recording.replace(values=np.where(kept[:, None], recording.values, np.nan))
    # The table of gaps is good to 5e-4 a row, and its lengths depend on the typical gap.
    assert sw.score(model, holed) == pytest.approx(
        sw.score(model, sw.Recording(holed.values[kept], holed.times[kept])), abs=0.15
    )


def test_a_velocity_that_relaxes():
    fit = sw.fit(
        walks.cruise([[0, 0.02], [0.04, 0]], [0.03, 0.5], [1, 6], 600, 0, axes=1), 2, motion="velocity"
    )
    assert_holds(fit, "rates", BOTH, [0.02, 0.04])
    assert_holds(fit, "speeds", 1, 0.5)
    drawn = sw.simulate(fit.model, np.arange(40_000), seed=0)
    assert drawn.states[drawn.modes == 1, 1].std() == pytest.approx(fit.model.speeds[1], rel=0.2)


@pytest.mark.parametrize("shutter", [1, 0.5])
def test_blurred_particles_anywhere_in_a_field(shutter):
    near, far = (sw.fit(walks.particles(120, 0, field, shutter), 2, motion="walk") for field in (0, 1e5))
    assert_holds(far, "diffusion_coefficients", slice(None), walks.PARTICLE)
    np.testing.assert_allclose(far.model.diffusion_coefficients, near.model.diffusion_coefficients, rtol=1e-3)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=0.01)
    posterior = far.posteriors[0]
    assert np.abs(posterior.mean - posterior.recording.values).max() < 4 * walks.BLUR_ERROR
    assert posterior.events().duration.sum() == pytest.approx(posterior.recording.duration)


def test_a_drift_held_at_zero_starts_anywhere_too():
    near, far = (
        [one.replace(exposure=None) for one in walks.particles(100, 0, field, 0.025)] for field in (0, 3000)
    )
    fits = [sw.fit(tracks, 2, fixed=walks.STILL) for tracks in (near, far)]
    np.testing.assert_allclose(fits[1].model.noise_cov, fits[0].model.noise_cov, rtol=1e-2, atol=1e-6)
    assert_holds(fits[1], "noise_cov", (0, 0), walks.BLUR_ERROR**2)


@pytest.mark.parametrize(("longitude", "latitude"), [(180, 60), (-70, -5), (10, 89.99)])
def test_degrees_give_what_kilometres_do(longitude, latitude, tmp_path):
    flat = walks.walk(walks.LONG_STAYS, 300, 0)[0]
    east, north = (flat.values - np.median(flat.values, axis=0)).T * 1000
    place = np.full(300, longitude), np.full(300, latitude)
    degrees = np.column_stack(
        Geod(ellps="WGS84").fwd(*place, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]
    )
    track = sw.Recording(degrees[:, ::-1], flat.times, channels=["Lat", "location-long"])
    fit, plain = sw.fit(track, 2, motion="walk"), sw.fit(flat, 2, motion="walk")
    np.testing.assert_allclose(fit.model.rates, plain.model.rates, rtol=2e-3)
    assert fit.model.diffusion_coefficients[1] == pytest.approx(
        plain.model.diffusion_coefficients[1], rel=2e-3
    )
    assert sw.score(fit.model, track) == pytest.approx(fit.log_likelihood, abs=0.5)
    projected = assert_reloads(fit, tmp_path).recordings[0]
    np.testing.assert_allclose(projected.to_degrees(projected.values), degrees, atol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_wild_fixes_are_set_aside(robust):
    recording, wild = walks.walk(walks.LONG_STAYS, 700, 0)[0], [0, 100, 250, 251, 400, 402]
    values = recording.values.copy()
    values[wild] += [[90, 0], [0, 25], [30, 30], [31, 29], [-40, 0], [0, 35]]
    with pytest.warns(sw.FitWarning, match="6 .* set aside"):
        fit = sw.fit(recording.replace(values=values, errors=0.01), 2, motion="walk", robust=robust)
    assert fit.posteriors[0].outliers.tolist() == wild
    assert_holds(fit, "diffusion_coefficients", 1, walks.LONG_STAYS[2] ** 2 / 2)


def test_fishers_from_degrees_and_from_utm(data):
    file = data / "formats/fishersSubset.csv.gz"
    # Real animals do not keep one pace for weeks.
    with pytest.warns(sw.FitWarning):
        fits = [
            sw.fit(sw.read(file, columns=names), 2, motion="walk")
            for names in (None, "utm.easting,utm.northing")
        ]
    np.testing.assert_allclose(fits[0].model.rates, fits[1].model.rates, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"motion": "run"}, "'walk' or 'velocity'"),
        ({"motion": "walk", "method": "mixture"}, "does not support motion"),
        ({"motion": "walk", "baseline": True}, "one track cannot show"),
        ({"motion": "walk", "fixed": {"set_points": 0}}, "sets set_points itself"),
        ({"per_recording": "gain"}, "two recordings or more"),
        ({"per_recording": "drift"}, "may name"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(sw.InputError, match=cause):
        sw.fit(walks.walk(walks.LONG_STAYS, 100, 0)[0], 2, **options)


def test_an_exposure_longer_than_a_frame_is_refused():
    with pytest.raises(sw.InputError, match="as little as"):
        sw.Recording(np.zeros(5), dt=0.02, exposure=20)
