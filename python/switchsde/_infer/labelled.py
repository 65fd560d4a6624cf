"""A posterior as a pandas or xarray object."""

from typing import TYPE_CHECKING

import numpy as np

from switchsde._base.optional import need

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from switchsde._infer.posterior import Posterior

_REMOVED = ("baseline", "hum")


def to_pandas(posterior: "Posterior") -> "DataFrame":
    """A row for each sample, indexed by time. The units are in `attrs`."""
    pandas, recording = need("pandas", "to_pandas", "pandas"), posterior.recording
    states, units = _states(posterior)
    deviations = np.sqrt(np.diagonal(posterior.cov, axis1=1, axis2=2).clip(0))
    blocks = [("mean", posterior.mean, states, units), ("std", deviations, states, units)]
    for name in _REMOVED:
        if (values := getattr(posterior, name)) is not None:
            blocks.append((name, values, _distinct(recording.channels), recording.units))
    columns = {"mode": posterior.modes} | {f"p({z})": p for z, p in enumerate(posterior.mode_probs.T)}
    stated = {}
    for kind, values, names, own in blocks:
        for name, unit, column in zip(names, own, values.T, strict=True):
            columns[f"{kind} of {name}"], stated[f"{kind} of {name}"] = column, unit
    frame: DataFrame = pandas.DataFrame(columns, pandas.Index(posterior.times, name="time"), copy=True)
    frame.attrs = {"name": recording.name, "time_unit": recording.time_unit, "units": stated}
    return frame


def to_xarray(posterior: "Posterior") -> "Dataset":
    """Over the dimensions time, mode, state and channel."""
    xarray, recording = need("xarray", "to_xarray", "xarray"), posterior.recording
    states, units = _states(posterior)
    # `mean` and `values` would be hidden by a Dataset's own members.
    fields = {
        "mode_probs": (("time", "mode"), posterior.mode_probs),
        "modes": (("time",), posterior.modes),
        "state_mean": (("time", "state"), posterior.mean, _unit(units)),
        "state_cov": (("time", "state", "other_state"), posterior.cov),
        "signal": (("time", "channel"), recording.values, _unit(recording.units)),
    }
    for name in _REMOVED:
        if (values := getattr(posterior, name)) is not None:
            fields[name] = (("time", "channel"), values, _unit(recording.units))
    places = {
        "time": ("time", posterior.times, _unit((recording.time_unit,))),
        "mode": np.arange(posterior.mode_probs.shape[1]),
        "state": states,
        "other_state": states,
        "channel": _distinct(recording.channels),
    }
    dataset: Dataset = xarray.Dataset(fields, places, {"name": recording.name or ""}).copy(deep=True)
    return dataset


def _states(posterior: "Posterior") -> tuple[list[str], tuple[str | None, ...]]:
    """The name and unit of each dimension: those of the channels, if the state is the signal."""
    model, recording, n = posterior.model, posterior.recording, posterior.mean.shape[1]
    if np.array_equal(model.observation_matrix, np.eye(n)) and model.likelihood != "poisson":
        return _distinct(recording.channels), recording.units
    return [f"state {d}" for d in range(n)], (None,) * n


def _distinct(names: tuple[str, ...]) -> list[str]:
    return list(names) if len(set(names)) == len(names) else [f"{name} {i}" for i, name in enumerate(names)]


def _unit(units: tuple[str | None, ...]) -> dict[str, str]:
    """An attribute is for a whole array, so only a common unit can be given."""
    return {"units": units[0]} if units[0] and len(set(units)) == 1 else {}
