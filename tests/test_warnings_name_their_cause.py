"""Warnings appear with their cause and not without it, and real events are never set aside."""

import warnings

import numpy as np
import pytest

import switchsde as sw
from signals import THREE, fit, says, trace, two_levels
from switchsde._signal.outliers import unsupported
from switchsde._simulation.scenarios import SCENARIOS


@pytest.mark.parametrize("name", ["two-mode", "noisy", "volatility", "heavy-filter", "swirls"])
def test_clean_scenarios_are_silent(name):
    scenario = SCENARIOS[name]
    recording = scenario.run(5, min(scenario.samples, 4000)).recording
    assert not fit(recording, scenario.modes, **scenario.options).warnings


@pytest.mark.parametrize("name", [name for name, one in SCENARIOS.items() if isinstance(one.model, sw.Model)])
def test_smoothing_under_the_true_model_is_silent(name):
    for seed in range(4):
        recording = SCENARIOS[name].run(seed).recording
        with warnings.catch_warnings(action="error"):
            assert not len(sw.smooth(SCENARIOS[name].model, recording).outliers)
        assert not len(unsupported([recording], "gaussian")[0])


@pytest.mark.parametrize("seed", range(3))
def test_slow_switching_is_not_called_drift(seed):
    assert not fit(trace(two_levels(0.0015), seed + 1)[0], 2).warnings


@pytest.mark.parametrize(
    ("back", "relaxation", "noise"), [(1, 20, 1e-3), (0.5, 1, 1e-3), (0.05, 0.3, 1e-3), (0.5, 20, 1e-5)]
)
def test_brief_visits_to_a_rare_level_are_kept(back, relaxation, noise):
    model = two_levels(0.004 * back, back, relaxation, noise).replace(diffusion=0)
    for seed in range(5):
        recording = sw.Recording(trace(model, seed, 20_000)[0])
        assert not len(unsupported([recording], "gaussian")[0])


def test_smooth_sets_aside_only_what_the_model_rules_out():
    x = trace()[0]
    x[[10, 2000]] = 30
    with pytest.warns(sw.FitWarning, match="2 isolated"):
        assert sw.smooth(THREE, sw.Recording(x)).outliers.tolist() == [10, 2000]
    assert not len(sw.smooth(THREE, sw.Recording(x, errors=np.where(x == 30, 20, 0))).outliers)
    assert not len(sw.smooth(THREE.replace(likelihood="student"), sw.Recording(x)).outliers)


def test_a_model_gains_no_score_by_lacking_a_level():
    model = two_levels(0.002, 0.5, 20, 1e-3)
    recording = sw.Recording(trace(model)[0])
    lacking = model.replace(set_points=[0, 0])
    assert sw.score(lacking, recording) < sw.score(model, recording) - 1000


@pytest.mark.parametrize(("gain", "offset"), [(1e3, 0), (1e-12, 0), (1, 50)])
def test_smooth_names_wrong_units(gain, offset):
    with pytest.warns(sw.FitWarning, match="Check the units"):
        sw.smooth(THREE, sw.Recording(trace()[0] * gain + offset))


def test_coloured_noise_is_named():
    noise = np.convolve(np.random.default_rng(0).normal(0, 0.07, 3003), np.ones(4), "valid")
    states = sw.simulate(THREE.replace(diffusion=0), np.arange(3000.0), seed=0).states[:, 0]
    with pytest.warns(sw.FitWarning, match="not white"):
        sw.smooth(THREE, sw.Recording(states + noise))


def test_dwell_times_under_the_sampling_are_named():
    assert says(fit(trace(two_levels(0.1, 3, 30))[0], 2), "too brief for the sampling")


def test_a_level_that_is_never_visited_is_named():
    assert says(fit(trace(two_levels())[0], 3, fixed={"set_points": [0, 1, 5]}), "Mode 2 is empty")


def test_a_rate_at_its_limit_is_named():
    start = two_levels(20)
    assert says(
        fit(trace(two_levels())[0], 2, start=start, max_iterations=1, fixed={"noise_cov": 9}), "limit of 10"
    )


@pytest.mark.parametrize(("bursts", "cause"), [(True, "come in bursts"), (False, "more alike in length")])
def test_stays_that_are_not_exponential_are_told_apart(bursts, cause):
    rng, count = np.random.default_rng(0), 6000
    shut, opened = rng.gamma(3, 10, count), rng.exponential(30, count)
    if bursts:
        # These outlast every stretch that the checks read.
        shut[::500] = 60_000
    stays = np.column_stack([shut, opened]).round().astype(int).ravel()
    values = np.repeat(np.tile([0.0, 1.0], count), stays) + 0.15 * rng.normal(size=stays.sum())
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        found = sw.fit(sw.Recording(values), 2)
    assert any(cause in message for message in found.warnings), found.warnings
