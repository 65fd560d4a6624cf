"""A signal takes its clock, scale and units from its own group, and what is no signal is refused by name."""

import errno
import pickle
import struct
import subprocess
import sys

import h5py
import hdf5storage
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
Y = np.random.default_rng(0).normal(10, 1, 400)
COUNTS = (40 * Y).astype("i2")
TIMES = np.cumsum(Y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def read(path, **options):
    """As a worker would get them."""
    return pickle.loads(pickle.dumps(sw.read(path, **options)))


def test_a_clock_in_another_group_is_taken_only_by_name(path):
    with h5py.File(path, "w") as file:
        file.update({"time": TIMES, "a/x": Y, "b/x": Y, "b/fs_hz": 50.0})
    assert_array_equal(read(path, key="a/x")[0].times, TIMES)
    assert read(path, key="b/x")[0].dt == 0.02
    with h5py.File(path, "w") as file:
        file.update({"a/x": Y, "b/time": TIMES})
    with pytest.warns(sw.FitWarning, match=r"'b/time' are not taken.*--time"):
        assert read(path)[0].time_unit == "samples"
    assert_array_equal(read(path, time="b/time")[0].times, TIMES)


def test_nwb(path):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.8.0"
        file["acquisition/probe/data"] = COUNTS[:12].reshape(3, 4)
        file["acquisition/probe/data"].attrs.update(conversion=0.5, offset=1.0, unit="volts")
        file["acquisition/probe/channel_conversion"] = [1.0, 2.0, 3.0, 4.0]
        file.create_dataset("acquisition/probe/starting_time", data=7.0).attrs["rate"] = 4000.0
        file.update(
            {"processing/speed/data": Y, "processing/speed/timestamps": TIMES, "units/spike_times": TIMES}
        )
        file["processing/pupil/data"] = -Y
        file["processing/pupil/timestamps"] = h5py.SoftLink("/processing/speed/timestamps")
    with pytest.raises(
        sw.InputError, match=r"could be 'acquisition/probe/data'.*pupil.*speed/data' \(400,\);"
    ):
        read(path)
    (probe,) = read(path, key="acquisition/probe")
    assert_array_equal(probe.values, COUNTS[:12].reshape(3, 4) * [0.5, 1, 1.5, 2] + 1)
    assert (probe.start, probe.dt, probe.time_unit, probe.units[0], probe.lazy) == (
        7,
        2.5e-4,
        "s",
        "volts",
        True,
    )
    pupil, speed = read(path, key="processing/*")
    assert_array_equal([pupil.times, speed.times, pupil.values[:, 0]], [TIMES, TIMES, -Y])
    assert (pupil.time_unit, pupil.channels) == ("s", ("pupil",))
    with pytest.raises(sw.InputError, match="list of spikes"):
        read(path, key="spike_times")


def test_bluelake(path):
    nanoseconds = 16 * 10**17 + np.cumsum(COUNTS.astype("i8")) * 1001
    with h5py.File(path, "w") as file:
        file.attrs["Bluelake version"] = "2.5"
        for name, values in ("Force 1x", Y), ("Force 2x", -Y):
            file.create_dataset(f"Force HF/{name}", data=values).attrs["Sample rate (Hz)"] = 78125.0
        file["Distance/Distance 1"] = np.rec.fromarrays([nanoseconds, Y], names="Timestamp,Value")
        file.create_dataset("Photon Time Tags/Red", data=nanoseconds).attrs["Kind"] = "TimeTags"
    (both,) = read(path, columns=["Force 2x", "Force 1x"])
    assert (both.dt, both.time_unit, both.units) == (1 / 78125, "s", ("pN", "pN"))
    assert_array_equal(both.values, np.column_stack([-Y, Y]))
    (slow,) = read(path, key="Distance/Distance 1")
    assert (slow.time_unit, slow.units, slow.channels) == ("s", ("µm",), ("Distance 1",))
    assert_array_equal(slow.times, (nanoseconds - nanoseconds[0]) / 1e9)
    with pytest.raises(sw.InputError, match="'Photon Time Tags/Red' is a list of photons"):
        read(path, key="Photon Time Tags")


@pytest.mark.parametrize(
    "places",
    [
        {"Raw/Reads/Read_7": "UniqueGlobalKey"},
        {"read_0a/Raw": "read_0a", "read_f3/Raw": "read_f3"},
    ],
)
def test_fast5(path, places):
    with h5py.File(path, "w") as file:
        for i, (raw, owner) in enumerate(places.items()):
            file[f"{raw}/Signal"] = COUNTS[: 400 - 395 * i]
            channel = file.create_group(f"{owner}/channel_id")
            channel.attrs.update(sampling_rate=4000.0, digitisation=8192.0, range=1403.0, offset=4.0 + i)
        file["Analyses/Basecall/Move"] = np.ones(900)
    found = read(path)
    assert [(one.dt, one.time_unit, one.units) for one in found] == [(2.5e-4, "s", ("pA",))] * len(places)
    for i, one in enumerate(found):
        assert_allclose(one.values[:, 0], (COUNTS[: 400 - 395 * i] + 4 + i) * 1403.0 / 8192)


def test_compressed_fast5_loads_its_plugin_and_a_missing_one_is_named(path):
    import vbz_h5py_plugin  # noqa: F401

    with h5py.File(path, "w") as file:
        file.create_dataset("vbz", data=COUNTS, compression=32020, compression_opts=(0, 2, 1, 1))
        odd = file.create_dataset(
            "odd", (9,), "i2", chunks=(9,), compression=32999, allow_unknown_filter=True
        )
        odd.id.write_direct_chunk((0,), bytes(18))
    script = f"import switchsde as sw; print(sw.read({str(path)!r}, key='vbz')[0].values.sum())"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == COUNTS.sum()
    with pytest.raises(sw.InputError, match="filter 32999; install it with: pip install hdf5plugin"):
        read(path, key="odd")


def test_smd_has_molecules_first_however_many(path):
    raw = Y.reshape(40, 5, 2)
    with h5py.File(path, "w") as file:
        file.update({"dataset/data/raw": raw, "dataset/data/source_index": np.zeros(40), "model/chain": Y})
    assert_array_equal([one.values for one in read(path)], raw)


def test_photons_are_refused(path):
    with h5py.File(path, "w") as file:
        file.attrs["format_name"] = "Photon-HDF5"
        file.update(
            {"photon_data0/timestamps": TIMES, "photon_data0/detectors": COUNTS, "setup/colours": [1, 2]}
        )
    for options in {}, {"key": "detectors"}:
        with pytest.raises(sw.InputError, match="list of photons"):
            read(path, **options)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {}),
        ("i2", {"scale_factor": 0.25, "add_offset": 3.0}),
        ("i1", {}),
        ("f8", {"missing_value": [2.0, 3.0]}),
        ("i4", {"_FillValue": 5, "missing_value": 3}),
        ("i2", {"valid_range": np.int16([-2, 4]), "scale_factor": 10.0}),
        ("f4", {"valid_min": np.float32(0)}),
        ("i4", {"valid_max": 2}),
        ("i1", {"_Unsigned": "true", "_FillValue": -1}),
    ],
)
def test_netcdf_values_equal_its_librarys(tmp_path, version, kind, attributes):
    attributes = dict(attributes)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=version) as file:
        file.createDimension("n", 14)
        stored = file.createVariable("x", kind, ("n",), fill_value=attributes.pop("_FillValue", None))
        stored[:12] = np.arange(-5, 7)
        stored.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["x"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[-1]) == (kind != "i1" or bool(attributes))
    assert_array_equal(read(tmp_path / "a.nc")[0].values[:, 0], expected)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_times_go_by_dimension(tmp_path, version):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=version) as file:
        for name, step in ("fast", 1), ("slow", 6):
            file.createDimension(name, 4)
            clock = file.createVariable(name, "f8", (name,))
            clock[:], clock.units = step * np.arange(4), "hours since 2020-01-01"
        file.createDimension("sensor", 5)
        file.createVariable("x", "f8", ("slow", "sensor"))[:] = Y[:20].reshape(4, 5)
    (one,) = read(tmp_path / "a.nc")
    assert (one.dt, one.time_unit) == (6, "h")
    assert_array_equal(one.values, Y[:20].reshape(4, 5))


