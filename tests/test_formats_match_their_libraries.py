"""Each format gives what its own library reads or wrote."""

import bz2
import gzip
import lzma
import pickle
import struct
import subprocess
import sys
import uuid
import zipfile
from datetime import UTC, datetime, time, timedelta

import neo
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pod5
import pytest
from igor2 import binarywave
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
Y = np.random.default_rng(0).normal(10, 1, 512)
COUNTS = (40 * Y).astype("<i2")
TEXT = ("time (ms),I (µA)\n" + "".join(f"{i / 2},{y}\n" for i, y in enumerate(Y))).encode()


def read(path, **options):
    """As a worker would get them."""
    return pickle.loads(pickle.dumps(sw.read(path, **options)))


@pytest.mark.filterwarnings("ignore::UserWarning:myokit")
def test_public_heka(data):
    from myokit.formats.heka import PatchMasterFile

    path = data / "formats/test_singleFP.dat"
    found = read(path)
    with PatchMasterFile(str(path)) as file:
        (series,) = next(iter(file))
        for one, (trace,) in zip(found, series, strict=True):
            assert_array_equal(one.values[:, 0], trace.values())
            assert_allclose(one.times, trace.times(), rtol=1e-14)
    assert (len(found), found[0].dt, found[0].time_unit, found[0].units) == (50, 4e-5, "s", ("V",))
    assert found[0].values.mean() == pytest.approx(-0.053944, abs=5e-7)
    assert len(read(path, key="cell 2 fp")) == len(read(path, key="1.1")) == 50


def test_public_edr(data):
    path = data / "formats/outfinaltest161.EDR"
    (one,), signals = read(path), neo.io.WinEdrIO(str(path)).read_segment().analogsignals
    assert_allclose(one.values, np.hstack([signal.magnitude for signal in signals]), rtol=1e-6)
    assert (one.lazy, one.time_unit, 1 / one.dt) == (True, "s", pytest.approx(9986.42, abs=0.005))


def test_public_tdms_and_igor(data):
    path = data / "formats/big_endian.tdms"
    (one,), (group,) = read(path, columns="all"), nptdms.TdmsFile.read(path).groups()
    assert_array_equal(one.values.T, [channel[:] for channel in group.channels()])
    assert_allclose(one.times, group.channels()[0].time_track(), rtol=1e-14)
    path = data / "formats/win-version5.ibw"
    assert_array_equal(read(path)[0].values[:, 0], binarywave.load(str(path))["wave"]["wData"])


def header(size, **fields):
    return "".join(f"{name}={value}\r\n" for name, value in fields.items()).encode().ljust(size, b"\0")


def test_edr_channels_may_be_stored_out_of_order(tmp_path):
    fields = {"VER": 6.4, "NC": 2, "NP": 512, "NBH": 2048, "AD": 5, "ADCMAX": 2047, "DT": "0,0001"}
    for i, (name, unit) in enumerate([("Im", "pA"), ("Vm", "mV")]):
        fields |= {f"YN{i}": name, f"YU{i}": unit, f"YCF{i}": 0.5, f"YAG{i}": 1, f"YZ{i}": 3, f"YO{i}": 1 - i}
    (tmp_path / "a.edr").write_bytes(header(2048, **fields) + COUNTS.tobytes())
    (one,) = read(tmp_path / "a.edr", columns="Im")
    assert (one.dt, one.units) == (1e-4, ("pA",))
    assert_allclose(one.values[:, 0], (COUNTS[1::2] - 3) * 10 / 2048)


@pytest.mark.filterwarnings("ignore::UserWarning:myokit")
def test_each_wcp_record_has_its_own_range(tmp_path):
    from myokit.formats.wcp import WcpFile

    fields = {"VER": 9, "RTIME": "01/02/2020 10:00:00", "NC": 2, "NR": 2, "NBH": 1024, "NBA": 2, "NBD": 2}
    fields |= {"NP": 256, "ADCMAX": 32767, "DT": 0.001}
    for i, (name, unit) in enumerate([("Im", "pA"), ("Vm", "mV")]):
        fields |= {f"YN{i}": name, f"YU{i}": unit, f"YG{i}": 0.01, f"YZ{i}": 0, f"YO{i}": i, f"YR{i}": -1}
    records = [
        struct.pack("<8s4s5f", b"ACCEPTED", b"TEST", 0, 0, 0.001, span, 10).ljust(1024, b"\0")
        + COUNTS.tobytes()
        for span in (10, 2.5)
    ]
    (tmp_path / "a.wcp").write_bytes(header(1024, **fields) + b"".join(records))
    for one, expected in zip(read(tmp_path / "a.wcp"), WcpFile(str(tmp_path / "a.wcp")), strict=True):
        # myokit divides the range by the largest count, and WinWCP by one more.
        assert_allclose(one.values.T * 32768 / 32767, expected, rtol=1e-6)
        assert (one.dt, one.units, one.lazy) == (0.001, ("pA", "mV"), True)


