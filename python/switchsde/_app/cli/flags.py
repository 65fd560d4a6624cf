"""Flags that several commands take, and the options that they stand for."""

import glob
import json
import math
import os
from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from switchsde._app.cli.models import open_model
from switchsde._app.export.folder import PER_SAMPLE
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording, as_recordings
from switchsde._models.scheme import Scheme
from switchsde._read import read
from switchsde._read.request import natural

Flags = dict[str, dict[str, Any]]
"""What `add_argument` takes, by the name of the option in Python."""


def setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        listed = value if value.lstrip().startswith("[") or "," not in value else f"[{value}]"
        parsed = json.loads(listed.lower().replace("nan", "NaN")) if "[" in listed else float(listed)
    except (ValueError, RecursionError):
        raise ArgumentTypeError(
            f"{text!r} is not NAME=VALUE; write noise_cov=0.02, set_points=0,nan or rates=[[0,1],[2,0]]"
        ) from None
    return name.strip().replace("-", "_"), parsed


def _lags(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a number of lags nor auto")
    return text if text == "auto" else int(text)


def _sizes(text: str) -> list[float]:
    try:
        return [float(size) for size in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number of µm; write 0.16, or 0.16,0.16,0.5") from None


def _periods(text: str) -> list[float | None]:
    try:
        return [
            None if one == "none" else math.tau if one == "2pi" else float(one) for one in text.split(",")
        ]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a whole turn; write 360, 2pi, or 360,none") from None


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip() not in ("", "none"))


_SEVERAL = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_OFF = {"baseline": False, "mains": None}
_SWITCH = {"action": "store_true", "default": None}

READING: Flags = {
    "columns": {**_SEVERAL, "help": "the signal: names, positions from 0, 'a,b' or all"},
    "time": {"metavar": "COLUMN", "help": "the column of times"},
    "dt": {"type": float, "help": "the spacing of the rows, in place of the file's times"},
    "time_unit": {
        "metavar": "UNIT",
        "help": "the unit of --dt, or of times that state none; or one to count dates in, such as d",
    },
    "pixel_size": {
        "type": _sizes,
        "metavar": "MICRONS",
        "help": "the size of a pixel, to give positions in µm; or one for each axis, as in 0.16,0.16,0.5",
    },
    "id": {
        "metavar": "COLUMN",
        "help": "what tells the traces of a long table apart: a column, 'a,b' or none",
    },
    "errors": {**_SEVERAL, "help": "columns of known standard deviations"},
    "error_classes": {"metavar": "COLUMN", "help": "the class of each fix of a track, to learn its error"},
    "period": {
        "type": _periods,
        "metavar": "TURN",
        "help": "for angles: 360 or 2pi; or one for each channel, as in 360,none",
    },
    "separate": {**_SWITCH, "help": "make each signal column a recording of its own"},
    "key": {"help": "the variable, group, sheet or series; * matches several"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, . or ,"},
    "day_first": {"action": BooleanOptionalAction, "help": "whether 01/02/2024 is in February"},
    "skip": {"type": int, "metavar": "N", "help": "lines of text, or bytes of raw binary, to pass over"},
    "dtype": {"help": "read raw binary of this type, such as int16"},
    "n_channels": {"type": int, "metavar": "N", "help": "the interleaved channels of raw binary"},
    "scale": {"type": float, "help": "the size of one count of raw binary"},
    "conditions": {
        **_SEVERAL,
        "help": "columns of conditions, each as COLUMN or NAME=COLUMN; an ABF file's protocol is 'command'",
    },
    "condition_table": {
        "metavar": "FILE",
        "help": "a table with a row for each file, and a column for each condition",
    },
    "known_modes": {"metavar": "COLUMN", "help": "a column of modes that are known, empty elsewhere"},
    "exposure": {"type": float, "metavar": "TIME", "help": "each sample is a mean over this long"},
    "exclude": {
        "type": float,
        "nargs": 2,
        "action": "extend",
        "metavar": ("START", "END"),
        "help": "leave out a stretch; may be repeated",
    },
}
SMOOTHING: Flags = {
    "method": {"choices": ("coupled", "mixture"), "help": "coupled (the default), or mixture as published"},
    "gradient": {"choices": ("natural", "plain"), "help": "the direction of the mixture's steps"},
    "baseline": {
        "type": float,
        "nargs": "?",
        "const": True,
        "metavar": "TIME",
        "help": "take out slow drift; TIME is the shortest over which it changes, or 0 for none",
    },
    "mains": {"type": float, "metavar": "HZ", "help": "take out hum at 50 or 60 Hz, or 0 for none"},
    "threads": {"type": int, "metavar": "N", "help": "by default, one for each core"},
}
FITTING: Flags = {
    "modes": {"type": int, "metavar": "K", "help": "how many modes; by default the fit chooses"},
    "scheme": {"metavar": "FILE", "help": "a kinetic scheme in TOML, in place of --modes"},
    "start": {"metavar": "MODEL", "help": "a saved fit, its folder, a TOML model, or kmeans (mixture)"},
    "shared": {
        "type": _names,
        "nargs": "*",
        "metavar": "NAME",
        "help": "which of relaxation and diffusion are common to all modes, or none",
    },
    "fixed": {
        "type": setting,
        "action": "append",
        "metavar": "NAME=VALUE",
        "help": "hold a parameter, as in noise_cov=0.02 or set_points=0,nan; may be repeated",
    },
    "dimensions": {"type": int, "metavar": "N", "help": "of the state; by default one for each channel"},
    "likelihood": {"choices": ("gaussian", "student", "poisson"), "help": "the law of a sample"},
    "lags": {
        "type": _lags,
        "metavar": "N",
        "help": "samples to regress on, to undo a filter; auto by default",
    },
    "noise": {
        "choices": ("auto", "shared", "by-mode"),
        "help": "whether modes differ in noise; auto by default",
    },
    "spread": {
        "choices": ("auto", "none", "by-stay"),
        "help": "whether each stay has a level of its own; auto by default",
    },
    "motion": {
        "choices": ("walk", "velocity"),
        "help": "for tracks: Brownian, or with a velocity that relaxes",
    },
    "focal_depth": {
        "type": float,
        "metavar": "LENGTH",
        "help": "for molecules that leave the focus: the thickness of the slab in which they are seen",
    },
    "per_recording": {
        "type": _names,
        "nargs": "+",
        "metavar": "NAME",
        "help": "which of offset, gain and noise each recording has of its own",
    },
    "bleaching": {**_SWITCH, "help": "add dark modes, for FRET traces that blink and bleach"},
    "transient": {**_SWITCH, "help": "take out a waveform that all sweeps of a protocol share"},
    "robust": {**_SWITCH, "help": "Student-t noise, for data with spikes"},
    "refine": {"action": BooleanOptionalAction, "help": "end on the filter's likelihood (the default)"},
    "max_iterations": {"type": int, "metavar": "N", "help": "stop there, with a warning"},
    "seed": {"type": int, "help": "for the random starts; 0 by default"},
    **SMOOTHING,
    "scheduler": {"metavar": "ADDRESS", "help": "work on the Dask cluster of this scheduler"},
}


def add_flags(parser: ArgumentParser, title: str, flags: Flags, *, without: Iterable[str] = ()) -> None:
    group = parser.add_argument_group(title)
    for name, settings in flags.items():
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", **settings)


class _Expanded(Action):
    """cmd.exe and PowerShell pass wildcards on. A pattern that fits nothing is reported as a missing file."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, *_: Any, **__: Any) -> None:
        setattr(namespace, self.dest, [path for name in values for path in _matches(name) or [name]])


def _matches(name: str) -> list[str]:
    if os.path.lexists(name) or "\0" in name:
        return []
    pattern = os.path.expanduser(name)
    # Brackets are likelier part of a folder's name than a pattern.
    found = glob.glob(pattern.replace("[", "[[]"), recursive=True) or glob.glob(pattern, recursive=True)
    return sorted(filter(os.path.isfile, found), key=natural)


def add_files(parser: ArgumentParser, text: str = "recordings", *, count: str = "+") -> None:
    parser.add_argument("files", nargs=count, metavar="FILE", action=_Expanded, help=text)


def add_results(parser: ArgumentParser, *, required: bool = False) -> None:
    flags: Flags = {
        "out": {"type": Path, "metavar": "DIR", "required": required, "help": "a folder for the results"},
        "overwrite": {"action": "store_true", "help": "replace earlier results there"},
        "per_sample": {
            "choices": PER_SAMPLE,
            "default": "csv",
            "help": "how to write the mode probabilities and the state; csv by default",
        },
        "report": {
            "action": BooleanOptionalAction,
            "default": True,
            "help": "write report.png and report.html (the default)",
        },
        "json": {"action": "store_true", "help": "print one JSON object in place of the summary"},
        "progress": {"action": BooleanOptionalAction, "help": "by default, shown on a terminal"},
    }
    add_flags(parser, "results", flags)


def given(arguments: Namespace, flags: Iterable[str]) -> dict[str, Any]:
    """Flags that were left out are left out, so that the library's defaults hold."""
    options = {name: value for name in flags if (value := getattr(arguments, name, None)) is not None}
    return options | {name: off for name, off in _OFF.items() if options.get(name) == 0}


def read_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, READING)
    if any("=" in text for text in options.get("conditions", ())):
        options["conditions"] = {
            text.partition("=")[0]: text.rpartition("=")[2] for text in options["conditions"]
        }
    return {name: x[0] if isinstance(x, list) and len(x) == 1 else x for name, x in options.items()}


def read_all(arguments: Namespace) -> list[Recording]:
    options = read_options(arguments)
    return as_recordings([one for path in arguments.files for one in read(path, **options)])


def fit_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, FITTING)
    if "scheduler" in options:
        options["client"] = options.pop("scheduler")
    for flag in {"shared", "per_recording"} & set(options):
        options[flag] = tuple(name for names in options[flag] for name in names)
    if "fixed" in options:
        if len(dict(options["fixed"])) < len(options["fixed"]):
            raise InputError("--fixed gives one parameter twice; give each once")
        options["fixed"] = dict(options["fixed"])
    if "scheme" in options:
        options["scheme"] = Scheme.read(options["scheme"])
    if options.get("start", "kmeans") != "kmeans":
        start = open_model(options["start"])
        options["start"] = start.fit or start.model
    return options
