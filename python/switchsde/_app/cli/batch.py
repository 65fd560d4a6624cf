"""``switchsde batch``"""

from argparse import ArgumentParser, Namespace
from typing import Any

from switchsde._app.batch import batch
from switchsde._app.cli import flags, output
from switchsde._app.cli.keywords import with_flags
from switchsde._app.export.results import as_json


def add(commands: Any) -> ArgumentParser:
    text = "fit many files one by one, or smooth them under one fit; run it again to resume"
    parser: ArgumentParser = commands.add_parser("batch", help=text, description=text)
    flags.add_files(parser, "each gets a result of its own")
    parser.add_argument("--model", metavar="FIT", help="smooth under this saved fit, in place of fitting")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="files at once; by default one for each core"
    )
    flags.add_flags(parser, "model", flags.FITTING)
    flags.add_results(parser, required=True)
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> int:
    found = batch(
        arguments.files,
        read=flags.read_options(arguments),
        progress=output.wants_progress(arguments),
        **flags.given(arguments, ("out", "model", "per_sample", "report", "overwrite", "workers")),
        **flags.fit_options(arguments),
    )
    for row in found.table:
        if row["error"] or row["warnings"]:
            kind = "error" if row["error"] else "warning"
            output.say(
                f"{kind}: {row['file']}: {with_flags(row['error'] or row['warnings'], arguments.files)}"
            )
    everything = {"table": found.table, "failed": found.failed, "reused": found.reused}
    print(as_json(everything) if arguments.json else found.summary())
    return 1 if found.failed else 0
