"""Two versions are compared on these cases: recordings, the options of their fit, and the truth.

A case is made from a seed. Apart from the table of scenarios it needs public names only, so that any
release can make it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.io import loadmat

import switchsde as sw
from comparison import FRET
from measure import public_data
from recovery import TWO_CLOSED
from references import experiments, faults, rigs, walks
from switchsde._simulation.scenarios import SCENARIOS

# A pore of 100 pA that is blocked for a quarter of a millisecond at a time, sampled at 50 kHz.
_PORE = rigs.Rig(((0, 4000), (120, 0)), 4, corner=10_000, levels=(10, 100), quantum=0.03)


@dataclass(frozen=True)
class Case:
    """A case says what to fit, and what should come of it.

    Attributes:
        rates: the true ones, as a matrix. Only its positive entries are judged.
        counted: the rates as counted on the true path, which leaves out the chance of one recording.
        quantity: the name that the fitted model has for `rates`.
        modes: the true mode of every sample, where the fit's modes have no known order.
        fault: what is wrong with the recordings, if anything.
    """

    recordings: list
    options: dict
    rates: np.ndarray | None = None
    counted: np.ndarray | None = None
    quantity: str = "rates"
    modes: np.ndarray | None = None
    fault: faults.Fault | None = None


def _both_ways(up, down):
    return np.array([[0, up], [down, 0]])


def _counted(run, modes):
    """Counts the switches on a simulation's path, over the time spent in the mode that they leave."""
    times, visited = run.recording.times, np.append(run.modes[0], run.switch_modes)
    spent = np.bincount(visited, np.diff([times[0], *run.switch_times, times[-1]]), modes)
    switches = np.zeros((modes, modes))
    np.add.at(switches, (visited[:-1], visited[1:]), 1)
    return switches / np.where(spent > 0, spent, np.inf)[:, None]


def scenario(name, seed, samples=None):
    """Diffusion in wells has no true rates, and is judged by its modes alone."""
    own = SCENARIOS[name]
    run = own.run(seed, samples)
    case = Case([run.recording], {"modes": own.modes, **own.options}, modes=run.modes)
    if own.minima is not None:
        return case
    return replace(case, rates=own.model.rates, counted=_counted(run, own.modes))


def _amplified(rig, samples, seed, **options):
    run = rigs.record(rig, samples, seed)
    recording = sw.Recording(run.values, dt=rig.dt, time_unit="s")
    return Case([recording], options, np.array(rig.rates), run.counted)


def pore(seed):
    return _amplified(_PORE, 30_000, seed, modes=2)


def _two_shut(seed):
    return _amplified(rigs.TWO_SHUT, 200_000, seed, scheme=sw.Scheme(**TWO_CLOSED))


def _receptor(seed):
    """AR* is hardly visited, so the four rates into and out of it are not judged."""
    rates = experiments.receptor_rates(list(experiments.RECEPTOR.values()), 1)
    rare = experiments.RECEPTOR_MODES.index("AR*")
    rates[rare] = rates[:, rare] = 0
    options = {"scheme": experiments.receptor_scheme()}
    return Case(experiments.receptor(300_000, seed), options, rates, quantity="rate_constants")


def _collar(truth, fixes, seed):
    return Case([walks.walk(truth, fixes, seed)[0]], {"modes": 2, "motion": "walk"}, _both_ways(*truth[:2]))


def _three_speeds(seed):
    rates = np.array([[0, 0.015, 0.005], [0.02, 0, 0.02], [0.02, 0.04, 0]])
    return Case([walks.paced(rates, [0, 0.15, 1.5], 1500, seed)], {"modes": 3, "motion": "walk"}, rates)


def _velocity(seed):
    rates = _both_ways(0.02, 0.04)
    track = walks.cruise(rates, [0.03, 0.5], [1, 6], 1500, seed)
    return Case([track], {"modes": 2, "motion": "velocity"}, rates)


def _particles(seed):
    rates = _both_ways(walks.SWITCHING, walks.SWITCHING)
    return Case(walks.particles(300, seed), {"modes": 2, "motion": "walk"}, rates)


