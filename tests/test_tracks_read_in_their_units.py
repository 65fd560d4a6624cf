"""Pixels become micrometres, dates count in any unit, and TrackMate's XML gives its tracks."""

import gzip
import json
import re
from datetime import timedelta
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw
from switchsde._app.cli import main

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
POINTS = np.random.default_rng(0).uniform(0, 50, (2, 6, 3))
FRAMES = np.array([3, 4, 5, 7, 8, 9])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a").write_text(text, encoding="utf-8")
        return sw.read(tmp_path / "a", **options)

    return read


def spots(head):
    rows = ((i, frame, *POINTS[i, j], 0.5 + j) for i in range(2) for j, frame in enumerate(FRAMES))
    return f"{head}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "head", ["trajectory,frame,x,y,mass,error", "track,frame,X (px),Y (px),mass,error (pixels)"]
)
def test_pixels_and_their_errors_become_micrometres(read, head):
    found = read(spots(head), pixel_size=0.16, errors="error")
    assert_allclose([one.values for one in found], 0.16 * POINTS[:, :, :2])
    assert_allclose(found[0].errors[:, 1], 0.16 * (0.5 + np.arange(6)))
    assert found[0].units == ("µm", "µm")
    assert_array_equal(found[0].times, FRAMES)


def test_depth_has_its_own_size(read):
    text = spots("track,frame,x,y,z,error")
    assert_allclose(read(text, pixel_size=[0.1, 0.1, 0.5])[0].values, POINTS[0] * [0.1, 0.1, 0.5])
    assert_allclose(
        read(text.replace(",z,", ",z (um),"), pixel_size=0.1)[0].values, POINTS[0] * [0.1, 0.1, 1]
    )
    with pytest.warns(sw.FitWarning, match="a step in depth"):
        assert_allclose(read(text, pixel_size=0.1)[0].values, POINTS[0] / 10)


@pytest.mark.parametrize(
    ("names", "size", "cause"),
    [
        *(("x,y", size, "pixel_size") for size in (0, -1, np.nan, "wide", True, [], [[1]], 1e308)),
        ("x,y", [1, 2, 3], "has 3 numbers"),
        ("x,y", [1, 2], "errors for each"),
        ("x (µm),y (µm)", 1, "is in µm, not in pixels"),
        ("x,y (nm)", 1, "is in nm, not in pixels"),
        ("lon,lat", 1, "not in pixels"),
    ],
)
def test_a_wrong_pixel_size_is_named(read, names, size, cause):
    with pytest.raises(sw.InputError, match=cause):
        read(spots(f"track,frame,{names},mass,error"), columns=[2, 3], errors="error", pixel_size=size)


def test_spots_that_quot_did_not_link_are_no_track(read):
    text = spots("trajectory,frame,x,y,I0,subproblem_n_traj") + "-1,4,1.5,2.5,1,1\n" * 3
    with pytest.warns(sw.FitWarning, match="3 of the rows belong to no track"):
        assert_allclose([one.values for one in read(text)], POINTS[:, :, :2])


HOURS = np.array([0, 6, 9, 30, 48, 49])
DATES = np.datetime64("2024-02-28T00:00:00") + HOURS * np.timedelta64(1, "h")


def fixes(stamps, ids="aaaaaa"):
    rows = (f"{i},{stamp},{x},{y}\n" for i, stamp, (x, y, _) in zip(ids, stamps, POINTS[0], strict=True))
    return "id,date,lon,lat\n" + "".join(rows)


@pytest.mark.parametrize(
    ("asked", "unit", "hours"),
    [(None, "s", 1 / 3600), ("min", "min", 1 / 60), ("h", "h", 1), ("Days", "d", 24)],
)
def test_dates_count_in_the_unit_that_is_asked_for(read, asked, unit, hours):
    made = sw.Recording(POINTS[0], DATES, time_unit=asked, exposure=timedelta(minutes=30))
    for one in *read(fixes(DATES), time_unit=asked), made:
        assert one.time_unit == unit
        assert_allclose(one.times, HOURS / hours)
    assert made.exposure == pytest.approx(0.5 / hours)
    even = sw.Recording(POINTS[0], dt=timedelta(hours=2), start=5, time_unit=asked)
    assert (even.dt, even.start) == (pytest.approx(2 / hours), 5)


