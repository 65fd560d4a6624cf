"""`fit` with no number of modes, and the likelihood of the stays on which it searches."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import switchsde as sw
from references import faults, mechanisms
from references.mechanisms import MECHANISMS, Camera
from switchsde._app.cli import main
from switchsde._fitting.hidden.stays import BREAK, Stays, apparent
from switchsde._models.stationary import generator, mode_law

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

# Two modes at each of the first two levels, and a cycle that is out of balance.
LEVELS = np.array([0, 0, 1, 1, 2])
RATES = np.array(
    [
        [0, 0.02, 0, 0, 0],
        [0.05, 0, 0.3, 0, 0.02],
        [0, 0.2, 0, 0.03, 0],
        [0, 0, 0.04, 0, 0.1],
        [0, 0.25, 0, 0.1, 0],
    ]
)


def path(count, seed):
    """The level and the length of each stay in a mode, joined where the level is the same."""
    rng, exits, modes = np.random.default_rng(seed), RATES.sum(axis=1), [0]
    thresholds = RATES.cumsum(axis=1) / exits[:, None]
    for draw in rng.random(count):
        modes.append(int(np.searchsorted(thresholds[modes[-1]], draw)))
    return mechanisms.resolved(LEVELS[modes], rng.exponential(1 / exits[modes]), 0)


def counts_of(fit):
    return np.bincount(fit.scheme._levels).tolist()


def repeated(fit, data):
    call = fit.choice.partition("to repeat it: ")[2]
    return eval(call, {"sw": sw, "np": np, "recording": data, "recordings": data})


def test_the_likelihood_of_stays_is_a_product_of_matrices():
    levels, lengths = path(150, 0)
    cut = [0, 40, len(levels)]
    stays = Stays.resolved(np.insert(levels, cut, BREAK), np.insert(lengths, cut, np.inf), 1.5)
    seen, expected = apparent(RATES[None], LEVELS, 1.5)[0], 0.0
    for part in np.split(np.arange(len(stays.levels)), np.flatnonzero(stays.levels == BREAK))[1:-1]:
        law = mode_law(seen)
        for i in part[1:]:
            here = stays.levels[i] == LEVELS
            stayed = law[here] @ expm(seen[np.ix_(here, here)] * stays.lengths[i])
            law = stayed @ seen[here] * ~here
        expected += np.log(stayed.sum())
    edges = np.nonzero(RATES)
    logs = np.log(RATES[edges])
    found = stays.likelihood(LEVELS, edges, logs)
    assert found.value == pytest.approx(expected, abs=1e-8)
    ahead, behind = (
        np.array([stays.likelihood(LEVELS, edges, logs + step).value for step in way * np.eye(len(logs))])
        for way in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(found.gradient, (ahead - behind) / 2e-4, atol=1e-3)


def test_missed_stays_lengthen_the_others_as_in_a_simulation():
    levels, lengths = mechanisms.resolved(*path(120_000, 1), 2.0)
    measured = np.bincount(levels, lengths - 2.0) / np.bincount(levels)

    def mean_stays(chain):
        law = mode_law(chain)
        return np.bincount(LEVELS, law) / np.bincount(
            LEVELS, law * (chain * (LEVELS[:, None] != LEVELS)).sum(1)
        )

    np.testing.assert_allclose(mean_stays(apparent(RATES[None], LEVELS, 2.0)[0]), measured, rtol=0.04)
    assert (measured / mean_stays(generator(RATES)))[0] > 1.3


def test_stays_are_near_their_own_distribution_and_far_from_another():
    levels, lengths = path(30_000, 2)
    # The path is cut into recordings that hold about five stays each.
    ends, cuts, distances = lengths.cumsum(), np.arange(0, lengths.sum(), 5 * lengths.mean()), []
    edges = np.union1d(ends, cuts)
    levels, lengths = levels[np.searchsorted(ends, edges[1:])], np.diff(edges)
    places = np.append(np.searchsorted(edges, cuts), len(levels))
    for scale in 1, 2:
        stays = Stays.resolved(np.insert(levels, places, BREAK), np.insert(scale * lengths, places, 0), 1.5)
        distances.append([distance for distance, _ in stays.distances(LEVELS, generator(RATES))])
    assert max(distances[0]) < 0.06
    assert min(distances[1]) > 0.1


@pytest.mark.parametrize("name", MECHANISMS)
def test_the_modes_at_each_level_and_their_time_constants_are_found(name):
    kind = MECHANISMS[name]
    fit = sw.fit(mechanisms.recordings(kind, 30_000, 100), threads=1)
    assert counts_of(fit) == np.unique(kind.levels, return_counts=True)[1].tolist()
    assert not [one for one in fit.findings if one.severity == "serious"]
    parts, truth = fit.kinetics().components, mechanisms.reported(kind.rates, kind.levels)
    assert (np.abs(parts.time_constant - truth["time_constant"]) < 3.5 * parts.time_constant_error).all()


def test_the_choice_is_shown_and_saved_and_its_call_repeats_the_fit(tmp_path):
    """The channel opens downward, so the levels' order is not that of their sizes."""
    data = sw.Recording(-faults.recordings_of("bursts", 0)[0].values[:10_000], dt=faults.DT)
    fit = sw.fit(data, lags=0, fixed={"noise_cov": np.float64(0.09)}, threads=1)
    assert "2 levels, with 1 and 2 modes" in fit.choice
    assert fit.choice in fit.summary()
    assert "links" in [one.kind for one in fit.findings]
    fit.save(tmp_path / "fit.zip")
    assert sw.load(tmp_path / "fit.zip").choice == fit.choice
    again = repeated(fit, data)
    assert (again.choice, again.lags, again.fixed) == ("", 0, ("noise_cov",))
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.1)
    np.testing.assert_allclose(again.model.levels, fit.model.levels, atol=0.01)


