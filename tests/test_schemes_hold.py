import numpy as np
import pytest

import switchsde as sw

RING = sw.Model.from_set_points(
    rates=[[0, 0.02, 0.01], [0.04, 0, 0.02], [0.04, 0.04, 0]],
    relaxation=1,
    set_points=[0, 1, 2],
    diffusion=0.04,
    noise_cov=0.02,
)
RECORDING = sw.simulate(RING, np.arange(6000) / 2, seed=0).recording


@pytest.mark.parametrize("opening", [1, -1])
def test_two_closed_states_and_one_open_are_recovered(opening):
    model = RING.replace(rates=[[0, 0.01, 0], [0.03, 0, 0.07], [0, 0.1, 0]], set_points=[0, 0, opening])
    scheme = sw.Scheme(["C1", "C2", "O"], levels=["shut", "shut", "open"], allowed=["C1 <-> C2", "C2 <-> O"])
    fit = sw.fit(sw.simulate(model, np.arange(60_000), seed=1).recording, scheme=scheme)
    low, high = fit.intervals(0.99)["rates"]
    assert ((low <= model.rates) & (model.rates <= high)).all()
    assert fit.model.rates[0, 2] == fit.model.rates[2, 0] == 0
    assert fit.model.set_points[0] == fit.model.set_points[1]
    assert not fit.warnings
    assert "C2 -> O" in fit.summary()


def test_fixed_tied_and_balanced_rates_hold_exactly():
    tied = [{"1 -> 0": 2, "1 -> 2": 1}]
    fit = sw.fit(RECORDING, scheme=sw.Scheme(3, fixed={(0, 1): 0.02}, tied=tied, detailed_balance=True))
    rates = fit.model.rates
    assert rates[0, 1] == 0.02
    assert fit.standard_errors["rates"][0, 1] == 0
    assert rates[1, 0] == pytest.approx(2 * rates[1, 2], rel=1e-12)
    flux = fit.model.stationary_probs[:, None] * rates
    np.testing.assert_allclose(flux, flux.T, rtol=1e-9)
    free = sw.fit(RECORDING, 3)
    assert free.n_parameters - fit.n_parameters == 3
    assert 0 < free.log_likelihood - fit.log_likelihood < 8


def test_detailed_balance_holds_on_every_cycle_of_a_larger_scheme():
    _, free, matrix, offset = (
        mapped := sw.Scheme(5, forbidden=["0 <-> 3"], detailed_balance=True)._rate_map(1.0)
    )
    rates = np.zeros((5, 5))
    rates[mapped.edges] = np.exp(matrix @ np.random.default_rng(0).normal(size=len(free)) + offset)
    model = sw.Model(rates=rates, drift_matrix=-1, drift_offset=0, diffusion=1, noise_cov=1)
    flux = model.stationary_probs[:, None] * model.rates
    np.testing.assert_allclose(flux, flux.T, rtol=1e-9)
    assert len(free) == 9 + 4


def test_a_scheme_with_no_way_back_is_fitted():
    model = sw.Model.from_set_points(
        rates=[[0, 0], [0.02, 0]],
        relaxation=1,
        set_points=[0, 1],
        diffusion=0.04,
        noise_cov=0.02,
        initial_probs=[0, 1],
    )
    traces = [sw.simulate(model, np.arange(150), seed=seed).recording for seed in range(100)]
    fit = sw.fit(traces, scheme=sw.Scheme(2, allowed=["1 -> 0"]))
    assert fit.model.rates[1, 0] == pytest.approx(0.02, rel=0.25)
    assert fit.model.dwell_times[0] == np.inf
    assert "nan" not in fit.summary()


def test_a_scheme_is_read_from_toml(tmp_path):
    path = tmp_path / "scheme.toml"
    path.write_text('modes = ["A", "B"]\ntied = [["A <-> B"]]\n')
    assert sw.Scheme.read(path)._rate_map(1.0).matrix.tolist() == [[1], [1]]
    path.write_text("modes = 2\nforbid = []\n")
    with pytest.raises(sw.InputError, match="'forbid'"):
        sw.Scheme.read(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forbidden": ["A -> D"]}, "mode 'D', which does not exist"),
        ({"forbidden": [(0, 3)]}, "mode 3, which does not exist"),
        ({"forbidden": ["A"]}, "not a switch"),
        ({"forbidden": "A -> B"}, "must be a list"),
        ({"levels": [0, 1]}, "3 modes but 2 levels"),
        ({"allowed": ["A <-> B"]}, "nothing links mode C"),
        ({"allowed": ["A <-> B", "B <-> C"], "forbidden": ["A -> B"]}, "both allows and forbids"),
        ({"forbidden": ["A -> B"], "fixed": {"A -> B": 1}}, "does not allow"),
        ({"forbidden": ["A -> B"], "detailed_balance": True}, "one-way"),
        ({"fixed": {"A -> B": -1}}, "positive"),
        ({"fixed": {"A -> B": 1, "B -> A": 2}, "tied": [["A <-> B"]]}, "inconsistent"),
        (
            {"fixed": {"A <-> B": 1, "B <-> C": 1, "A -> C": 1, "C -> A": 2}, "detailed_balance": True},
            "inconsistent",
        ),
    ],
)
def test_a_faulty_scheme_is_named(arguments, message):
    with pytest.raises(sw.InputError, match=message):
        sw.Scheme(["A", "B", "C"], **arguments)


def _channel(rates, levels, seed):
    model = sw.Model.from_set_points(
        rates=rates, relaxation=3, set_points=levels, diffusion=0.05, noise_cov=0.02
    )
    links = [tuple(pair) for pair in np.argwhere(rates).tolist()]
    scheme = sw.Scheme(len(levels), levels=["open" if x else "shut" for x in levels], allowed=links)
    return model, scheme, sw.simulate(model, np.arange(30_000), seed=seed).recording


@pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
@pytest.mark.parametrize("seed", range(3))
def test_five_modes_at_two_levels_reach_the_peak_that_the_truth_leads_to(seed):
    rates = np.array([[0, 1, 0, 0, 0], [2, 0, 2, 1, 0], [0, 5, 0, 0, 20], [0, 20, 0, 0, 0], [0, 0, 2, 0, 0]])
    model, scheme, recording = _channel(rates / 100, [0, 0, 0, 1, 1], seed)
    found, led = (sw.fit(recording, scheme=scheme, start=start) for start in (None, model))
    # Within two nats, a 95% test of one parameter could not tell them apart.
    assert found.log_likelihood > led.log_likelihood - 2


@pytest.mark.parametrize("opening", [1, -1])
def test_a_scheme_that_mirrors_itself_is_shut_nearer_zero(opening):
    rates = np.array([[0, 1, 0, 0], [3, 0, 7, 0], [0, 15, 0, 3], [0, 0, 1, 0]])
    model, scheme, recording = _channel(rates / 100, [0, 0, opening, opening], 0)
    np.testing.assert_allclose(sw.fit(recording, scheme=scheme).model.levels, model.levels, atol=0.02)
