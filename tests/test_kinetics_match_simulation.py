"""Levels, components and bursts, against the chain itself as it is simulated here."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import switchsde as sw
from references import rigs

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

# Shut, shut, open and open, in a row.
CCOO = np.array([[0, 20, 0, 0], [300, 0, 1500, 0], [0, 900, 0, 100], [0, 0, 250, 0]], float)
CCO = np.array([[0, 40, 0], [400, 0, 1600], [0, 500, 0]], float)
CHAIN = sw.Scheme(["C1", "C2", "O"], levels=["C", "C", "O"], allowed=["C1 <-> C2", "C2 <-> O"])


def model_of(rates, levels, **rest):
    return sw.Model.from_set_points(
        rates=rates, relaxation=1e6, set_points=levels, diffusion=1, noise_cov=0.01, **rest
    )


def stays(rates, levels, count, seed=0):
    """The level and the length of each stay, by Gillespie's method."""
    rng, exits, modes = np.random.default_rng(seed), rates.sum(axis=1), [0]
    onward = (rng.random(count)[:, None, None] > (rates / exits[:, None]).cumsum(axis=1)[:, :-1]).sum(axis=2)
    for choices in onward.tolist():
        modes.append(choices[modes[-1]])
    seen = np.array(levels)[modes]
    firsts = np.flatnonzero(np.diff(seen, prepend=-1))
    return seen[firsts], np.add.reduceat(rng.exponential(1 / exits[modes]), firsts)


def recorded(rates, levels, samples, seed=0, dt=5e-5, noise=0.15, **labels):
    seen, lengths = stays(rates, levels, int(2 * samples * dt * rates.sum(axis=1).max()), seed)
    values = seen[np.searchsorted(lengths.cumsum(), dt * np.arange(samples))]
    values = values + np.random.default_rng(seed + 1).normal(0, noise, samples)
    return sw.Recording(values, dt=dt, time_unit="s", units="pA", **labels)


@pytest.fixture(scope="module")
def chain_fit():
    return sw.fit(recorded(CCO, [0, 0, 1], 60_000), scheme=CHAIN, lags=0, noise="shared", threads=1)


@pytest.mark.parametrize("levels", [[0, 0, 1, 1], [2, 2, 0, 1], [0, 1, 0, 1]])
def test_components_are_the_law_of_simulated_stays(levels):
    found, (seen, lengths) = model_of(CCOO, levels).kinetics(), stays(CCOO, levels, 200_000)
    assert found.levels.value.tolist() == sorted(set(levels))
    assert found.level_of_mode.tolist() == levels
    shares = np.bincount(seen, lengths) / lengths.sum()
    np.testing.assert_allclose(found.levels.occupancy, shares, rtol=0.03)
    np.testing.assert_allclose(found.levels.free_energy, np.log(shares[0] / shares), atol=0.04)
    for level, mean in enumerate(found.levels.dwell_time):
        own, drawn = found.components[found.components.level == level], lengths[seen == level]
        assert len(own) == levels.count(level)
        assert mean == pytest.approx(drawn.mean(), abs=4 * stats.sem(drawn))
        law = lambda t, own=own: 1 - np.exp(-t[:, None] / own.time_constant) @ own.area  # noqa: E731
        assert stats.kstest(drawn, law).pvalue > 1e-3
    assert found.components.exponential.all()
    assert np.isnan(found.components.area_error).all()


def test_odd_chains_have_kinetics_too():
    alone = model_of([[0]], [3]).kinetics()
    assert (alone.levels.occupancy.tolist(), alone.components.time_constant.tolist()) == ([1], [np.inf])
    ending = model_of([[0, 2, 0], [3, 0, 1], [0, 0, 0]], [0, 1, 2]).kinetics()
    np.testing.assert_allclose(ending.levels.dwell_time, [1 / 2, 1 / 4, np.inf])
    # Three equal steps in a row take a time that is no mixture of exponentials.
    clock = model_of(5 * np.roll(np.eye(4), 1, axis=1), [0, 0, 0, 1]).kinetics()
    np.testing.assert_allclose(clock.levels.dwell_time, [3 / 5, 1 / 5])
    assert clock.components.exponential.tolist() == [False, True]
    twins = model_of([[0, 0, 7], [0, 0, 7], [1, 2, 0]], [0, 0, 1]).kinetics()
    np.testing.assert_allclose(twins.components.time_constant, [1 / 7, 1 / 3])


def test_a_fit_holds_the_truth_and_marks_what_hangs_on_its_links(chain_fit):
    found, truth = chain_fit.kinetics(), model_of(CCO, [0, 0, 1]).kinetics()
    ends = found.intervals(0.999)
    for table, names in (
        (truth.levels, ["occupancy", "dwell_time"]),
        (truth.components, ["time_constant", "area"]),
    ):
        for name in names:
            assert ((ends[name][0] <= table[name]) & (table[name] <= ends[name][1])).all(), name
    assert (found.components.time_constant_error < 0.2 * found.components.time_constant).all()
    assert found.rates.ambiguous.all()
    assert not found.components.brief.any()


