"""Saved fits. `docs/fitting.md` describes the format; every version of it must stay readable."""

import os
import zipfile
import zlib
from contextlib import closing
from dataclasses import astuple
from os import PathLike
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from switchsde import _core
from switchsde._base import checks
from switchsde._base.archive import Reader, Writer
from switchsde._base.atomic import written
from switchsde._base.errors import InputError
from switchsde._data.clock import Clock
from switchsde._data.geography import Projection
from switchsde._data.recording import LABELS, Recording, as_recordings
from switchsde._infer.smooth import posterior_maker
from switchsde._kernel.engine import thread_count
from switchsde._kernel.samples import spans
from switchsde._models.fret import DARK
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._results import joint, trust
from switchsde._signal.request import Cleaning
from switchsde._signal.saved import read_correction, write_correction

FORMAT, VERSION = "switchsde fit", 3
FIT = "fit.zip"

_PLAIN = {
    "method": str,
    "converged": bool,
    "log_likelihood": float,
    "n_parameters": int,
    "n_samples": int,
    "n_outliers": int,
}
_LISTS = ("shared", "fixed", "warnings", "units", "channels")
# Options that earlier versions lack, with their types, and the values at which they do nothing.
_OPTIONS: dict[str, tuple[Any, Any]] = {
    "lags": ((int, str), 0),
    "noise": (str, "shared"),
    "spread": (str, "none"),
    "motion": ((str, type(None)), None),
    "focal_depth": ((float, type(None)), None),
    "class_errors": (dict, {}),
    "per_recording": (list, []),
    "bleaching": (bool, False),
    "transient": (bool, False),
    "choice": (str, ""),
    "dead_time": (float, 0.0),
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, TokenError, EOFError, OSError, RuntimeError, SyntaxError),
    *(AttributeError, LookupError, OverflowError, TypeError, ValueError),
)


class Sampling(NamedTuple):
    """What a summary needs of the recordings, saved even if they are not. `gap` is the typical one."""

    gap: float
    condition_units: dict[str, str]
    has_errors: bool


def save(fit: Any, path: str | PathLike[str], *, data: bool, overwrite: bool) -> None:
    """`fit` is a `Fit`, whose module imports this one."""
    with written(path, overwrite=overwrite) as file, closing(Writer(file)) as archive:
        fields = fit.model.__getstate__()
        document = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": _core.VERSION,
            **{name: kind(getattr(fit, name)) for name, kind in _PLAIN.items()},
            **{name: getattr(fit, name) for name in (*_LISTS, "time_unit", "baseline", "mains", *_OPTIONS)},
            "objective": fit.objective,
            "step": fit._step,
            "readouts": None if fit._readouts is None else archive.array(fit._readouts),
            "class_spreads": fit._class_spreads,
            "losses": None if fit._losses is None else fit._losses.tolist(),
            "gradient": fit._gradient,
            "history": fit.history.tolist(),
            "model": {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields.items()},
            "scheme": fit.scheme._arguments(),
            **trust.written(fit, archive),
            "joint": joint.written(fit._joint, archive),
            "sampling": fit._sampling._asdict(),
            "recordings": [_write_recording(one, archive) for one in fit.recordings if data],
            "corrections": [write_correction(one, archive) for one in fit._corrections if data],
        }
        archive.finish(document)


