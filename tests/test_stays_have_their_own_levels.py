"""A level for each stay, and modes that stay levels, on signals that are made without switchsde."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import switchsde as sw
from references import faults, pores, rigs
from switchsde._fitting.fit import options_of
from switchsde._learn.family.spec import specify
from switchsde._learn.witness import witness_of

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
SPREAD = sw.Model.from_set_points(
    rates=[[0, 0.02], [0.03, 0]],
    relaxation=3,
    set_points=[0, 4],
    diffusion=0.01,
    noise_cov=0.04,
    spreads=[0.1, 0.6],
    spread_relaxation=[0.01, 0],
)


def stay_numbers(modes):
    return np.append(0, np.cumsum(np.diff(modes) != 0))


def steps(rng, rows, spreads, gap=4.0):
    """Each stay of two modes has its own level, on each channel. Stays last forty rows."""
    modes = np.cumsum(rng.random(rows) < 1 / 40) % 2
    own = rng.normal(size=(rows, len(spreads[0])))[stay_numbers(modes)] * np.array(spreads)[modes]
    return gap * modes[:, None] + own + rng.normal(0, 0.2, own.shape), modes


def bursts(seed, rows=30_000):
    """Long closures and partial flickers share a level, and each burst has its own height."""
    rng = np.random.default_rng(seed)
    flickers = np.repeat(np.arange(400) % 2, np.ceil(rng.exponential(np.tile([8, 150], 200))).astype(int))[
        :rows
    ]
    period = np.arange(len(flickers)) // 3000
    is_open, size = flickers * (period % 2), rng.normal(1, 0.15, 20)[period]
    partial = rng.uniform(0, 0.4, rows)[stay_numbers(is_open)] * (period % 2)
    current = signal.lfilter([0.7], [1, -0.3], size * np.maximum(is_open, partial))
    return sw.Recording(current + rng.normal(0, 0.07, len(current)), dt=1), is_open


def test_a_simulated_level_is_drawn_afresh_for_each_stay():
    run = sw.simulate(SPREAD.replace(diffusion=0), np.arange(150_000), seed=0)
    firsts, ends = np.ceil([run.switch_times[:-1], run.switch_times[1:]]).astype(int)
    long = ends - firsts > 8
    early, late, modes = (
        run.states[firsts[long] + 4, 0],
        run.states[ends[long] - 1, 0],
        run.switch_modes[:-1][long],
    )
    assert_allclose([late[modes == mode].std() for mode in (0, 1)], [0.1, 0.6], rtol=0.07)
    assert_allclose(early[modes == 1], late[modes == 1], atol=1e-3)
    assert abs(np.corrcoef(late[modes == 1][1:], late[modes == 1][:-1])[0, 1]) < 0.1


def test_modes_at_one_level_keep_the_stays_own():
    model = sw.Model.from_set_points(
        rates=[[0, 0.3], [0.3, 0]], relaxation=3, set_points=[1, 1], diffusion=0, noise_cov=0.04, spreads=0.5
    )
    run = sw.simulate(model, np.arange(60), seed=0)
    assert len(run.switch_times) > 5
    assert np.ptp(run.states) < 1e-3
    # The samples are then one draw of the level, plus white noise.
    cov, apart = 0.25 + 0.04 * np.eye(60), run.recording.values[:, 0] - 1
    dense = -(apart @ np.linalg.solve(cov, apart) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    assert sw.score(model, run.recording) == pytest.approx(dense, abs=1e-3)


def test_the_gradient_in_the_spreads_matches_differences():
    recording = sw.simulate(SPREAD, np.arange(1500), seed=1).recording
    peak = sw.fit(recording, 2, spread="by-stay", max_iterations=2)._errors
    objective, steps = peak.objective(peak.recordings), 1e-5 * np.eye(len(peak.theta))
    changes = [objective(peak.theta + step).value - objective(peak.theta - step).value for step in steps]
    assert peak.layout.count("spreads") == peak.layout.count("spread_relaxation") == 2
    assert_allclose(objective(peak.theta).gradient, np.divide(changes, 2e-5), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("spreads", [[[0.1], [0.6]], [[0.1, 0.4], [0.6, 0.2]]])
def test_spreads_are_found_with_no_option(spreads, tmp_path):
    values, modes = steps(np.random.default_rng(0), 8000, spreads)
    fit = sw.fit(sw.Recording(values, dt=1), 2)
    assert_allclose(fit.model.level_spreads, spreads, rtol=0.3)
    assert np.mean(fit.posteriors[0].modes == modes) > 0.995
    assert np.abs(fit.posteriors[0].mean - values).mean() < 0.25
    assert not [one for one in fit.findings if one.severity == "serious"]
    fit.save(tmp_path / "fit.zip")
    assert sw.load(tmp_path / "fit.zip").model == fit.model


def test_the_option_forbids_or_forces_a_spread():
    rng = np.random.default_rng(0)
    uneven, even = (sw.Recording(steps(rng, 3000, [[0], [size]])[0], dt=1) for size in (0.6, 0))
    assert not sw.fit(uneven, 2, spread="none").model.level_spreads.any()
    plain, forced = sw.fit(even, 2), sw.fit(even, 2, spread="by-stay")
    assert not plain.model.level_spreads.any()
    assert 0 < forced.model.level_spreads.max() < 0.1
    assert forced.log_likelihood > plain.log_likelihood - 0.5
    with pytest.raises(sw.InputError, match="spread must be 'auto', 'none' or 'by-stay'"):
        sw.fit(even, 2, spread=True)


def test_spreads_do_not_depend_on_units():
    values = steps(np.random.default_rng(1), 3000, [[0.1], [0.6]])[0]
    one, other = sw.fit(sw.Recording(values, dt=1), 2), sw.fit(sw.Recording(5 + 1e-9 * values, dt=1e-4), 2)
    assert_allclose(other.model.level_spreads, 1e-9 * one.model.level_spreads, rtol=0.01)
    assert_allclose(other.model.rates, 1e4 * one.model.rates, rtol=0.01)


@pytest.mark.parametrize(("stay", "seed"), [(25, 0), *((4, seed) for seed in range(4))])
def test_blockades_of_many_depths_are_counted_once_each(stay, seed):
    pore = pores.record(20_000, seed, stay=stay)
    fit = sw.fit(sw.Recording(pore.values, dt=pores.DT), 2)
    assert np.count_nonzero(fit.posteriors[0].events()["mode"] == 0) == len(pore.currents)
    assert fit.model.level_spreads[0, 0] == pytest.approx(pore.currents.std(), rel=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_long_closures_and_partial_flickers_are_both_shut(seed):
    recording, is_open = bursts(seed)
    fit = sw.fit(recording, 2)
    assert np.mean(fit.posteriors[0].modes == is_open) > 0.995
    openings = np.count_nonzero(np.diff(is_open) > 0)
    assert fit.model.dwell_times[1] == pytest.approx(is_open.sum() / openings, rel=0.1)


@pytest.mark.parametrize(("stay", "noise"), [(100, 0.02), (30, 0.1)])
def test_a_spread_leaves_the_rates_as_they_were_counted(stay, noise):
    rng, parts, rows = np.random.default_rng(1), 4, 30_000
    modes = np.cumsum(rng.random(rows * parts) < 1 / stay / parts) % 2
    numbers = stay_numbers(modes)
    current = signal.lfilter([0.25], [1, -0.75], modes + rng.normal(0, 0.15, numbers[-1] + 1)[numbers])
    fit = sw.fit(sw.Recording(3 + current[::parts] + rng.normal(0, noise, rows)), 2)
    assert fit.model.level_spreads.all()
    assert not fit.findings
    assert fit.model.dwell_times.mean() == pytest.approx(rows / numbers[-1], rel=0.06)


def test_slow_noise_is_not_taken_for_a_spread():
    rig = rigs.RIGS["pink"]
    model = sw.fit(sw.Recording(rigs.record(rig, 30_000, 0).values, dt=rig.dt), 2).model
    assert model.wander.all()
    assert not model.level_spreads.any()


@pytest.mark.parametrize(("step", "warns"), [(2.5, True), (10.0, False)])
def test_a_step_that_slow_noise_could_make_gets_a_warning(step, warns):
    rng, rows = np.random.default_rng(0), 40_000
    ladder = np.array([0, 15, 15 + step])[np.abs(np.cumsum(rng.random(rows) < 0.01) % 4 - 2)]
    slow = signal.lfilter([1.5 * (1 - 0.99**2) ** 0.5], [1, -0.99], rng.normal(size=rows))
    fit = sw.fit(sw.Recording(ladder + slow + rng.normal(0, 2, rows)), 3)
    assert ("slow-noise" in {one.kind for one in fit.findings if one.severity == "serious"}) == warns


def test_noise_that_is_cut_into_levels_is_no_witness():
    rng = np.random.default_rng(0)
    white = rng.normal(size=20_000)
    for values in white, white.cumsum(), signal.lfilter([1], [1, -0.97], white), faults.pink(rng, 20_000):
        assert witness_of(specify([sw.Recording(values)], options_of(2)), rng) is None


def test_a_model_without_spreads_is_unpickled_with_none():
    plain = SPREAD.replace(spreads=0, spread_relaxation=0)
    earlier = object.__new__(sw.Model)
    earlier.__setstate__({name: x for name, x in plain.__getstate__().items() if "spread" not in name})
    assert earlier == plain == pickle.loads(pickle.dumps(plain))
    with pytest.raises(sw.InputError, match="cannot be negative"):
        plain.replace(spreads=-1)


@pytest.mark.parametrize(
    "circumstance", ["copies", "scheme", "depends", "uneven", "exposure", "errors", "holes", "known", "held"]
)
def test_a_spread_goes_with_every_circumstance(circumstance):
    rng, rows = np.random.default_rng(2), 2500
    values, modes = steps(rng, rows, [[0.1], [0.6]])
    fields, options = {
        "copies": ({}, {"scheme": sw.Scheme(["C", "O"], copies=2)}),
        "scheme": ({}, {"scheme": sw.Scheme(["C1", "C2", "O"], levels=["c", "c", "o"])}),
        "depends": (
            {"conditions": {"c": 1 + np.arange(rows) // 1250}},
            {"scheme": sw.Scheme(["C", "O"], depends={"C -> O": "c"})},
        ),
        "uneven": ({"times": rng.uniform(0.5, 1.5, rows).cumsum()}, {}),
        "exposure": ({"exposure": 0.2}, {}),
        "errors": ({"errors": 0.1}, {}),
        "holes": ({"values": np.where(rng.random((rows, 1)) < 0.03, np.nan, values)}, {}),
        "known": ({"known_modes": np.where(np.arange(rows) % 100, -1, modes)}, {"spread": "by-stay"}),
        "held": ({}, {"fixed": {"spreads": [0.1, 0.6]}}),
    }[circumstance]
    fit = sw.fit(
        sw.Recording(**{"values": values} | fields), **{} if "scheme" in options else {"modes": 2}, **options
    )
    posterior, model = fit.posteriors[0], fit.model
    found = posterior.modes
    assert np.mean((model.levels[found, 0] > 2) == modes) > 0.98
    assert model.level_spreads[np.bincount(found[modes == 1]).argmax(), 0] == pytest.approx(0.6, rel=0.4)
    assert posterior.sample(2, seed=0).modes.shape == (2, rows)
    assert np.isfinite(posterior.forecast([posterior.times[-1] + 3]).signal).all()


def test_a_model_too_large_for_a_spread_is_fitted_without():
    rng = np.random.default_rng(0)
    stays = np.arange(1600) // 40
    corners = 6.0 * np.array([[stay % 2, stay // 2 % 2, stay // 4 % 2] for stay in stays])
    values = corners + rng.normal(0, 0.3, (40, 3))[stays] + rng.normal(0, 0.1, corners.shape)
    assert not sw.fit(sw.Recording(values), 8, max_iterations=2).model.level_spreads.any()
    with pytest.raises(sw.InputError, match="too large"):
        sw.fit(sw.Recording(values), 8, spread="by-stay", max_iterations=2)
