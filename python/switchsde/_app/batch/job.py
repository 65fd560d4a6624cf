"""The work on one file, and the record by which a later run knows that it is done."""

import hashlib
import json
import os
import re
import secrets
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from switchsde import _core
from switchsde._app.export.folder import clear, write_results, write_text
from switchsde._app.export.results import Smoothed, as_json, collected, document, fit_alike
from switchsde._base.errors import InputError
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._read import read
from switchsde._results.finding import Finding
from switchsde._results.result import Fit

Outcome = dict[str, Any] | str
"""A result's JSON document, or why there is none."""

_DONE = "done.json"


@dataclass(frozen=True)
class Recipe:
    """What is done to every file. With no `model`, each is fitted."""

    model: Fit | Model | None
    reading: dict[str, Any]
    options: dict[str, Any]
    per_sample: str
    report: bool

    def fingerprint(self) -> str:
        """Of all that can change a result, which the number of threads cannot."""
        options = {name: value for name, value in self.options.items() if name != "threads"}
        # A table of conditions is an input too.
        if os.path.isfile(table := os.path.expanduser(self.reading.get("condition_table") or "")):
            options["condition_table"] = _digest(Path(table))
        text = json.dumps(
            vars(self) | {"options": options, "version": _core.VERSION}, default=_data, sort_keys=True
        )
        return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class Job:
    path: Path
    folder: Path
    recipe: Recipe

    def finished(self) -> dict[str, Any] | None:
        """The result of an earlier run with this input and recipe, if all its files are there."""
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            record = json.loads((self.folder / _DONE).read_bytes())
            if (
                record["recipe"] == self.recipe.fingerprint()
                and all((self.folder / name).stat().st_size == size for name, size in record["files"].items())
                and (record["stamp"] == _stamp(self.path) or record["sha256"] == _digest(self.path))
            ):
                return dict(json.loads((self.folder / "summary.json").read_bytes()))
        return None

    def run(self) -> Outcome:
        draft = self.folder.with_name(f".{self.folder.name}.{secrets.token_hex(4)}.part")
        try:
            with collected():
                found = self._write(draft)
            # The record goes first and comes last, so a folder that has one is whole.
            (self.folder / _DONE).unlink(missing_ok=True)
            clear(self.folder)
            self.folder.mkdir(exist_ok=True)
            for path in sorted(draft.iterdir(), key=lambda path: path.name == _DONE):
                path.replace(self.folder / path.name)
            return found
        except InputError as error:
            return str(error).removeprefix(f"{self.path}: ")
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def remove_drafts(self) -> None:
        """Those of a run that was killed."""
        for draft in self.folder.parent.glob(f".{self.folder.name}.*.part"):
            shutil.rmtree(draft, ignore_errors=True)

    def _write(self, draft: Path) -> dict[str, Any]:
        recipe, stamp = self.recipe, _stamp(self.path)
        with collected() as notes:
            recordings = read(self.path, **recipe.reading)
        record = {"input": str(self.path), "stamp": stamp, "sha256": _digest(self.path)}
        if recipe.model is None:
            result: Fit | Smoothed = fit_alike(recordings, **recipe.options | {"progress": False})
        else:
            result = Smoothed.of(recipe.model, recordings, **recipe.options)
        result = replace(result, warnings=(*notes, *result.warnings))
        if isinstance(result, Fit):
            read_so = (Finding("reading", note, "note") for note in notes)
            result = replace(result, _findings=(*read_so, *result._findings))
        write_results(draft, result, per_sample=recipe.per_sample, report=recipe.report)
        if _stamp(self.path) != stamp:
            raise InputError("the file changed while it was being analysed; run the batch again")
        sizes = {path.name: path.stat().st_size for path in draft.iterdir()}
        write_text(draft / _DONE, as_json(record | {"recipe": recipe.fingerprint(), "files": sizes}))
        return document(result)


def folder_for(path: Path, out: Path) -> Path:
    """It depends on no other input, and stays the same if the inputs and `out` move together."""
    try:
        place = Path(os.path.relpath(path, out))
    except ValueError:
        place = path  # on another drive
    stem = re.sub(r"[^\w-]+", "_", path.stem).strip("_-")[:48] or "file"
    return out / f"{stem}-{hashlib.sha256(os.fsencode(place.as_posix())).hexdigest()[:10]}"


def _stamp(path: Path) -> list[int] | None:
    with suppress(OSError, ValueError):
        status = path.stat()
        return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _data(value: Any) -> Any:
    """For JSON."""
    if isinstance(value, Fit):
        names = ("model", "method", "baseline", "mains", "scheme", "units", "time_unit", "converged")
        return [getattr(value, name) for name in names]
    if isinstance(value, Model):
        return value.__getstate__()
    if isinstance(value, Scheme):
        return value._arguments()
    if isinstance(value, set | frozenset):
        return sorted(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