def read_fields(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of a `Fit`, and its `objective`."""
    if os.path.isfile(inside := os.path.join(path, FIT)):
        path = inside
    if not os.path.isfile(path):
        raise InputError(f"{path} is not a file; give the name that the fit was saved under")
    try:
        with closing(Reader(path)) as archive:
            document = archive.document()
            if document["format"] != FORMAT:
                raise ValueError("it has another format")
            version = checks.whole("version", document["version"], 1, 10**6)
            if version <= VERSION:
                return _read_fit(document, archive)
    except _DAMAGE as error:
        raise InputError(f"{path} is not a saved fit, or is damaged ({error}); copy it again") from None
    raise InputError(
        f"{path} has format version {version}, and this release reads up to {VERSION}; upgrade switchsde"
    )


def _read_fit(document: dict[str, Any], archive: Reader) -> dict[str, Any]:
    model, scheme = Model(**document["model"]), Scheme(**document["scheme"])
    fields = {name: _typed(document[name], kind) for name, kind in _PLAIN.items()}
    for name in _LISTS:
        kinds = (str, type(None)) if name == "units" else str
        fields[name] = tuple(_typed(item, kinds) for item in _typed(document[name], list))
    recordings = [_read_recording(entry, archive) for entry in _typed(document["recordings"], list)]
    sizes = {len(fields["units"]), len(fields["channels"]), *(one.n_channels for one in recordings)}
    if sizes != {model.n_channels} or len(scheme) != model.n_modes or fields["n_samples"] < 1:
        raise ValueError("its sizes disagree")
    fields["_gradient"] = document["gradient"]
    posterior_maker(fields["method"], fields["_gradient"])
    checks.finite("log_likelihood", fields["log_likelihood"])
    fields |= vars(Cleaning.of(document["baseline"], document["mains"]))
    fields |= {name: _typed(document.get(name, absent), kinds) for name, (kinds, absent) in _OPTIONS.items()}
    fields["per_recording"] = tuple(_typed(name, str) for name in fields["per_recording"])
    fields["class_errors"] = {
        label: checks.positive("class_errors", size) for label, size in fields["class_errors"].items()
    }
    spreads = zip(fields["class_errors"], document.get("class_spreads", ()), strict=True)
    fields["_class_spreads"] = tuple(checks.positive("class_spreads", one) for _, one in spreads)
    if fields["focal_depth"] is not None:
        checks.positive("focal_depth", fields["focal_depth"])
        common, stretch = (checks.positive("losses", one) for one in document["losses"])
        fields["_losses"] = np.array([common, stretch])
    if fields["bleaching"] and DARK[0] not in scheme.names:
        raise ValueError("it has no dark modes")
    if document.get("readouts") is not None:
        fields["_readouts"] = readouts = checks.finite("readouts", archive.array(document["readouts"]))
        if (
            readouts.shape != (len(recordings) or len(readouts), 2 + model.n_channels)
            or (readouts[:, :2] <= 0).any()
        ):
            raise ValueError("its gains and offsets do not fit its recordings")
    entries = zip(_typed(document["corrections"], list), recordings, strict=True)
    fields["_corrections"] = tuple(read_correction(entry, archive, one) for entry, one in entries)
    return dict(
        model=model,
        scheme=scheme,
        history=checks.finite("history", document["history"]),
        recordings=tuple(as_recordings(recordings) if recordings else ()),
        time_unit=_typed(document["time_unit"], (str, type(None))),
        _step=checks.positive("step", document["step"]),
        _threads=thread_count(None),
        **trust.read(document, archive, model),
        _saved_joint=joint.read(document.get("joint"), archive, model),
        _saved_sampling=_read_sampling(document["sampling"]) if "sampling" in document else None,
        objective=float(checks.finite("objective", _typed(document["objective"], float))),
        **fields,
    )


def _read_sampling(entry: dict[str, Any]) -> Sampling:
    units = {name: _typed(unit, str) for name, unit in entry["condition_units"].items()}
    return Sampling(checks.positive("gap", entry["gap"]), units, _typed(entry["has_errors"], bool))


def _write_recording(recording: Recording, archive: Writer) -> dict[str, Any]:
    rows, clock, errors = len(recording), recording._clock, recording._errors
    parts = (recording.read(*span) for span in spans(rows, 2**21 // recording.n_channels))
    return {
        "values": archive.stream((rows, recording.n_channels), parts),
        "origin": clock.origin,
        "dt": clock.dt,
        "offsets": None if clock.offsets is None else archive.array(clock.offsets),
        "errors": None if errors is None else archive.array(errors),
        **{name: getattr(recording, name) for name in LABELS},
        "conditions": {
            name: archive.array(x) if x.ndim else float(x) for name, x in recording._conditions.items()
        },
        "known_modes": None if recording._known is None else archive.array(recording._known),
        "error_classes": None if recording.error_classes is None else recording.error_classes.tolist(),
        "projection": recording._projection and astuple(recording._projection),
    }


def _read_recording(entry: dict[str, Any], archive: Reader) -> Recording:
    def array(name: str | None) -> Any:
        return None if name is None else archive.array(name)

    labels: dict[str, Any] = {name: entry.get(name) for name in LABELS}
    labels["errors"], labels["error_classes"] = array(entry["errors"]), entry.get("error_classes")
    stated = entry.get("conditions", {})
    labels["conditions"] = {name: array(x) if isinstance(x, str) else x for name, x in stated.items()}
    values, labels["known_modes"] = archive.array(entry["values"]), array(entry.get("known_modes"))
    if entry["offsets"] is None:
        recording = Recording(values, dt=_typed(entry["dt"], float), start=entry["origin"], **labels)
    else:
        offsets = np.array(archive.array(entry["offsets"]))
        recording = Recording(values, offsets, **labels)
        # The times go back as they were held, since adding their origin would round their gaps.
        vars(recording)["_clock"] = Clock(float(checks.finite("origin", entry["origin"])), None, offsets)
    if entry.get("projection"):
        vars(recording)["_projection"] = Projection(
            *checks.finite("projection", entry["projection"]).tolist()
        )
    return recording


def _typed(value: Any, kinds: type | tuple[type, ...]) -> Any:
    if not isinstance(value, kinds):
        raise TypeError(f"it holds {type(value).__name__} where something else belongs")
    return value
