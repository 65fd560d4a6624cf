"""``switchsde smooth``"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from switchsde._app.cli import flags, output
from switchsde._app.export.results import Smoothed
from switchsde._results.result import load
from switchsde._results.store import FIT


def add(commands: Any) -> ArgumentParser:
    text = "find the modes of recordings under a saved fit"
    parser: ArgumentParser = commands.add_parser("smooth", help=text, description=text)
    parser.add_argument("model", metavar="FIT", help="a saved fit, or the folder that fit --out wrote")
    flags.add_files(parser)
    flags.add_flags(parser, "smoothing", flags.SMOOTHING)
    flags.add_results(parser)
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    output.check_out(arguments, [arguments.model, Path(arguments.model, FIT), *arguments.files])
    fit, options = load(arguments.model), flags.given(arguments, flags.SMOOTHING)
    result = Smoothed.of(fit, flags.read_all(arguments), **options)
    output.make_room(arguments)
    output.deliver(arguments, result)
