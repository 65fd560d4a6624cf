"""Runs the code blocks of a page of the manual, in order, as a reader would."""

import os
import re
import runpy
import shlex
import sys
import textwrap
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import switchsde as sw
from references import walks
from switchsde._app.cli import main
from switchsde._app.cli.models import open_model

ROOT = Path(__file__).parent.parent
# What .ci/run itself does, around these tests.
_SETUP = ("python3 -m venv .venv", "tests/run", ".ci/run", "mkdocs build --strict")


def run(text):
    """Returns the names that its Python has defined."""
    names = {}
    for language, block in re.findall(r"^ *```(\w*)\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE):
        code = textwrap.dedent(block)
        if language == "python":
            exec(code, names)
        elif language == "sh":
            for command in re.split(r"\n|&&", code.replace("\\\n", "")):
                _shell(shlex.split(os.path.expandvars(command).replace(".venv/bin/", ""), comments=True))
        elif language == "toml":
            Path("block.toml").write_text(code, encoding="utf-8")
            (sw.Scheme.read if "modes" in tomllib.loads(code) else open_model)("block.toml")
        else:
            # Equations, diagrams and printed output.
            assert language in ("", "text"), f"nothing runs a block of {language}"
            assert not re.search(r"^switchsde |\bsw\.", code, re.MULTILINE), "code must name its language"
    return names


def _shell(words):
    match words:
        case ["switchsde", *arguments]:
            assert main(arguments) == 0, shlex.join(words)
        case ["pip", "install", target]:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
            assert target.partition("[")[0] == "."
            assert set(re.findall(r"[\w-]+", target)) <= set(project["optional-dependencies"])
        case ["python", "benches/run.py", *arguments]:
            # The benchmarks take an hour, so they only load and read their flags.
            script = ROOT / words[1]
            patched = {"argv": [words[1], *arguments, "--help"], "path": [str(script.parent), *sys.path]}
            with (
                mock.patch.multiple(sys, **patched),
                mock.patch.dict(os.environ),
                pytest.raises(SystemExit, match="0"),
            ):
                runpy.run_path(str(script), run_name="__main__")
        case _:
            assert not words or shlex.join(words) in _SETUP, f"nothing runs {shlex.join(words)}"


def write_readers_files(text):
    """Small stand-ins for the reader's own files, if the page names them."""
    for name, write in _FILES.items():
        if name in text:
            write()


def _simulate(path, seed=0):
    assert main(["simulate", "examples/model.toml", "--samples=1500", f"--seed={seed}", f"--out={path}"]) == 0


def _study():
    _simulate("study/monday/cell.csv", 1)
    _simulate("control.csv")
    sw.fit(sw.read("control.csv"), start=open_model("examples/model.toml").model).save("control/fit.zip")


def _patch():
    head = 'ATF\t1.0\n1\t3\n"Signals="\t"IN 0"\t"IN 0"\n"Time (s)"\t"Trace #1 (pA)"\t"Trace #2 (pA)"'
    np.savetxt("patch.atf", _columns("t", "a", "b"), delimiter="\t", header=head, comments="")


def _columns(time, *signals, **ids):
    values = np.random.default_rng(0).normal(size=(len(signals), 40))
    return pd.DataFrame({time: np.arange(40) / 10, **dict(zip(signals, values, strict=True)), **ids})


def _fixes():
    track = walks.walk(walks.LONG_STAYS, 150, 0)[0]
    stamps = pd.Timestamp("2024-05-01") + pd.to_timedelta(track.times, "h").round("s")
    east, north = track.values.T / 111
    columns = {
        "timestamp": stamps,
        "location-long": east,
        "location-lat": north,
        "individual-local-identifier": "a",
    }
    pd.DataFrame(columns).to_csv("fixes.csv", index=False)


def _particles():
    tracks = enumerate(walks.particles(40, 0, 20))
    parts = [
        pd.DataFrame(one.values, columns=["x", "y"]).assign(frame=range(len(one)), particle=i)
        for i, one in tracks
    ]
    pd.concat(parts).to_csv("particles.csv", index=False)


_FILES = {
    "fixes.csv": _fixes,
    "particles.csv": _particles,
    "study/": _study,
    "other.csv": lambda: _simulate("other.csv"),
    "patch.atf": _patch,
    "trace_1.txt": lambda: _columns("time", "Idd", "FRET E").to_csv("trace_1.txt", sep="\t", index=False),
    "spots.csv": lambda: _columns("POSITION_T", "POSITION_X", "POSITION_Y", TRACK_ID=[0, 1] * 20).to_csv(
        "spots.csv", index=False
    ),
    "birds.xlsx": lambda: _columns("time", "x", "y", bird=["a", "b"] * 20).to_excel(
        "birds.xlsx", sheet_name="2024", index=False
    ),
    "pore.dat": lambda: np.arange(40, dtype="int16").tofile("pore.dat"),
}
