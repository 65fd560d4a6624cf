"""The public recordings that are kept as arrays, each with the lengths of its sweeps and their spacing."""

import numpy as np

import switchsde as sw


def sweeps(folder, name, **labels):
    with np.load(folder / "real" / f"{name}.npz") as file:
        values, ends, dt = file["values"].astype(float), file["lengths"].cumsum(), float(file["dt"])
    labels.setdefault("time_unit", "s")
    return [sw.Recording(one, dt=dt, **labels) for one in np.split(values, ends[:-1])]


def laboratory_labels(folder):
    """They say whether `patch` is open at each sample, and leave out its briefest flickers."""
    with np.load(folder / "real/patch.npz") as file:
        return file["labels"]


def efficiencies(folder, digits=12):
    """These are the acceptor's share of the light, in the traces of `fret`."""
    shares = ((one, one.values[:, 1] / one.values.sum(axis=1)) for one in sweeps(folder, "fret"))
    return [sw.Recording(share.round(digits), dt=one.dt, time_unit="s") for one, share in shares]
