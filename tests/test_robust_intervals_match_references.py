"""Block scores against a dense likelihood, and wider errors against counting and regression."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

import switchsde as sw
from references import dense, faults
from signals import trace, two_levels
from switchsde._infer.setup import Setup
from switchsde._learn.ascent.scores import Blocks, between
from switchsde._signal.correction import Correction, Curve, Hum

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
PLAIN = {"lags": 0, "noise": "shared", "threads": 1}
# With these held, and the modes plain to see, a fit is a regression.
STEPS = {"relaxation": 40, "diffusion": 0, "set_points": [0, np.nan]}


def width(fit, **options):
    """Of the interval of the first rate, in its logarithm."""
    low, high = fit.intervals(**options)["rates"]
    return np.log(high[0, 1] / low[0, 1])


def test_block_likelihoods_and_scores_match_a_dense_gaussian():
    model = sw.Model.from_set_points(rates=0, relaxation=0.4, set_points=3, diffusion=1, noise_cov=0.3)
    recording, edges = (
        sw.simulate(model, sw.poisson_times(2, count=60, seed=0), seed=0).recording,
        [0, 7, 30, 60],
    )
    setup, moved = Setup.of(model, recording), model.replace(noise_cov=0.300003)

    def each(one):
        return np.diff([0, *(dense.condition(one, recording[:stop]).log_likelihood for stop in edges[1:])])

    blocks = Blocks([recording], between([edges]), setup.frame, replace(setup.settings, margin=64))
    scores, units = blocks.scores(setup.parameters), blocks.rows * np.log(setup.frame.scale)
    for values in scores.values, blocks.values([setup.parameters])[:, 0]:
        assert_allclose(values - units, each(model))
    assert_allclose(scores.gains([setup.frame.standard(moved)])[:, 0], each(moved) - each(model), rtol=1e-3)


def test_the_checks_scores_are_the_slopes_of_their_blocks_and_serve_the_robust_errors():
    """The sweeps have lags, and short first blocks whose contexts overlap."""
    rng = np.random.default_rng(0)
    sweeps = [np.convolve(faults.patch(rng, 1500), [0.3, 0.5, 0.2], "valid") for _ in range(4)]
    fit = sw.fit([sw.Recording(x) for x in sweeps], 2, **PLAIN | {"lags": 3})
    peak, scores = fit._errors, fit._robust.gathered
    at = peak.objective(peak.recordings).parameters
    # Past its limit a coordinate would make the noise negative.
    inward = np.where(peak.theta == peak.layout.box[1], -1e-7, 1e-7)
    nearby = [at(peak.theta + step) for step in np.diag(inward)]
    assert_allclose(scores.gains(nearby), scores.blocks.values(nearby) - scores.values[:, None], 1e-3, 1e-10)
    alone = replace(fit._robust, gathered=None)().errors
    for name in "rates", "levels":
        assert_allclose(fit._robust().errors[name], alone[name], rtol=0.05)


def counted(path):
    return (np.diff(path) > 0).sum(), (path == 0).sum() * faults.DT / faults.PARTS


@pytest.fixture(scope="module")
def patches():
    """Clean recordings whose rates differ, and each one's openings and time shut on its true path."""
    rng = np.random.default_rng(0)
    paths = [faults.gate(rng, 1500, speed=speed) for speed in rng.lognormal(0, 0.6, 10)]
    data = [sw.Recording(faults.recorded(rng, 2.0 * path, 0.1), dt=faults.DT) for path in paths]
    return sw.fit(data, 2, **PLAIN), *np.transpose([counted(path) for path in paths])


def test_robust_errors_match_a_jackknife_of_the_true_counts(patches):
    fit, openings, times = patches
    left_out = np.log((openings.sum() - openings) / (times.sum() - times))
    error = np.sqrt(((left_out - left_out.mean()) ** 2).sum())
    assert width(fit, method="robust") == pytest.approx(2 * stats.t.ppf(0.975, 9) * error, rel=0.2)
    assert width(fit, method="robust") > 2 * width(fit)
    assert "robust errors are shown in: rates" in fit.summary()
    assert f"{fit.intervals(method='robust')['rates'][1][0, 1]:.0f}" in fit.summary()


def test_the_allowance_for_pooling_matches_the_true_counts():
    rng = np.random.default_rng(0)
    paths = [faults.gate(rng, 2500, rates=(up, 400)) for up in np.linspace(150, 650, 12)]
    openings, times = np.transpose([counted(path) for path in paths])
    fit = sw.fit([sw.Recording(faults.recorded(rng, 2.0 * x, 0.1), dt=faults.DT) for x in paths], 2, **PLAIN)
    assert fit._robust.apart
    allowance = np.sqrt(
        fit._robust().errors["rates"] ** 2 - replace(fit._robust, apart=False)().errors["rates"] ** 2
    )
    assert allowance[0, 1] == pytest.approx((openings / times).mean() - openings.sum() / times.sum(), rel=0.3)


