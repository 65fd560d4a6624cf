"""Walks seen as a collar sees them, and the filter's groups against the grid solver."""

import numpy as np
import pytest

import switchsde as sw
from problems import Case
from references import walks
from switchsde import _core
from switchsde._simulation.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore:Mode . is too brief")


@pytest.mark.parametrize("truth", [walks.LONG_STAYS, walks.SHORT_STAYS])
def test_a_walks_rates_are_inside_their_intervals(truth):
    fit = sw.fit(walks.walk(truth, 1200, 0, axes=1)[0], 2, fixed=walks.STILL, shared=())
    (*_, sigma), (rest, move) = walks.estimates(fit)
    low, high = (ends[[rest, move], [move, rest]] for ends in fit.intervals(0.99)["rates"])
    assert ((low < truth[:2]) & (truth[:2] < high)).all()
    assert sigma == pytest.approx(truth[2], rel=0.25)


@pytest.mark.parametrize("truth", [walks.LONG_STAYS, walks.SHORT_STAYS])
def test_a_walks_posterior_rests_as_much_as_it_did(truth):
    recording, moving = walks.walk(truth, 2000, 0)
    posterior = sw.smooth(walks.model_of(truth), recording)
    between = posterior.at(recording.times[:-1] + 0.2)
    for found in (
        posterior.occupancy[1],
        posterior.sample(20, 0).modes.mean(),
        between.mode_probs[:, 1].mean(),
    ):
        assert found == pytest.approx(moving.mean(), abs=0.02)
    events = posterior.events()
    assert (np.repeat(events["mode"], events.samples) == moving).mean() > 0.93
    assert events.duration.sum() == pytest.approx(recording.duration)


def test_a_walk_matches_the_grid_solution():
    model = walks.model_of((0.3, 0.6, 1), 1, noise_cov=0.04, initial_mean=0, initial_cov=1)
    recording = sw.simulate(model, walks.collar_times(60, np.random.default_rng(0)) / 5, seed=0).recording
    exact, posterior = sw.exact.smooth(model, recording), sw.smooth(model, recording)
    assert posterior.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01 * 60)
    assert np.abs(posterior.mode_probs - exact.mode_probs).sum(axis=1).mean() / 2 < 0.02


@pytest.mark.parametrize("even", [True, False])
def test_with_no_samples_every_grouping_gives_the_exact_moments(even):
    model = SCENARIOS["channel"].model.replace(initial_probs=[1, 0, 0], initial_mean=0.5, initial_cov=0.1)
    times = np.arange(12.0) * 3 if even else sw.poisson_times(0.3, count=12, seed=0)
    case, exact = Case(model, sw.Recording(np.full(12, np.nan), times)), sw.exact.prior(model, times)
    for grouping in {"groups": 1}, {"groups": 4}, {"groups": 4, "classes": (3, 1, 0)}:
        records = _core.filter(case.problem(), rows=True, **grouping).output
        mean, cov = case.moments(records[:, 3:])
        # The grid's own error, or that of a blend of two steps.
        tolerance = 2e-5 if even else 5e-4
        for found, expected in (records[:, :3], exact.mode_probs), (mean, exact.mean), (cov, exact.cov):
            np.testing.assert_allclose(found, expected, atol=tolerance)


def test_an_endless_gap_and_too_many_parameters_are_refused_by_name():
    values = np.random.default_rng(0).normal(size=(500, 16))
    with pytest.raises(sw.InputError, match="gap"):
        sw.fit(sw.Recording(values[:, 0], np.arange(500.0) + 2e15 * (np.arange(500) > 250)), 2)
    with pytest.raises(sw.InputError, match=r"at least .* free parameters"):
        sw.fit(sw.Recording(values), 64)
