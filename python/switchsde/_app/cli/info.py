"""``switchsde info``"""

from argparse import ArgumentParser, Namespace
from typing import Any

from switchsde._app.cli import flags, output
from switchsde._app.export.results import as_json
from switchsde._base.errors import InputError
from switchsde._read.info import Info, info

_OF_A_RECORDING = ("name", "channels", "units", "time_unit", "dt", "start", "duration", "lazy")


def add(commands: Any) -> ArgumentParser:
    text = "show what would be read from files, and what else they hold"
    parser: ArgumentParser = commands.add_parser("info", help=text, description=text)
    flags.add_files(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object for each file, on a line")
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> int:
    status, gap = 0, ""
    for path in arguments.files:
        try:
            found = info(path, **flags.read_options(arguments))
        except InputError as error:
            output.say(f"error: {error}")
            status = 2
        else:
            print(as_json(_document(found)) if arguments.json else gap + found.summary())
            gap = "\n"
    return status


def _document(found: Info) -> dict[str, Any]:
    recordings = [
        {name: getattr(one, name) for name in _OF_A_RECORDING} | {"samples": len(one)}
        for one in found.recordings
    ]
    return vars(found) | {"recordings": recordings}
