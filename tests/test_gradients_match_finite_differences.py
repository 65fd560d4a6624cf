from functools import partial

import numpy as np
import pytest

import switchsde as sw
from problems import SIZES, UNBROKEN, Case, awkward_recording, random_model
from switchsde import _core
from switchsde._models.wander import lifted, lowered

# The bound's gradient is exact only once the sweeps have converged.
OBJECTIVES = {
    "filter": _core.filter,
    "one group": partial(_core.filter, groups=1),
    "three groups": partial(_core.filter, groups=3),
    "time spent": lambda problem, **rest: _core.filter(
        problem, groups=3, classes=(0, 2, 1, 2, 0)[: len(problem.given["rates"])], **rest
    ),
    "bound": partial(_core.coupled, sweeps=80),
}


def direction(name, shape, rng):
    """A random change that keeps covariances symmetric and the rows of rates summing to 0."""
    change = rng.normal(size=shape)
    if name in ("diffusion", "initial_cov", "noise_cov") and len(shape) > 1:
        return change + change.mT
    return change - np.diag(change.sum(axis=1)) if name == "rates" else change


def assert_gradient_matches(objective, case, **settings):
    run, rng, size = OBJECTIVES[objective], np.random.default_rng(0), 1e-6
    settings = {"margin": UNBROKEN, "instruction_set": _core.instruction_sets()[0]} | settings
    gradient = run(case.problem(**settings), gradient=True).gradient
    shapes = lifted(case.parameters)
    gradient = lowered(case.parameters, {name: x.reshape(shapes[name].shape) for name, x in gradient.items()})
    assert gradient.keys() == case.parameters.keys()
    for name, value in case.parameters.items():
        change = direction(name, value.shape, rng)
        above, below = (
            case.objectives(run(case.problem({name: value + step * change}, **settings)))[-1]
            for step in (size, -size)
        )
        slope = (above - below) / (2 * size)
        assert np.vdot(gradient[name], change) == pytest.approx(slope, rel=2e-5, abs=2e-5), name


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("likelihood", ["gaussian", "student", "poisson"])
@pytest.mark.parametrize(("k", "n", "m"), SIZES)
def test_every_size_and_likelihood(k, n, m, likelihood, objective):
    model = random_model(k, n, m, likelihood)
    assert_gradient_matches(objective, Case(model, awkward_recording(model, 10, gap=3)), step=2)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("correlated", [False, True])
def test_known_errors_and_a_long_gap(correlated, objective):
    model = random_model(2, 2, 2, correlated=correlated)
    assert_gradient_matches(objective, Case(model, awkward_recording(model, 12, errors=True)), step=1)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_regular_recordings_in_windows(objective):
    model = random_model(2, 1, 1)
    recordings = [sw.simulate(model, np.arange(rows), seed=rows).recording for rows in (300, 1, 45)]
    assert_gradient_matches(objective, Case(model, *recordings), step=0.5, margin=32)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("likelihood", ["gaussian", "student", "poisson"])
@pytest.mark.parametrize(("k", "n", "m"), SIZES)
def test_even_rows_with_every_addition(k, n, m, likelihood, objective):
    model = random_model(k, n, m, likelihood).replace(
        wander=np.linspace(0.2, 0.5, k * n).reshape(k, n), wander_relaxation=0.3
    )
    if likelihood != "poisson":
        model = model.replace(lag_weights=[1.5, -0.7, 0.2], noise_scales=np.linspace(0.5, 2, k))
    values = sw.simulate(model, np.arange(14), seed=0).recording.values.copy()
    values[4], values[9, 0] = np.nan, np.nan
    assert_gradient_matches(objective, Case(model, sw.Recording(values)), step=1)


@pytest.mark.parametrize("objective", ["filter", "one group"])
def test_lag_weights_reach_across_windows(objective):
    model = random_model(2, 1, 1).replace(lag_weights=[1.5, -0.7, 0.2])
    recordings = [sw.simulate(model, np.arange(rows), seed=rows).recording for rows in (300, 1, 45)]
    assert_gradient_matches(objective, Case(model, *recordings), step=0.5, margin=4, widest_margin=4)
