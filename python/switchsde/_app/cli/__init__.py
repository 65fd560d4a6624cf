"""The command line. Each command's module has `add`, which declares it, and `run`."""

import io
import os
import sys
from argparse import ArgumentParser
from collections.abc import Sequence

from switchsde import _core
from switchsde._app.cli import batch, export, fit, info, reproduce, select, simulate, smooth, view
from switchsde._app.cli.keywords import with_flags
from switchsde._app.cli.output import say
from switchsde._app.export.results import collected
from switchsde._base.errors import InputError

_COMMANDS = (info, fit, view, smooth, simulate, select, batch, export, reproduce)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="switchsde",
        description="Find the hidden modes of a noisy recording, and the rates at which they switch.",
        epilog="Start with: switchsde fit recording.csv --modes 2 --out results",
    )
    top.add_argument("--version", action="version", version=f"switchsde {_core.VERSION}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        module.add(commands).set_defaults(run=module.run)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0, 1 if some files of a batch failed, or 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parser().parse_args(argv)
        with collected() as doubts:
            try:
                status = arguments.run(arguments)
                sys.stdout.flush()
            finally:
                for doubt in doubts:
                    say(f"warning: {with_flags(doubt)}")
        return int(status or 0)
    except (InputError, FloatingPointError) as error:
        say(f"error: {with_flags(str(error), sys.argv if argv is None else argv)}")
        return 2
    except MemoryError:
        say("error: there is not enough memory; use fewer modes, channels or samples")
        return 2
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 141
        say(f"error: {error}")
        return 2