@pytest.mark.parametrize("noise", [lambda rng: rng.normal(size=5000), lambda rng: faults.pink(rng, 5000)])
def test_pure_noise_gives_one_mode_and_says_so(noise):
    with pytest.warns(sw.FitWarning, match="no switches"):
        fit = sw.fit(sw.Recording(noise(np.random.default_rng(0)), dt=1), threads=1)
    assert fit.model.n_modes == 1
    assert "one mode" in fit.summary()


@pytest.mark.parametrize(("fault", "option"), [("hum", "mains=50"), ("bleaching", "bleaching=True")])
def test_a_correction_that_holds_is_made_and_named(fault, option):
    fit = sw.fit(faults.recordings_of(fault, 0), threads=1)
    assert fit.choice.startswith(f"chosen: 2 levels, with one mode each; {option}")
    np.testing.assert_allclose(fit.kinetics().rates.rate, faults.FAULTS[fault].rates, rtol=0.3)


def test_hidden_modes_keep_the_baseline_of_the_plain_fit():
    x = faults.recordings_of("bursts", 0)[0].values[:10_000, 0] + np.linspace(0, 1.5, 10_000)
    data, options = sw.Recording(x, dt=faults.DT), {"baseline": True, "lags": 0, "threads": 1}
    fit = sw.fit(data, **options)
    assert counts_of(fit) == [2, 1]
    baselines = (one.posteriors[0].baseline for one in (fit, sw.fit(data, 2, **options)))
    np.testing.assert_array_equal(*baselines)


@pytest.mark.parametrize("name", ["C-C-O", "three levels"])
def test_a_trial_on_a_share_keeps_true_modes(name, monkeypatch):
    for module in "levels", "search":
        monkeypatch.setattr(f"switchsde._fitting.hidden.{module}.LONG", 0)
    kind = MECHANISMS[name]
    fit = sw.fit(mechanisms.recordings(kind, 30_000, 100), threads=1)
    assert counts_of(fit) == np.unique(kind.levels, return_counts=True)[1].tolist()
    assert (fit.dead_time, fit.converged) == (0, True)


def test_no_modes_are_added_for_a_fault_that_only_the_user_can_mend():
    """These tracks are blurred by an exposure that they do not state."""
    rng = np.random.default_rng(0)
    tracks = [faults.track(rng, 100, (0.05, 0.05), (0.2, 1)).mean(axis=1) for _ in range(15)]
    fit = sw.fit([sw.Recording(x, dt=1) for x in tracks], motion="walk", threads=1)
    assert {"blur", "more-modes"} <= {one.kind for one in fit.findings}
    assert fit.model.n_modes == 2


def test_the_average_over_a_frame_is_no_level():
    data = mechanisms.recordings(Camera(((0, 1.5), (1.5, 0)), 0.02, (0.3, 0.7)), 5000, 0)
    # With steps that are instant, the likelihood alone takes it for one.
    options = {"fixed": {"relaxation": 400}, "lags": 0, "noise": "shared", "threads": 1}
    fit = sw.fit(data, **options)
    assert counts_of(fit) == [1, 1]
    assert sw.fit(data, 3, **options).bic < fit.bic - 100


