"""A remedy is offered only if it works, severity goes by effect, and the faults of a rig are named."""

import shlex
from ast import literal_eval
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchsde as sw
from references import faults
from switchsde._app.cli import main, parser
from switchsde._app.cli.flags import fit_options
from switchsde._app.cli.keywords import with_flags
from switchsde._fitting import advice
from switchsde._fitting.checks.evidence import Evidence
from switchsde._fitting.checks.limits import steps_in_slow_noise
from switchsde._fitting.checks.long_stays import keeps_long_stays
from switchsde._fitting.fit import options_of

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
BOTH = [0, 1], [1, 0]


def fitted(data, **options):
    return sw.fit(data, **{"modes": 2, "threads": 1} | options)


def short(name, rows=6000):
    return [one[:rows] for one in faults.recordings_of(name, 0)]


def first_serious(fit):
    return next(one for one in fit.findings if one.severity == "serious")


@pytest.mark.parametrize(("name", "remedy"), [("crackle", {"robust": True}), ("sublevel", {"modes": 3})])
def test_a_remedy_is_options_that_mend_the_fit(name, remedy):
    found = first_serious(fitted(data := short(name)))
    assert found.remedy == remedy
    assert all(one.severity == "note" for one in fitted(data, **found.remedy).findings)


def test_long_data_are_tried_on_a_share(monkeypatch):
    monkeypatch.setattr(advice, "_VALUES", 2**12)
    rows, share = [], advice._share
    monkeypatch.setattr(advice, "_share", lambda *given: rows.append(share(*given)) or rows[-1])
    assert first_serious(fitted(faults.recordings_of("crackle", 0))).remedy == {"robust": True}
    assert sum(map(len, rows[0])) < faults.ROWS / 4


def test_a_sound_fit_tries_nothing(monkeypatch):
    monkeypatch.delattr(advice, "_share")
    assert not fitted(short("holes")).findings


def test_a_remedy_that_would_be_refused_is_not_named():
    found = first_serious(fitted(short("crackle"), likelihood="gaussian"))
    assert (found.kind, found.remedy) == ("wild-samples", None)
    assert "robust" not in found.message


def test_a_remedy_that_does_not_work_is_not_named():
    found = first_serious(fitted(faults.recordings_of("inactivation", 0)))
    assert (found.kind, found.remedy) == ("time-in-sweep", None)
    assert "transient=" not in found.message


def test_hum_is_as_serious_as_its_effect_and_its_remedy_is_saved(tmp_path):
    x, wave = faults.patch(np.random.default_rng(0), 6000), np.sin(100 * np.pi * faults.DT * np.arange(6000))
    for size, severity in (0.25, "note"), (1.2, "serious"):
        fit = fitted(sw.Recording(x + size * wave, dt=faults.DT, time_unit="s"), lags=0, spread="none")
        assert [(one.kind, one.severity, one.remedy) for one in fit.findings[:1]] == [
            ("hum", severity, {"mains": 50})
        ]
    fit.save(tmp_path / "fit.zip")
    assert sw.load(tmp_path / "fit.zip").findings == fit.findings


def test_a_fit_that_takes_long_stays_for_drift_does_not_keep_them():
    rng = np.random.default_rng(0)
    slow, fast = np.repeat([0.0, 1, 0, 1, 0, 1], 800), faults.gate(rng, 4800, (100, 100))[:: faults.PARTS]
    noise, options = 0.1 * rng.normal(size=4800), options_of(2)
    right, again, other = (Evidence(fitted(sw.Recording(x + noise)), options) for x in (slow, 2 * slow, fast))
    assert keeps_long_stays(right, again)
    assert not keeps_long_stays(right, other)


@pytest.mark.parametrize("gain", [1, -1e-12])
def test_reversals_are_named_with_times_that_mend_the_fit(gain):
    (one,) = faults.recordings_of("voltage-reversals", 0)
    one = one.replace(values=gain * one.values)
    found = first_serious(fitted(one, max_iterations=10))
    spans = literal_eval(found.message.partition("exclude=")[2].rstrip("."))
    assert (found.kind, (found.start, found.stop)) == ("reversals", pytest.approx(spans[0]))
    assert_allclose(spans, np.add.outer(faults.REVERSALS, [0, 0.028]), atol=0.004)
    for span in spans:
        one = one.without(*span)
    assert_allclose(np.sort(fitted(one).model.rates[BOTH]), [50, 1000], rtol=0.25)


def test_levels_on_both_sides_of_zero_are_no_reversals():
    rng = np.random.default_rng(0)
    x = faults.recorded(rng, 5 - 10.0 * faults.gate(rng, 8000, (20, 400)), 0.2)
    assert not fitted(sw.Recording(x, dt=faults.DT, units="pA")).findings


def test_timed_artefacts_are_named_with_their_period():
    found = first_serious(fitted(faults.recordings_of("timed-artefacts", 0)))
    assert found.kind == "periodic"
    assert "0.01234 s" in found.message


def test_a_holding_voltage_is_named():
    found = first_serious(fitted(faults.recordings_of("holding-voltage", 0)))
    assert (found.kind, found.parameter) == ("idle-channel", "Vm")
    assert "columns='Im'" in found.message


def test_a_signal_that_hops_has_switches_however_badly_its_noise_is_modelled():
    rng = np.random.default_rng(0)
    smooth = np.convolve(rng.normal(size=8007), np.hanning(8), "valid")
    x = 1.5 * faults.gate(rng, 8000, (50, 50))[:: faults.PARTS] + 0.25 * smooth
    kinds = {one.kind for one in fitted(sw.Recording(x), lags=0, fixed={"relaxation": 40}).findings}
    assert kinds
    assert "no-switches" not in kinds


@pytest.mark.parametrize(
    "remedy",
    [
        {"baseline": True},
        {"mains": 50},
        {"per_recording": ("offset", "gain")},
        {"shared": ()},
        {"motion": "walk"},
        {"lags": 0, "fixed": {"relaxation": 4e5}},
    ],
)
def test_the_flags_that_are_printed_give_the_remedy(remedy):
    flags = with_flags(" ".join(f"{name}={value!r}" for name, value in remedy.items()))
    assert fit_options(parser().parse_args(["fit", "a.csv", *shlex.split(flags)])) == remedy


def test_names_that_look_like_keywords_stay():
    message = "modes=2 (a).csv has no column 'dt=1'"
    assert with_flags(message, ["modes=2 (a).csv"]) == message


def test_the_command_prints_a_warning_once_and_with_flags(tmp_path, capsys):
    np.save(tmp_path / "x.npy", short("crackle")[0].values)
    assert main(["fit", str(tmp_path / "x.npy"), "--dt", "1e-4", "--modes", "2"]) == 0
    out, err = capsys.readouterr()
    assert (out + err).count("Give --robust") == err.count("Give --robust") == 1
    assert "robust=" not in out + err
    assert "Do not use these numbers" in out


def test_slow_noise_that_makes_the_steps_is_named():
    fit = fitted(short("holes", 2000))
    for wander, found in ([0.5, 0.5], False), ([2.5, -0.5], True):
        wandering = replace(fit, model=fit.model.replace(wander=wander, wander_relaxation=50))
        assert bool(steps_in_slow_noise(Evidence(wandering, options_of(2)))) == found
