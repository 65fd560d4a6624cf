"""``switchsde simulate``"""

import os
import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from switchsde._app.cli.flags import setting
from switchsde._app.cli.models import LABELS, open_model
from switchsde._app.export.folder import check_free
from switchsde._app.export.signal import write_signal, write_truth
from switchsde._base import checks
from switchsde._base.atomic import written
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_SIMULATED_VALUES
from switchsde._models.model import Model
from switchsde._results.store import FIT
from switchsde._simulation.scenarios import SCENARIOS, Scenario
from switchsde._simulation.simulate import Simulation, simulate

_SAMPLES = 10_000


def add(commands: Any) -> ArgumentParser:
    text = "draw a recording from a model, as CSV"
    parser: ArgumentParser = commands.add_parser("simulate", help=text, description=text)
    sources = f"a saved fit, its folder, a TOML model, or a scenario: {', '.join(SCENARIOS)}"
    parser.add_argument("model", metavar="MODEL", help=sources)
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--samples", type=int, metavar="N", help=f"by default the model's own, or {_SAMPLES}")
    length.add_argument("--duration", type=float, metavar="T", help="in place of --samples")
    parser.add_argument("--dt", type=float, help="the spacing of the samples; by default the model's own")
    parser.add_argument(
        "--irregular", action=BooleanOptionalAction, help="Poisson times, --dt apart on average"
    )
    parser.add_argument(
        "--at",
        type=setting,
        action="append",
        metavar="NAME=VALUE",
        help="a condition that the model depends on",
    )
    parser.add_argument(
        "--exposure", type=float, metavar="TIME", help="by default, that of the fit's recordings"
    )
    parser.add_argument("--seed", type=int, default=0, help="0 by default")
    parser.add_argument("--out", type=Path, metavar="FILE", help="by default, standard output")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="also write the true modes and states")
    parser.add_argument("--overwrite", action="store_true", help="replace those files")
    return parser


def run(arguments: Namespace) -> None:
    out, truth, overwrite = arguments.out, arguments.truth, arguments.overwrite
    if out and truth and out.resolve() == truth.resolve():
        raise InputError("--out and --truth name the same file; give two")
    inputs = arguments.model, Path(arguments.model, FIT)
    check_free(filter(None, (out, truth)), overwrite=overwrite, inputs=inputs)
    drawn = _draw(arguments)
    if truth:
        with written(truth, overwrite=overwrite) as file:
            write_truth(file, drawn)
    if out:
        with written(out, overwrite=overwrite) as file:
            write_signal(file, drawn.recording)
    else:
        write_signal(sys.stdout.buffer, drawn.recording)


def _draw(arguments: Namespace) -> Simulation:
    name = arguments.model
    if name in SCENARIOS and not os.path.isfile(name) and not os.path.isfile(Path(name, FIT)):
        case = SCENARIOS[name]
        details: dict[str, Any] = {"dt": case.spacing, "samples": case.samples, "irregular": case.irregular}
    elif os.path.exists(name):
        model, details, _ = open_model(name)
        case = Scenario(model)
    else:
        raise InputError(f"{name} is neither a file nor a scenario; the scenarios are {', '.join(SCENARIOS)}")
    details |= {
        key: x
        for key in ("dt", "samples", "irregular", "exposure")
        if (x := getattr(arguments, key)) is not None
    }
    if "dt" not in details:
        raise InputError(f"{name} does not say how far apart its samples are; give --dt")
    dt, count = checks.positive("dt", details["dt"]), details.get("samples", _SAMPLES)
    if arguments.duration is not None:
        count = round(min(checks.positive("duration", arguments.duration) / dt, 1e18))
    count = checks.whole("samples", count, 1, MAX_SIMULATED_VALUES // 2)
    case = replace(case, spacing=dt, irregular=bool(details.get("irregular")))
    if isinstance(case.model, Model):
        case = replace(case, model=case.model.at(**dict(arguments.at or ())))
    drawn = case.run(arguments.seed, count)
    if details.get("exposure"):
        drawn = simulate(case.model, drawn.recording.times, seed=arguments.seed, exposure=details["exposure"])
    labels = {key: details[key] for key in LABELS if key in details}
    return replace(drawn, recording=drawn.recording.replace(**labels))
