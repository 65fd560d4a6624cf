"""``switchsde export``"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from switchsde._app.cli import flags
from switchsde._app.export.dwells import write_events, writer_for
from switchsde._app.export.folder import check_free
from switchsde._app.export.results import Smoothed
from switchsde._base.errors import InputError
from switchsde._results.result import load
from switchsde._results.store import FIT


def add(commands: Any) -> ArgumentParser:
    text = "write a fit's events for QuB (.dwt) or HJCFIT (.scn)"
    parser: ArgumentParser = commands.add_parser("export", help=text, description=text)
    parser.add_argument("model", metavar="FIT", help="a saved fit, or the folder that fit --out wrote")
    flags.add_files(parser, "recordings to smooth under it; by default its own", count="*")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="ending in .dwt or .scn")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    parser.add_argument(
        "--shut", type=int, metavar="MODE", help="by default the mode whose level is nearest 0"
    )
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    writer_for(arguments.out)
    inputs = [arguments.model, Path(arguments.model, FIT), *arguments.files]
    check_free([arguments.out], overwrite=arguments.overwrite, inputs=inputs)
    fit = load(arguments.model)
    if not arguments.files and not fit.recordings:
        raise InputError(f"{arguments.model} was saved without its data; name the recordings after it")
    posteriors = (Smoothed.of(fit, flags.read_all(arguments)) if arguments.files else fit).posteriors
    write_events(posteriors, arguments.out, shut=arguments.shut, overwrite=arguments.overwrite)