@pytest.mark.parametrize(("speeds", "modes"), [((1, 1), 1), ((0.2, 1), 2)])
def test_kinds_of_motion_are_counted(speeds, modes):
    rng = np.random.default_rng(0)
    tracks = [faults.track(rng, 100, (0.05, 0.05), speeds)[:, -1] for _ in range(15)]
    data = [sw.Recording(x + 0.03 * rng.normal(size=x.shape), dt=1) for x in tracks]
    assert sw.fit(data, motion="walk", threads=1).model.n_modes == modes


def test_the_command_and_a_batch_need_no_number_of_modes(tmp_path, capsys):
    np.save(file := tmp_path / "a.npy", faults.patch(np.random.default_rng(0), 4000))
    main(["fit", str(file), "--dt", "1e-4", "--json"])
    assert json.loads(capsys.readouterr().out)["choice"].endswith("sw.fit(recording, modes=2)")
    done = sw.batch([file], tmp_path / "out", read={"dt": 1e-4}, per_sample="none", report=False)
    assert done.table[0]["rate 0 -> 1"] == pytest.approx(200, rel=0.4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "mixture"}, "mixture"),
        ({"refine": False}, "refine"),
        ({"fixed": {"set_points": [0, 2]}}, "set_points"),
        ({"fixed": {"rates": [[0, 1], [1, 0]]}}, "rates"),
    ],
)
def test_options_that_need_a_number_of_modes_say_so(options, named, tmp_path):
    with pytest.raises(sw.InputError, match=f"{named}.*number of modes"):
        sw.fit(sw.Recording(np.arange(100) % 7), **options)
    with pytest.raises(sw.InputError, match=f"{named}.*number of modes"):
        sw.batch(["a.csv"], tmp_path, **options)


def test_partial_flickers_do_not_shorten_a_component():
    """Now and then an opening dips for one sample by over half of its height."""
    rng, rates = np.random.default_rng(0), [[0, 0, 20], [0, 0, 700], [20, 150, 0]]
    x = faults.recorded(rng, 2.0 * (faults.chain(rng, rates, 20_000) == 2), 0.1)
    x -= (x > 1.5) * (rng.random(len(x)) < 0.008) * rng.uniform(1.2, 1.6, len(x))
    options = {"levels": 2, "lags": 0, "noise": "shared", "spread": "none", "threads": 1}
    fit = sw.select(sw.Recording(x, dt=faults.DT), [3], **options).best
    parts, truth = fit.kinetics().components, mechanisms.reported(rates, [0, 0, 1])["time_constant"]
    assert fit.kinetics().resolution == fit.dead_time > 0
    assert (np.abs(parts.time_constant - truth) < 3 * parts.time_constant_error).all()


def test_rates_come_from_the_stays_where_the_samples_take_noise_for_flickers(tmp_path):
    """Bumps of a third of the step, which no threshold would count, are more likely as brief openings."""
    rng, rates = np.random.default_rng(0), [[0, 0, 40], [0, 0, 600], [150, 150, 0]]
    x = faults.recorded(rng, 2.0 * (faults.chain(rng, rates, 30_000) == 2), 0.1)
    x += np.where(x > 1, -1, 1) * (rng.random(len(x)) < 0.1) * rng.exponential(0.15, len(x)).clip(max=0.5)
    options = {"levels": 2, "lags": 0, "noise": "shared", "spread": "none", "threads": 1}
    fit = sw.select(sw.Recording(x, dt=faults.DT), [3], **options).best
    assert "from-stays" in [one.kind for one in fit.findings]
    parts, truth = fit.kinetics().components, mechanisms.reported(rates, [0, 0, 1])["time_constant"]
    assert (np.abs(parts.time_constant - truth) < 3 * parts.time_constant_error).all()
    # The open time is a mean of so many stays.
    openings = 30_000 * faults.DT * fit.model.stationary_probs[2] / truth[2]
    assert fit.standard_errors["dwell_times"][2] / truth[2] == pytest.approx(openings**-0.5, rel=0.4)
    fit.save(tmp_path / "fit.zip")
    np.testing.assert_array_equal(sw.load(tmp_path / "fit.zip").kinetics().components, parts)
