"""Default fits of simulated experiments. A rate is right if its 99.9% interval holds the truth."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from matplotlib.figure import Figure

import switchsde as sw
from references import experiments
from switchsde._app.cli import main

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
BOTH = (0, 1), (1, 0)


def assert_holds(fit, name, index, truth):
    low, high = (ends[index] for ends in fit.intervals(0.999)[name])
    assert ((low < truth) & (truth < high)).all(), (low, high)
    assert np.isfinite(high).all()


def assert_reloads(fit, folder):
    fit.save(folder / "fit.zip")
    again = sw.load(folder / "fit.zip")
    assert (again.model, again.models, again.summary()) == (fit.model, fit.models, fit.summary())
    np.testing.assert_allclose(again.posteriors[-1].mode_probs, fit.posteriors[-1].mode_probs, atol=1e-9)
    assert len(sw.plot.report(again, Figure()).axes) > 4
    return again


@pytest.mark.parametrize("ohmic", [False, True])
def test_voltage_steps_with_transients(ohmic, tmp_path):
    scheme = sw.Scheme(
        ["C", "O"], depends=experiments.GATED | {"O": "voltage"} if ohmic else experiments.GATED
    )
    fit = sw.fit(experiments.voltage_steps(40, 0, 500, ohmic), scheme=scheme, transient=True)
    assert_holds(fit, "rate_constants", BOTH, experiments.GATING[0])
    assert_holds(fit, "rate_slopes", (*BOTH, 0), experiments.GATING[1])
    assert np.diff(fit.model_at(voltage=-50).levels[:, 0]) == pytest.approx(2 - ohmic, rel=0.05)
    assert "q (per mV)" in fit.summary()
    assert assert_reloads(fit, tmp_path).recordings[0].condition_units == {"voltage": "mV"}


def series(concentrations=(0, 1e-6, 5e-6, 2e-5), rows=8000):
    """Binding at 2e7 per molar per second, and unbinding at 200 per second."""
    return [
        experiments.patch(1, (2e7 * c + 1e-9, 200), rows, i)[0].replace(conditions={"agonist": c})
        for i, c in enumerate(concentrations)
    ]


def test_a_concentration_series_in_any_units():
    scheme = sw.Scheme(["C", "O"], depends={"C -> O": "agonist"})
    fit = sw.fit(data := series(), scheme=scheme)
    assert_holds(fit, "rate_constants", BOTH, [2e7, 200])
    assert fit.model_at(agonist=3e-6).rates[0, 1] == pytest.approx(3e-6 * fit.model.rate_constants[0, 1])
    assert fit.models[2] == fit.model_at(agonist=5e-6)
    assert fit.score(data) == pytest.approx(fit.log_likelihood, abs=1)
    micromolar = [one.replace(conditions={"agonist": 1e6 * one.conditions["agonist"]}) for one in data]
    np.testing.assert_allclose(sw.fit(micromolar, scheme=scheme).model.rates, fit.model.rates, rtol=1e-3)
    held = sw.Scheme(["C", "O"], depends={"C -> O": "agonist"}, fixed={"C -> O": 2e7})
    assert sw.fit(data, scheme=held, start=fit.model).model_at(agonist=1e-6).rates[0, 1] == pytest.approx(20)


@pytest.mark.parametrize(
    ("depends", "concentrations", "cause"),
    [
        ({"C -> O": "ligand"}, (1, 2), "lacks the condition 'ligand'"),
        ({"C -> O": "agonist"}, (1, -2), "cannot be negative"),
        ({"C -> O": "exp(agonist)"}, (1, 1), "cannot determine"),
        ({"C -> O": "log(agonist)"}, (1, 2), "write 'agonist'"),
        ({"O": "exp(agonist)"}, (1, 2), "only be linear"),
    ],
)
def test_a_bad_dependence_is_refused_by_name(depends, concentrations, cause):
    values = np.random.default_rng(0).normal(size=300)
    data = [sw.Recording(values, conditions={"agonist": c}) for c in concentrations]
    with pytest.raises(sw.InputError, match=cause):
        sw.fit(data, scheme=sw.Scheme(["C", "O"], depends=depends))


def test_channels_in_a_patch_whose_top_level_is_never_reached(tmp_path):
    recording, counted = experiments.patch(4, (20, 400), 25_000, 0, step=-2)
    fit = sw.fit(recording, scheme=sw.Scheme(["C", "O"], copies=4))
    assert recording.values.min() > -7.5
    # Of some eighty openings, two or three are too brief to see.
    np.testing.assert_allclose(fit.single.rates[BOTH], counted, rtol=0.08)
    np.testing.assert_allclose(fit.model.levels[:, 0], -2 * np.arange(5), atol=0.08)
    assert assert_reloads(fit, tmp_path).single == fit.single


def test_offsets_gains_and_noise_of_their_own(tmp_path):
    traces, own = experiments.unequal(60, 0, rows=200, noise=0.2)
    fit = sw.fit(traces, 2, per_recording=("offset", "gain", "noise"))
    assert_holds(fit, "rates", BOTH, [0.05, 0.1])
    levels = np.array([model.levels[:, 0] for model in fit.models])
    # A level rests on some 70 samples of noise 0.15.
    assert np.sqrt(np.mean((levels - own[:, :1] - np.outer(own[:, 1], [0, 1])) ** 2)) < 2 * 0.15 / 70**0.5
    assert np.corrcoef([model.noise_cov[0, 0] for model in fit.models], own[:, 2] ** 2)[0, 1] > 0.9
    assert_reloads(fit, tmp_path)


@pytest.mark.parametrize("ratio", [False, True])
def test_uncut_fret_traces(ratio, tmp_path):
    traces, ends = experiments.fret(24, 0, 150, ratio=ratio, exposure=None)
    # With both dyes out a ratio is wild, and a dim trace's is noisier.
    with pytest.warns(sw.FitWarning, match="set aside|noise differs") if ratio else nullcontext():
        fit = sw.fit(traces, 2, bleaching=True)
    assert_holds(fit, "rates", BOTH, experiments.FRET_RATES)
    np.testing.assert_allclose(fit.efficiencies, experiments.EFFICIENCIES, atol=0.02)
    clear = (ends > 1) & (ends < 13)
    np.testing.assert_allclose(fit.bleach_times[clear], ends[clear], atol=0.5)
    assert np.isinf(fit.bleach_times[ends > 15]).mean() > 0.8
    assert "occupancy while live" in fit.summary()
    assert assert_reloads(fit, tmp_path).bleaching


def test_traces_that_go_dark_at_once_are_not_taken_for_dim_ones():
    traces, _ = experiments.fret(24, 1, 150, exposure=None)
    rng = np.random.default_rng(0)
    for live in 0, 1, 2, 4:
        values = np.vstack([traces[live].values[:live], 25 * rng.normal(size=(150 - live, 2))])
        traces.append(sw.Recording(values, dt=traces[0].dt, time_unit="s", channels=traces[0].channels))
    with warnings.catch_warnings():
        # Shot noise makes the donor alone noisier in one channel than in the other, which the model lacks.
        warnings.filterwarnings("ignore", "The samples in modes blinked")
        fit = sw.fit(traces, 2, bleaching=True)
    assert_holds(fit, "rates", BOTH, experiments.FRET_RATES)
    np.testing.assert_allclose(fit.efficiencies, experiments.EFFICIENCIES, atol=0.02)
    # A trace with no light says nothing of its gain, so that is typical: within their spread of 30%.
    assert abs(np.log(fit.models[24].observation_matrix[0, 0])) < 0.3


def test_a_stretch_is_left_out_and_known_modes_hold(tmp_path):
    recording, _ = experiments.patch(1, (300, 300), 6000, 0)
    np.save(tmp_path / "x.npy", recording.values)
    (lazy,) = sw.read(tmp_path / "x.npy", dt=1, exclude=[(10, 19.5)])
    for one in lazy, sw.Recording(recording.values).without(10, 19.5):
        assert np.flatnonzero(np.isnan(one.values)).tolist() == list(range(10, 20))
    known = np.where(np.arange(6000) % 500 == 0, recording.values[:, 0] > 0.5, -1)
    posterior = sw.fit(recording.replace(known_modes=known), 2).posteriors[0]
    assert (posterior.mode_probs[known >= 0, known[known >= 0]] > 1 - 1e-9).all()
    with pytest.raises(sw.InputError, match="count from 0"):
        sw.fit(recording.replace(known_modes=known + 1), 2)


def test_conditions_come_from_a_column_or_a_table_of_files(tmp_path, capsys):
    data, files = series((2e-6, 2e-5)), [str(tmp_path / f"{name}.csv") for name in "ab"]
    for one, file in zip(data, files, strict=True):
        table = np.column_stack([one.times, one.values, np.full(len(one), one.conditions["agonist"])])
        np.savetxt(file, table, "%.8g", ",", header="time (s),current (pA),ACh (M)", comments="")
    (tmp_path / "doses.csv").write_text("file,agonist (M)\na.csv,2e-6\nb,2e-5\n")
    (tmp_path / "s.toml").write_text('modes = ["C", "O"]\n[depends]\n"C -> O" = "agonist"\n')
    texts = []
    for flags in (
        ["--conditions", "agonist=ACh"],
        ["--columns", "current", "--condition-table", str(tmp_path / "doses.csv")],
    ):
        assert (
            main(
                [
                    "fit",
                    *files,
                    "--scheme",
                    str(tmp_path / "s.toml"),
                    *flags,
                    "--out",
                    str(tmp_path / "out"),
                    "--overwrite",
                    "--no-report",
                ]
            )
            == 0
        )
        texts.append(capsys.readouterr().out)
    assert texts[0] == texts[1]
    assert "k (per M per s)" in texts[0]
    assert "agonist (M)" in (tmp_path / "out" / "recordings.csv").read_text("utf-8-sig")
    assert main(["simulate", str(tmp_path / "out"), "--samples", "5"]) == 2
    assert main(["simulate", str(tmp_path / "out"), "--samples", "5", "--at", "agonist=1e-6"]) == 0


def test_the_command_of_an_abf_file_is_a_condition(data):
    pytest.importorskip("pyabf")
    sweep = sw.read(data / "formats/model_vc_ramp.abf", conditions={"voltage": "command"})[0]
    voltage = sweep.conditions["voltage"]
    assert (sweep.condition_units, sweep.n_channels, np.ptp(voltage)) == ({"voltage": "mV"}, 1, 10)
    # A ramp, whose current follows it through the model cell's resistance.
    assert len(np.unique(voltage)) > 500
    assert np.corrcoef(voltage, sweep.values[:, 0])[0, 1] > 0.5
