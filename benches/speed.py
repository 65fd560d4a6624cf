"""The cost of whole fits."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import peers
import sweeps
import switchsde as sw
import tasks
from comparison import CHANNELS
from measure import Skipped, by_other, fastest, isolated, public_data, timed
from references import rigs
from switchsde import _core
from switchsde._simulation.scenarios import SCENARIOS, accuracy

CHANNEL = SCENARIOS["channel"]
_CHUNK, _COUNT = 1_000_000, 1e-3


def fits(quick):
    """Channel beside hmmlearn, on one thread: a default fit, a score, and the events against its Viterbi."""
    peers.require("hmmlearn")
    for size in [2000] if quick else [20_000, 1_000_000]:
        rounds = [_beside_hmmlearn(CHANNEL.run(seed, size).recording) for seed in range(1 if quick else 3)]
        for task, (ours, theirs) in zip(("fit", "score", "events"), np.mean(rounds, axis=0), strict=True):
            yield {"N": size, "task": task, "CPU s": ours, "hmmlearn's": theirs, "ratio": ours / theirs}


def _beside_hmmlearn(recording):
    traces = peers.standard([recording])
    fitting = fastest([partial(sw.fit, recording, 3, threads=1), partial(peers.hmmlearn_model, traces, 3)], 2)
    fit, model = (timing.result for timing in fitting)
    scoring = fastest([partial(fit.score, recording), partial(model.score, traces[0])], 3)
    # A fit keeps its posteriors, so each round takes a fresh copy.
    idealising = fastest([lambda: replace(fit).posteriors[0].events(), partial(model.predict, traces[0])], 3)
    return [[timing.cpu for timing in pair] for pair in (fitting, scoring, idealising)]


def lags(quick):
    """A default fit of each rig, against one of the same 100,000 samples with lags=0."""
    for name, rig in list(rigs.RIGS.items())[: 1 if quick else None]:
        recording = sw.Recording(rigs.record(rig, 5000 if quick else 100_000, 0).values, dt=rig.dt)
        ours, plain = (timed(sw.fit, recording, 2, lags=asked, threads=1) for asked in ("auto", 0))
        yield {
            "rig": name,
            "lags": ours.result.model.n_lags,
            "CPU s": ours.cpu,
            "ratio": ours.cpu / plain.cpu,
        }


def _task(name, quick):
    function, options = "fit", {}
    if name == "select":
        function, recordings, modes = name, [CHANNEL.run(0).recording], range(1, 5)
    elif name in CHANNELS:
        recordings, (modes, options) = (
            sw.read(public_data() / "channels" / f"{name}.csv", columns=1),
            CHANNELS[name],
        )
    else:
        paths = sorted((public_data() / "fret" / name).glob("*.txt"))
        recordings, modes = [sw.read(path, columns="FRET E")[0] for path in paths[: 5 if quick else None]], 3
    return function, [(one.values[: 3000 if quick else None], one.dt) for one in recordings], modes, options


def against_other(quick):
    """Default fits, and select over one to four modes of channel, against those of SWITCHSDE_OTHER."""
    for name in "select", "outfinaltest44", "outfinaltest985sined", "sim_level2":
        task = _task(name, quick)
        theirs, (ours, _) = by_other(tasks.seconds, *task), isolated(tasks.seconds, *task)
        yield {"task": name, "CPU s": ours, "the other's": theirs, "ratio": ours / theirs}


def mocap(quick):
    """Twelve channels of motion capture and twelve actions, beside dynamax's autoregressive model."""
    from scipy.io import loadmat

    sequences = loadmat(public_data() / "other/mocap6.mat", simplify_cells=True)["DataBySeq"]
    recordings, modes = [sw.Recording(one["X"], dt=0.1) for one in sequences], 2 if quick else 12
    truth = np.concatenate([one["TrueZ"] for one in sequences])
    peers.require("dynamax")
    for seed in range(1 if quick else 3):
        fit, ours, _ = timed(sw.fit, recordings, modes, seed=seed, threads=1)
        found, more, _ = timed(lambda fit=fit: np.concatenate([one.modes for one in fit.posteriors]))
        (labels, theirs), _ = isolated(peers.autoregressive, peers.standard(recordings), modes, seed)
        yield {
            "seed": seed,
            "CPU s": ours + more,
            "accuracy %": 100 * accuracy(truth, found),
            "dynamax's s": theirs,
            "its accuracy %": 100 * accuracy(truth, labels),
        }


def threads(quick):
    """Elapsed time on one thread and on two, for channel."""
    recording = CHANNEL.run(0, 10_000 if quick else 1_000_000).recording
    tasks = {
        "ten sweeps": lambda count: partial(
            _core.coupled, sweeps.problem(CHANNEL.model, recording, threads=count), sweeps=10
        ),
        "fit": lambda count: partial(sw.fit, recording, 3, threads=count),
        "fit, a tenth of the samples": lambda count: partial(
            sw.fit, recording[: len(recording) // 10], 3, threads=count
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
        (rates, row), peak = isolated(tasks.fit_file, path, _COUNT)
        yield row | {
            "largest rate error %": 100 * np.abs(rates / CHANNEL.model.rates - 1).max(),
            "peak MB": peak,
        }
        try:
            other = by_other(tasks.fit_file, path, _COUNT)[1]["CPU s"]
        except Skipped:
            return
        yield {"CPU s of SWITCHSDE_OTHER": other, "ratio": row["CPU s"] / other}