def igor_wave(name, values, step, start):
    """Version 5, as WaveMetrics' technical note 003 lays it out. igor2 cannot write."""
    head = bytearray(384)
    struct.pack_into("<hhi", head, 0, 5, 0, 320 + 8 * values.size)
    struct.pack_into("<ih", head, 64 + 12, values.size, 4)
    struct.pack_into("<32s", head, 64 + 28, name)
    struct.pack_into(
        "<4i8d4s4s", head, 64 + 68, *(*values.shape, 0, 0, 0)[:4], step, 1, 1, 1, start, 0, 0, 0, b"pA", b"ms"
    )
    struct.pack_into("<H", head, 2, -int(np.frombuffer(head, "<u2").sum()) % 2**16)
    return bytes(head) + values.astype("<f8").tobytes("F")


def test_igor_waves_keep_their_scaling(tmp_path):
    sweeps = Y[:15].reshape(3, 5)
    waves = [igor_wave(b"current", Y, 0.05, 2), igor_wave(b"sweeps", sweeps, 0.1, 0)]
    (tmp_path / "a.ibw").write_bytes(waves[0])
    (tmp_path / "a.pxp").write_bytes(b"".join(struct.pack("<Hhi", 3, 0, len(wave)) + wave for wave in waves))
    for (one,) in read(tmp_path / "a.ibw"), read(tmp_path / "a.pxp", key="current"):
        assert (one.dt, one.start, one.time_unit, one.units) == (0.05, 2, "ms", ("pA",))
        assert_array_equal(one.values[:, 0], Y)
    (tmp_path / "a.ibw").write_bytes(waves[0][:12] + struct.pack("<i", 2**30) + waves[0][16:])
    with pytest.raises(sw.InputError, match="past its end"):
        read(tmp_path / "a.ibw")
    assert_array_equal(
        [r.values[:, 0] for r in read(tmp_path / "a.pxp", key="sweeps", separate=True)], sweeps.T
    )


def test_tdms_channels_have_their_own_clocks(tmp_path):
    path = tmp_path / "a.tdms"
    with nptdms.TdmsWriter(path) as file:
        for part in Y[:200], Y[200:]:
            file.write_segment(
                [
                    nptdms.ChannelObject("run", name, sign * part, {"wf_increment": step, "unit_string": "V"})
                    for name, sign, step in [("Dev1/ai0", 1, 0.001), ("slow", -1, 0.5)]
                ]
            )
    with pytest.raises(sw.InputError, match="--key"):
        read(path, columns="all")
    (one,) = read(path, columns="Dev1/ai0")
    assert (one.dt, one.time_unit, one.units, one.lazy) == (0.001, "s", ("V",), True)
    assert_array_equal(one.read(190, 210)[:, 0], Y[190:210])
    assert read(path, key="run/slow")[0].dt == 0.5
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(sw.InputError, match="has changed"):
        one.read(0, 1)
    with pytest.warns(sw.FitWarning, match="ends before"):
        read(path, key="slow")


def test_pod5(tmp_path):
    now = datetime(2024, 1, 1, tzinfo=UTC)
    given = {"acquisition_start_time": now, "protocol_start_time": now, "adc_max": 2047, "adc_min": -2048}
    given |= {"sample_rate": 5000, "context_tags": {}, "tracking_id": {}}
    run = pod5.RunInfo(**dict.fromkeys(pod5.RunInfo.__dataclass_fields__, "x") | given)
    reason = pod5.EndReason.from_reason_with_default_forced(pod5.EndReasonEnum.UNKNOWN)
    with pod5.Writer(tmp_path / "a.pod5") as file:
        # The first takes several chunks.
        for i, signal in enumerate([np.tile(COUNTS, 500), COUNTS[:7]]):
            pore, calibration = pod5.Pore(1, 1, "x"), pod5.Calibration(offset=3.0 + i, scale=0.25)
            file.add_read(
                pod5.Read(uuid.UUID(int=9 - i), pore, calibration, i, 0, 0.0, reason, run, signal=signal)
            )
    found = read(tmp_path / "a.pod5")
    with pod5.Reader(tmp_path / "a.pod5") as file:
        for one, expected in zip(found, file.reads(), strict=True):
            assert_array_equal(one.values[:, 0], expected.signal_pa)
            assert_array_equal(one.read(102_000, 103_000)[:, 0], expected.signal_pa[102_000:103_000])
            assert (one.dt, one.time_unit, one.units, one.lazy) == (2e-4, "s", ("pA",), True)
    assert len(read(tmp_path / "a.pod5", key=str(uuid.UUID(int=8)))[0]) == 7


