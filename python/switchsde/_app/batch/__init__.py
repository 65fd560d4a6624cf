"""Many files, each with a folder of results, and one table of them all."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from switchsde._app.batch.job import Job, Outcome, Recipe, folder_for
from switchsde._app.batch.run import Outcomes, locally, on_cluster
from switchsde._app.batch.table import Batch, tabulate, write_table
from switchsde._app.export.bar import count_bar
from switchsde._app.export.folder import PER_SAMPLE, check_free, write_text
from switchsde._base import checks
from switchsde._base.atomic import written
from switchsde._base.errors import InputError
from switchsde._fitting.automatic import is_automatic
from switchsde._fitting.fit import options_of
from switchsde._infer.smooth import posterior_maker, smooth
from switchsde._kernel.engine import thread_count
from switchsde._models.model import Model
from switchsde._read import read as read_one
from switchsde._results.result import Fit, load
from switchsde._signal.request import Cleaning

__all__ = ["Batch", "batch"]

_MARK = ".switchsde-batch"


def batch(
    files: Iterable[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    model: Fit | Model | str | PathLike[str] | None = None,
    read: Mapping[str, Any] | None = None,
    per_sample: str = "csv",
    report: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
    **options: Any,
) -> Batch:
    """Fits each file, or smooths each under one model, and writes the results and `summary.csv` in `out`.

    A file that fails is listed in the result, and the others go on. Run again, a batch does only the files
    that are unfinished, or whose contents or options have changed.

    Args:
        model: a fit, a model or the path of a saved fit, to smooth under.
        read: options for `switchsde.read`. Other keyword options are those of `fit`, or of `smooth`.
        per_sample, report: ``"csv"``, ``"npy"`` or ``"none"`` for the mode probabilities and the state, and
            whether to write each file's report, as a figure and as a page.
        overwrite: do every file again.
        workers: how many files at once on this machine; by default one for each core.
        client: a Dask client, or a scheduler's address. Its workers must see the files and `out`.
    """
    named, folder = _inputs(files), Path(os.path.abspath(Path(out).expanduser()))
    recipe = _recipe(model, read or {}, options, per_sample, report)
    workers = None if workers is None else checks.whole("workers", workers, 1, 4096)
    if workers and client is not None:
        raise InputError("workers is for this machine, and a cluster has its own; give only one of the two")
    table = folder / "summary.csv"
    check_free([table], overwrite=overwrite or (folder / _MARK).exists(), inputs=named)

    jobs = {path: Job(path, folder_for(path, folder), recipe) for path in named}
    outcomes: dict[Path, Outcome] = {}
    if not overwrite:
        outcomes = {path: found for path, job in jobs.items() if (found := job.finished())}
    reused, left = len(outcomes), [job for path, job in jobs.items() if path not in outcomes]
    write_text(folder / _MARK, "A batch wrote the results here, and may replace them.", overwrite=True)
    with count_bar(progress, "files", len(left)) as tick, closing(_run(left, workers, client)) as stream:
        for job, outcome in stream:
            outcomes[job.path] = outcome
            # The old table may now disagree with the folders.
            with suppress(OSError):
                table.unlink()
            job.remove_drafts()
            tick(1)
    rows = tabulate([(name, jobs[path], outcomes[path]) for path, name in named.items()])
    with written(table, overwrite=True) as file:
        write_table(file, rows)
    return Batch(Path(out), rows, reused)


def _run(jobs: list[Job], workers: int | None, client: Any) -> Outcomes:
    """Largest first, so that no core waits at the end. Workers times threads do not pass the cores."""
    if not jobs:
        return
    jobs = sorted(jobs, key=lambda job: -os.path.getsize(job.path) if os.path.isfile(job.path) else 0)
    recipe, cores = jobs[0].recipe, thread_count(None)
    threads = recipe.options.get("threads")
    count = min(workers or max(cores // (threads or 1), 1), len(jobs))
    threads = threads or (max(cores // count, 1) if client is None else 1)
    recipe = replace(recipe, options=recipe.options | {"threads": threads})
    jobs = [replace(job, recipe=recipe) for job in jobs]
    yield from locally(jobs, count) if client is None else on_cluster(jobs, client)


def _inputs(files: Iterable[str | PathLike[str]]) -> dict[Path, str]:
    """Each file once, with its name as it was given."""
    listed = [files] if isinstance(files, str | PathLike) or not isinstance(files, Iterable) else list(files)
    if not listed:
        raise InputError("files is empty; give at least one")
    named: dict[Path, str] = {}
    for file in listed:
        if not isinstance(file, str | PathLike):
            raise InputError(f"files must be paths, not {type(file).__name__}; fit takes recordings")
        named.setdefault(Path(os.path.abspath(os.path.expanduser(file))), os.fspath(file))
    return named


def _recipe(
    model: Any, reading: Mapping[str, Any], options: dict[str, Any], per_sample: str, report: bool
) -> Recipe:
    """Options that no file could satisfy are refused here, once."""
    if per_sample not in PER_SAMPLE:
        raise InputError(f"per_sample must be one of {', '.join(PER_SAMPLE)}, not {per_sample!r}")
    if not isinstance(reading, Mapping):
        raise InputError(f"read must be a dictionary, such as {{'columns': 1}}, not {reading!r}")
    _check_names("reading", read_one, reading)
    if misplaced := set(options) & set(inspect.signature(read_one).parameters):
        raise InputError(f"{min(misplaced)} is an option for reading; write read={{{min(misplaced)!r}: ...}}")
    options = {name: _bare(tuple(x) if isinstance(x, Iterator) else x) for name, x in options.items()}
    thread_count(options.get("threads"))
    if model is None:
        start = options.get("start")
        trial: dict[str, Any] = options | {"start": start.model if isinstance(start, Fit) else start}
        if not is_automatic(trial):
            options_of(trial.pop("modes", None), **trial)
    else:
        model = _bare(load(model) if isinstance(model, str | PathLike) else model)
        if not isinstance(model, Fit | Model):
            raise InputError(f"model must be a Fit, a Model or a saved fit, not {type(model).__name__}")
        _check_names("smoothing under a given model", smooth, options)
        method = options.get("method", model.method if isinstance(model, Fit) else "coupled")
        posterior_maker(method, options.get("gradient", "natural"))
        Cleaning.of(options.get("baseline", False), options.get("mains"))
    return Recipe(model, dict(reading), options, per_sample, bool(report))


def _check_names(task: str, function: Callable[..., Any], given: Iterable[str]) -> None:
    known = function.__kwdefaults__ or {}
    if unknown := set(given) - set(known):
        raise InputError(f"{task} has no option {min(unknown)!r}; it has {', '.join(known)}")


def _bare(value: Any) -> Any:
    """A fit goes to the workers without its data."""
    return replace(value, recordings=(), _errors="") if isinstance(value, Fit) else value
