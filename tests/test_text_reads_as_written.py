import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw

nan = np.nan


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sw.read(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "0,1.5\n0.5,-2\n1,3",
        "0,1.5,\n0.5,-2,\n1,3,\n",
        "time,x\n0,1.5,\n0.5,-2,\n1,3,\n",
        "sep=;\nZeit;x\n0;1,5\n0,5;-2\n1;3\n",
        '"t","x"\n"0","1,5"\n"0,5","-2"\n"1","3"\n',
        "Cell 4, patch 2\n2024-05-01\nrate,2\n\ntime,x\n0,1.5\n,\n0.5,−2\n# pause\n1,3\n\nTotal,2.5\n",
        "2024\ntime|x\n0|1.5\n0.5|-2\n1|3\n",
        "# time x\n  0.0   1.5D0\n  0.5  -2.0D0\n  1.0   3.0D0\n",
        "3\n0 1.5\n0.5 -2\n1 3\n",
        "0,0 1,5\n0,5 -2,0\n1,0 3,0\n",
        ",time,x\n0,0,1.5\n1,0.5,-2\n2,1,3\n",
        '"time" "x"\n"1" 0 1.5\n"2" 0.5 -2\n"3" 1 3\n',
        'time,x,note\n0,1.5,"two\nlines"\n0.5,-2\n1,3,ok\n',
        "x,t\n1.5,0\n-2,0.5\n3,1\n",
        "stamp,x\n2024-02-28T23:59:59.5Z,1.5\n2024-02-29T00:00:00Z,-2\n2024-02-29T01:00:00.5+01:00,3\n",
        "date;clock;x\n31.12.2023;23:59:59,5;1,5\n01.01.2024;00:00:00;-2\n01.01.2024;00:00:00,5;3\n",
        "when,x\n1/13/24 11:59:59.5 AM,1.5\n1/13/24 12:00:00 PM,-2\n1/13/24 12:00:00.5 PM,3\n",
        "when\tx\n31-Jan-2024 23:59:59.5\t1.5\n01-Feb-2024 00:00:00\t-2\n01-Feb-2024 00:00:00.5\t3\n",
        "time,x\n00:00.0,1.5\n00:00.5,-2\n00:01.0,3\n",
    ],
)
def test_ordinary_files_need_no_options(read, content):
    (recording,) = read(content)
    assert_array_equal(recording.values[:, 0], [1.5, -2, 3])
    assert (recording.start, recording.dt) == (0, 0.5)