def test_components_and_their_errors_do_not_depend_on_the_links(chain_fit):
    one = chain_fit.kinetics().components
    for allowed in ["C1 <-> O", "C2 <-> O"], None:
        scheme = sw.Scheme(["C1", "C2", "O"], levels=["C", "C", "O"], allowed=allowed)
        other = sw.fit(chain_fit.recordings, scheme=scheme, lags=0, noise="shared", threads=1).kinetics()
        for name in "time_constant", "area":
            # Each fit ends within a few hundredths of a nat of its peak, which is a quarter of an error.
            assert (np.abs(other.components[name] - one[name]) <= one[f"{name}_error"] / 4).all()
            np.testing.assert_allclose(other.components[f"{name}_error"], one[f"{name}_error"], rtol=0.1)


def test_a_component_near_the_resolution_is_marked():
    run = rigs.record(rigs.RIGS["brief"], 20_000, 0)
    fit = sw.fit(sw.Recording(run.values, dt=rigs.RIGS["brief"].dt), modes=2, threads=1)
    faster = replace(fit, model=fit.model.replace(rates=2 * fit.model.rates), _errors="")
    assert faster.kinetics().components.brief.tolist() == [False, True]
    assert not fit.kinetics().rates.ambiguous.any()
    np.testing.assert_array_equal(fit.kinetics().levels.dwell_time_error, fit.standard_errors["dwell_times"])


def test_errors_are_saved_and_older_files_keep_those_they_have(chain_fit, tmp_path):
    chain_fit.save(tmp_path / "fit.zip", data=False)
    before, after = chain_fit.kinetics(), sw.load(tmp_path / "fit.zip").kinetics()
    assert after.resolution == before.resolution
    assert after.components.tolist() == before.components.tolist()
    old = sw.load(Path(__file__).parent / "saved" / "version-1-coupled.zip")
    np.testing.assert_array_equal(old.kinetics().levels.dwell_time_error, old.standard_errors["dwell_times"])


def test_a_rate_has_an_interval_at_zero_force():
    def at(force):
        rates = np.array(
            [[0, 200 * np.exp(1.9 * (force - 12.75))], [200 * np.exp(-2.2 * (force - 12.75)), 0]]
        )
        return recorded(rates, [0, 1], 8000, int(2 * force), 1e-4, conditions={"force": force})

    scheme = sw.Scheme(["F", "U"], depends={"F -> U": "exp(force)", "U -> F": "exp(force)"})
    fit = sw.fit([at(x) for x in (12, 12.5, 13, 13.5)], scheme=scheme, lags=0, noise="shared", threads=1)
    low, high = fit.kinetics(force=0).intervals()["rate"]
    assert low[0] < 200 * np.exp(-1.9 * 12.75) < high[0] < 1e7 * low[0]
    np.testing.assert_allclose([x[0, 1] for x in fit.intervals()["rate_constants"]], [low[0], high[0]], 1e-3)
    balanced = fit.kinetics(force=12.75).levels
    assert abs(balanced.free_energy[1]) < 3 * balanced.free_energy_error[1] < 0.5
    with pytest.raises(sw.InputError, match="a value is needed for 'force'"):
        fit.kinetics()

    ax = sw.plot.rates(fit, Figure().subplots())
    (forces, points), (bars,) = ax.containers[0].lines[0].get_data(), ax.containers[0].lines[2]
    ends, truth = np.array(bars.get_segments())[..., 1], 200 * np.exp(1.9 * (forces.astype(float) - 12.75))
    assert forces.tolist() == [12, 12.5, 13, 13.5]
    assert (np.abs(points - truth) < np.ptp(ends, axis=1)).all()
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(band[band[:, 0] == 12, 1]), np.array(fit.kinetics(force=12).intervals()["rate"])[:, 0]
    )


def test_conductance_and_reversal_are_taken_against_the_leak():
    def at(mv):
        one = recorded(
            np.array([[0, 200.0], [300, 0]]), [0, 1], 4000, mv, 1e-4, 0, conditions={"voltage": mv}
        )
        noise = np.random.default_rng(mv).normal(0, 0.2, (4000, 1))
        return one.replace(values=0.002 * mv + one.values * 0.05 * (mv - 10) + noise)

    scheme = sw.Scheme(["C", "O"], depends={"C": "voltage", "O": "voltage"})
    fit = sw.fit([at(mv) for mv in (40, 60, 80)], scheme=scheme, lags=0, noise="shared", threads=1)
    (found,) = fit.kinetics(voltage=60).conductances
    assert abs(found.conductance - 0.05) < 3 * found.conductance_error < 0.002
    assert abs(found.reversal_potential - 10) < 3 * found.reversal_potential_error < 2


