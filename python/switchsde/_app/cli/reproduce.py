"""``switchsde reproduce``"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from switchsde._app.cli import flags as _flags
from switchsde._app.cli import output
from switchsde._app.reproduce.experiments import EXPERIMENTS
from switchsde._app.reproduce.run import reproduce
from switchsde._read import read


def add(commands: Any) -> ArgumentParser:
    text = "run the paper's experiments by both methods, with a figure and a table for each"
    parser: ArgumentParser = commands.add_parser("reproduce", help=text, description=text)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(EXPERIMENTS)}; all by default"
    )
    flags: _flags.Flags = {
        "out": {"type": Path, "metavar": "DIR", "required": True, "help": "a folder for the results"},
        "overwrite": {"action": "store_true", "help": "replace earlier results there"},
        "recording": {"metavar": "FILE", "help": "a real recording to fit beside the simulated ion channel"},
        "modes": {"type": int, "default": 2, "metavar": "K", "help": "of that recording; 2 by default"},
        "seed": {"type": int, "default": 0, "help": "for the simulations; 0 by default"},
        "threads": _flags.SMOOTHING["threads"],
    }
    _flags.add_flags(parser, "running", flags)
    _flags.add_flags(parser, "reading", _flags.READING)
    return parser


def run(arguments: Namespace) -> None:
    names, path = arguments.names or list(EXPERIMENTS), arguments.recording
    public = Path(os.environ.get("SWITCHSDE_DATA", ""), "channels", "cluster.abf")
    if path is None and "ion-channel" in names and "SWITCHSDE_DATA" in os.environ and public.is_file():
        path = public
    real = None if path is None else read(path, **_flags.read_options(arguments))[0]
    if real is not None:
        output.say(f"the real recording is the first trace of {path}")
    options = {name: getattr(arguments, name) for name in ("seed", "overwrite", "threads")}
    for table in reproduce(names, arguments.out, real=real, real_modes=arguments.modes, **options):
        print(table, end="\n\n", flush=True)