@pytest.mark.parametrize(
    "header",
    [
        "Time (ms),I (µA)",
        "t [msec],I [µA]",
        "time_ms,I_µA",
        "t/ms,I/µA",
        "TIME,I\nms,µA",
        '"t\n(ms)","I\n(µA)"',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_units_come_from_the_header(read, header, encoding):
    (recording,) = read(f"{header}\n0,5.5\n1,4\n".encode(encoding), columns="i")
    assert (recording.time_unit, recording.units, recording.channels) == ("ms", ("µA",), ("I",))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1\n\n3\n2\n\n", {}, [1, nan, 3, 2]),
        ("x\n1\n\n3\n\n2\n", {}, [1, 3, 2]),
        ("x\n1,5\n3,25\n", {}, [1.5, 3.25]),
        ("1,5\n1,25\n", {"decimal": ","}, [1.5, 1.25]),
        ("t,x\n0,NA\n1,2\n2,\n3,#N/A\n", {}, [nan, 2, nan, nan]),
        ("t;x\n0,1;1.234,5\n0,2;7\n", {}, [1234.5, 7]),
        ('t,x\n0.1,"1,234"\n0.2,7\n', {}, [1234, 7]),
        ("t,a,b\n0,1,2\n1,3,4\n", {"columns": "2"}, [2, 4]),
        ("t,2,b\n0,1,2\n1,3,4\n", {"columns": "2"}, [1, 3]),
        ("t,a,b\n0,1,2\n1,3,4\n", {"columns": "b,a"}, [2, 1, 4, 3]),
        ("t,a,b\n0,1,2\n1,3,4\n", {"columns": "all"}, [1, 2, 3, 4]),
        ("9,9\n0,3\n1,1.5\n", {"skip": 1}, [3, 1.5]),
    ],
)
def test_cells_and_columns(read, content, options, expected):
    assert_array_equal(read(content, **options)[0].values.ravel(), expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a,b\n0,1,2\n1,3,4\n", {}, "1 'a', 2 'b'.*--columns"),
        ("t,a\n0,1\n1,3\n", {"columns": "c"}, "no column 'c'.*1 'a'"),
        ("t,a,a\n0,1,2\n1,3,4\n", {"columns": "a"}, "give a position"),
        ("t (s),time (ms),a\n0,0,2\n1,1000,1\n", {}, "time could be.*--time"),
        ("V (mV),I (pA)\n0,5\n1,3\n2,4\n", {}, "time could be"),
        ("0,5.\n1,3.\n2,4.\n3,1.\n4,2.\n", {"columns": 0}, "rises evenly"),
        ("4,5.\n3,3.\n2,4.\n1,1.\n0,2.\n", {"columns": 1}, "time could be"),
        ("1,5\n1,25\n", {}, "one number or two.*--decimal"),
        ("t\tx\n1\t1,234\n2\t5,678\n", {}, "line 2.*--decimal"),
        ("t;x\n1;1,5\n2;5.5\n", {}, "line 3.*other decimal mark"),
        ("t,x\n01/02/2024,1\n02/02/2024,2\n", {}, "--day-first"),
        ("t,x\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3.*not a date"),
        ("t,x\n10:30,1\n10:31,2\n", {}, "hours and minutes"),
        ("t,x\n0,oops\n1,2\n2,3\n3,4\n", {}, "line 2.*'oops'"),
        ("t,x\noops,1\n1,2\n2,3\n3,4\n", {}, "line 2.*'oops'"),
        ("about 0.0,1.5\n1.0,2\n2.0,3\n3.0,1\n", {"columns": 1}, "line 1"),
        ("t,x\n0,1\n1,1_0\n2,3\n", {}, "line 3"),
        ("t,x,state\n0,1.5 pA,1\n1,2.5 pA,0\n", {}, "the signal could be"),
        ("t,x\n0,1\n1,inf\n", {}, "line 3.*infinite"),
        ("t,x\n0,1\n,2\n2,3\n", {}, "line 3 has no time"),
        ("t,x\n0,1\n2,2\n1,3\n", {}, "backwards at line 4.*--id"),
        ("t,x\n0,1\n1,2,5\n2,3\n3,3\n", {}, "line 3 has 3 cells"),
        ("t,x\n0,1\n1,2\n2", {}, "line 4 is cut short"),
        ('t,x,note\n0,1,a\n1,2,"b\n2,3,c\n', {}, "never closed"),
        ("t (ms),x\n0,1\n1,2\n", {"time_unit": "s"}, "in ms"),
        ("t,x\n0,1\n1,2\n", {"key": "x"}, "does not apply"),
        ("t,x\n", {}, "no rows"),
        (bytes(range(256)), {}, "--dtype"),
    ],
)
def test_doubt_is_refused_with_the_remedy(read, content, options, message):
    with pytest.raises(sw.InputError, match=message):
        read(content, **options)


def test_no_time_unit_is_invented(read):
    assert read("x\n3\n1\n2\n")[0].time_unit == "samples"
    assert read("x\n3\n1\n2\n", dt=0.1)[0].time_unit is None
    assert read("time,x\n0,3\n1,1\n")[0].time_unit is None
    frames = "frame,x\n1,3\n2,1\n4,2\n"
    assert read(frames)[0].time_unit == "frames"
    assert_array_equal(read(frames, dt=0.5, time_unit="s")[0].times, [0.5, 1, 2])


def test_day_first_decides(read):
    content = "t,x\n01/02/2024,1\n02/02/2024,2\n"
    assert [read(content, day_first=first)[0].dt / 86400 for first in (True, False)] == [1, 31]


