"""Sets this version of switchsde beside another, on the same cases and the same seeds.

Seconds are processor time on one thread, for a fit and its summary; on disk, for a fit and its events.
The error is that of the rates, and "held" counts the 95% intervals that hold a true rate. Nats are this
version's log-likelihood less the other's. Passes are calls of the filter, of any size. A line that starts
with "=" sums up a group: its total seconds, its median ratio, its mean error and its worst nats. The exit
status is 1 if any case failed.
"""

import argparse
import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import measure
import pairs
import trials


class Version:
    """An interpreter runs trials on demand. If a trial kills it, the next starts it again."""

    def __init__(self, python):
        self._command, self._process = [python, trials.__file__], None

    def record(self, name, seed):
        if not self._process:
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, text=True)
        # An interpreter that has died is noticed below, when it gives no answer.
        with contextlib.suppress(BrokenPipeError):
            print(name, seed, file=self._process.stdin, flush=True)
        if line := self._process.stdout.readline():
            return json.loads(line)
        return {"failed": f"the interpreter ended with status {self.close()}"}

    def close(self):
        process, self._process = self._process, None
        if process:
            process.communicate()
            return process.returncode
        return None


def _read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def _kept(path, version, name, seed):
    """Gives the record in the file, or else a new one, which is kept unless the trial gave nothing."""
    key = f"{name} {seed}"
    if path and (record := _read(path).get(key)):
        return record
    record = version.record(name, seed)
    if path and "seconds" in record:
        # Another run may be using the file, so it is read afresh, and replaced in one step.
        draft = path.with_name(f"{path.name}.{os.getpid()}")
        draft.write_text(json.dumps(_read(path) | {key: record}))
        draft.replace(path)
    return record


def _group(name):
    return name.partition("/")[0]


def _named(word):
    found = [name for name in trials.TRIALS if word in (name, *name.split("/"))]
    return [name for name in found if name not in trials.ON_REQUEST or word != _group(name)]


def _arguments():
    listing = (
        textwrap.fill(
            f"{group}: {' '.join(name.partition('/')[2] for name in names)}",
            initial_indent="  ",
            subsequent_indent="      ",
            break_on_hyphens=False,
        )
        for group, names in itertools.groupby(trials.TRIALS, _group)
    )
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(
            ["groups and their cases:", *listing, "", f"{' and '.join(trials.ON_REQUEST)} run only by name."]
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a GROUP, CASE or GROUP/CASE; by default all"
    )
    parser.add_argument("--against", required=True, metavar="PYTHON", help="the other version's interpreter")
    parser.add_argument("--seeds", type=int, default=1, metavar="N", help="how many, counted from 0")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="holds the other's results between runs")
    parser.add_argument("--fill", action="store_true", help="only add the other's results to that file")
    given = parser.parse_intermixed_args()
    if unknown := [word for word in given.names if not _named(word)]:
        parser.error(f"no group or case is called {unknown[0]!r}; --help lists them")
    if not shutil.which(given.against):
        parser.error(f"--against must name a program, and {given.against!r} is not one")
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    if given.keep and not given.keep.parent.is_dir():
        parser.error("--keep must name a file in a folder that exists")
    if given.fill and not given.keep:
        parser.error("--fill needs --keep")
    usual = [name for name in trials.TRIALS if name not in trials.ON_REQUEST]
    given.names = list(dict.fromkeys(name for word in given.names for name in _named(word))) or usual
    return given


def _fill(given, other):
    """Returns whether any trial failed."""
    failed = False
    for name, seed in itertools.product(given.names, range(given.seeds)):
        record = _kept(given.keep, other, name, seed)
        print(name, seed, f"{record['seconds']:.2f} s" if "seconds" in record else record, flush=True)
        failed |= "failed" in record
    return failed


def _compare(given, this, other):
    """Returns whether any trial failed. The versions take turns, so that a busy machine slows both alike."""
    print(pairs.HEADING, flush=True)
    failed = False
    for group, names in itertools.groupby(given.names, _group):
        cases, left_out = [], 0
        for name in names:
            own = []
            for seed in range(given.seeds):
                pair = this.record(name, seed), _kept(given.keep, other, name, seed)
                if problem := pairs.problem(pair):
                    print(f"{name:32}seed {seed}: {problem}", flush=True)
                    left_out += 1
                    failed |= not any("skipped" in record for record in pair)
                else:
                    own.append(pair)
            if own:
                cases.append(own)
                print(pairs.of_case(name, own), flush=True)
        line = pairs.of_group(group, cases) if cases else f"= {group}"
        print(line + f"  {left_out} LEFT OUT" * bool(left_out), flush=True)
    return failed


def main():
    given = _arguments()
    # The interpreters inherit the limit of one thread, and so have it before they load BLAS.
    measure.prepare()
    this, other = Version(sys.executable), Version(given.against)
    try:
        return _fill(given, other) if given.fill else _compare(given, this, other)
    finally:
        this.close()
        other.close()


if __name__ == "__main__":
    sys.exit(main())
