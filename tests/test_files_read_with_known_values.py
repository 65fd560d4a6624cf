import pickle
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, netcdf_file, savemat

import switchsde as sw

SIGNAL = np.random.default_rng(0).normal(size=(300, 2))
TIMES = 0.25 * np.arange(300)


def stacked(recordings):
    return np.stack([recording.values for recording in recordings])


@pytest.mark.parametrize("name", ["outfinaltest44", "outfinaltest78", "outfinaltest985sined"])
def test_channel_tables(data, name):
    path = data / "channels" / f"{name}.csv"
    (recording,) = sw.read(path, columns="all")
    assert_array_equal(recording.values, np.loadtxt(path, delimiter=",")[:, 1:])
    assert (recording.start, recording.dt) == (1e-4, 1e-4)


def test_gap_free_abf(data):
    (cluster,) = sw.read(data / "channels/cluster.abf")
    assert (len(cluster), cluster.dt, cluster.units, cluster.time_unit) == (11_695, 1e-4, ("pA",), "s")
    assert cluster.values.mean() == pytest.approx(2.1553, abs=5e-5)
    (many,) = sw.read(data / "formats/test_0001.abf")
    assert (many.values.shape, many.dt, many.units[0]) == ((12_896, 16), 1e-4, "mV")
    assert many.values[:, 0].mean() == pytest.approx(-0.2593, abs=5e-5)
    (drifting,) = sw.read(data / "channels/outfinaltest985sined.abf")
    assert 1 / drifting.dt == pytest.approx(9986.42, abs=0.005)
    table = np.loadtxt(data / "channels/outfinaltest985sined.csv", delimiter=",")
    assert_allclose(drifting.values[:, 0], table[:, 1], atol=3e-4)


def test_episodic_abf_and_atf_agree(data):
    two, one = (sw.read(data / f"formats/pclamp11_4ch{end}.abf") for end in ("", "_abf1"))
    assert stacked(two).shape == (10, 4000, 4)
    assert_allclose(stacked(two), stacked(one), atol=3.1e-4, rtol=0)
    binary, text = (sw.read(data / f"formats/model_vc_ramp.{end}", columns=0) for end in ("abf", "atf"))
    assert stacked(binary).shape == (50, 2400, 1)
    assert_allclose(stacked(binary), stacked(text), atol=5.1e-4, rtol=0)
    assert binary[0].values.mean() == pytest.approx(-147.4225, abs=5e-5)
    assert {(r.dt, r.time_unit, r.units[0], r.channels[0]) for r in two + one + binary + text} == {
        (5e-5, "s", "pA", "IN 0")
    }
    assert [len(r) for r in sw.read(data / "formats/2020_06_16_0001.abf")] == [22_040, 11_040]
    packed = pickle.dumps(sw.read(data / "formats/pclamp11_4ch.abf", columns=["IN 3", 1])[7])
    assert len(packed) < 2000
    assert_array_equal(pickle.loads(packed).values, two[7].values[:, [3, 1]])


@pytest.mark.parametrize(("level", "count", "dt"), [(1, 75, 0.2), (2, 150, 0.1)])
def test_fret_traces(data, level, count, dt):
    paths = list((data / f"fret/sim_level{level}").glob("trace_*.txt"))
    assert len(paths) == count
    for path in paths:
        (recording,) = sw.read(path, columns="FRET E")
        assert (recording.dt, recording.time_unit) == (dt, "s")
        assert_array_equal(recording.values[:, 0], np.loadtxt(path, skiprows=1)[:, 4])


def test_public_hdf5_and_mat(data):
    path = data / "formats/smd_4mol.hdf5"
    with h5py.File(path) as file:
        assert_array_equal(stacked(sw.read(path)), file["dataset/data/raw"])
    path = data / "other/rnase-h-d10a-trace47.nc"
    (trap,) = sw.read(path, dt=1e-3)
    with h5py.File(path) as file:
        assert_array_equal(trap.values[:, 0], file["force"])
    assert sw.read(path)[0].time_unit == "samples"
    path = data / "other/mocap6.mat"
    with pytest.raises(sw.InputError, match=r"DataBySeq/X.*--key"):
        sw.read(path)
    sequences = loadmat(path)["DataBySeq"].ravel()
    for recording, sequence in zip(sw.read(path, key="DataBySeq.X"), sequences, strict=True):
        assert_array_equal(recording.values, sequence["X"])
        assert (recording.dt, recording.n_channels, recording.channels[0]) == (0.1, 12, "root.ty")


@pytest.mark.parametrize(
    "name",
    ["channels/cluster.abf", "formats/pclamp11_4ch.abf", "formats/smd_4mol.hdf5", "other/mocap6.mat"],
)
@pytest.mark.parametrize("share", [0.001, 0.1, 0.9])
def test_truncated_public_files_are_refused(data, tmp_path, name, share):
    content, path = (data / name).read_bytes(), tmp_path / name.split("/")[1]
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(sw.InputError, match="truncated"):
        sw.read(path)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_records(path, arrays):
    save_hdf5(path, {"table": np.rec.fromarrays(list(arrays.values()), names=list(arrays))})