def _voltage_steps(seed, transient):
    sweeps = experiments.voltage_steps(100, seed, transient=float(transient))
    options = {"scheme": sw.Scheme(["C", "O"], depends=experiments.GATED), "transient": transient}
    return Case(sweeps, options, _both_ways(*experiments.GATING[0]), quantity="rate_constants")


def _copies(seed, channels=3, rates=(100, 100)):
    """The rates judged are those between none open and one: any channel may open, and that one shuts."""
    recording, counted = experiments.patch(channels, rates, 100_000, seed)
    true, counted = (_both_ways(channels * up, down) for up, down in (rates, counted))
    return Case([recording], {"scheme": sw.Scheme(["C", "O"], copies=channels)}, true, counted)


def _bleaching(seed):
    traces, _ = experiments.fret(200, seed, 200, exposure=None)
    return Case(traces, {"modes": 2, "bleaching": True}, _both_ways(*experiments.FRET_RATES))


def _per_recording(seed):
    options = {"modes": 2, "per_recording": ("offset", "gain")}
    return Case(experiments.unequal(2000, seed)[0], options, _both_ways(0.05, 0.1))


def _mended(name, seed, **remedy):
    """The fault is fitted with the option that takes it out."""
    fault = faults.FAULTS[name]
    return Case(faults.recordings_of(name, seed), fault.options | remedy, _both_ways(*fault.rates))


def _kinsoft(name, seed):
    modes, listed = FRET[name]
    rates = np.zeros((modes, modes))
    rates[~np.eye(modes, dtype=bool)] = listed
    paths = sorted((public_data() / "fret" / name).glob("*.txt"))
    traces = [sw.read(path, columns="FRET E")[0] for path in paths]
    return Case(traces, {"modes": modes, "seed": seed}, rates)


def _mocap(seed):
    sequences = loadmat(public_data() / "other/mocap6.mat", simplify_cells=True)["DataBySeq"]
    actions = np.unique(np.concatenate([one["TrueZ"] for one in sequences]), return_inverse=True)[1]
    recordings = [sw.Recording(one["X"], dt=0.1) for one in sequences]
    return Case(recordings, {"modes": 12, "seed": seed}, modes=actions)


def _patch(name, seed):
    return Case(sw.read(public_data() / f"channels/{name}.abf"), {"modes": 2, "seed": seed})


def _broken(name, seed):
    return Case(faults.recordings_of(name, seed), faults.FAULTS[name].options, fault=faults.FAULTS[name])


def _sound(name, seed):
    return Case(faults.recordings_of(name, seed), faults.SOUND[name].options)


def _still_walk(seed):
    return Case([walks.walk(walks.LONG_STAYS, 500, seed)[0]], {"modes": 2, "fixed": walks.STILL})


# The public recordings are what they are, so there the seed is that of the search.
GROUPS = {
    "scenarios": {name: partial(scenario, name) for name in SCENARIOS},
    "rigs": {name: partial(_amplified, rig, 100_000, modes=2) for name, rig in rigs.RIGS.items()},
    "schemes": {"two-shut": _two_shut, "receptor": _receptor},
    "tracks": {
        "long-stays": partial(_collar, walks.LONG_STAYS, 2000),
        "short-stays": partial(_collar, walks.SHORT_STAYS, 2000),
        "three-speeds": _three_speeds,
        "velocity": _velocity,
        "particles": _particles,
    },
    "experiments": {
        "conditions": partial(_voltage_steps, transient=False),
        "transient": partial(_voltage_steps, transient=True),
        "copies": _copies,
        "bleaching": _bleaching,
        "per-recording": _per_recording,
        "baseline": partial(_mended, "swell", baseline=True),
        "mains": partial(_mended, "hum", mains=50),
    },
    "real": {
        **{name: partial(_kinsoft, name) for name in FRET},
        "mocap6": _mocap,
        **{name: partial(_patch, name) for name in ("cluster", "test2")},
    },
    "faults": {name: partial(_broken, name) for name in faults.FAULTS},
    "sound": {name: partial(_sound, name) for name in faults.SOUND} | {"still-walk": _still_walk},
}
