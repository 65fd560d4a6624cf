"""A folder of results."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from switchsde._app.export import kinetics, tables
from switchsde._app.export.results import Result, as_json, document, mode_names
from switchsde._app.view import write_page
from switchsde._base.atomic import written
from switchsde._base.errors import InputError
from switchsde._base.progress import Tick, silent
from switchsde._results.result import Fit
from switchsde._results.store import FIT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PER_SAMPLE = ("csv", "npy", "none")
FILES = (
    *(FIT, "summary.txt", "summary.json", "recordings.csv", "events.csv", "posterior.csv", "posterior.npy"),
    *("kinetics.csv", "bursts.csv", "selection.csv", "selection.png", "report.png", "report.html"),
)
# A fit of files that stay on disk is saved without a copy of more values than this.
_MOST_COPIED_VALUES = 2**22
# Up to this many values of the posteriors, which take 64 MB, are computed once and kept.
_MOST_KEPT_VALUES = 2**23


def check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder; choose another place for the results")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} cannot be written to; choose another place for the results")


def check_free(paths: Iterable[Path], *, overwrite: bool, inputs: Iterable[str | PathLike[str]] = ()) -> None:
    """Called before the work, so that none is wasted."""
    sources = [source for source in inputs if os.path.isfile(source)]
    for path in paths:
        check_writable(path.parent)
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file must go; choose another name")
        if path.exists() and any(map(path.samefile, sources)):
            raise InputError(f"{path} is an input, and would be replaced; choose another place to write")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists; choose another place to write, or give --overwrite")


def clear(folder: Path) -> None:
    """Results of two runs must never stand side by side."""
    try:
        for name in reversed(FILES):
            for path in folder / name, *folder.glob(f".{name}.*.part"):
                path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be replaced: {error.strerror}") from None


def write_results(
    folder: Path, result: Result, *, per_sample: str, report: bool, tick: Tick = silent
) -> None:
    """The dearest first, and the figure and the page last."""
    model = result.model
    if sum(map(len, result.recordings)) * (model.n_modes + model.n_dimensions**2) <= _MOST_KEPT_VALUES:
        # Kept, these serve the objective, the table and the figure with one pass.
        for posterior in result.posteriors:
            _ = posterior.mode_probs
    if isinstance(result, Fit):
        lazy = sum(len(one) * one.n_channels for one in result.recordings if one.lazy)
        result.save(folder / FIT, data=lazy <= _MOST_COPIED_VALUES)
    write_text(folder / "summary.txt", result.summary())
    write_text(folder / "summary.json", as_json(found := document(result)))
    if isinstance(result, Fit):
        with written(folder / "kinetics.csv") as file:
            kinetics.write_kinetics(file, found)
    if bursts := list(kinetics.bursts_of(result.posteriors)):
        with written(folder / "bursts.csv") as file:
            kinetics.write_bursts(file, bursts, found["time_unit"])
    for name, write in ("recordings", tables.write_recordings), ("events", tables.write_events):
        with written(folder / f"{name}.csv") as file:
            write(file, result)
    if per_sample != "none":
        with written(folder / f"posterior.{per_sample}") as file:
            (tables.write_samples_csv if per_sample == "csv" else tables.write_samples_npy)(
                file, result, tick
            )
    if report:
        from switchsde.plot._report import draw_report
        from switchsde.plot._source import Named

        shown = result if isinstance(result, Fit) else Named(result.posteriors, mode_names(result))
        with figure_file(folder / "report.png") as figure:
            draw_report(figure, shown, result.summary(), result.warnings)
        write_page(result, folder / "report.html")


def write_text(path: Path, text: str, *, overwrite: bool = False) -> None:
    with written(path, overwrite=overwrite) as file:
        file.write(f"{text}\n".encode(errors="backslashreplace"))


@contextmanager
def figure_file(path: Path) -> Iterator["Figure"]:
    """It needs no display, and takes nothing from the user's matplotlib settings."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(layout="constrained")
        yield figure
        with written(path) as file:
            figure.savefig(file, format="png", dpi=130)
