"""A saved fit comes back the same, and a damaged one gives a whole result or an InputError."""

import io
import json
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import switchsde as sw
from signals import fit, trace, two_levels

# Edited numbers overflow, and hypothesis finds the file too long to show.
pytestmark = pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value", "ignore:Generating overly")


@pytest.fixture(scope="module")
def original():
    times = np.arange(600) * 1e-3
    x = trace(two_levels(), samples=600)[0] + times + 0.3 * np.sin(100 * np.pi * times)
    x[40], x[90] = 1e3, np.nan
    kept = np.arange(600) % 7 > 0
    recordings = [sw.Recording(x, dt=1e-3, units="pA"), sw.Recording(x[kept], times[kept], errors=0.01)]
    return fit(recordings, 2, baseline=True, mains=50)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "fit"


@pytest.fixture(scope="module")
def saved(original, path):
    original.save(path)
    return path.read_bytes()


def assert_same(loaded, original):
    assert loaded.model == original.model
    assert loaded.summary() == original.summary()
    assert (loaded.baseline, loaded.mains, loaded.warnings) == (
        original.baseline,
        original.mains,
        original.warnings,
    )
    for one, other in zip(loaded.posteriors, original.posteriors, strict=True):
        for name in "baseline", "hum", "outliers", "mode_probs", "times":
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
        np.testing.assert_array_equal(one.recording.values, other.recording.values)


def opened(path, content):
    path.write_bytes(content)
    try:
        return sw.load(path)
    except sw.InputError:
        return None


def rezipped(saved, change):
    """With `change` applied to a dict of the members, and the checksums made right."""
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def assert_usable(loaded):
    assert "fitted to" in loaded.summary()
    try:
        with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
            for posterior in loaded.posteriors:
                assert np.isfinite(posterior.mode_probs).all()
    except sw.InputError:
        pass


def test_a_round_trip_keeps_everything(original, saved, path):
    assert original.n_outliers == 2
    assert_same(opened(path, saved), original)


def test_without_data_the_summary_still_says_what_was_removed(original, tmp_path):
    original.save(tmp_path / "small", data=False)
    assert sw.load(tmp_path / "small").summary() == original.summary()


@settings(max_examples=4)
@given(name=st.text(max_size=8), unit=st.text(max_size=4), scale=st.sampled_from([1e-12, 1.0, 1e9]))
def test_labels_and_scales_survive(path, name, unit, scale):
    x = trace(two_levels(), samples=150)[0] * scale
    result = fit(sw.Recording(x, dt=1 / scale, name=name, channels=name, units=unit, time_unit=unit), 1)
    result.save(path, overwrite=True)
    assert_same(sw.load(path), result)
    assert sw.load(path).recordings[0].name == name


@given(data=st.data())
def test_a_truncated_file_is_refused(saved, path, data):
    assert opened(path, saved[: data.draw(st.integers(0, len(saved) - 1))]) is None


@settings(max_examples=80)
@given(data=st.data())
def test_a_flipped_bit_is_refused_or_harmless(original, saved, path, data):
    place = data.draw(st.integers(0, len(saved) - 1) | st.integers(len(saved) - 2000, len(saved) - 1))
    content = bytearray(saved)
    content[place] ^= 1 << data.draw(st.integers(0, 7))
    if (loaded := opened(path, content)) is not None:
        assert_same(loaded, original)


def places(node):
    keys = node if isinstance(node, dict) else range(min(len(node), 2)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


@settings(max_examples=120)
@given(
    data=st.data(),
    value=st.sampled_from(
        [..., None, True, -1, 0, 10**400, 0.0, -2.5, 1e300, np.nan, "", "x", "0.npy", "12.npy", [], [[]], {}]
    ),
)
def test_an_edited_document_is_refused_or_usable(saved, path, data, value):
    def edit(members):
        document = json.loads(members["fit.json"])
        found = list(places(document))
        node, key = found[data.draw(st.integers(0, len(found) - 1))]
        if value is ...:
            del node[key]
        else:
            node[key] = value
        members["fit.json"] = json.dumps(document)

    if (loaded := opened(path, rezipped(saved, edit))) is not None:
        assert_usable(loaded)


@settings(max_examples=60)
@given(data=st.data(), value=st.sampled_from([np.nan, np.inf, -1.0, 0.5, 1e300, "shorter", "gone"]))
def test_an_edited_array_is_refused_or_usable(saved, path, data, value):
    def edit(members):
        name = data.draw(st.sampled_from(sorted(set(members) - {"fit.json"})))
        array = np.load(io.BytesIO(members.pop(name)))
        if value == "shorter":
            array = array[1:]
        elif value != "gone":
            array.reshape(-1)[-1:] = value
        if value != "gone":
            np.save(buffer := io.BytesIO(), array)
            members[name] = buffer.getvalue()

    if (loaded := opened(path, rezipped(saved, edit))) is not None:
        assert_usable(loaded)