def test_long_and_wide_tables_give_a_recording_for_each_trace(read):
    rows = "b,0,1,.1\na,0,2,.2\nb,1,3,.3\na,2,4,.4\n"
    for header, options in [("id,t,x,sd", {}), ("bird,t,x,sd", {"id": "bird"})]:
        b, a = read(f"{header}\n{rows}", errors="sd", **options)
        assert (b.name, b.dt, a.dt) == ("table.csv:b", 1, 2)
        assert_array_equal(np.hstack([a.values, a.errors]), [[2, 0.2], [4, 0.4]])
    wide = read("t,a,b\n0,1,2\n1,3,4\n", separate=True)
    assert [r.values[:, 0].tolist() for r in wide] == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("dt", "form"),
    [(1 / 30, ".3f"), (1 / 60, ".2f"), (1 / 9986.42, ".5f"), (5e-5, ".4f"), (1 / 7, "g"), (1 / 3, ".4e")],
)
def test_rounded_times_are_regular_but_dropped_rows_are_not(read, dt, form):
    lines = [f"{i * dt:{form}},1.5\n" for i in range(3000)]
    assert_allclose(read("t,x\n" + "".join(lines))[0].dt, dt, rtol=1e-5)
    del lines[1000]
    assert read("t,x\n" + "".join(lines))[0].dt is None


@pytest.mark.parametrize(
    "steps",
    [
        np.delete(np.arange(2000), 1000),
        np.delete(np.arange(2000), np.s_[5::10]),
        np.insert(np.arange(2000), 1000, 1000),
        np.repeat(np.arange(1000), 2),
        np.cumsum(np.random.default_rng(0).integers(9, 12, 2000)),
    ],
)
def test_irregular_times_are_kept(read, steps):
    (recording,) = read("t,x\n" + "".join(f"{step / 1e4:.4f},1.5\n" for step in steps))
    assert recording.dt is None
    assert_array_equal(recording.times, steps / 1e4)


@settings(max_examples=100)
@given(
    values=st.lists(st.floats(-1e9, 1e9) | st.none(), min_size=3, max_size=12).filter(lambda v: any(v)),
    repeats=st.sampled_from([1, 1, 1, 300]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    form=st.sampled_from(["", ".2f", "+.6e", "g"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Café 12, run 3\n", "# gain = 5\n# 2024-01-01\n"]),
    missing=st.sampled_from(["", "NaN", "NA"]),
    quoted=st.booleans(),
)
def test_any_dialect_gives_the_numbers_written(
    read, values, repeats, marks, form, encoding, end, title, missing, quoted
):
    separator, point = marks
    cells = [missing if v is None else format(v, form) for v in values * repeats]
    rows = [["t (s)", "x"], *([f"{i / 4:.2f}", cell] for i, cell in enumerate(cells))]
    quote = '"' if quoted or separator == point or (separator == " " and not missing) else ""
    lines = (separator.join(quote + cell.replace(".", point) + quote for cell in row) for row in rows)
    (recording,) = read((title + "\n".join(lines) + "\n").replace("\n", end).encode(encoding))
    assert_array_equal(recording.values[:, 0], [nan if c == missing else float(c) for c in cells])
    assert (recording.dt, recording.time_unit) == (0.25, "s")


PIECES = [
    *"0123456789,,;\t |\n\n\n\r.-+eE\"#%:/()_'µ−٣\x1f\x0c",
    "time",
    "id",
    "nan",
    "inf",
    "1e308",
    "ATF\t1\n",
]
PIECES += ["2024-01-31", "12:30:00", "Jan", "PM", "\n0.5,1.5\n", "\n1,2,3\n", "t,x\n"]


@settings(max_examples=400)
@given(
    content=st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    options=st.sampled_from([{}, {"columns": "all"}, {"columns": 1, "time": 0}, {"dt": 1, "id": 0}]),
)
@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_recording_or_a_clear_error(read, content, options):
    try:
        found = read(content, **options)
    except sw.InputError as error:
        # That is how an exception which nobody foresaw is reported.
        assert "cannot be read as" not in str(error)  # noqa: PT017
        return
    for recording in found:
        assert not np.isinf(recording.values).any()
        assert np.isfinite(recording.times).all()
        assert (recording.gaps(0, len(recording)) >= 0).all()
