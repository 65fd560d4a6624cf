"""Files that are laid out by their formats' own descriptions, with the traits that real ones have."""

import pickle
import struct

import h5py
import neo
import nptdms
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("error::switchsde.FitWarning")
COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 256, 9)).astype("<i2")


@pytest.fixture
def read(tmp_path):
    """As a worker would get them. The name has no suffix, so the content must show the format."""

    def read(content, **options):
        path = tmp_path / f"file{len(list(tmp_path.iterdir()))}"
        path.write_bytes(content)
        return pickle.loads(pickle.dumps(sw.read(path, **options)))

    return read


def keywords(size, width, own, **fields):
    each = {f"{name}{c}": value for c in range(width) for name, value in (own | {"YO": c}).items()}
    fields = {"VER": 9, "NC": width, "ADCMAX": 2047, "AD": 5, "DT": 0.002} | each | fields
    lines = "".join(f"{name}={value}\r\n" for name, value in fields.items() if value is not None)
    return lines.encode("cp1252").ljust(size, b"\0")


def wcp(width=2, size=1024, lead=2, volts=(4,) * 9, **fields):
    fields = {"NBH": size, "NBA": lead, "NBD": width, "NR": 3, "NZ": 10} | fields
    head = struct.pack(f"<8s4s3f{width}f", b"ACCEPTED", b"TEST", 0, 0, 0.0005, *volts[:width])
    records = (head.ljust(512 * lead, b"\0") + sweep[:, :width].tobytes() for sweep in COUNTS)
    return keywords(size, width, {"YU": "pA", "YG": 0.5, "YZ": 0, "YR": -1}, **fields) + b"".join(records)


def edr(**fields):
    own = {"YU": "pA", "YCF": 0.5, "YAG": 2, "YZ": 0}
    return keywords(2048, 2, own, **{"NBH": 2048, "NP": 512} | fields) + COUNTS[0, :, :2].tobytes()


@pytest.mark.parametrize(
    "traits",
    [
        {"RTIME": "14:3:9.125"},
        {"RTIME": "", "ID": "a=b, 5 µM", "NBH": 2},
        {"YG0": "=0,5"},
        {"volts": (4, 0)},
        {"width": 9, "size": 2048, "lead": 4},
        {"VER": 8, "size": 512, "lead": 1, "ADCMAX": None},
    ],
)
def test_wcp_headers(read, traits):
    found = read(wcp(**traits))
    assert_allclose([one.values for one in found], COUNTS[:, :, : traits.get("width", 2)] * 8 / 2048)
    assert (found[0].dt, found[0].time_unit, found[0].lazy) == (0.0005, "s", True)


def test_wcp_zero_levels_units_and_places(read):
    first = read(wcp(YZ0=300, YU0="µA"))[0]
    assert_allclose(first.values, (COUNTS[0, :, :2] - [300, 0]) * 8 / 2048)
    assert first.units == ("µA", "pA")
    assert_allclose(read(wcp(YO0=None, YO1=None))[0].values, COUNTS[0, :, 1::-1] * 8 / 2048)
    with pytest.warns(sw.FitWarning, match="zero of channel 1 is taken from each sweep"):
        found = read(wcp(YZ1=300, YR1=40))
    zeros = np.trunc(COUNTS[:, 40:50, 1].mean(axis=1, keepdims=True))
    assert_allclose([one.values[:, 1] for one in found], (COUNTS[:, :, 1] - zeros) * 8 / 2048)


@pytest.mark.parametrize(("stated", "lost", "held"), [(0, 0, 3), (2, 0, 3), (7, 0, 3), (3, 10, 2)])
def test_a_wrong_count_of_sweeps(read, stated, lost, held):
    with pytest.warns(sw.FitWarning, match=f"states {stated} sweeps but the file holds {held}"):
        assert len(read(wcp(NR=stated)[: -lost or None])) == held


