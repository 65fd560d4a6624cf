"""This file measures one case, under whichever version of switchsde this interpreter has.

A trial takes a seed and gives a record that JSON can hold. Run as a program, this file answers each line of
its input, a trial's name and a seed, with a line that holds the record.
"""

import json
import os
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.optimize import linear_sum_assignment

import cases
import peers
import switchsde as sw
from measure import Skipped, fastest, isolated, prepare, timed
from references import rigs, walks
from switchsde import _core

# A rate is wrong if it is off by enough to matter, and by more than its standard error can explain.
_WRONG_SHARE, _WRONG_ERRORS = 0.2, 3
# Tasks that take milliseconds are timed this often, and the best time counts.
_REPEATS = 3
# A file is simulated in chunks that fit in memory. One count of its samples is well under the noise.
_CHUNK, _COUNT = 1_000_000, 1e-3


def _warm_up():
    """Tiny fits pay for the late imports, which would otherwise fall on the first case."""
    steps = np.arange(300) // 50 % 2 + np.random.default_rng(0).normal(0, 0.2, 300)
    track = walks.walk(walks.LONG_STAYS, 50, 0)[0]
    for recording, options in (sw.Recording(steps), {"baseline": True}), (track, {"motion": "walk"}):
        # An option that is broken should fail its own cases, and no others.
        _recorded(lambda recording=recording, options=options: _summarised([recording], modes=2, **options))


def _described(fit):
    return {
        "lags": int(fit.model.n_lags),
        "log-likelihood": float(fit.log_likelihood),
        "warnings": [one.kind for one in fit.findings],
        "serious": [one.kind for one in fit.findings if one.severity == "serious"],
    }


def _summarised(recordings, **options):
    """Gives a fit on one thread, and the record of what it cost with its summary."""
    passes, core = [], _core.filter

    def counted(*arguments, **named):
        passes.append(None)
        return core(*arguments, **named)

    with patch.object(_core, "filter", counted):
        fit, seconds, _ = timed(sw.fit, recordings, threads=1, **options)
        seconds += timed(fit.summary).cpu
    return fit, {"seconds": seconds, "figures": {"passes": len(passes)}} | _described(fit)


def _matched(fit, true):
    """Gives the fitted mode that stands for each true one, and the share of samples on which they agree."""
    table = np.zeros((len(fit.model.rates),) * 2)
    np.add.at(table, (true, np.concatenate([one.modes for one in fit.posteriors])), 1)
    rows, order = linear_sum_assignment(table, maximize=True)
    return order, table[rows, order].sum() / len(true)


def _against_rates(fit, case, order):
    """Gives each rate's relative error, and whether its 95% interval holds the true rate."""
    edges = np.nonzero(case.rates > 0)
    true, fitted = case.rates[edges], tuple(order[ends] for ends in edges)
    # A switch that never happened has no counted rate to divide by.
    counted = true if case.counted is None else np.where(case.counted[edges] > 0, case.counted[edges], true)
    low, high = (ends[fitted] for ends in fit.intervals()[case.quantity])
    return {
        "errors": (getattr(fit.model, case.quantity)[fitted] / counted - 1).tolist(),
        "held": ((low < true) & (true < high)).tolist(),
    }


def _against_fault(fit, fault):
    """Where there are no switches, any rate with a finite error is wrong."""
    edges = [0, 1], [1, 0]
    errors = fit.standard_errors["rates"][edges]
    if fault.rates is None:
        wrong = np.isfinite(errors)
    else:
        apart = np.abs(fit.model.rates[edges] - fault.rates)
        wrong = (apart > _WRONG_SHARE * np.array(fault.rates)) & (apart > _WRONG_ERRORS * errors)
    return {"wrong": bool(wrong.any()), "named": any(one.kind in fault.kinds for one in fit.findings)}


def _judged(case):
    fit, record = _summarised(case.recordings, **case.options)
    # This shows whether two versions, or a kept record and a new one, were given the same samples.
    record["checksum"] = float(sum(np.nansum(np.abs(one.values)) for one in case.recordings))
    order = np.arange(len(fit.model.rates))
    if case.modes is not None:
        order, agreement = _matched(fit, case.modes)
        record["figures"]["accuracy %"] = 100 * agreement
    if case.rates is not None:
        record |= _against_rates(fit, case, order)
    if case.fault:
        record |= _against_fault(fit, case.fault)
    return record


