"""``switchsde fit``"""

from argparse import ArgumentParser, Namespace
from typing import Any

from switchsde._app.cli import flags, output
from switchsde._app.export.results import fit_alike


def add(commands: Any) -> ArgumentParser:
    text = "find the modes of recordings and their rates"
    parser: ArgumentParser = commands.add_parser("fit", help=text, description=text)
    flags.add_files(parser, "recordings; all their sweeps and traces are fitted jointly")
    flags.add_flags(parser, "model", flags.FITTING)
    flags.add_results(parser)
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    output.check_out(arguments, arguments.files)
    options = flags.fit_options(arguments)
    result = fit_alike(flags.read_all(arguments), progress=output.wants_progress(arguments), **options)
    output.make_room(arguments)
    output.deliver(arguments, result)
