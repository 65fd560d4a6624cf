"""The cost of whole fits."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import peers
import sweeps
import switchsde as sw
from measure import fastest, isolated, timed
from recovery import percent
from switchsde import _core
from switchsde._simulation.scenarios import SCENARIOS, accuracy

CHANNEL = SCENARIOS["channel"]
_CHUNK, _COUNT = 1_000_000, 1e-3


def fits(quick):
    """A default fit against hmmlearn's to convergence, on one thread. Neither time includes smoothing."""
    peers.require("hmmlearn")
    for name, size, starts in ("channel", 1_000_000, 1), ("heavy-filter", 20_000, 5):
        rows = []
        for seed in range(1 if quick else 3):
            run = SCENARIOS[name].run(seed, size // 50 if quick else size)
            traces = peers.standard([run.recording])
            calls = (
                partial(sw.fit, run.recording, 3, threads=1),
                partial(peers.hmmlearn_model, traces, 3, starts),
            )
            ours, theirs = fastest(calls, 2 if seed == 0 else 1)
            right = 100 * accuracy(run.modes, theirs.result.predict_proba(traces[0]).argmax(axis=1))
            rows.append([ours.cpu, theirs.cpu, percent(run, ours.result.posteriors[0]), right])
        rows = np.array(rows)
        ours, theirs, our_share, their_share = rows.mean(axis=0)
        yield {
            "scenario": name,
            "N": len(run.modes),
            "CPU s": ours,
            "accuracy %": our_share,
            "hmmlearn starts": starts,
            "its CPU s": theirs,
            "its accuracy %": their_share,
            "ratio": ours / theirs,
            "by seed": rows[:, 0] / rows[:, 1],
        }


def threads(quick):
    """Elapsed time on one thread and on two, for channel."""
    recording = CHANNEL.run(0, 10_000 if quick else 1_000_000).recording
    tasks = {
        "ten sweeps": lambda count: partial(
            _core.coupled, sweeps.problem(CHANNEL.model, recording, threads=count), sweeps=10
        ),
        "fit": lambda count: partial(sw.fit, recording, 3, threads=count),
        "fit, a fiftieth of the samples": lambda count: partial(
            sw.fit, recording[: len(recording) // 50], 3, threads=count
        ),
    }
    for name, task in tasks.items():
        one, two = fastest([task(1), task(2)], 1 if quick else 3, "wall")
        yield {"task": name, "one thread, s": one.wall, "two": two.wall, "speed-up": one.wall / two.wall}


def samples(quick):
    """A default fit of channel and its event list on one thread, as the samples grow tenfold."""
    recording, before = CHANNEL.run(0, 10**4 if quick else 10**7).recording, np.array([np.nan, np.nan])
    for size in [10**3, 10**4] if quick else [10**4, 10**5, 10**6, 10**7]:
        fit = timed(sw.fit, recording[:size], 3, threads=1)
        times = np.array([fit.cpu, timed(fit.result.posteriors[0].events).cpu])
        growth = None if np.isnan(before[0]) else times.sum() / before.sum()
        yield {"N": size, "fit, CPU s": times[0], "events, CPU s": times[1], "growth of the sum": growth}
        before = times


def disk(quick):
    """A fit and its event list for int16 samples of channel in a raw file, on all cores."""
    chunks, length = (2, 10_000) if quick else (100, _CHUNK)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "channel.bin"
        with path.open("wb") as file:
            for seed in range(chunks):
                np.rint(CHANNEL.run(seed, length).recording.values / _COUNT).astype("int16").tofile(file)
        row, peak = isolated(_fit_file, path)
    yield row | {"peak MB": peak}


def _fit_file(path):
    (recording,) = sw.read(path, dtype="int16", dt=1, scale=_COUNT)
    fit = timed(sw.fit, recording, 3)
    events = timed(fit.result.posteriors[0].events)
    return {
        "N": len(recording),
        "fit, s": fit.wall,
        "events, s": events.wall,
        "CPU s": fit.cpu + events.cpu,
        "converged": str(fit.result.converged),
        "events": len(events.result),
        "largest rate error %": 100 * np.abs(fit.result.model.rates / CHANNEL.model.rates - 1).max(),
    }