def save_netcdf(path, arrays):
    with netcdf_file(path, "w") as file:
        file.createDimension("row", 300)
        for name, array in arrays.items():
            file.createVariable(name, "d", ("row",))[:] = array


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "records.npy": lambda path, a: np.save(path, np.rec.fromarrays(list(a.values()), names=list(a))),
    "a.mat": savemat,
    "struct.mat": lambda path, arrays: savemat(path, {"run": arrays}),
    "a.h5": save_hdf5,
    "records.h5": save_records,
    "a.nc": save_netcdf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_named_vectors_are_columns(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, {"time_ms": TIMES, "a": SIGNAL[:, 0], "b": SIGNAL[:, 1] ** 2})
    with pytest.raises(sw.InputError, match="the signal could be"):
        sw.read(path)
    (both,) = pickle.loads(pickle.dumps(sw.read(path, columns=["b", "a"])))
    assert_array_equal(both.values, np.column_stack([SIGNAL[:, 1] ** 2, SIGNAL[:, 0]]))
    (one,) = sw.read(path, columns="a", errors="b", time="time_ms")
    assert_array_equal(np.hstack([one.errors, one.values]), both.values)
    assert {(r.dt, r.time_unit) for r in (one, both)} == {(0.25, "ms")}
    cut = path.with_stem("cut")
    cut.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(sw.InputError, match="truncated"):
        sw.read(cut, columns="a")


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (SIGNAL, {"dt": 0.25}),
        (np.asfortranarray(SIGNAL.astype(">f8")), {"dt": 0.25}),
        (SIGNAL.T, {"dt": 0.25, "columns": "all"}),
        (SIGNAL.T[None], {"dt": 0.25}),
        (np.column_stack([TIMES, SIGNAL]), {"columns": "all"}),
    ],
)
@pytest.mark.parametrize("suffix", [".npy", ".h5"])
def test_matrices_are_read_lazily_either_way_round(tmp_path, array, options, suffix):
    path = tmp_path / f"matrix{suffix}"
    np.save(path, array) if suffix == ".npy" else save_hdf5(path, {"x": array})
    (recording,) = pickle.loads(pickle.dumps(sw.read(path, **options)))
    assert (recording.lazy, recording.dt) == (True, 0.25)
    assert_array_equal(recording.read(10, 20), SIGNAL[10:20])


def test_large_npz_members_are_mapped(tmp_path):
    values = np.tile(SIGNAL, (300, 1))
    np.savez(tmp_path / "a.npz", fs_hz=100, x=values)
    (recording,) = sw.read(tmp_path / "a.npz")
    assert (recording.lazy, recording.dt, recording.time_unit) == (True, 0.01, "s")
    assert_array_equal(recording.values, values)


def test_hdf5_attributes_and_groups(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for n in (10, 9):
            file[f"run{n}/x"] = np.int16([n, -99, 4])
            file[f"run{n}/x"].attrs.update(units="pN", scale_factor=0.5, add_offset=1, _FillValue=-99)
            file[f"run{n}"].attrs["dt"] = n
    recordings = sw.read(tmp_path / "a.h5", key="run*/x")
    assert_array_equal(stacked(recordings)[..., 0], [[5.5, np.nan, 3], [6, np.nan, 3]])
    assert [(r.dt, r.time_unit, r.units) for r in recordings] == [(9, None, ("pN",)), (10, None, ("pN",))]


def test_matlab_cells_are_traces(tmp_path):
    cells = np.array([SIGNAL, SIGNAL[:200]], dtype=object)
    savemat(tmp_path / "old.mat", {"traces": cells})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        links = [file.create_dataset(f"#refs#/{i}", data=cell.T).ref for i, cell in enumerate(cells)]
        file.create_dataset("traces", data=links, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_(
            "cell"
        )
    with (tmp_path / "new.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    for name in ("old.mat", "new.mat"):
        for recording, cell in zip(sw.read(tmp_path / name, columns="all"), cells, strict=True):
            assert_array_equal(recording.values, cell)


def test_atf_keeps_the_order_of_channels(tmp_path):
    (tmp_path / "a.atf").write_text(
        'ATF\t1.0\n1\t5\n"Signals="\t"Vm"\t"Im"\t"Vm"\t"Im"\n'
        '"Time (ms)"\t"Trace #1 (mV)"\t"Trace #1 (pA)"\t"Trace #2 (mV)"\t"Trace #2 (pA)"\n'
        "0\t1\t2\t3\t4\n0.1\t5\t6\t7\t8\n"
    )
    _, second = sw.read(tmp_path / "a.atf")
    assert (second.channels, second.units, second.dt, second.time_unit) == (
        ("Vm", "Im"),
        ("mV", "pA"),
        0.1,
        "ms",
    )
    assert_array_equal(second.values, [[3, 4], [7, 8]])


def test_raw_binary(tmp_path):
    counts, path = (100 * SIGNAL).astype(">i2"), tmp_path / "a.dat"
    path.write_bytes(b"header" + counts.tobytes())
    (recording,) = sw.read(path, dtype=">i2", n_channels=2, skip=6, scale=0.5, columns="1", dt=1e-5)
    assert recording.lazy
    assert_array_equal(recording.values[:, 0], counts[:, 1] / 2)
    with pytest.raises(sw.InputError, match="whole rows"):
        sw.read(path, dtype=">i2", n_channels=2)


def test_unusable_files_name_the_remedy(tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    save_hdf5(tmp_path / "a.h5", {"x": SIGNAL})
    monkeypatch.setitem(sys.modules, "h5py", None)
    for name, message in [
        ("objects.npy", "pickled"),
        ("a.h5", r"switchsde\[hdf5\]"),
        ("no", "no such"),
        ("", "folder"),
    ]:
        with pytest.raises(sw.InputError, match=message):
            sw.read(tmp_path / name)