@pytest.mark.parametrize("lazy", [False, True])
def test_parquet(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr("switchsde._read.formats.parquet._MOST_LOADED_ROWS", 10 if lazy else 10**6)
    values = np.where(np.arange(512) == 3, np.nan, Y)
    stamps = pd.date_range("2024-03-31", periods=512, freq="250ms", tz="Europe/Berlin")
    table = pd.DataFrame({"animal": pd.Categorical(["b"] * 500 + ["a"] * 12), "x (m)": values}, stamps)
    table.to_parquet(tmp_path / "a.parquet", row_group_size=100)
    b, a = read(tmp_path / "a.parquet")
    assert (a.name, a.start, a.dt, a.time_unit, a.units, a.lazy) == (
        "a.parquet:a",
        125,
        0.25,
        "s",
        ("m",),
        lazy,
    )
    assert_array_equal(np.vstack([b.read(0, 150), b.read(150, 500), a.values])[:, 0], values)


def test_parquet_times_may_be_text_or_the_index(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"when": ["2024-01-01 00:00:00", "2024-01-01 00:01:00"], "x": Y[:2]}).to_parquet(path)
    assert read(path)[0].dt == 60
    pd.DataFrame({"x": Y[:4]}, [0, 1, 5, 6]).to_parquet(path)
    assert_array_equal(read(path)[0].times, [0, 1, 5, 6])


@pytest.mark.parametrize(
    "clock",
    [
        lambda i: datetime(2024, 1, 31, 23, 59, 50) + timedelta(seconds=i / 2),
        lambda i: time(10, 0, i // 2, i % 2 * 500_000),
        lambda i: timedelta(hours=30, seconds=i / 2),
    ],
)
def test_a_workbook_reads_as_it_shows(tmp_path, clock):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes", datetime(2024, 1, 1)])
    sheet = book.create_sheet("cell 1")
    for row in [], [None, "Patch 4; 20 °C"], [None, "time", "I\n(µA)"]:
        sheet.append(row)
    for i in range(40):
        sheet.append([None, clock(i), "#N/A" if i == 5 else 1.001 + i])
    book.save(path)
    (one,) = read(path)
    assert (one.dt, one.time_unit, one.units) == (0.5, "s", ("µA",))
    assert_allclose(one.values[:, 0], np.where(np.arange(40) == 5, np.nan, 1.001 + np.arange(40)), rtol=1e-15)
    book.copy_worksheet(sheet)["C9"] = "oops"
    book.save(path)
    with pytest.raises(sw.InputError, match=r"sheet 'cell 1'.*'cell 1 Copy'.*--key"):
        read(path)
    with pytest.raises(sw.InputError, match=r"line 9.*'oops'"):
        read(path, key="*Copy")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, monkeypatch, module):
    path = tmp_path / "a.csv"
    path.write_bytes(module.compress(TEXT))
    (one,) = read(path)
    assert (one.dt, one.units, one.values[:, 0].tolist()) == (0.5, ("µA",), Y.tolist())
    for content, cause in (
        (module.compress(TEXT)[:-20], "truncated"),
        (module.compress(Y.tobytes()), "unpack"),
    ):
        path.write_bytes(content)
        with pytest.raises(sw.InputError, match=cause):
            read(path)
    path.write_bytes(module.compress(TEXT))
    monkeypatch.setattr("switchsde._read.formats.delimited.MAX_TEXT_BYTES", 5000)
    with pytest.raises(sw.InputError, match="limited"):
        read(path)


def test_zipped_text(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in "run10.csv", "__MACOSX/._run10.csv":
            archive.writestr(name, TEXT)
    assert_array_equal(read(tmp_path / "a.zip")[0].values[:, 0], Y)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("run9.csv", TEXT)
    with pytest.raises(sw.InputError, match=r"'run9.csv'.*'run10.csv'.*--key"):
        read(tmp_path / "a.zip")
    assert [one.name for one in read(tmp_path / "a.zip", key="*")] == ["a.zip:run9.csv", "a.zip:run10.csv"]


@pytest.mark.parametrize(
    ("name", "head", "module"),
    [
        ("a.ibw", b"\5\0", "igor2.binarywave"),
        ("a.tdms", b"TDSm", "nptdms"),
        ("a.pod5", b"\x8bPOD\r\n", "pod5"),
        ("a.parquet", b"PAR1\x15", "pyarrow.parquet"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "python_calamine"),
    ],
)
def test_a_broken_file_and_a_missing_library_are_named(tmp_path, monkeypatch, name, head, module):
    (tmp_path / name).write_bytes(head + b"\1" * 9)
    with pytest.raises(sw.InputError, match=r"truncated|holds no"):
        read(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(
        sw.InputError, match=rf"needs {module.split('.')[0]}.*pip install 'switchsde\[formats\]'"
    ):
        read(tmp_path / name)


def test_importing_the_package_loads_no_formats_library():
    script = "import sys, switchsde; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {
        "h5py",
        "neo",
        "openpyxl",
        "pyarrow",
        "pod5",
        "nptdms",
        "igor2",
        "pandas",
        "xarray",
        "dcio",
    }


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_a_scheme_reads_in_any_encoding(tmp_path, encoding):
    (tmp_path / "a.toml").write_text('modes = ["fermé", "O"]\r\n', encoding=encoding)
    assert sw.Scheme.read(tmp_path / "a.toml").names == ("fermé", "O")