def test_bursts_are_those_of_the_chain(chain_fit):
    kinetics = chain_fit.kinetics()
    critical, shut = kinetics.critical_time(), kinetics.components[:2]
    missed = shut.area * np.abs([0, 1] - np.exp(-critical / shut.time_constant))
    assert missed[0] == pytest.approx(missed[1])

    seen, lengths = stays(CCO, [0, 0, 1], 2 * 3 * 2000)
    true, time = [], 0.0
    for level, length in zip(seen, lengths, strict=True):
        if level and (not true or time - true[-1][1] >= critical):
            true.append([time, time + length, 1, length])
        elif level:
            true[-1][1:] = time + length, true[-1][2] + 1, true[-1][3] + length
        time += length
    starts, ends, openings, open_times = np.array([one for one in true if one[0] < 3]).T
    found = chain_fit.posteriors[0].bursts()
    # Samples hide the one opening in forty, and the one gap in twelve, that lie between two of them.
    assert len(found) == pytest.approx(len(starts), abs=2)
    assert 0.85 * openings.sum() < found.openings.sum() <= openings.sum()
    assert found.duration.sum() == pytest.approx((ends - starts).sum(), rel=0.03)
    assert found.duration @ found.open_probability == pytest.approx(open_times.sum(), rel=0.02)


def test_bursts_beside_an_end_or_a_hole_are_censored():
    text = "_##_#______#_##______##_??_#______###______????______#______##_"
    values = np.repeat([{"_": 0, "#": -1, "?": np.nan}[c] for c in text], 10)
    model = model_of([[0, 0.02], [0.05, 0]], [0, -1])
    posterior = sw.smooth(model, sw.Recording(values, dt=1))
    found = posterior.bursts(shut=1, critical=30)
    np.testing.assert_allclose(found.start / 10, [1, 11, 21, 27, 34, 53, 60], atol=0.1)
    assert found.openings.tolist() == [2, 2, 1, 1, 1, 1, 1]
    assert found.censored.tolist() == [True, False, True, True, False, False, True]
    np.testing.assert_allclose(found.open_probability[:3], [0.75, 0.75, 1], atol=0.01)
    assert len(sw.smooth(model, sw.Recording(np.zeros(50), dt=1)).bursts(1, 5)) == 0
    with pytest.warns(sw.FitWarning, match="opens downward.*shut=1"):
        posterior.bursts(critical=30)
    for wrong, cause in (
        ({"shut": 1}, "one component"),
        ({"shut": 2}, "shut"),
        ({"shut": 1, "critical": -1}, "critical"),
    ):
        with pytest.raises(sw.InputError, match=cause):
            posterior.bursts(**wrong)


def test_the_summary_leads_with_levels_and_gives_the_noise_one_line(chain_fit):
    head, levels, components, *rest = chain_fit.summary().split("\n\n")
    assert head.startswith("3 modes at 2 levels")
    assert "occupancy" in levels
    assert f"{chain_fit.kinetics().components.time_constant[1]:.4f} ±" in components
    assert "hold only if the modes are linked as here" in "".join(rest)
    assert "noise (standard deviation): 0.15 pA" in "".join(rest)
    assert "noise_cov" not in chain_fit.summary()
    assert "noise variance" in chain_fit.summary(full=True)


def test_tables_carry_the_kinetics_and_the_bursts(chain_fit, tmp_path):
    np.save(tmp_path / "a.npy", chain_fit.recordings[0].values)
    options = {"scheme": CHAIN, "start": chain_fit.model, "lags": 0, "noise": "shared"}
    quiet = {"report": False, "per_sample": "none", "read": {"dt": 5e-5}, "workers": 1}
    (row,) = sw.batch([tmp_path / "a.npy"], tmp_path / "out", **options, **quiet).table
    folder = tmp_path / "out" / row["folder"]
    fit = sw.load(folder)
    slow, bursts = fit.kinetics().components[1], fit.posteriors[0].bursts()
    assert (row["time constant 2 of level 0"], row["area 2 of level 0 error"]) == (
        slow.time_constant,
        slow.area_error,
    )
    assert row["burst duration"] == pytest.approx(bursts.duration[~bursts.censored].mean())

    def table(name):
        return list(csv.DictReader((folder / name).read_text("utf-8-sig").splitlines()))

    by_name = {one["quantity"]: one for one in table("kinetics.csv")}
    assert (
        float(by_name["occupancy of level 1"]["low (95%)"]) == fit.kinetics().intervals()["occupancy"][0][1]
    )
    assert by_name["rate C2 -> O"]["note"] == "depends on the links"
    assert [int(one["openings"]) for one in table("bursts.csv")] == bursts.openings.tolist()
    written = np.array([[*one.values()][-2:] for one in table("events.csv")], float)
    events = fit.posteriors[0].events(measured=True)
    np.testing.assert_allclose(written, np.column_stack([events.amplitude, events.amplitude_error]), 1e-3)
