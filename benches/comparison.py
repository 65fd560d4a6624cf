"""Time, memory and accuracy beside other libraries, on the same data and each in a fresh process."""

from importlib import import_module

import numpy as np
from scipy.linalg import logm

import peers
import switchsde as sw
from measure import Skipped, isolated, public_data, timed
from recovery import ONE_DIMENSION, off_diagonal
from switchsde._simulation.scenarios import SCENARIOS, accuracy

CHANNELS = {
    "outfinaltest44": (2, {}),
    "outfinaltest78": (2, {"mains": 50}),
    "outfinaltest985sined": (6, {"baseline": True}),
}
FRET = {"sim_level1": (2, [0.15, 0.22]), "sim_level2": (3, [0.3, 0.38, 0.05, 0.37, 0.45, 0.1])}


def _ours(recordings, modes, options):
    fit = sw.fit(recordings, modes, threads=1, **options)
    return np.concatenate([posterior.modes for posterior in fit.posteriors]), fit.model.rates


def _attempt(library, recordings, modes, options):
    """The modes and the rates, and the time that they took. A first small fit pays for our late imports."""
    if library == "switchsde":
        _ours([SCENARIOS["noisy"].run(0, 300).recording], 2, {})
        return timed(_ours, recordings, modes, options)
    import_module(peers.MODULES[library])
    timing = timed(peers.PEERS[library], peers.standard(recordings), modes)
    found, transitions = timing.result
    if not np.isfinite(transitions).all():
        raise Skipped("ended in NaN")
    return timing._replace(result=(found, logm(transitions).real / np.diff(recordings[0].times).mean()))


def _contest(name, recordings, modes, options, *, true_modes=None, true_rates=None):
    for library in "switchsde", *peers.PEERS:
        row = {"data": name, "library": library}
        row |= dict.fromkeys(["accuracy %", "rate error %", "CPU s", "peak MB", "note"])
        try:
            peers.require(library)
            ((found, rates), row["CPU s"], _), row["peak MB"] = isolated(
                _attempt, library, recordings, modes, options
            )
        except Skipped as reason:
            row["note"] = str(reason)
        except (ArithmeticError, ValueError, RuntimeError) as error:
            row["note"] = f"failed with {type(error).__name__}"
        else:
            if true_modes is not None:
                row["accuracy %"] = 100 * accuracy(true_modes, found)
            if true_rates is not None:
                row["rate error %"] = 100 * np.abs(off_diagonal(rates) / true_rates - 1).mean()
        yield row


def scenarios(quick):
    """The one-dimensional scenarios beside the peers. The rate error is the mean relative one."""
    for name in ONE_DIMENSION[: 1 if quick else None]:
        scenario = SCENARIOS[name]
        run = scenario.run(0, 1000 if quick else None)
        # Modes that share a level have no order to compare their rates in.
        ordered = np.diff(scenario.set_points[:, 0]).all()
        rates = off_diagonal(scenario.model.rates) if ordered else None
        yield from _contest(
            name, [run.recording], scenario.modes, scenario.options, true_modes=run.modes, true_rates=rates
        )


def recordings(quick):
    """The public recordings beside the peers, which have no model of hum or drift."""
    folder = public_data()
    for name, (modes, options) in list(CHANNELS.items())[: 1 if quick else None]:
        (both,) = sw.read(folder / "channels" / f"{name}.csv", columns=[1, 2])
        both = both[: 5000 if quick else None]
        current = both.replace(values=both.values[:, 0])
        yield from _contest(name, [current], modes, options, true_modes=both.values[:, 1])
    for name, (modes, rates) in list(FRET.items())[: 1 if quick else None]:
        paths = sorted((folder / "fret" / name).glob("*.txt"))[: 5 if quick else None]
        traces = [sw.read(path, columns="FRET E")[0] for path in paths]
        yield from _contest(name, traces, modes, {}, true_rates=rates)
