"""Levels that are hundreds of deviations apart strain both approximations; the answers must not suffer."""

import numpy as np
import pytest

import switchsde as sw
from problems import Case
from switchsde import _core


def clean(ratio, rate=0.02, levels=(0, 1, 2)):
    rates = rate * (1 - np.eye(len(levels)))
    return sw.Model.from_set_points(
        rates=rates, relaxation=1, set_points=levels, diffusion=ratio**-2, noise_cov=0.5 * ratio**-2
    )


@pytest.mark.parametrize("ratio", [30, 1000])
def test_rates_and_events_match_the_true_path(ratio):
    run = sw.simulate(clean(ratio), np.arange(8000), seed=0)
    fit = sw.fit(run.recording, modes=3)
    switches = len(run.switch_modes)
    assert fit.model.stationary_probs @ (1 / fit.model.dwell_times) == pytest.approx(
        switches / 8000, rel=0.04
    )
    assert len(fit.posteriors[0].events()) == pytest.approx(switches, rel=0.04)
    assert fit.objective < fit.log_likelihood


def test_groups_bring_the_filter_closer_to_the_grid_solution_than_cells():
    model = clean(40.0, rate=0.15, levels=(0, 1))
    recording = sw.simulate(model, np.arange(200), seed=0).recording
    exact, case = sw.exact.smooth(model, recording).log_likelihood, Case(model, recording)
    cells, groups = (
        case.objectives(_core.filter(case.problem(step=0.25), groups=count))[0] for count in (0, 3)
    )
    assert abs(groups - exact) < 0.5 * abs(cells - exact)
