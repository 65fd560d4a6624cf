"""What the commands print and write."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from switchsde._app.export import folder
from switchsde._app.export.bar import count_bar
from switchsde._app.export.results import Result, as_json, document
from switchsde._base.errors import FitWarning

_MANY_ROWS = 10**7


def say(message: str) -> None:
    """On standard error. Control characters from a file's name or contents must not reach the terminal."""
    print("switchsde:", "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)


def wants_progress(arguments: Namespace) -> bool:
    return bool(sys.stderr.isatty() if arguments.progress is None else arguments.progress)


def check_out(arguments: Namespace, inputs: Iterable[str | Path]) -> None:
    if arguments.out is not None:
        paths = [arguments.out / name for name in folder.FILES]
        folder.check_free(paths, overwrite=arguments.overwrite, inputs=inputs)


def deliver(arguments: Namespace, result: Result, *, before: str = "", **more: object) -> None:
    """The result is printed even if its files cannot be written, and written even if nobody is reading."""
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=1)
    # Each warning is printed once, and that is on standard error, as the command ends.
    text = as_json(document(result) | more) if arguments.json else _unwarned(before + result.summary())
    try:
        print(text, flush=True)
    finally:
        if arguments.out is not None and not isinstance(sys.exception(), KeyboardInterrupt):
            _write(arguments, result)


def _unwarned(summary: str) -> str:
    return "\n".join(line for line in summary.split("\n") if not line.startswith("Warning: ")).rstrip()


def _write(arguments: Namespace, result: Result) -> None:
    rows = sum(map(len, result.recordings))
    if rows > _MANY_ROWS and arguments.per_sample == "csv":
        say(f"writing {rows:,} rows of CSV; --per-sample npy or none is much quicker")
    with count_bar(wants_progress(arguments) and arguments.per_sample != "none", "samples", rows) as tick:
        folder.write_results(
            arguments.out, result, per_sample=arguments.per_sample, report=arguments.report, tick=tick
        )


def make_room(arguments: Namespace) -> None:
    """Only once there is a new result does the old one go."""
    if arguments.out is not None and arguments.overwrite:
        folder.clear(arguments.out)
