"""Each stay's own level, on pores whose blockades differ in depth."""

import numpy as np
import pytest

import switchsde as sw
from references import pores
from switchsde._infer import amplitudes

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

# It knows neither the filter, nor the colour of the noise, nor that depths differ.
PLAIN = sw.Model.from_set_points(
    rates=[[0, 2000], [120, 0]],
    relaxation=1e6,
    set_points=[42, 100],
    diffusion=1,
    noise_cov=36,
    noise_scales=[12, 1],
)


def scores(pore, posterior):
    found = pores.matched(pore, posterior.events(measured=True))
    return ((found.amplitude - pore.currents) / found.amplitude_error)[found["mode"] == 0], found


@pytest.mark.parametrize("options", [{}, {"slow": 3}, {"corner": 2500, "stay": 60}])
def test_intervals_hold_the_depths_under_a_plain_model(options):
    pore = pores.record(150_000, 0, **options)
    z, found = scores(pore, sw.smooth(PLAIN, sw.Recording(pore.values, dt=pores.DT)))
    assert np.mean(np.abs(z) < 1.96) > 0.9
    assert 0.75 < z.std() < 1.2
    assert np.median(found.amplitude_error) < 4


def test_intervals_hold_the_depths_under_a_fit():
    pore = pores.record(60_000, 1)
    z, found = scores(pore, sw.fit(sw.Recording(pore.values, dt=pores.DT), 2, threads=1).posteriors[0])
    assert len(z) > 0.95 * len(found)
    assert np.mean(np.abs(z) < 1.96) > 0.9
    assert np.median(found.amplitude_error) < 2.5


def test_amplitudes_depend_on_neither_units_nor_blocks(monkeypatch):
    values = pores.record(20_000, 2).values
    values[5000:5400] = np.nan
    posterior = sw.smooth(PLAIN, sw.Recording(values, dt=pores.DT))
    events = posterior.events(measured=True)
    assert events.dtype.names == (*posterior.events().dtype.names, "amplitude", "amplitude_error")
    model = PLAIN.replace(set_points=1e-12 * PLAIN.set_points + 1e-9, diffusion=1e-24, noise_cov=36e-24)
    monkeypatch.setattr(amplitudes, "spans", lambda count, _: [(0, 7), (7, count)])
    other = sw.smooth(model, sw.Recording(1e-12 * values + 1e-9, dt=pores.DT)).events(measured=True)
    np.testing.assert_allclose(1e12 * (other.amplitude - 1e-9), events.amplitude, rtol=1e-6)
    np.testing.assert_allclose(1e12 * other.amplitude_error, events.amplitude_error, rtol=1e-6)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_two_channels_at_uneven_times(likelihood):
    model = sw.Model.from_set_points(
        rates=[[0, 0.5], [0.5, 0]],
        relaxation=500,
        set_points=[[1, 3], [3, 1]],
        diffusion=1e-3,
        **({"noise_cov": [0.04, 0.25]} if likelihood == "gaussian" else {"likelihood": likelihood}),
    )
    times = np.cumsum(np.random.default_rng(0).exponential(0.05, 10_000))
    recording = sw.simulate(model, times, seed=1).recording
    events = sw.smooth(model, recording).events(measured=True)
    inside = np.abs(events.amplitude - events.level) < 1.96 * events.amplitude_error
    assert ((inside.mean(axis=0) > 0.9) & (inside.mean(axis=0) < 0.99)).all()
    assert np.isfinite(sw.smooth(model, recording[:1]).events(measured=True).amplitude_error).all()
