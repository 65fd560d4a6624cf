"""What a file holds is shown, and results go out in the forms that other programs take."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from dcio.analysis import from_scn
from dcio.formats import scn
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw
from switchsde._app.cli import main
from switchsde._infer.labelled import to_pandas, to_xarray

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
MODEL = sw.Model.from_set_points(
    rates=[[0, 0.2], [0.1, 0]], set_points=[-5, 0.1], relaxation=5, diffusion=0.5, noise_cov=0.2
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words, status=0):
        assert main(list(map(str, words))) == status
        return capsys.readouterr()

    return command


@pytest.fixture(scope="module")
def posteriors():
    drawn = [sw.simulate(MODEL, 0.25 * np.arange(1200), seed=seed).recording for seed in (0, 1)]
    return [sw.smooth(MODEL, one.replace(time_unit="ms", units="pA", channels="I")) for one in drawn]


def test_info_shows_what_is_read_and_what_else_there_is(run):
    np.savez("a.npz", x=np.arange(300.0) % 7, time_ms=np.arange(300) / 2, other=np.ones((200, 2)))
    unsure = sw.info("a.npz")
    assert (unsure.format, unsure.recordings, "--key" in unsure.problem) == ("NPZ", [], True)
    found = sw.info("a.npz", key="x")
    assert {part["key"]: part["used"] for part in found.parts} == {"x": True, "time_ms": True, "other": False}
    assert [column["role"] for column in found.columns] == ["signal", "time"]
    assert run("info", "a.npz", "--key", "x").out == f"{found.summary()}\n"
    assert re.search(r"300 samples +every 0.5 ms.*'other' +200 × 2 float64\n", found.summary(), re.DOTALL)
    printed = run("info", "absent.csv", "a.npz", "--key", "x", "--json", status=2)
    assert "no such file" in printed.err
    assert json.loads(printed.out)["recordings"][0]["dt"] == 0.5


def test_notes_reach_info_and_the_terminal(run):
    Path("a.csv").write_text("id,time,x\x1b[2J\n" + "".join(f"a,{-i},{np.sin(i)}\n" for i in range(60)))
    shown = run("info", "a.csv").out
    assert "sorted by column 1" in shown
    assert "\x1b" not in shown
    assert "warning: a.csv: the rows were out of order" in run("fit", "a.csv", "--modes", 1).err


def test_wildcards_are_expanded_unless_they_name_a_file(run):
    Path("day [1]").mkdir()
    for name in "day [1]/t10.npy", "day [1]/t9.npy":
        np.save(name, np.arange(9.0))
    paths = [json.loads(line)["path"] for line in run("info", "day [1]/*.npy", "--json").out.splitlines()]
    assert list(map(Path, paths)) == [Path("day [1]/t9.npy"), Path("day [1]/t10.npy")]
    assert "*.abf: there is no such file" in run("info", "*.abf", status=2).err


def test_csv_is_marked_for_excel_only_if_it_needs_to_be(run, posteriors):
    rows = np.column_stack([posteriors[0].times, posteriors[0].recording.values])
    np.savetxt("a.csv", rows, delimiter=",", header="time (ms),I (µA)", comments="", encoding="utf-8")
    run("fit", "a.csv", "--modes", 2, "--out", "out", "--no-report")
    for name in "events", "posterior":
        text = Path(f"out/{name}.csv").read_text("utf-8")
        assert (text[:10], text.count("\ufeff"), "(µA)" in text) == ("\ufeffrecording", 1, True)
    assert Path("out/recordings.csv").read_bytes().startswith(b"recording,")
    run("simulate", "out", "--out", "new.csv")
    assert sw.read("new.csv")[0].units == ("µA",)

    run("export", "out", "--out", "own.dwt")
    run("export", "out", "a.csv", "--out", "again.dwt")
    sw.write_events(sw.load("out"), "python.dwt")
    assert Path("own.dwt").read_text() == Path("again.dwt").read_text() == Path("python.dwt").read_text()
    assert "already exists" in run("export", "out", "--out", "own.dwt", status=2).err
    assert ".scn" in run("export", "out", "--out", "own.txt", status=2).err


def test_dwt_has_a_segment_for_each_recording_with_the_shut_class_first(tmp_path, posteriors):
    sw.write_events(posteriors, tmp_path / "a.dwt")
    segments = (tmp_path / "a.dwt").read_text().split("Segment: ")[1:]
    for i, (segment, posterior) in enumerate(zip(segments, posteriors, strict=True)):
        (head, *rows), events = segment.splitlines(), posterior.events()
        opening = f"{i + 1} Dwells: {len(events)} Sampling(ms): 0.25 Start(ms): {300 * i} ClassCount: 2 "
        assert head.startswith(opening)
        levels, spreads = np.array(head.removeprefix(opening).split(), float).reshape(2, 2).T
        values, modes = posterior.recording.values[:, 0], np.repeat(events.mode, events.samples)
        assert_allclose(levels, [0.1, -5])
        assert spreads[0] == pytest.approx(np.sqrt(np.mean((values[modes == 1] - 0.1) ** 2)))
        assert_allclose(np.loadtxt(rows, delimiter="\t"), np.column_stack([1 - events.mode, events.duration]))


@pytest.mark.parametrize(("shut", "amplitudes"), [(None, [-5.1, 0]), (0, [0, 5.1])])
def test_hjcfits_reader_gets_the_intervals(tmp_path, posteriors, shut, amplitudes):
    sw.write_events(posteriors, tmp_path / "a.scn", shut=shut)
    record, events = scn.read(tmp_path / "a.scn"), np.concatenate([one.events() for one in posteriors])
    assert_allclose(record.intervals, events["duration"] / 1000, rtol=1e-6)
    assert_allclose(record.amplitudes, np.array(amplitudes)[events["mode"]], rtol=1e-6)
    assert_array_equal(record.flags != 0, events["censored"])
    assert len(from_scn(record, tres=1e-6).periods.intervals) > 0.8 * len(events)


def test_modes_at_one_level_are_one_class_and_time_needs_a_unit(tmp_path, posteriors):
    rates = [[0, 0.2, 0], [0.1, 0, 0.5], [0, 0.01, 0]]
    model = sw.Model.from_set_points(
        rates=rates, set_points=[-5, 0, 0], relaxation=5, diffusion=0.5, noise_cov=0.2
    )
    posterior = sw.smooth(model, posteriors[0].recording)
    sw.write_events(posterior, tmp_path / "a.dwt")
    classes, durations = np.loadtxt(tmp_path / "a.dwt", skiprows=1).T
    assert len(classes) < len(posterior.events())
    assert (np.abs(np.diff(classes)) == 1).all()
    assert durations.sum() == pytest.approx(posterior.recording.duration)
    with pytest.raises(sw.InputError, match="--time-unit"):
        sw.write_events(sw.smooth(model, posterior.recording.replace(time_unit=None)), tmp_path / "b.dwt")
    assert not (tmp_path / "b.dwt").exists()


def test_a_posterior_as_pandas_and_xarray(tmp_path, posteriors):
    posterior = posteriors[0]
    frame, dataset = to_pandas(posterior), to_xarray(posterior)
    assert list(frame) == ["mode", "p(0)", "p(1)", "mean of I", "std of I"]
    expected = [posterior.modes, posterior.mode_probs, posterior.mean, np.sqrt(posterior.cov[:, 0])]
    assert_array_equal(frame.reset_index(), np.column_stack([posterior.times, *expected]))
    assert (frame.attrs["time_unit"], frame.attrs["units"]["mean of I"]) == ("ms", "pA")
    assert_array_equal(dataset.mode_probs.sel(mode=1), posterior.mode_probs[:, 1])
    assert_array_equal(dataset.state_mean.sel(state="I"), posterior.mean[:, 0])
    dataset.to_netcdf(tmp_path / "a.nc")
    (back,) = sw.read(tmp_path / "a.nc", key="signal")
    assert (back.dt, back.time_unit, back.units) == (0.25, "ms", ("pA",))
    assert_array_equal(back.values, posterior.recording.values)
