"""``switchsde select``"""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from switchsde._app.cli import flags, output
from switchsde._app.export.csv import write_rows
from switchsde._app.export.folder import figure_file
from switchsde._base.atomic import written
from switchsde._fitting.select import select


def add(commands: Any) -> ArgumentParser:
    text = "compare numbers of modes, and give the best fit"
    parser: ArgumentParser = commands.add_parser("select", help=text, description=text)
    flags.add_files(parser, "recordings; all their sweeps and traces are fitted jointly")
    parser.add_argument(
        "--modes",
        dest="counts",
        type=_counts,
        nargs="+",
        metavar="K",
        help="such as 1-4 (the default) or 2 3 5",
    )
    parser.add_argument(
        "--levels",
        type=int,
        metavar="L",
        help="search for modes that share this many levels, and their links",
    )
    parser.add_argument("--criterion", choices=("bic", "held-out"), default="bic", help="bic by default")
    flags.add_flags(
        parser, "model", flags.FITTING, without=("modes", "scheme", "start", "refine", "method", "gradient")
    )
    flags.add_results(parser)
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    output.check_out(arguments, arguments.files)
    options = flags.fit_options(arguments)
    if arguments.counts:
        options["modes"] = [count for counts in arguments.counts for count in counts]
    progress = output.wants_progress(arguments)
    found = select(
        flags.read_all(arguments),
        levels=arguments.levels,
        criterion=arguments.criterion,
        progress=progress,
        **options,
    )
    names = found.table.dtype.names or ()
    rows = [dict(zip(names, row, strict=True)) for row in found.table.tolist()]
    output.make_room(arguments)
    if arguments.out is not None:
        with written(arguments.out / "selection.csv") as file:
            write_rows(file, [names, *found.table.tolist()])
        if arguments.report:
            from switchsde.plot import selection

            with figure_file(arguments.out / "selection.png") as figure:
                selection(found, figure.subplots())
    more: dict[str, Any] = {"criterion": found.criterion, "table": rows, "warnings": found.warnings}
    if arguments.levels is not None:
        more["scheme"] = found.scheme._arguments()
        more["alternatives"] = [one._arguments() for one in found.alternatives]
    output.deliver(arguments, found.best, before=f"{found.summary()}\n\n", **more)


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,4})(?:(?:-|\.\.|:)(\d{1,4}))?", part.strip())
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ArgumentTypeError(f"{text!r} is not a number of modes, or a range of them such as 1-4")
        counts += range(int(match[1]), int(match[2] or match[1]) + 1)
    return counts
