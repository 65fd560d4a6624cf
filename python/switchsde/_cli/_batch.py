"""``switchsde batch``"""

from argparse import ArgumentParser, Namespace
from typing import Any

from switchsde._batch import batch
from switchsde._cli import _flags, _output
from switchsde._export._results import as_json


def add(commands: Any) -> ArgumentParser:
    text = "fit many files one by one, or smooth them under one fit; run it again to resume"
    parser: ArgumentParser = commands.add_parser("batch", help=text, description=text)
    _flags.add_files(parser, "each gets a result of its own")
    parser.add_argument("--model", metavar="FIT", help="smooth under this saved fit, in place of fitting")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="files at once; by default one for each core"
    )
    _flags.add_flags(parser, "model", _flags.FITTING)
    _flags.add_results(parser, required=True)
    _flags.add_flags(parser, "reading", _flags.READING)
    return parser


def run(arguments: Namespace) -> int:
    if arguments.model is None:
        _flags.check_modes(arguments)
    found = batch(
        arguments.files,
        read=_flags.read_options(arguments),
        progress=_output.wants_progress(arguments),
        **_flags.given(arguments, ("out", "model", "per_sample", "report", "overwrite", "workers")),
        **_flags.fit_options(arguments),
    )
    for row in found.table:
        if row["error"] or row["warnings"]:
            kind = "error" if row["error"] else "warning"
            _output.say(f"{kind}: {row['file']}: {row['error'] or row['warnings']}")
    everything = {"table": found.table, "failed": found.failed, "reused": found.reused}
    print(as_json(everything) if arguments.json else found.summary())
    return 1 if found.failed else 0
