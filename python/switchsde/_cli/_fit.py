"""``switchsde fit``"""

from argparse import ArgumentParser, Namespace
from typing import Any

from switchsde._cli import _flags, _output
from switchsde._export._results import fit_alike


def add(commands: Any) -> ArgumentParser:
    text = "find the modes of recordings and their rates"
    parser: ArgumentParser = commands.add_parser("fit", help=text, description=text)
    _flags.add_files(parser, "recordings; all their sweeps and traces are fitted jointly")
    _flags.add_flags(parser, "model", _flags.FITTING)
    _flags.add_results(parser)
    _flags.add_flags(parser, "reading", _flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    _flags.check_modes(arguments)
    _output.check_out(arguments, arguments.files)
    options = _flags.fit_options(arguments)
    result = fit_alike(_flags.read_all(arguments), progress=_output.wants_progress(arguments), **options)
    _output.make_room(arguments)
    _output.deliver(arguments, result)