def _plain(make, seed):
    return _judged(make(seed))


def _robust(seed):
    case = cases.pore(seed)
    plain, record = _judged(case), _judged(replace(case, options=case.options | {"robust": True}))
    return record | {"figures": {"over a plain fit": record["seconds"] / plain["seconds"]}}


def _beside_hmmlearn(samples, seed):
    """The figures are times over hmmlearn's. That of the fit leaves out the summary, as hmmlearn has none."""
    peers.require("hmmlearn")
    case = cases.scenario("channel", seed, samples)
    (recording,), traces, modes = case.recordings, peers.standard(case.recordings), case.options["modes"]
    peers.hmmlearn_model([traces[0][:1000]], modes)
    fitting = fastest(
        [partial(sw.fit, recording, modes, threads=1), partial(peers.hmmlearn_model, traces, modes)],
        _REPEATS if samples < _CHUNK else 1,
    )
    fit, peer = (timing.result for timing in fitting)
    tasks = {
        "fit": fitting,
        "score": fastest([partial(fit.score, recording), partial(peer.score, traces[0])], _REPEATS),
        # A fit keeps its posteriors, so each round smooths afresh.
        "events": fastest(
            [lambda: sw.smooth(fit.model, recording, threads=1).events(), partial(peer.predict, traces[0])],
            _REPEATS,
        ),
    }
    return _judged(case) | {"figures": {name: ours.cpu / its.cpu for name, (ours, its) in tasks.items()}}


def _fit_file(path, rates):
    (recording,) = sw.read(path, dtype="int16", dt=1, scale=_COUNT)
    fit, fitting, _ = timed(sw.fit, recording, len(rates), threads=1)
    listing = timed(lambda: fit.posteriors[0].events()).cpu
    record = {"seconds": fitting + listing, "figures": {"events s": listing}} | _described(fit)
    return record | _against_rates(fit, cases.Case([recording], {}, rates), np.arange(len(rates)))


def _on_disk(samples, filtered, seed):
    """Fits a raw file and lists its events, in a fresh process. A `filtered` signal needs lags."""
    rig, channel = rigs.RIGS["slow-8-pole"], cases.SCENARIOS["channel"]
    with tempfile.TemporaryDirectory() as folder:
        path, chunks, checksum = Path(folder) / "samples.bin", samples // _CHUNK, 0.0
        with path.open("wb") as file:
            for own in range(seed * chunks, (seed + 1) * chunks):
                run = rigs.record(rig, _CHUNK, own) if filtered else channel.run(own, _CHUNK).recording
                np.rint(run.values / _COUNT).astype("int16").tofile(file)
                checksum += float(np.abs(run.values).sum())
        rates = np.array(rig.rates) * rig.dt if filtered else channel.model.rates
        record, peak = isolated(_fit_file, path, rates)
    record["figures"]["peak MB"] = peak
    return record | {"checksum": checksum}


TRIALS = {
    **{
        f"{group}/{name}": partial(_plain, make)
        for group, members in cases.GROUPS.items()
        for name, make in members.items()
    },
    "robust/pore": _robust,
    "hmmlearn/2e4": partial(_beside_hmmlearn, 20_000),
    "hmmlearn/1e6": partial(_beside_hmmlearn, 10**6),
    "disk/1e7": partial(_on_disk, 10**7, False),
    "disk/1e8": partial(_on_disk, 10**8, False),
    "disk/1e7-lags": partial(_on_disk, 10**7, True),
    "disk/1e8-lags": partial(_on_disk, 10**8, True),
}
# These take many minutes, so they run only when they are named one by one.
ON_REQUEST = "disk/1e8", "disk/1e8-lags"


def _recorded(trial):
    """Returns what the trial gives, or else a record of why it gave nothing."""
    try:
        return trial()
    except (Skipped, FileNotFoundError) as reason:
        return {"skipped": str(reason)}
    except KeyboardInterrupt:
        raise
    # A panic of the core is not an Exception.
    except BaseException as error:
        return {"failed": f"{type(error).__name__}: {error}".splitlines()[0]}


def serve():
    # Whatever a library prints must not be read as a record.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    prepare()
    warnings.simplefilter("ignore")
    _warm_up()
    for line in sys.stdin:
        name, seed = line.split()
        print(json.dumps(_recorded(partial(TRIALS[name], int(seed)))), file=answers, flush=True)


if __name__ == "__main__":
    serve()