def test_serial_dates_convert_too_and_other_units_are_refused(read):
    assert_allclose(read(fixes(45350 + HOURS / 24), time_unit="h")[0].times, HOURS)
    for unit, cause in ("fortnight", "one of ns, µs, ms, s, min, h, d"), (24, "must name a unit"):
        with pytest.raises(sw.InputError, match=cause):
            read(fixes(DATES), time_unit=unit)
    with pytest.raises(sw.InputError, match="cannot be counted in 'frames'"):
        sw.Recording(POINTS[0], DATES, time_unit="frames")


def test_longitude_comes_first_whatever_the_order_of_the_columns(read):
    (one,) = read(fixes(DATES).replace("lon,lat", "lat,lon"))
    assert one.channels == ("lon", "lat")
    assert_array_equal(one.values, POINTS[0, :, 1::-1])


def test_ids_that_look_alike_are_named(read):
    with pytest.warns(sw.FitWarning, match=re.escape(r"'Zoe\u0308' and 'Zo\xeb' are the same letters")):
        (one,) = read(fixes(DATES, ["Zoe\u0308", "Zo\u00eb"] * 3))
    assert (one.name, len(one)) == ("a:Zo\u00eb", 6)
    with pytest.warns(sw.FitWarning, match="'Seal 1' and 'seal 1' differ only in case"):
        assert len(read(fixes(DATES, ["Seal 1", "seal 1"] * 3))) == 2


