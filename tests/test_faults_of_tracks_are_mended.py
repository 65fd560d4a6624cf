"""A thin focus, a drifting stage, errors that differ and fixes that repeat, against simulated physics."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import switchsde as sw
from references import walks
from switchsde._infer.focus import Focus, _loss, log_likelihood_in_focus
from switchsde._signal.fixes import wild_fixes
from test_experiments_give_right_rates import BOTH, assert_holds, assert_reloads

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


def serious(fit):
    return {one.kind: one for one in fit.findings if one.severity == "serious"}


@pytest.mark.parametrize(("least", "missed"), [(1, 0), (3, 0), (2, 2)])
def test_the_loss_from_a_slab_is_that_of_simulated_molecules(least, missed):
    heights = np.random.default_rng(0).normal(0, 0.4, 10**6).cumsum() % 12
    seen = np.flatnonzero(heights < 1)
    tracks = [
        rows for rows in np.split(seen, np.flatnonzero(np.diff(seen) > missed + 1) + 1) if len(rows) > least
    ]
    loss, _, frames, _ = _loss(0.4, least, missed)
    assert 1 / np.expm1(loss) == pytest.approx(np.mean([rows[-1] - rows[least] for rows in tracks]), rel=0.05)
    assert frames == pytest.approx(sum(rows[-1] - rows[0] for rows in tracks) / len(seen), rel=0.04)


def test_a_molecule_that_starts_to_move_within_a_frame_lasts_as_simulated_ones_do():
    rng, count = np.random.default_rng(0), 10**5
    steps = 0.8 * rng.normal(size=(2, count)) * np.sqrt([rng.random(count), np.ones(count)])
    lasting = (np.abs(rng.random(count) - 0.5 + steps.cumsum(axis=0)) < 0.5).all(axis=0).mean()
    loss, _, _, fresh = _loss(0.8, 1, 0)
    assert fresh < 0.9
    assert fresh * np.exp(-loss) * -np.expm1(-loss) / loss == pytest.approx(lasting, rel=0.03)


def test_the_likelihood_in_focus_is_that_of_a_chain_with_losses():
    tracks, losses = walks.in_focus(40, 0), np.array([0.07, 1.2])
    # With no error in the fixes and hardly a switch, the steps are independent given the mode.
    model = sw.Model(
        rates=[[0, 2e-5], [1e-5, 0]],
        drift_matrix=np.zeros((2, 2)),
        drift_offset=0,
        diffusion=np.multiply.outer([4, 16], np.eye(2)),
        noise_cov=1e-10,
        motion="walk",
        initial_mean=0,
        initial_cov=100,
    )
    passage, total = Focus(tracks, 0.7).passage(model.rates * 0.0075, np.array([4, 16]) * 0.0075, losses), 0
    for one in tracks:
        steps = np.diff(one.values, axis=0).reshape(-1, 1)
        densities = (
            norm.pdf(steps, 0, np.sqrt(np.array([4, 16]) * 0.0075)).prod(axis=0) * norm.pdf(0, 0, 10) ** 2
        )
        total += np.log(
            passage.entry * densities @ expm(passage.lossy * (len(one) - 1)) @ passage.ending / passage.kept
        )
    assert log_likelihood_in_focus(model, tracks, 0.7, losses, 1) == pytest.approx(total, abs=0.05)


def test_the_steps_of_fast_molecules_in_a_thin_slab_are_not_wild():
    assert not any(map(len, wild_fixes(walks.in_focus(600, 0, depth=0.3))))


def test_molecules_that_leave_the_focus(tmp_path):
    tracks = walks.in_focus(1000, 0)
    assert "focal_depth" in serious(sw.fit(tracks, 2, motion="walk"))["early-ends"].message
    fit = sw.fit(tracks, 2, motion="walk", focal_depth=0.7)
    assert not serious(fit)
    assert_holds(fit, "stationary_probs", 0, 0.2)
    assert fit.standard_errors["stationary_probs"][0] < 0.03
    assert_holds(fit, "rates", BOTH, [2, 0.5])
    assert fit.score(tracks) == pytest.approx(fit.log_likelihood, abs=1)
    few = sw.fit(tracks[:150], 2, motion="walk", focal_depth=700)
    assert "focal-depth" in serious(few)
    assert assert_reloads(few, tmp_path).focal_depth == 700


@pytest.mark.parametrize(
    "drift", [lambda t: np.outer(t, [0.3, 0]), lambda t: np.outer(np.sin(t / 3), [0.6, -0.6])]
)
def test_a_drift_that_all_tracks_share(drift):
    tracks = walks.drifting(150, 0, drift)
    assert serious(sw.fit(tracks, 2, motion="walk"))["drift"].remedy == {"baseline": True}
    fit = sw.fit(tracks, 2, motion="walk", baseline=True)
    assert not serious(fit)
    assert_holds(fit, "diffusion_coefficients", slice(None), [0.001, 0.1])
    left = fit.posteriors[0].baseline - drift(tracks[0].times)
    assert np.ptp(left, axis=0).max() < 0.1
    assert fit.score(tracks) == pytest.approx(fit.log_likelihood, abs=3)


def test_an_error_for_each_class(tmp_path):
    track = walks.by_satellite(2000, 0)
    assert (
        "error_classes"
        in serious(sw.fit(track.replace(error_classes=None), 2, motion="walk"))["unequal-errors"].message
    )
    rows = (
        f"{t},{label},{x},{y}"
        for t, label, (x, y) in zip(track.times, track.error_classes, track.values, strict=True)
    )
    (tmp_path / "argos.csv").write_text("\n".join(["time,lc,x,y", *rows]), encoding="utf-8")
    fit = sw.fit(sw.read(tmp_path / "argos.csv", columns="x,y", error_classes="lc"), 2, motion="walk")
    assert not serious(fit)
    assert_holds(fit, "diffusion_coefficients", slice(None), [0.05, 2])
    for label in "1AB":
        assert fit.class_errors[label] == pytest.approx(walks.CLASSES[label][0], rel=0.15)
    assert fit.score(track) == pytest.approx(fit.log_likelihood, abs=3)
    assert sw.score(fit.model, track) == pytest.approx(fit.log_likelihood, abs=3)
    assert assert_reloads(fit, tmp_path).class_errors == fit.class_errors


def test_an_error_for_each_axis_in_three_dimensions():
    track = walks.walk(walks.LONG_STAYS, 600, 0, axes=3)[0]
    worse = track.values + np.random.default_rng(1).normal(0, [0, 0, 0.06], (600, 3))
    fit = sw.fit(track.replace(values=worse, channels=list("xyz")), 2, motion="walk")
    np.testing.assert_allclose(
        np.diag(fit.model.noise_cov) ** 0.5, np.hypot(walks.ERROR, [0, 0, 0.06]), rtol=0.15
    )
    assert "error of a fix on z" in fit.summary()


def test_repeated_fixes_are_set_aside_and_rounded_ones_are_not():
    track = walks.walk(walks.LONG_STAYS, 600, 0)[0]
    values, rows = track.values.copy(), np.arange(5, 600, 11)
    values[rows] = values[rows - 1]
    fit = sw.fit(track.replace(values=values), 2, motion="walk")
    assert [(one.kind, one.severity) for one in fit.findings] == [("repeated-fixes", "note")]
    assert fit.posteriors[0].outliers.tolist() == rows.tolist()
    assert_holds(fit, "noise_cov", (0, 0), walks.ERROR**2)
    assert (
        sw.fit(track.replace(values=np.round(track.values / 0.02) * 0.02), 2, motion="walk").n_outliers == 0
    )


def test_tracks_that_stick_are_set_aside(tmp_path):
    tracks = walks.particles(60, 0)
    # A spot at the edge of an image keeps one coordinate, and hops between pixels in the other.
    edge = tracks[0].replace(values=np.column_stack([np.zeros(200), 0.13 * (np.arange(200) // 3 % 2)]))
    fit, plain = (sw.fit(own, 2, motion="walk") for own in ([edge, *tracks], tracks))
    assert [(one.kind, one.recordings) for one in fit.findings] == [("repeated-fixes", (0,))]
    np.testing.assert_allclose(
        fit.model.diffusion_coefficients, plain.model.diffusion_coefficients, rtol=0.02
    )
    assert_reloads(fit, tmp_path)


def test_real_seals_keep_their_heading_and_have_no_hum(data):
    seals = sw.read(data / "real/seals.csv.gz", error_classes="lc", time_unit="d")
    found = serious(sw.fit([one[:400] for one in seals], 2, motion="walk"))
    assert "hum" not in found
    assert "motion='velocity'" in found["blur"].message


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        *(({}, {"focal_depth": bad}, "focal_depth") for bad in (0, -1, np.nan, np.inf, True, "0.7", [1, 2])),
        ({}, {"focal_depth": 1, "motion": None}, "give motion='walk'"),
        ({}, {"focal_depth": 1, "motion": "velocity"}, "focal_depth does not support motion='velocity'"),
        ({}, {"focal_depth": 1, "fixed": {"rates": [[0, 0], [1, 0]]}}, "can be reached"),
        ({}, {"focal_depth": 1}, "20 tracks or more"),
        ({"times": np.arange(30) ** 2}, {"focal_depth": 1}, "from a camera"),
        ({"values": np.ones((30, 3))}, {"focal_depth": 1}, "in x and y"),
        ({}, {"mains": 50}, "motion does not support mains"),
        ({"error_classes": "A"}, {}, "a label for each"),
        ({"error_classes": np.arange(30)}, {}, "different labels"),
        ({"error_classes": ["A"] * 30}, {"motion": None}, "give a motion"),
        ({"error_classes": ["A"] * 30}, {"fixed": {"noise_cov": 1}}, "fixed noise"),
    ],
)
def test_what_cannot_work_is_refused(changes, options, cause):
    track = sw.Recording(np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0), dt=1)
    with pytest.raises(sw.InputError, match=cause):
        sw.fit(track.replace(**changes), 2, **{"motion": "walk"} | options)