def test_edr_headers(read):
    expected = (COUNTS[0, :, :2] - [0, 7]) * 5 / 2048
    (one,) = read(edr(ID="V=-60", MKTXT0="3 µM", YZ1=7))
    assert_allclose(one.values, expected)
    for stated in 100, 9000:
        with pytest.warns(sw.FitWarning, match=f"states {stated // 2:,} samples.*holds 256"):
            assert_allclose(read(edr(NP=stated, YZ1=7))[0].values, expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (edr(NC=0), "0 channels"),
        (edr(DT=0), "sample rate"),
        (edr(AD="x"), "no number for AD"),
        (edr(YCF0=0), "calibration is 0"),
        (edr(NBH=10**6), "past its end"),
        (wcp(NBD=0), "no room"),
        (wcp()[:1024], "no samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_header_is_named(read, content, cause):
    with pytest.raises(sw.InputError, match=cause):
        read(content)


def heka(series, order="<", block=0, trace_bytes=512):
    """Each series is a list of sweeps, and each of those of traces: a label, two units and the counts."""
    samples = bytearray()

    def node(size, children=(), label=b"", fields=()):
        record = bytearray(max(size, 512))
        for at, form, *values in (4, "32s", label), *fields:
            struct.pack_into(order + form, record, at, *values)
        return bytes(record[:size]) + struct.pack(f"{order}i", len(children)) + b"".join(children)

    def sweep(traces):
        stored = [counts.astype(f"{order}i2").tobytes() for *_, counts in traces]
        size, start, nodes = block or max(map(len, stored)), 256 + len(samples), []
        for at in range(0, len(stored[0]), size):
            samples.extend(b"".join(own[at : at + size].ljust(size, b"\0") for own in stored))
        for i, (label, unit, across, counts) in enumerate(traces):
            fields = [
                (40, "2i", start + i * size, len(counts)),
                (72, "d", 0.5),
                (96, "8s2d8s", unit, 2e-4, 1, across),
            ]
            nodes.append(node(trace_bytes, (), label, [*fields, (292, "2i", block, block * len(traces))]))
        return node(288, nodes)

    own = [node(1408, list(map(sweep, sweeps)), label) for label, sweeps in series.items()]
    tree = struct.pack(f"{order}7i", 0x54726565, 5, 640, 144, 1408, 288, trace_bytes) + node(
        640, [node(144, own)]
    )
    items = 256, len(samples), b".dat", 256 + len(samples), len(tree), b".pul"
    head = struct.pack(f"{order}8s40xi?11x2i8s2i8s", b"DAT2", 2, order == "<", *items)
    return head.ljust(256, b"\0") + samples + tree


SWEEPS = [[(b"Imon", b"A", b"s", own[:, 0]), (b"Temp", b"\xb0C", b"s", own[:, 1])] for own in COUNTS]


@pytest.mark.parametrize(
    "traits", [{}, {"order": ">"}, {"block": 128}, {"block": 100, "order": ">"}, {"trace_bytes": 280}]
)
def test_heka_bundles(read, traits):
    spectrum = [[(b"Power", b"", b"Hz", COUNTS[0, :, 2])]]
    found = read(heka({b"stopped": [], b"ramp": SWEEPS, b"noise": spectrum}, **traits))
    assert_array_equal([one.values for one in found], COUNTS[:, :, :2] / 2)
    assert_array_equal(found[1].read(45, 130), COUNTS[1, 45:130, :2] / 2)
    assert (found[0].units, found[0].dt, found[0].start, found[0].lazy) == (("A", "°C"), 2e-4, 1, True)


def test_a_damaged_heka_series_spares_the_others(read):
    content = heka({b"good": SWEEPS[:1], b"bad": [[(b"Imon", b"A", b"s", COUNTS[0, :77, 0])]]})
    stated = struct.pack("<2i", 256 + 1024, 77)
    content = content.replace(stated, stated[:4] + struct.pack("<i", 10**8))
    assert len(read(content, key="good")[0]) == 256
    with pytest.raises(sw.InputError, match="runs past its end"):
        read(content, key="bad")
    for broken, cause in [
        (content[:-600], "truncated"),
        (content[:13], "truncated"),
        (b"DAT1" + content[4:], "as a bundle"),
        (content[:56] + struct.pack("<i", 2000) + content[60:], "PatchMaster Next"),
    ]:
        with pytest.raises(sw.InputError, match=cause):
            read(broken)


def axograph(titles, across="Time (s)"):
    """Version 6, with a series for the times and scaled counts for the rest."""

    def column(kind, title, *numbers):
        name = title.encode("utf-16-be")
        return struct.pack(f">3i{len(name)}s2d", 256, kind, len(name), name, *numbers)

    columns = (
        column(10, t, i + 1, 0.25) + COUNTS[0, :, i].astype(">i2").tobytes() for i, t in enumerate(titles)
    )
    return (
        struct.pack(">4s2i", b"axgx", 6, len(titles) + 1) + column(9, across, 1e-4, 1e-4) + b"".join(columns)
    )


@pytest.mark.parametrize("later", [["I (A)", "V (V)"] * 2, [""] * 4, [f"Column{i}" for i in range(4, 8)]])
def test_axograph_episodes(read, tmp_path, later):
    found = read(axograph(["I (A)", "V (V)", *later]))
    expected = COUNTS[0, :, :6] * np.arange(1, 7) + 0.25
    assert_array_equal(np.hstack([one.values for one in found]), expected)
    signals = neo.io.AxographIO(str(tmp_path / "file0")).read_segment().analogsignals
    assert_allclose(sum(signal.magnitude.sum() for signal in signals), expected.sum(), rtol=1e-5)
    assert [(one.channels, one.units, one.dt, one.start, one.time_unit, one.lazy) for one in found] == [
        (("I", "V"), ("A", "V"), 1e-4, 1e-4, "s", True)
    ] * 3


def test_old_axograph_files_and_graphs(read):
    columns = {b"Time (sec)": 0.0005 * np.arange(1, 257), b"I (A)": COUNTS[0, :, 0]}
    stored = (
        struct.pack(">i80p", 256, title) + own.astype(">f4").tobytes() for title, own in columns.items()
    )
    (one,) = read(struct.pack(">4s2h", b"AxGr", 1, 2) + b"".join(stored))
    assert (one.dt, one.start, one.values[:, 0].tolist()) == (0.0005, 0.0005, COUNTS[0, :, 0].tolist())
    with pytest.raises(sw.InputError, match=r"graph against 'Frequency \(Hz\)'"):
        read(axograph(["Power"], "Frequency (Hz)"))
    with pytest.raises(sw.InputError, match="truncated"):
        read(axograph(["I (A)"])[:-9])


def test_a_channel_of_times_comes_before_the_default_increment_of_tdms(tmp_path):
    def read(increment, name="Time (ms)", **options):
        path, columns = (
            tmp_path / f"{increment}{name}.tdms",
            {name: 10.0 * np.arange(256), "I": COUNTS[0, :, 0]},
        )
        with nptdms.TdmsWriter(path) as file:
            stated = {"wf_increment": increment}
            file.write_segment([nptdms.ChannelObject("run", *pair, stated) for pair in columns.items()])
        (one,) = sw.read(path, columns="I", **options)
        return one.dt, one.time_unit

    assert (read(1.0), read(0.01), read(1.0, "Ramp")) == ((10, "ms"), (0.01, "s"), (1, "s"))
    with pytest.warns(sw.FitWarning, match=r"spacing of 0.5 is used.*'run/Time \(ms\)' are 0.01 apart"):
        assert read(0.5) == (0.5, "s")
    assert read(0.5, time="Time (ms)") == (10, "ms")


@pytest.mark.parametrize("place", ["Raw", "IntermediateData"])
def test_bulk_fast5_is_in_picoamperes(tmp_path, place):
    with h5py.File(tmp_path / "a.fast5", "w") as file:
        file.create_group("Meta").attrs["sample_rate"] = 5000
        for c in range(3):
            file[f"Raw/Channel_{c}/Signal"] = COUNTS[0, :, c]
        for c in range(2):
            settings = {"digitisation": 2048.0, "offset": 5.0 + c, "range": 512.0}
            file.create_group(f"{place}/Channel_{c}/Meta").attrs.update(settings)
    (one,) = sw.read(tmp_path / "a.fast5", key="Raw/Channel_1/Signal")
    assert (one.dt, one.time_unit, one.units) == (2e-4, "s", ("pA",))
    assert_allclose(one.values[:, 0], (COUNTS[0, :, 1] + 6) / 4)
    with pytest.warns(sw.FitWarning, match="counts and not pA"):
        assert [one.units for one in sw.read(tmp_path / "a.fast5")] == [("pA",), ("pA",), (None,)]
