"""``switchsde view``"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from switchsde._app.cli import flags
from switchsde._app.export.folder import check_free
from switchsde._app.export.results import Smoothed
from switchsde._app.view import page_path, write_page
from switchsde._base.errors import InputError
from switchsde._results.result import load


def add(commands: Any) -> ArgumentParser:
    text = "write a page in which to scroll through a fit"
    parser: ArgumentParser = commands.add_parser("view", help=text, description=text)
    parser.add_argument("model", metavar="FIT", help="a saved fit, or the folder that fit --out wrote")
    flags.add_files(parser, "recordings to smooth under it; by default its own", count="*")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="ending in .html")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    flags.add_flags(parser, "reading", flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    path = page_path(arguments.out)
    check_free([path], overwrite=arguments.overwrite, inputs=[arguments.model, *arguments.files])
    fit = load(arguments.model)
    if not arguments.files and not fit.recordings:
        raise InputError(f"{arguments.model} was saved without its data; name the recordings after it")
    result = Smoothed.of(fit, flags.read_all(arguments)) if arguments.files else fit
    write_page(result, path, overwrite=arguments.overwrite)
