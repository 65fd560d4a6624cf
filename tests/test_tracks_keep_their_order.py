"""Long tables: ids are known by name, rows are put in order, and whatever was changed is said."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(head, rows, **options):
        lines = [head, *(row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)]
        (tmp_path / "a.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return sw.read(tmp_path / "a.csv", **options)

    return read


def shuffled(rows):
    return [rows[i] for i in np.random.default_rng(0).permutation(len(rows))]


def by_id(recordings):
    return {one.name.partition(":")[2]: one for one in recordings}


IDS = ["TRACK_ID", "trackId", "Track ID", "track.id", "Track n°", "Trajectory", "particle", "id_track", "ID"]
IDS += ["individual-local-identifier", "tag_local_identifier", "MoleculeNumber", "bird_id", "trace"]


@pytest.mark.parametrize("name", IDS)
def test_an_id_is_known_in_any_spelling(read, name):
    rows = [(track, t, 10 * track + t + 0.5) for t in range(6) for track in (2, 1)]
    two, one = read(f"{name},time,x", rows)
    assert_array_equal(np.hstack([one.values, two.values]), np.arange(6)[:, None] + [10.5, 20.5])


def test_an_id_is_known_however_many_there_are_and_however_they_interleave(read):
    mostly_single = read("track,time,x", [(0, 0, 0.5), *((i, i + 1, i + 1.5) for i in range(40))])
    assert list(map(len, mostly_single)) == [2] + [1] * 39
    taking_turns = read("animal,time,x", [("ab"[i % 3 > 0], i, i + 0.5) for i in range(30)])
    assert_array_equal(taking_turns[0].times, np.arange(0, 30, 3))
    timeless = read("track,x", [(i // 3, np.sin(i)) for i in range(90)])
    assert [(len(one), one.time_unit) for one in timeless] == [(3, "samples")] * 30


def test_what_only_looks_like_an_id_splits_nothing(read):
    assert len(read("ID,time,x", [(i, i / 2, i % 3 + 0.5) for i in range(9)], columns="x")) == 1
    assert read("time,trace", [(i, i % 3) for i in range(9)])[0].channels == ("trace",)
    assert read("time,cell", [(i, i % 3) for i in range(9)])[0].channels == ("cell",)
    assert len(read("frames,x", [(i % 3 + 1, i + 0.5) for i in range(9)], columns="x")[0]) == 9
    with pytest.warns(sw.FitWarning, match="'trace' changes within a trace"):
        assert len(read("time,trace,x", [(i, i % 3, i + 0.5) for i in range(9)], columns="x")) == 1
    with pytest.warns(sw.FitWarning, match="'state_id' changes within a trace"):
        assert len(read("time,state_id,x", [(i, i % 2, i + 0.5) for i in range(9)], columns="x")) == 1
    assert len(read("time,cell,x", [(i, i % 2, i + 0.5) for i in range(9)], columns="x", id="none")) == 1


def test_ids_that_start_again_are_never_merged(read):
    rows = [(cell, track, t, cell + t / 10) for cell in (1, 2) for track in (1, 2) for t in range(3)]
    with pytest.raises(sw.InputError, match="could each tell traces apart"):
        read("cell,track,frame,x", rows)
    with pytest.raises(sw.InputError, match=r"backwards at line 8.*--id"):
        read("dish,track,frame,x", rows, columns="x")
    found = read("cell,track,frame,x", rows, id="cell,track")
    assert list(by_id(found)) == ["1:1", "1:2", "2:1", "2:2"]
    assert_array_equal(found[2].values[:, 0], [2, 2.1, 2.2])
    nested = [(cell, 2 * cell + track, t, x) for cell, track, t, x in rows]
    assert len(read("cell,track,frame,x", nested)) == 4
    with pytest.warns(sw.FitWarning, match="'movie,track'"):
        read("movie,track,frame,x", [(m, track, t + 9 * m, x) for m, track, t, x in rows], columns="x")


@pytest.mark.parametrize(
    ("clock", "options", "step"),
    [
        ("time", {}, 1),
        ("Frame", {}, 1),
        ("T", {}, 1),
        ("POSITION_T", {}, 1),
        ("Slice n°", {"dt": 3}, 3),
        ("step", {}, 1),
        ("frame_no", {"dt": 0.5}, 0.5),
        ("t", {"dt": 2}, 2),
    ],
)
def test_rows_are_sorted_within_each_id(read, clock, options, step):
    rows = [(track, t, 100 * track + t + 0.5, t + 1) for track in range(3) for t in range(12)]
    with pytest.warns(sw.FitWarning, match=f"sorted by column 1 '{clock}'"):
        found = by_id(read(f"track,{clock},x,sd", shuffled(rows), errors="sd", **options))
    for track in range(3):
        one = found[str(track)]
        assert_array_equal(one.values[:, 0], 100 * track + np.arange(12) + 0.5)
        assert_array_equal(one.errors[:, 0], np.arange(1, 13))
        assert one.dt == step


def test_one_trace_is_sorted_unless_it_could_be_several(read):
    rows = [(t, t + 0.5) for t in range(20)]
    for order in shuffled(rows), rows[::-1]:
        with pytest.warns(sw.FitWarning, match="sorted"):
            assert_array_equal(read("frame,x", order)[0].values[:, 0], np.arange(20) + 0.5)
    for doubtful in shuffled(rows * 2), rows[10:] + rows[:10]:
        with pytest.raises(sw.InputError, match="backwards"):
            read("frame,x", doubtful)
    with pytest.raises(sw.InputError, match="midnight"):
        read("id,time,x", ["a,23:59:58,1.5", "a,23:59:59,2.5", "a,00:00:00,3.5"])


def test_a_temperature_is_no_time_and_frames_are_never_evened_out(read):
    warm = [(i // 10, round(20 + np.sin(i), 2), i + 0.5) for i in range(20)]
    with pytest.warns(sw.FitWarning, match="keep the order of the file; if column 1 'T'"):
        assert_array_equal(read("id,T,x", warm, columns="x")[1].values[:, 0], np.arange(10, 20) + 0.5)
    frames = np.rint(2.5 * np.arange(20)).astype(int)
    assert_array_equal(read("frame,x", [(f, 1.5) for f in frames])[0].times, frames)
    gapped = read("time,frame,x", [(f / 10, f, 1.5) for f in (0, 1, 5)], dt=2)
    assert_array_equal(gapped[0].times, [0, 2, 10])


TRACKMATE = """LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
,,,(quality),(micron),(micron),(micron),(sec),"""


def spots(depth):
    pairs = [(track, f) for track in range(4) for f in range(track, 15) if f != 9]
    return [
        (f"ID{i}", i, track, 7.5, track + f / 100, -f / 10, depth * f, round(f * 0.05, 2), f)
        for i, (track, f) in enumerate(pairs)
    ]


@pytest.mark.parametrize("depth", [0.0, 0.5])
def test_trackmate_needs_no_options(read, depth):
    rows = [*shuffled(spots(depth)), ("ID99", 99, "", 1.5, 50.5, 50.5, 0.0, 0.1, 2)]
    with pytest.warns(sw.FitWarning) as said:
        one = by_id(read(TRACKMATE, rows))["2"]
    assert ["no track" in str(w.message) for w in said] == [True, False]
    frames = np.delete(np.arange(2, 15), 7)
    expected = np.column_stack([2 + frames / 100, -frames / 10, depth * frames][: 3 if depth else 2])
    assert_allclose(one.values, expected)
    assert_allclose(one.times, frames * 0.05)
    assert (one.time_unit, set(one.units)) == ("s", {"micron"})


def test_trackmate_answers_to_each_of_its_names_and_tells_of_branches(read):
    one = read(TRACKMATE, spots(0.0), columns="POSITION_Y,X", id="TRACK_ID", dt=2)[0]
    assert (one.channels, one.times[-1]) == (("Y", "X"), 28)
    with pytest.warns(sw.FitWarning, match="track '3' has several rows at one time"):
        read(TRACKMATE, [*spots(0.0), spots(0.0)[-1]])


@pytest.mark.parametrize("index", ["none", "plain", "frame"])
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_trackpy_needs_no_options(tmp_path, index, suffix):
    frames, particles = np.divmod(np.arange(60), 3)
    table = pd.DataFrame(
        {"y": frames + 0.25, "x": particles + 0.5, "mass": 9.5, "signal": 1.5, "raw_mass": 20.5}
    )
    table = table.assign(frame=frames, particle=particles)
    table = table.set_index("frame", drop=False) if index == "frame" else table
    path = tmp_path / f"a{suffix}"
    {".csv": table.to_csv, ".parquet": table.to_parquet, ".xlsx": table.to_excel}[suffix](
        path, index=index != "none"
    )
    one = sw.read(path)[1]
    assert (one.channels, one.units, one.time_unit, one.dt) == (("x", "y"), ("pixel", "pixel"), "frames", 1)
    assert_array_equal(one.values, [[1.5, f + 0.25] for f in range(20)])


@pytest.mark.parametrize("mark", ["-", "_", "."])
def test_movebank_needs_no_options_and_its_outliers_are_missing(read, mark):
    head = "event-id,visible,timestamp,location-long,location-lat,algorithm-marked-outlier,"
    head += "manually-marked-valid,tag-local-identifier,individual-local-identifier"
    marks = [("true", "", ""), ("false", "", ""), ("true", "true", ""), ("true", "true", "true")]
    rows = [
        (10 * i + a, shown, f"2020-01-01 0{i}:00:00.000", a + i / 10, 50.5, flag, valid, 7, name)
        for i, (shown, flag, valid) in enumerate(marks)
        for a, name in enumerate(["NA", "B"])
    ]
    with pytest.warns(sw.FitWarning, match="4 of the rows are marked as outliers"):
        found = by_id(read(head.replace("-", mark), rows))
    assert list(found) == ["NA", "B"]
    assert_array_equal(found["B"].values[:, 0], [1, nan, nan, 1.3])
    assert (found["B"].units, found["B"].dt, found["B"].time_unit) == (("deg", "deg"), 3600, "s")


def test_a_public_movebank_export_equals_what_pandas_reads(data):
    path = data / "formats/fishersSubset.csv.gz"
    animals = pd.read_csv(path, parse_dates=["timestamp"]).groupby("trackId")
    for options, columns in ({}, "location.long,location.lat"), ({"columns": "utm.easting"}, "utm.easting"):
        for one, (_, rows) in zip(sw.read(path, **options), animals, strict=True):
            assert_array_equal(one.values, rows[columns.split(",")])
            assert_array_equal(np.diff(one.times), rows.timestamp.diff().dt.total_seconds()[1:])


@pytest.mark.parametrize("units", [",,m", ",,furl", "s,,m", "(s),,[m]"])
def test_a_row_of_units_may_have_blanks(read, units):
    (one,) = read(f"time,bird,x\n{units}", [(i, "Anna", i % 3 + 0.5) for i in range(12)])
    assert (one.channels, one.units) == (("x",), (units.split(",")[2].strip("[]"),))


def test_serial_dates_become_seconds_as_other_dates_do(read):
    hours = [(f"{45292 + i / 24:.10f}", i % 3 + 0.5) for i in range(30)]
    with pytest.warns(sw.FitWarning, match="is read as a spreadsheet's dates"):
        guessed = read("timestamp,x", hours)
    for (one,) in read("Date,x", hours), guessed:
        assert (one.time_unit, one.start, one.dt) == ("s", 0, 3600)
    assert read("Date,x", hours, time_unit="d")[0].dt == pytest.approx(1 / 24)
    assert read("Date,x", [(f"{float(t):.3f}", x) for t, x in hours])[0].dt == pytest.approx(3600)
    uneven = [(f"{45292 + t / 86400:.5f}", 1.5) for t in (0, 61, 200, 4001)]
    assert_array_equal(read("Date,x", uneven)[0].times, [0, 61, 200, 4001])
    with pytest.warns(sw.FitWarning, match="if it holds a spreadsheet's dates"):
        (video,) = read("time,x", [(45292 + i / 30, 1.5) for i in range(9)])
    assert (video.time_unit, video.dt) == (None, pytest.approx(1 / 30))
