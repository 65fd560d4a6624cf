import pickle
from datetime import timedelta

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from switchsde import InputError, Recording
from switchsde._data.recording import as_recordings


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        np.float32([1, np.nan, 3]),
        np.ma.array(np.int16([1, 2, 3]), mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": [1, pd.NA, 3]}),
    ],
)
def test_containers_give_the_same_samples(values):
    recording = Recording(values)
    assert_array_equal(recording.values, [[1.0], [np.nan], [3.0]])
    assert (recording.dt, recording.time_unit, recording.duration) == (1, "samples", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "empty"),
        ({"values": [1, np.inf]}, "row 1"),
        ({"values": [1j, 2]}, "real"),
        ({"values": ["a", "b"]}, "real"),
        ({"values": np.zeros((2, 2000))}, "transpose"),
        ({"values": pd.Series([1, 2], index=[0, 5])}, "skips"),
        ({"times": [0, np.nan, 2]}, "row 1"),
        ({"times": np.uint8([0, 2, 1])}, "row 2"),
        ({"times": np.array(["2020", "NaT", "2021"], "M8[s]")}, "row 1"),
        ({"times": [0, 1]}, "one time for each"),
        ({"times": [0, 1, 2], "dt": 1}, "not both"),
        ({"dt": 0}, "positive"),
        ({"errors": [1, 1, -1]}, "row 2"),
        ({"errors": [1, np.nan, 1]}, "row 1"),
        ({"errors": [1, 1]}, "shape"),
        ({"units": ["pA", "mV"]}, "units"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Recording(**{"values": [1, 2, 3]} | arguments)


@pytest.mark.parametrize(("start", "dt", "dtype"), [(0, 1e-4, "f8"), (1.7e9, 1e-3, "f8"), (2, 1 / 30, "f4")])
def test_times_regular_to_rounding_become_a_step(start, dt, dtype):
    times = (start + dt * np.arange(5000)).astype(dtype)
    recording = Recording(np.zeros(5000), times)
    assert recording.dt == dt
    assert_allclose(recording.times, times, rtol=4 * np.finfo(dtype).eps)
    assert_array_equal(recording.gaps(0, 3), [0, dt, dt])
    assert Recording(np.zeros(4999), np.delete(times, 2500)).dt is None


def test_gaps_between_large_stamps_are_exact():
    stamps = 1_700_000_000_000_000_000 + np.array([0, 3, 3, 10])
    recording = Recording([1, 2, 3, 4], stamps).replace(name="copy")
    assert_array_equal(recording.gaps(0, 4), [0, 3, 0, 7])
    assert_array_equal(recording.gaps(1, 2), [3])
    assert_array_equal(recording[1:].gaps(0, 9), [0, 0, 7])
    assert_array_equal(Recording([1, 2, 3, 4], stamps.astype("M8[ns]")).times, [0, 3e-9, 3e-9, 1e-8])


def test_pandas_gives_times_and_names():
    index = pd.date_range("2024-03-31 01:00", periods=4, freq="30min", tz="Europe/Berlin")
    recording = Recording(pd.DataFrame({"x": range(4), "y": 1.5}, index=index))
    assert (recording.dt, recording.time_unit, recording.channels) == (1800, "s", ("x", "y"))
    assert Recording(range(4), list(index)).dt == 1800
    assert Recording([1, 2], dt=timedelta(milliseconds=5)).dt == 0.005


def test_a_recording_cannot_be_changed():
    values = np.arange(4.0)
    recording = pickle.loads(pickle.dumps(Recording(values, dt=2)))
    values[0] = 9
    assert recording.values[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        recording.read(0, 2)[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        recording.name = "other"


def test_slices_and_copies_keep_the_rest():
    recording = Recording(np.arange(12).reshape(6, 2), dt=0.5, start=1, errors=np.arange(6), units="pA")
    part = recording[1::2]
    assert_array_equal(part.times, recording.times[1::2])
    assert_array_equal(part.values, recording.values[1::2])
    assert_array_equal(part.errors, [[1, 1], [3, 3], [5, 5]])
    moved = part.replace(times=[0, 1, 5]).replace(start=2)
    assert_array_equal(moved.times, [2, 3, 7])
    assert moved.units == ("pA", "pA")
    assert Recording([1, 2]).replace(dt=0.1).time_unit is None


@pytest.mark.parametrize("kind", ["map", "hdf5"])
def test_files_stay_on_disk_even_when_pickled(tmp_path, kind):
    values = np.arange(60_000.0).reshape(-1, 3)
    values[15_000] = np.inf
    path = tmp_path / "values.npy"
    if kind == "map":
        np.save(path, values)
        source, values = np.load(path, mmap_mode="r")[5:, 1:], values[5:, 1:]
    else:
        with h5py.File(path, "w") as file:
            file["x"] = values
        source = h5py.File(path)["x"]
    packed = pickle.dumps(Recording(source, dt=1)[100:])
    recording = pickle.loads(packed)
    assert len(packed) < 2000
    assert recording.lazy
    assert_array_equal(recording.read(7, 20), values[107:120])
    with pytest.raises(InputError, match="infinite at row"):
        recording.read(0, len(recording))
    with path.open("ab") as file:
        file.write(b"more")
    with pytest.raises(InputError, match="changed"):
        pickle.loads(packed)


def test_joint_recordings_must_agree():
    plain, current = Recording([1, 2], dt=1), Recording([1, 2], dt=1, units="pA")
    assert as_recordings((plain, current)) == [plain, current]
    for given, message in [
        (np.zeros(3), "wrap"),
        ([], "empty"),
        ([plain, Recording([[1, 2]])], "channels"),
        ([plain, current, current.replace(units="nA")], "pA in recording 1 but in nA"),
    ]:
        with pytest.raises(InputError, match=message):
            as_recordings(given)