def cell(*items):
    cells = np.empty(len(items), object)
    for i, item in enumerate(items):
        cells[i] = item
    return cells


@pytest.fixture(params=["5", "7.3"])
def mat(request, tmp_path):
    def save(**workspace):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.mat"
        if request.param == "5":
            savemat(path, workspace)
        else:
            hdf5storage.savemat(str(path), workspace, store_python_metadata=False)
        return path

    return save


def test_matlab_keeps_short_traces_and_tells_of_empty_ones(mat):
    lengths = [400, 9, 1, 60]
    assert list(map(len, read(mat(runs=cell(*(Y[:n] for n in lengths)))))) == lengths
    wide = [Y.reshape(100, 4), Y[:8].reshape(2, 4), Y[:4].reshape(1, 4)]
    for one, expected in zip(read(mat(runs=cell(*wide))), wide, strict=True):
        assert_array_equal(one.values, expected)
    with pytest.warns(sw.FitWarning, match="no samples are in 'runs/1'"):
        assert list(map(len, read(mat(runs=cell(Y, np.zeros((0, 0)), Y[:5]))))) == [400, 5]
    with pytest.raises(sw.InputError, match=r"'trace1'.*'trace2'"):
        read(mat(trace1=Y, trace2=Y[:5]))
    with pytest.warns(sw.FitWarning, match="'y' is taken for the signal, and not 'gains'"):
        read(mat(y=Y, gains=Y[:5]))


