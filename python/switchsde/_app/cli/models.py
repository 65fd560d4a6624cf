"""Models named on the command line: a saved fit, its folder, or a TOML file."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from switchsde._base.decode import decoded
from switchsde._base.errors import InputError
from switchsde._kernel.samples import typical_gap
from switchsde._models.model import FIELDS, Model
from switchsde._results.result import Fit, load

LABELS = ("units", "time_unit", "channels")
_SAMPLING = ("dt", "samples", "irregular")


class Described(NamedTuple):
    """`details` holds what is known of the recordings: any of LABELS, dt, samples and irregular."""

    model: Model
    details: dict[str, Any]
    fit: Fit | None = None


def open_model(path: str) -> Described:
    if Path(path).suffix.lower() == ".toml":
        try:
            return _from_toml(tomllib.loads(decoded(Path(path).read_bytes())))
        except (OSError, ValueError) as error:
            raise InputError(f"the model {path} cannot be read: {error}") from None
    fit = load(path)
    details = {name: getattr(fit, name) for name in LABELS}
    if fit.recordings:
        details |= {"dt": typical_gap(fit.recordings), "samples": sum(map(len, fit.recordings))}
        details["exposure"] = fit.recordings[0].exposure
    return Described(fit.model, details, fit)


def _from_toml(table: dict[str, Any]) -> Described:
    details = {name: table.pop(name) for name in (*LABELS, *_SAMPLING) if name in table}
    by_drift = "drift_matrix" in table or "drift_offset" in table
    drift = ("drift_matrix", "drift_offset") if by_drift else ("relaxation", "set_points")
    known = [*drift, *(name for name in FIELDS if not name.startswith("drift"))]
    if unknown := set(table) - set(known):
        raise InputError(f"it has a key {min(unknown)!r}; use {', '.join((*known, *LABELS, *_SAMPLING))}")
    if missing := {"rates", "diffusion", *drift} - set(table):
        raise InputError(f"it must give {', '.join(sorted(missing))}")
    return Described(Model(**table) if by_drift else Model.from_set_points(**table), details)
