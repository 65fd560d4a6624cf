import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchsde as sw
from problems import Case, awkward_recording, random_model
from references import dense
from switchsde import _core

EXACT = {"rtol": 0, "atol": 1e-8}
MODELS = {
    "scalar": random_model(1, 1, 1),
    "more channels than dimensions": random_model(1, 1, 3),
    "correlated noise": random_model(1, 2, 2),
    "independent noise": random_model(1, 2, 5, correlated=False),
    "a hidden dimension": random_model(1, 2, 1),
    "singular diffusion": random_model(1, 3, 2, rank=1),
    "nine dimensions": random_model(1, 9, 10),
    "no diffusion": random_model(1, 2, 2).replace(diffusion=0, initial_mean=[[1, 2]], initial_cov=np.eye(2)),
    "a random walk": random_model(1, 1, 1).replace(drift_matrix=0, initial_mean=0, initial_cov=4),
    "little noise": random_model(1, 1, 1).replace(noise_cov=1e-5),
}


def assert_matches(model, recording, **settings):
    case, exact = Case(model, recording), dense.condition(model, recording)
    for isa in _core.instruction_sets():
        problem = case.problem(instruction_set=isa, tolerance=1e-11, **settings)
        report = _core.coupled(problem, sweeps=2, detail="marginals")
        mean, cov = case.moments(report.output[:, 1:])
        assert_allclose(case.objectives(report), exact.log_likelihood, **EXACT)
        assert_allclose(mean, exact.mean, **EXACT)
        assert_allclose(cov, exact.cov, **EXACT)


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_awkward_recordings(name, errors):
    assert_matches(MODELS[name], awkward_recording(MODELS[name], 40, errors=errors))


@pytest.mark.parametrize("step", [0.03, 0.25, np.inf])
def test_regular_times_on_any_grid(step):
    model = MODELS["correlated noise"]
    assert_matches(model, sw.simulate(model, 0.5 * np.arange(150), seed=0).recording, step=step)


def test_a_gap_of_a_million_steps():
    model = MODELS["a hidden dimension"]
    assert_matches(model, awkward_recording(model, 30, gap=4e5))


def test_one_row():
    assert_matches(MODELS["correlated noise"], sw.Recording([[0.3, np.nan]], dt=1))


def test_the_filter_conditions_on_the_rows_so_far():
    model = MODELS["singular diffusion"]
    recording = awkward_recording(model, 12)
    case = Case(model, recording)
    mean, cov = case.moments(_core.filter(case.problem(), rows=True).output[:, 1:])
    for row in range(1, len(recording)):
        exact = dense.condition(model, recording[: row + 1])
        assert_allclose(mean[row], exact.mean[-1], **EXACT)
        assert_allclose(cov[row], exact.cov[-1], **EXACT)


def test_modes_that_are_alike_act_as_one():
    one = MODELS["scalar"]
    recording = awkward_recording(one, 40)
    alike = {
        name: np.repeat(getattr(one, name), 3, 0) for name in ("drift_matrix", "drift_offset", "diffusion")
    }
    case = Case(one.replace(rates=1 - np.eye(3), initial_probs=None, **alike), recording)
    report, exact = (
        _core.coupled(case.problem(), sweeps=2, detail="marginals"),
        dense.condition(one, recording),
    )
    assert_allclose(case.objectives(report), exact.log_likelihood, **EXACT)
    assert_allclose(report.output[:, :3], 1 / 3, **EXACT)
    assert_allclose(case.moments(report.output[:, 3:])[0], exact.mean, **EXACT)


def test_one_nearly_exact_channel_among_rough_ones():
    model = random_model(1, 3, 6, correlated=False).replace(noise_cov=[1e-9, 1, 1e-6, 1, 1, 1])
    recording = sw.simulate(model, np.arange(30), seed=0).recording
    assert sw.score(model, recording) == pytest.approx(
        dense.condition(model, recording).log_likelihood, abs=1e-4
    )
