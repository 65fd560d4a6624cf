"""Random tables and containers give back the samples that were written, or are refused; most are read."""

import warnings

import h5py
import hdf5storage
import netCDF4
import nptdms
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import switchsde as sw

CASES = 150
LEAST_READ = 0.85


def random_traces(rng, channels):
    """Each is its frames and its samples. Some are short, and some have gaps."""
    lengths = [rng.integers(20, 150), *rng.choice([1, 2, 5, 40, 150], rng.integers(0, 5))]
    gaps = rng.random() < 0.5
    return [
        (
            rng.integers(50) + np.cumsum(1 + gaps * rng.poisson(0.3, n)),
            rng.normal(size=(n, channels)).round(6),
        )
        for n in rng.permutation(lengths)
    ]


def table(rng, stem):
    traces = random_traces(rng, rng.integers(1, 4))
    group = rng.choice(["id", "TRACK_ID", "Track ID", "particle", "individual.local.identifier", "fish_id"])
    clock, step = [("frame", 1), ("FRAME", 1), ("time (s)", 0.25), ("t", 0.02), ("Timestamp", 3)][
        rng.integers(5)
    ]
    labels = [f"t{i}" for i in range(9)] if rng.random() < 0.5 else list(range(9))
    signals = ["x", "y", "z"][: traces[0][1].shape[1]]
    parts = [
        pd.DataFrame(values, columns=signals).assign(**{group: labels[i], clock: frames * step})
        for i, (frames, values) in enumerate(traces)
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows = [rows, rows.sort_values(clock), rows[::-1], rows.sample(frac=1, random_state=rng)][rng.integers(4)]
    rows = rows[rng.permutation(rows.columns)]
    suffix = rng.choice([".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx", ".npz", ".mat"])
    path = stem.with_suffix(suffix)
    if suffix == ".parquet":
        rows.to_parquet(path)
    elif suffix == ".xlsx":
        rows.to_excel(path, index=False)
    elif suffix in (".npz", ".mat"):
        arrays = {name.replace(".", "_"): np.array(column.tolist()) for name, column in rows.items()}
        np.savez(path, **arrays) if suffix == ".npz" else savemat(path, arrays)
    else:
        rows.to_csv(path, index=False, **({"sep": "\t", "decimal": ","} if suffix == ".tsv" else {}))
    options = {"columns": signals} if len(signals) > 1 else {}
    return path, options, [(frames * step, values) for frames, values in traces]


def container(rng, stem):
    kind = rng.choice(["cells", "structs", "groups", "nwb", "netcdf", "tdms"])
    traces = random_traces(rng, 1 if kind == "tdms" else rng.integers(1, 4))
    regular = kind == "tdms" or rng.random() < 0.5
    steps = rng.choice([0.001, 0.25, 2], len(traces))
    traces = [
        ((np.arange(len(y)) if regular else t) * dt, y) for (t, y), dt in zip(traces, steps, strict=True)
    ]
    clocks = [("dt", dt) if regular else ("time", t) for (t, _), dt in zip(traces, steps, strict=True)]
    if kind in ("cells", "structs"):
        fields = np.empty(len(traces), [(clocks[0][0], object), ("signal", object)])
        for i, ((_, clock), (_, values)) in enumerate(zip(clocks, traces, strict=True)):
            fields[i] = np.asarray(clock), values
        workspace = (
            {"runs": fields} if kind == "structs" else {n: fields[n].copy() for n in fields.dtype.names}
        )
        path = stem.with_suffix(".mat")
        if rng.random() < 0.5:
            savemat(path, workspace)
        else:
            hdf5storage.savemat(str(path), workspace, store_python_metadata=False)
        return path, {}, traces
    path = stem.with_suffix(f".{kind}")
    if kind == "tdms":
        with nptdms.TdmsWriter(path) as file:
            for i, ((_, y), dt) in enumerate(zip(traces, steps, strict=True)):
                file.write_segment([nptdms.ChannelObject(f"run{i}", "data", y[:, 0], {"wf_increment": dt})])
    elif kind == "netcdf":
        with netCDF4.Dataset(path, "w") as file:
            for i, (times, values) in enumerate(traces):
                group = file.createGroup(f"run{i}")
                group.createDimension("time", len(times)), group.createDimension("axis", values.shape[1])
                group.createVariable("time", "f8", ("time",))[:] = times
                group.createVariable("data", "f8", ("time", "axis"))[:] = values
    else:
        with h5py.File(path, "w") as file:
            for i, ((name, clock), (_, values)) in enumerate(zip(clocks, traces, strict=True)):
                group = file.create_group(f"run{i}")
                group["data"] = values
                if kind == "groups":
                    group[name] = clock
                elif regular:
                    group.create_dataset("starting_time", data=0.0).attrs["rate"] = 1 / clock
                else:
                    group["timestamps"], group.attrs["neurodata_type"] = clock, "TimeSeries"
    return path, {"key": "run*/data"}, traces


@pytest.mark.parametrize("write", [table, container])
def test_what_is_read_is_what_was_written(tmp_path, write):
    refused = []
    for seed in range(CASES):
        path, options, traces = write(np.random.default_rng(seed), tmp_path / str(seed))
        try:
            with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
                found = sw.read(path, **options)
        except sw.InputError as error:
            refused.append(str(error))
            continue
        assert len(found) == len(traces), path
        if write is table:
            found.sort(key=lambda one: one.name)
        for one, (times, values) in zip(found, traces, strict=True):
            assert_array_equal(one.values, values, str(path))
            assert_allclose(one.times, times, rtol=1e-12, err_msg=str(path))
    print(f"{write.__name__}: {CASES - len(refused)} of {CASES} read", *refused, sep="\n")
    assert not [message for message in refused if "cannot be read as" in message]
    assert len(refused) <= (1 - LEAST_READ) * CASES