def test_the_flags_reach_the_reader(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(fixes(DATES).replace("lon,lat", "x,y"))
    assert (
        main(["info", "--pixel-size", "0.1,0.2", str(tmp_path / "a.csv"), "--time-unit", "h", "--json"]) == 0
    )
    (shown,) = json.loads(capsys.readouterr().out)["recordings"]
    assert (shown["units"], shown["time_unit"], shown["duration"]) == (["µm", "µm"], "h", 49)


@pytest.mark.filterwarnings("ignore::switchsde.FitWarning")
def test_stays_of_days_are_shown_in_days():
    rates = np.array([[0, 1], [1, 0]]) / 5
    truth = sw.Model(rates=rates, drift_matrix=0, drift_offset=0, diffusion=[0.01, 4], noise_cov=1e-4)
    days = np.arange(1200) / 4
    values = sw.simulate(truth, days, seed=0).recording.values
    in_days, in_seconds = (
        sw.fit(sw.Recording(values, days * size, time_unit=unit), modes=2, motion="walk")
        for unit, size in (("d", 1), ("s", 86400))
    )
    assert_allclose(in_seconds.model.dwell_times, 86400 * in_days.model.dwell_times, rtol=1e-3)
    for fit in in_days, in_seconds:
        row = re.search(r"dwell time \(d\).*\n.*?([\d.]+) ± [\d.]+ +([\d.]+) to ([\d.]+)\n", fit.summary())
        value, low, high = map(float, row.groups())
        assert low < value == pytest.approx(in_days.model.dwell_times[0], rel=0.02)
        assert value < high < 3 * value
    ax = sw.plot.dwell_times(in_seconds, Figure().add_subplot(), missed=False)
    labels = {tick.get_text(): tick.get_position()[0] for tick in ax.get_xticklabels()}
    assert (ax.get_xlabel(), labels["1"]) == ("dwell time (d)", 86400)


def exported(interval=20.0):
    particles = (
        "".join(
            f'<detection t="{t}" x="{x}" y="{y}" z="0.0"/>\n'
            for t, (x, y, _) in zip(FRAMES, own, strict=True)
        )
        for own in POINTS
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<Tracks spaceUnits="µm" frameInterval="{interval}" timeUnits="ms">\n'
        + "".join(f"<particle>\n{text}</particle>\n" for text in particles)
        + "</Tracks>\n"
    )


def session(visible=(4, 9)):
    """Spots come frame by frame, and only the edges say which track they are in. The last is in none."""
    rows = [(10 * i + j, frame, *POINTS[i, j]) for j, frame in enumerate(FRAMES) for i in range(2)]
    spots = "".join(
        f'<Spot ID="{n}" name="ID{n}" FRAME="{t}" POSITION_T="{t / 2}" POSITION_X="{x}" POSITION_Y="{y}" '
        f'POSITION_Z="{z}" ' + f'MEAN_INTENSITY_CH1="{n}.5"' * (n != 2) + "/>\n"
        for n, t, x, y, z in [*rows, (99, 9, 1, 1, 1)]
    )
    edges = (
        "".join(f'<Edge SPOT_SOURCE_ID="{n + 1}" SPOT_TARGET_ID="{n}"/>' for n in range(i, i + 5))
        for i in (0, 10)
    )
    tracks = "".join(f'<Track TRACK_ID="{i}">{own}</Track>' for i, own in zip((4, 9), edges, strict=True))
    shown = "".join(f'<TrackID TRACK_ID="{i}"/>' for i in visible)
    return (
        '<TrackMate version="7.11.1"><Log>1 2 3</Log><Model spatialunits="pixel" timeunits="sec">\n'
        f"<AllSpots><SpotsInFrame>{spots}</SpotsInFrame></AllSpots><AllTracks>{tracks}</AllTracks>"
        f"<FilteredTracks>{shown}</FilteredTracks></Model></TrackMate>"
    )


def test_trackmates_export_of_tracks(read, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(exported().encode()))
    for found in read(exported()), sw.read(tmp_path / "a.gz"):
        assert_array_equal([one.values for one in found], POINTS[:, :, :2])
        assert_array_equal(found[1].times, 20 * FRAMES)
        assert (found[0].units, found[0].time_unit) == (("µm", "µm"), "ms")
    assert_allclose(read(exported(), dt=0.02, time_unit="s")[0].times, 0.02 * FRAMES)
    assert read(exported(0.0))[0].time_unit == "frames"


def test_trackmates_session(read):
    with pytest.warns(sw.FitWarning, match="1 of the rows belong to no track"):
        found = read(session(), pixel_size=[0.1, 0.1, 0.3])
    assert_allclose([one.values for one in found], POINTS * [0.1, 0.1, 0.3])
    assert_array_equal(found[0].times, FRAMES / 2)
    assert [(one.name, one.time_unit) for one in found] == [("a:4", "s"), ("a:9", "s")]
    with pytest.warns(sw.FitWarning) as caught:
        (one,) = read(session([4]), columns="MEAN_INTENSITY_CH1", dt=2)
    assert "filters hide 1 of the tracks" in str(caught[0].message)
    assert_array_equal(one.values[:, 0], [0.5, 1.5, np.nan, 3.5, 4.5, 5.5])
    assert_array_equal(one.times, 2 * FRAMES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<TrackMate><Model/></TrackMate>", "holds no tracks"),
        (re.sub("<Edge.*?>", "", session()), "holds no tracks"),
        (session([]), "hide all the tracks"),
        (exported()[:-40], "truncated"),
        (exported().replace(f"{POINTS[0, 1, 0]}", "far"), "line 5, x: 'far' is not a number"),
    ],
    ids=range(5),
)
def test_trackmates_files_without_tracks_say_why(read, text, cause):
    with pytest.raises(sw.InputError, match=cause):
        read(text)


def test_public_trackmate_export(data):
    found, particles = (
        sw.read(data / "real/tracks.xml"),
        ElementTree.parse(data / "real/tracks.xml").getroot(),
    )
    assert len(found) == 2321
    for one, particle in zip(found, particles, strict=True):
        rows = np.array(sorted([float(spot.get(name)) for name in "txy"] for spot in particle))
        assert_array_equal(np.column_stack([one.times / 60, one.values]), rows)
