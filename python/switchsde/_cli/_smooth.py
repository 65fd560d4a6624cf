"""``switchsde smooth``"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from switchsde._cli import _flags, _output
from switchsde._export._results import Smoothed
from switchsde._store import FIT, load


def add(commands: Any) -> ArgumentParser:
    text = "find the modes of recordings under a saved fit"
    parser: ArgumentParser = commands.add_parser("smooth", help=text, description=text)
    parser.add_argument("model", metavar="FIT", help="a saved fit, or the folder that fit --out wrote")
    _flags.add_files(parser)
    _flags.add_flags(parser, "smoothing", _flags.SMOOTHING)
    _flags.add_results(parser)
    _flags.add_flags(parser, "reading", _flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    _output.check_out(arguments, [arguments.model, Path(arguments.model, FIT), *arguments.files])
    fit, options = load(arguments.model), _flags.given(arguments, _flags.SMOOTHING)
    result = Smoothed.of(fit, _flags.read_all(arguments), **options)
    _output.make_room(arguments)
    _output.deliver(arguments, result)
