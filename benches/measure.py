"""Clocks, memory and the machine's description."""

import multiprocessing
import os
import pickle
import platform
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

from switchsde import FitWarning, _core

_CALLED = """
import measure, pickle, sys
measure.prepare()
call, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(call(*arguments), sys.stdout.buffer)
"""
PACKAGES = "numpy", "scipy", "hmmlearn", "deeptime", "dynamax", "jax", "statsmodels"


class Skipped(Exception):
    """Why something cannot be measured here."""


class Timing(NamedTuple):
    result: object
    cpu: float
    wall: float


def prepare():
    """Fits keep their own warnings, and peers get one thread, as we do."""
    warnings.simplefilter("ignore", FitWarning)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)


def timed(call, *arguments, **options):
    cpu, wall = time.process_time(), time.perf_counter()
    result = call(*arguments, **options)
    return Timing(result, time.process_time() - cpu, time.perf_counter() - wall)


def fastest(calls, repeats, clock="cpu"):
    """The best timing of each call. They take turns, so that a busy machine slows all alike."""
    rounds = [[timed(call) for call in calls] for _ in range(repeats)]
    return [min(column, key=lambda timing: getattr(timing, clock)) for column in zip(*rounds, strict=True)]


def isolated(call, *arguments):
    """The result of a call in a fresh process, and the most megabytes that the process held.

    Memory is polled. Where the system tells them apart, as Linux does, mapped files are left out.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as pool:
        worker, peak = psutil.Process(pool.submit(os.getpid).result()), 0
        future = pool.submit(call, *arguments)
        while not future.done():
            memory = worker.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            wait([future], timeout=0.01)
        return future.result(), round(peak / 1e6)


def by_other(call, *arguments):
    """The result of a call under another copy of switchsde, in the folder that SWITCHSDE_OTHER names.

    The module of `call` must import no more of switchsde than that copy has.
    """
    folder = os.environ.get("SWITCHSDE_OTHER")
    if not folder or not (Path(folder) / "switchsde").is_dir():
        raise Skipped("SWITCHSDE_OTHER does not name a folder that holds another switchsde")
    paths = os.pathsep.join([folder, str(Path(__file__).parent)])
    done = subprocess.run(
        [sys.executable, "-c", _CALLED],
        input=pickle.dumps((call, arguments)),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": paths},
        check=True,
    )
    return pickle.loads(done.stdout)


def public_data():
    folder = os.environ.get("SWITCHSDE_DATA")
    if not folder or not Path(folder).is_dir():
        raise Skipped("SWITCHSDE_DATA does not name the folder of public recordings")
    return Path(folder)


def machine():
    return {
        "processor": _processor(),
        "cores": psutil.cpu_count(),
        "memory GB": round(psutil.virtual_memory().total / 1e9),
        "instructions": _core.instruction_sets()[0],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "switchsde": _core.VERSION,
    } | {name: _version(name) for name in PACKAGES}


def _processor():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def _version(name):
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"
