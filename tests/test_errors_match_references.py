"""Standard errors against a dense Hessian and against repeated simulation; model choice against the truth."""

from dataclasses import replace

import numpy as np
import pytest

import switchsde as sw
from references import dense, rigs
from switchsde._kernel.engine import Settings
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import specify
from switchsde._learn.options import Options
from switchsde._learn.search.starts import starts
from switchsde._simulation.scenarios import SCENARIOS

NAMES = "relaxation", "set_points", "diffusion", "noise_cov"


def test_one_mode_errors_match_the_dense_hessian():
    model = sw.Model.from_set_points(rates=0, relaxation=0.4, set_points=3, diffusion=1, noise_cov=0.3)
    recording = sw.simulate(model, sw.poisson_times(2, count=80, seed=0), seed=0).recording
    fit = sw.fit(recording, 1)
    peak = np.array([getattr(fit.model, name).item() for name in NAMES])

    def height(shift):
        return dense.condition(
            model.replace(**dict(zip(NAMES, peak + shift, strict=True))), recording
        ).log_likelihood

    steps = np.diag(1e-3 * peak)
    bends = [[height(a - b) + height(b - a) - height(a + b) - height(-a - b) for a in steps] for b in steps]
    cov = steps @ np.linalg.inv(np.array(bends) / 4) @ steps
    assert fit.log_likelihood == pytest.approx(height(0), abs=1e-8)
    found = [fit.standard_errors[name].item() for name in NAMES]
    np.testing.assert_allclose(found, np.sqrt(np.diag(cov)), rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("channel", {"scheme": sw.Scheme(3, levels=[0, 0, 1], detailed_balance=True), "shared": ()}),
        ("channel", {"scheme": sw.Scheme(2, allowed=["0 -> 1"]), "fixed": {"drift_offset": [0, np.nan]}}),
        ("channel", {"scheme": sw.Scheme(2), "dimensions": 2}),
        ("swirls", {"scheme": sw.Scheme(2)}),
        ("swirls", {"scheme": sw.Scheme(2), "dimensions": 1}),
    ],
)
@pytest.mark.parametrize("learn_initial", [False, True])
def test_the_gradient_in_free_parameters_matches_finite_differences(name, options, learn_initial):
    recordings, rng = [SCENARIOS[name].run(seed, 40).recording for seed in range(3)], np.random.default_rng(0)
    spec = specify(recordings, Options(**options))
    layout = Layout(spec, next(starts(spec, rng)), learn_initial=learn_initial)
    objective = Objective(layout, Samples(recordings, spec.frame), Settings(0.5, tolerance=1e-13), None)
    theta = layout.start + 0.03 * rng.normal(size=len(layout))
    slopes = [(objective(theta + s)[0] - objective(theta - s)[0]) / 2e-6 for s in 1e-6 * np.eye(len(layout))]
    np.testing.assert_allclose(objective(theta)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("shared", [None, ()])
def test_the_gradient_in_the_additions_matches_finite_differences(shared):
    recordings, rng = [SCENARIOS["channel"].run(0, 200).recording], np.random.default_rng(0)
    spec = specify(recordings, Options(scheme=sw.Scheme(3, levels=[0, 0, 1]), shared=shared))
    added = {"lag_weights": np.array([[1.3, -0.4, 0.1]]), "noise_scales": np.array([1, 1, 2.0])}
    added |= {"wander": np.full((3, 1), 0.2), "wander_relaxation": np.array([0.05])}
    layout = Layout(spec, next(starts(spec, rng)) | added)
    settings = Settings(1, tolerance=1e-13, margin=200, grouping=Grouping(2))
    objective = Objective(layout, Samples(recordings, spec.frame), settings, None)
    theta = layout.start + 0.03 * rng.normal(size=len(layout))
    slopes = [(objective(theta + s)[0] - objective(theta - s)[0]) / 2e-6 for s in 1e-6 * np.eye(len(layout))]
    np.testing.assert_allclose(objective(theta)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["two-mode", "slow-filter"])
def test_intervals_cover_the_true_rates(name):
    case, scores, covered = SCENARIOS[name], [], []
    for seed in range(25):
        fit = sw.fit(case.run(seed, 2000).recording, start=case.model, threads=1)
        low, high = fit.intervals()["rates"]
        covered += [low[edge] < case.model.rates[edge] < high[edge] for edge in ((0, 1), (1, 0))]
        scores += np.diag((fit.model.rates - case.model.rates) / fit.standard_errors["rates"]).tolist()
    assert np.mean(covered) >= 0.86
    assert 0.7 < np.std(scores) < 1.3


@pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
def test_what_the_data_cannot_tell_is_named():
    white = SCENARIOS["slow-filter"].model.replace(relaxation=1000, diffusion=20)
    fit = sw.fit(sw.simulate(white, np.arange(3000), seed=0).recording, 2, fixed={"relaxation": 1000})
    assert {"diffusion", "noise_cov"} <= set(fit.unidentified)
    assert fit.standard_errors["diffusion"][0] == np.inf
    assert [end.item() for end in fit.intervals()["noise_cov"]] == [0, np.inf]
    assert np.isfinite(fit.standard_errors["rates"]).all()
    assert "Not determined by the data" in fit.summary(full=True)
    assert "Not determined" not in fit.summary()


@pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
def test_a_switch_that_never_happens_gets_no_error():
    model = SCENARIOS["channel"].model.replace(
        rates=[[0, 0.02, 0], [0.02, 0, 0.02], [0, 0.02, 0]], diffusion=0.04
    )
    fit = sw.fit(sw.simulate(model, np.arange(4000), seed=0).recording, 3)
    assert set(fit.unidentified) == {"rates[0, 2]", "rates[2, 0]"}


@pytest.mark.parametrize(
    ("name", "options"),
    [("channel", {}), ("slow-filter", {"criterion": "held-out", "shared": ("relaxation", "diffusion")})],
)
def test_select_finds_the_number_of_modes(name, options):
    case = SCENARIOS[name]
    counts = range(case.modes - 1, case.modes + 2)
    found = sw.select(case.run(0, 2500).recording, counts, **options)
    assert found.best.model.n_modes == case.modes
    assert found.table.modes.tolist() == list(counts)
    assert "chosen" in found.summary().splitlines()[2]


def test_select_warns_at_the_end_of_its_range_and_refuses_the_mixture():
    recording = SCENARIOS["channel"].run(0, 2000).recording
    with pytest.warns(sw.FitWarning) as caught:
        sw.select(recording, [1, 2], shared=("relaxation", "diffusion"))
    assert any("more may do better" in str(warning.message) for warning in caught)
    with pytest.raises(sw.InputError, match="coupled"):
        sw.select(recording, method="mixture")


def test_errors_from_a_share_of_a_filtered_recording_are_those_from_all(monkeypatch):
    rig = rigs.RIGS["brief-clean"]
    peak = sw.fit(sw.Recording(rigs.record(rig, 140_000, 0).values, dt=rig.dt), 2)._errors
    from_share = replace(peak)()
    monkeypatch.setattr("switchsde._learn.ascent.curvature._ENOUGH_ROWS", 10**9)
    from_all = replace(peak)()
    assert not np.array_equal(from_share["rates"], from_all["rates"])
    for name in "rates", "levels", "relaxation":
        np.testing.assert_allclose(from_share[name], from_all[name], rtol=0.15, err_msg=name)


@pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
def test_a_fit_that_learns_on_too_short_a_margin_ends_and_reports_its_true_likelihood(monkeypatch):
    # The core doubles a margin from 16, and so passes this limit.
    monkeypatch.setattr("switchsde._learn.ascent.stages._LONG_MARGIN", 20)
    monkeypatch.setattr("switchsde._learn.ascent.stages._FEWEST_WINDOWS", 10**6)
    rng = np.random.default_rng(0)
    recording = sw.Recording(np.cumsum(rng.random(4000) < 0.01) % 2 + rng.normal(0, 1.2, 4000))
    fit = sw.fit(recording, 2)
    assert fit._errors.settings.margin > 20
    assert fit.log_likelihood == pytest.approx(fit.score(recording), abs=1e-4)