def test_the_bootstrap_matches_resampling_the_true_counts(patches):
    fit, openings, times = patches
    picks = np.random.default_rng(0).integers(10, size=(4000, 10))
    tail = stats.norm.cdf(-stats.t.ppf(0.9, 9) * np.sqrt(10 / 9))
    ends = np.quantile(np.log(openings[picks].sum(axis=1) / times[picks].sum(axis=1)), [tail, 1 - tail])
    assert width(fit, level=0.8, method="bootstrap", draws=60) == pytest.approx(np.ptp(ends), rel=0.3)


def test_under_the_model_the_methods_agree_on_any_threads_and_on_dask():
    distributed = pytest.importorskip("distributed")
    recording = sw.Recording(trace(two_levels())[0])
    fit, other = (sw.fit(recording, 2, **PLAIN | {"threads": threads}) for threads in (1, 2))
    draws = fit._resample(30, 0, None).changes["rates"]
    assert draws[:, 0, 1].std() == pytest.approx(fit.standard_errors["rates"][0, 1], rel=0.35)
    assert width(fit) <= width(fit, method="robust") < 1.5 * width(fit)
    assert "robust" not in fit.summary()
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert np.array_equal(fit._resample(20, 0, client).changes["rates"], draws[:20])
    assert np.array_equal(other._resample(20, 0, None).changes["rates"], draws[:20])


def assert_as_in_a_regression(fit, errors, modes, others):
    design, noise = np.c_[modes, others], fit.model.noise_cov.item()
    error = np.sqrt(noise * np.linalg.inv(design.T @ design)[0, 0])
    assert error > 1.2 * np.sqrt(noise / modes.sum())
    assert errors["levels"][1, 0] == pytest.approx(error, rel=0.1)


def test_drift_counts_in_the_errors():
    rng, rows = np.random.default_rng(0), np.arange(3000.0)
    modes = np.repeat(np.arange(60) % 2, 20 + rng.geometric(1 / 100, 60))[:3000]
    recording = sw.Recording(modes + 0.15 * np.sin(rows / 110) + 0.1 * rng.normal(size=3000))
    fit = sw.fit(recording, 2, fixed=STEPS, baseline=True, **PLAIN)
    knots = np.pad(np.linspace(0, 2999, fit._corrections[0].freedom - 2), 3, "edge")
    assert_as_in_a_regression(
        fit, fit.standard_errors, modes, BSpline.design_matrix(rows, knots, 3).toarray()
    )
    draws = fit._resample(20, 0, None).changes["levels"][:, 1, 0]
    assert 0.5 < draws.std() / fit.standard_errors["levels"][1, 0] < 1.5


def test_hum_counts_in_the_errors():
    """Stays keep time with the mains, so the hum trades with the step."""
    rows = np.arange(3000)
    modes, turns = rows // 100 % 2, np.pi * rows / 100
    fit = sw.fit(
        sw.Recording(modes + 0.1 * np.random.default_rng(0).normal(size=3000)), 2, fixed=STEPS, **PLAIN
    )
    ends = np.array([0, 3000.0])
    hum = Hum(Curve(ends, ends[:, None] / 200), np.array([1]), ends, np.zeros((2, 1, 1), complex))
    errors = replace(fit._errors, corrections=(Correction(hum=hum, hum_freedom=2),))()
    assert_as_in_a_regression(fit, errors, modes, np.c_[np.sin(turns), np.cos(turns)])


def test_a_saved_fit_keeps_its_robust_errors_and_says_what_it_lacks(patches, tmp_path):
    patches[0].save(tmp_path / "fit", data=False)
    loaded = sw.load(tmp_path / "fit")
    assert (loaded.summary(), loaded.findings) == (patches[0].summary(), patches[0].findings)
    assert width(loaded, method="robust") == width(patches[0], method="robust")
    old = sw.load(Path(__file__).parent / "saved/version-1-coupled.zip")
    assert [one.message for one in old.findings] == list(old.warnings)
    for fit, method in (loaded, "bootstrap"), (old, "robust"):
        with pytest.raises(sw.InputError, match=r"start=fit\.model"):
            fit.intervals(method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sandwich"}, "'robust'"),
        ({"method": "bootstrap", "draws": 3}, "draws"),
        ({"method": "bootstrap", "level": 95}, "between 0 and 1"),
        ({"method": "bootstrap", "client": 7}, "Dask client"),
        ({"client": 7}, "bootstrap"),
    ],
)
def test_bad_options_are_named(patches, options, message):
    with pytest.raises(sw.InputError, match=message):
        patches[0].intervals(**options)


def test_an_axis_that_the_data_leave_open_does_not_widen_a_robust_error():
    rng = np.random.default_rng(0)
    recording = sw.Recording(np.cumsum(rng.random(4000) < 0.02) % 2 + rng.normal(0, 0.2, 4000))
    sandwich = sw.fit(recording, 2, **PLAIN)._robust
    peak = sandwich.peak
    # It is as if a baseline had taken all that the data say of one level.
    at = peak.layout.places["set_points"].start
    peak.curvature[at], peak.curvature[:, at] = 0, 0
    variances, axes = peak.axes(peak.curvature)
    plain = np.sqrt((peak.slopes["levels"] @ axes) ** 2 @ variances)
    assert sandwich().errors["levels"].max() == pytest.approx(plain.max(), rel=0.01)