def test_matlab_axes_and_names(mat):
    cube = Y.reshape(4, 50, 2)
    found = read(mat(x=cube, fs_hz=10.0, channels=cell("near", "far")))
    assert_array_equal([one.values for one in found], cube)
    assert (found[0].channels, found[0].dt) == (("near", "far"), 0.1)


def test_each_matlab_trace_has_its_own_times(mat):
    times, values = [TIMES[:50], 2 * TIMES[:50], TIMES], [Y[:50], -Y[:50], Y]
    structs = np.empty(3, [("t", object), ("y", object)])
    structs["t"], structs["y"] = cell(*times), cell(*values)
    cells = mat(t=cell(*times), y=cell(*values))
    for found in read(cells), read(cells, key="y", time="t"), read(mat(runs=structs), key="runs.y"):
        for one, t, y in zip(found, times, values, strict=True):
            assert_array_equal([one.times, one.values[:, 0]], [t, y])


def test_times_that_cannot_be_used_are_mentioned(mat):
    with pytest.warns(sw.FitWarning, match="'y/1' has no times of its own"):
        read(mat(t=cell(TIMES), y=cell(Y, Y[:50])))
    with pytest.warns(sw.FitWarning, match="those in 't' are not taken"):
        read(mat(t=TIMES.reshape(4, 100), y=Y.reshape(4, 100)), key="y", separate=True)


def test_ids_and_frames_beside_an_array_split_and_sort_it(mat, tmp_path):
    order = np.random.default_rng(0).permutation(200)
    track, frame = np.divmod(order, 50)
    xy = Y.reshape(200, 2)
    np.savez(tmp_path / "names.npz", xy=xy[order], animal=np.array(list("abcd"))[track], frame=frame)
    np.savez(tmp_path / "large.npz", xy=xy[order], track_id=2**60 + track, frame=frame)
    for path in mat(xy=xy[order], track_id=track, frame=frame), *tmp_path.glob("*.npz"):
        with pytest.warns(sw.FitWarning, match="sorted"):
            found = sorted(read(path), key=lambda one: one.name)
        assert_array_equal([one.values for one in found], xy.reshape(4, 50, 2))


def test_what_lies_beside_a_signal_is_not_made_its_time(mat):
    (one,) = read(mat(x=Y, trial=np.arange(400), cell=np.ones(400), T=Y[::-1]), key="x")
    assert (one.name, one.time_unit, one.values[:, 0].tolist()) == ("0.mat", "samples", Y.tolist())


def test_matlab_objects_are_refused_by_name(tmp_path):
    def element(kind, *parts):
        content = b"".join(parts)
        return struct.pack("<II", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = element(14, flags(13), element(5, struct.pack("<ii", 6, 1)), element(1), element(6, bytes(24)))
    names = (element(1, name) for name in (b"log", b"MCOS", b"timetable"))
    (tmp_path / "5.mat").write_bytes(
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + element(14, flags(17), *names, handle)
    )
    hdf5storage.savemat(str(tmp_path / "7.mat"), {"log": np.uint32(range(6))}, store_python_metadata=False)
    with h5py.File(tmp_path / "7.mat", "r+") as file:
        file["log"].attrs["MATLAB_class"] = np.bytes_("timetable")
    for name in "5.mat", "7.mat":
        with pytest.raises(sw.InputError, match="'log' is a MATLAB timetable object"):
            read(tmp_path / name)
    savemat(tmp_path / "a.mat", {"s": sparse.eye(9).tocsc(), "z": Y * 1j})
    with pytest.raises(sw.InputError, match=r"'s' is a sparse matrix.*'z' is complex"):
        read(tmp_path / "a.mat")


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_names_in_utf8(tmp_path):
    records = np.tile(Y, 400).view([("Δx (µm)", "f8")])
    np.save(tmp_path / "a.npy", records)
    np.savez(tmp_path / "a.npz", run=records)
    for path in tmp_path.iterdir():
        (one,) = read(path)
        assert (one.channels, one.units, one.values[-1, 0]) == (("Δx",), ("µm",), Y[-1])


@pytest.mark.parametrize(("code", "cause"), [(errno.ENOMEM, "memory"), (errno.EMFILE, "too many files")])
def test_a_limit_of_the_machine_is_not_blamed_on_the_file(tmp_path, monkeypatch, code, cause):
    def refuse(*_, **__):
        raise OSError(code, "refused")

    np.save(tmp_path / "a.npy", Y)
    monkeypatch.setattr("mmap.mmap", refuse)
    with pytest.raises(sw.InputError, match=cause):
        read(tmp_path / "a.npy")
