"""Conditions, known modes, exposures and readouts, against dense algebra and finite differences."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

import switchsde as sw
from problems import UNBROKEN, random_model
from references import walks
from switchsde._fitting.fit import options_of
from switchsde._infer.setup import Setup
from switchsde._kernel.engine import Engine, Settings, log_likelihood
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import Samples
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.stages import Stages
from switchsde._learn.family.layout import Layout
from switchsde._learn.family.spec import specify
from switchsde._learn.search.race import Race

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

# With instant relaxation and no diffusion, it is a hidden Markov model.
MARKOV = sw.Model.from_set_points(
    rates=[[0, 0.2], [0.3, 0]],
    relaxation=1e6,
    set_points=[0, 1],
    diffusion=0,
    noise_cov=0.25,
    conditions=["c", "v"],
    condition_values=[2, 0],
    rate_powers=[[[0, 0], [1, 0]], [[0, 0], [0, 0]]],
    rate_slopes=[[[0, 0], [0, 0.5]], [[0, -1], [0, 0]]],
    level_slopes=[[[0, 0]], [[0, 0.4]]],
)


def forward_backward(recording):
    """The log-likelihood and the mode probabilities under MARKOV, a row at a time."""
    c, v = (np.broadcast_to(recording.conditions[name], len(recording)) for name in "cv")
    up, down = 0.1 * c * np.exp(0.5 * v), 0.3 * np.exp(-v)
    gaps = np.diff(recording.times, prepend=recording.start)
    steps = [linalg.expm(h * np.array([[-a, a], [b, -b]])) for h, a, b in zip(gaps, up, down, strict=True)]
    seen = stats.norm.pdf(recording.values, np.outer(1 + 0.4 * v, [0, 1]), 0.5)
    if recording.known_modes is not None:
        seen *= (recording.known_modes[:, None] < 0) | (recording.known_modes[:, None] == [0, 1])
    ahead, behind = [np.array([down[0], up[0]]) / (up[0] + down[0])], [np.ones(2)]
    for step, density in zip(steps, seen, strict=True):
        ahead.append(ahead[-1] @ step * density)
    for step, density in zip(steps[:0:-1], seen[:0:-1], strict=True):
        behind.append(step @ (density * behind[-1]))
    return np.log(ahead[-1].sum()), np.array(ahead[1:]) * behind[::-1] / ahead[-1].sum()


def stepped(rows, seed, **rest):
    conditions = {"c": np.repeat([1.0, 5, 0.5], rows // 3), "v": np.resize([0.0] * 7 + [1.0] * 9, rows)}
    return sw.simulate(MARKOV, np.arange(rows), seed=seed, conditions=conditions).recording.replace(**rest)


@pytest.mark.parametrize("known", [None, np.resize([-1, -1, 1, -1, 0], 150)])
def test_the_law_carries_over_steps_of_conditions(known):
    recording = stepped(150, 0, known_modes=known)
    value, probs = forward_backward(recording)
    posterior, online = sw.smooth(MARKOV, recording), sw.OnlineFilter(MARKOV)
    for start in range(0, 150, 40):
        online.update(recording[start : start + 40])
    # The state takes 1e-6 of a gap to follow its mode.
    assert [posterior.log_likelihood, online.log_likelihood] == pytest.approx([value] * 2, abs=2e-3)
    np.testing.assert_allclose(posterior.mode_probs, probs, atol=1e-3)
    opened = posterior.events()[posterior.events()["mode"] == 1]
    assert set(opened.level.round(6)) <= {1, 1.4}
    last = online.forecast([1e4]).mode_probs[0]
    assert last == pytest.approx(MARKOV.at(c=0.5, v=recording.conditions["v"][-1]).stationary_probs, abs=1e-3)


def test_a_ramp_loses_little_to_its_steps():
    conditions = {"c": 2.0, "v": np.linspace(-2, 2, 600)}
    recording = sw.simulate(MARKOV, np.arange(600), seed=0, conditions=conditions).recording
    value, probs = forward_backward(recording)
    posterior = sw.smooth(MARKOV, recording)
    # Half a step moves a level by 0.003, which is 0.006 deviations: 0.006·√600 nats by chance.
    assert posterior.log_likelihood == pytest.approx(value, abs=0.15)
    assert np.abs(posterior.mode_probs - probs).max() < 0.01


def test_simulated_sweeps_follow_the_master_equation():
    conditions = {"c": np.repeat([0.5, 8.0], 10), "v": 0}
    runs = [sw.simulate(MARKOV, np.arange(20) / 2, seed=seed, conditions=conditions) for seed in range(400)]
    opened = np.mean([run.modes for run in runs], axis=0)
    rest, end = 0.05 / 0.35, 0.8 / 1.1
    expected = end + (rest - end) * np.exp(-1.1 * (np.arange(20) - 9).clip(0) / 2)
    assert np.abs(opened - expected).max() < 4 * 0.5 / 400**0.5


@pytest.mark.parametrize("shutter", [1, 0.4])
def test_an_exposure_matches_dense_algebra(shutter):
    model = sw.Model.from_set_points(
        rates=[[0]], relaxation=0.7, set_points=[2], diffusion=1.4, noise_cov=0.1
    )
    times = np.delete(np.arange(30.0), [7, 20, 21])
    recording = sw.simulate(model, times, seed=0, exposure=shutter).recording
    # The means of a process of covariance exp(−0.7 |t − s|), over two windows or over one.
    x = 0.7 * shutter
    cov = np.exp(-0.7 * np.abs(times - times[:, None])) * (2 * np.cosh(x) - 2) / x**2
    np.fill_diagonal(cov, 2 * (x + np.expm1(-x)) / x**2 + 0.1)
    exact = stats.multivariate_normal(np.full(len(times), 2), cov).logpdf(recording.values[:, 0])
    online = sw.OnlineFilter(model)
    white = np.concatenate([online.update(recording[start : start + 9]).residuals for start in (0, 9, 18)])
    assert [sw.score(model, recording), online.log_likelihood] == pytest.approx([exact] * 2, abs=1e-8)
    np.testing.assert_allclose(
        white, np.linalg.solve(np.linalg.cholesky(cov), recording.values - 2), atol=1e-8
    )
    many = sw.simulate(model, np.arange(40_000), seed=1, exposure=shutter).recording.values[:, 0]
    assert [many.var(), np.cov(many[1:], many[:-1])[0, 1]] == pytest.approx(cov[0, :2], abs=0.05)


@pytest.mark.parametrize(("k", "n", "m"), [(2, 1, 1), (3, 2, 2)])
def test_readouts_are_models_of_their_own_with_the_right_gradient(k, n, m):
    model, rng = random_model(k, n, m).replace(noise_scales=np.linspace(1, 2, k)), np.random.default_rng(0)
    traces = [sw.simulate(model, np.arange(rows), seed=rows).recording for rows in (40, 300, 7)]
    setup, own = Setup.of(model, traces[0]), 0.2 * rng.normal(size=(3, 2 + m))

    def run(own, p=setup.parameters, gradient=False):
        table = np.column_stack([np.exp(own[:, :2]), own[:, 2:]])
        engine = Engine(
            Samples(traces, setup.frame), replace(setup.settings, readouts=table, tolerance=1e-11)
        )
        return engine.run(partial(log_likelihood, gradient=gradient), p)

    found = run(own, gradient=True)
    for trace, (gain, noise, *offsets), value in zip(traces, own, found.by_recording[:, 0], strict=True):
        p = setup.parameters | {
            name: np.exp(gain) * setup.parameters[name]
            for name in ("observation_matrix", "observation_offset")
        }
        p |= {
            "observation_offset": p["observation_offset"] + offsets,
            "noise_cov": np.exp(noise) * p["noise_cov"],
        }
        alone = Engine(Samples([trace], setup.frame), replace(setup.settings, margin=UNBROKEN)).run(
            log_likelihood, p
        )
        assert value == pytest.approx(alone.objectives[0] + alone.log_scale, abs=1e-7)
    for column, step in enumerate(1e-6 * np.eye(2 + m)):
        slopes = (run(own + step).by_recording - run(own - step).by_recording)[:, 0] / 2e-6
        np.testing.assert_allclose(found.by_recording[:, 1 + column], slopes, rtol=1e-4, atol=1e-4)
    for name in "observation_matrix", "observation_offset", "noise_scales":
        above, below = (
            run(own, setup.parameters | {name: setup.parameters[name] + x}) for x in (1e-6, -1e-6)
        )
        assert found.gradient[name].sum() == pytest.approx(
            (above.objectives - below.objectives)[0] / 2e-6, rel=1e-4
        )


CYCLE = {"A -> B": "c * exp(v)", "A -> C": "c", "B -> A": "exp(v)", "B <-> C": "exp(v)", "C": "v"}
FAMILIES = {
    "balanced": {"scheme": sw.Scheme(["A", "B", "C"], depends=CYCLE, detailed_balance=True)},
    "tied": {
        "scheme": sw.Scheme(
            ["A", "B", "C"], depends=CYCLE, tied=[["A -> B", "C -> A"]], fixed={"B -> A": 0.3}
        )
    },
    "copies": {
        "scheme": sw.Scheme(["C", "O"], depends={"C -> O": "c", "O": "v"}, copies=3),
        "noise": "by-mode",
    },
    "walk": {"scheme": sw.Scheme(2, depends={"0 -> 1": "exp(v)"}), "motion": "walk"},
    "velocity": {"scheme": sw.Scheme(2), "motion": "velocity"},
    "camera": {"scheme": sw.Scheme(2, depends={"0 -> 1": "c"})},
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_gradient_of_each_family_matches_finite_differences(name):
    recordings = [stepped(60, 0)[5:], stepped(45, 1, known_modes=np.resize([-1] * 8 + [1], 45))[20:]]
    if "motion" in FAMILIES[name]:
        tracks = [walks.walk(walks.SHORT_STAYS, len(one), 0)[0] for one in recordings]
        recordings = [
            x.replace(conditions=one.conditions, exposure=0.4)
            for x, one in zip(tracks, recordings, strict=True)
        ]
    elif name == "camera":
        recordings = [one.replace(exposure=1) for one in recordings]
    spec, rng = specify(recordings, options_of(None, **FAMILIES[name])), np.random.default_rng(0)
    race = Race(Stages(spec, Samples(recordings, spec.frame), 1, 1, lambda _: None), spec, {}, rng)
    start = race.finalists()[0].parameters | {"noise_scales": np.ones(spec.modes)}
    settings = Settings(1.0, margin=UNBROKEN, grouping=Grouping(2), anchored=bool(spec.motion))
    layout = Layout(spec, start)
    objective = Objective(layout, Samples(recordings, spec.frame), settings, None, whole=True)
    theta = layout.start + 0.1 * rng.normal(size=len(layout))
    slopes = [
        (objective(theta + step)[0] - objective(theta - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(objective(theta)[1], slopes, rtol=1e-3, atol=1e-3)


def test_copies_are_the_sum_of_independent_channels():
    scheme = sw.Scheme(["A", "B", "O"], levels=[0, 0, 1], copies=3)
    one, counts = np.array([[-3, 1, 2], [4, -9, 5], [6, 7, -13.0]]), scheme._copies.counts
    whole = scheme._copies.by_pair(one.clip(0), counted=True)
    product = sum(np.kron(np.kron(np.eye(3**i), one), np.eye(3 ** (2 - i))) for i in range(3))
    tallies = np.array([np.bincount(modes, minlength=3) for modes in np.ndindex(3, 3, 3)])
    lumped = (tallies[:, None] == counts).all(axis=2)
    np.testing.assert_allclose(product @ lumped, lumped @ (whole - np.diag(whole.sum(axis=1))))
    assert len(set(scheme._levels.tolist())) == 4
