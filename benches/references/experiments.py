"""Whole experiments, simulated from the physics and without switchsde."""

from dataclasses import replace

import numpy as np
from scipy import signal
from scipy.signal import lfilter

import switchsde as sw
from references import rigs, walks

# Colquhoun and Hawkes (1982), per second, and per molar for those that bind.
RECEPTOR_MODES = ["R", "AR", "A2R", "AR*", "A2R*"]
RECEPTOR = {
    "R -> AR": 1e8,
    "AR -> R": 2000,
    "AR -> A2R": 5e8,
    "A2R -> AR": 4000,
    "AR -> AR*": 15,
    "AR* -> AR": 3000,
    "A2R -> A2R*": 15_000,
    "A2R* -> A2R": 500,
    "AR* -> A2R*": 5e8,
    "A2R* -> AR*": 2 / 3,
}
BINDING = "R -> AR", "AR -> A2R", "AR* -> A2R*"
RECEPTOR_RIG = rigs.Rig((), 0.1, 8, 10, levels=(0, 0, 0, 1, 1))


def receptor_scheme():
    depends = dict.fromkeys(BINDING, "agonist")
    levels = ["shut"] * 3 + ["open"] * 2
    return sw.Scheme(RECEPTOR_MODES, levels=levels, allowed=RECEPTOR, depends=depends, detailed_balance=True)


def receptor_edges():
    return tuple(np.transpose([[RECEPTOR_MODES.index(end) for end in s.split(" -> ")] for s in RECEPTOR]))


def receptor_rates(constants, agonist):
    rates = np.zeros((5, 5))
    rates[receptor_edges()] = constants * np.where(np.isin(list(RECEPTOR), BINDING), agonist, 1)
    return rates


def receptor(samples, seed, concentrations=(2e-7, 6e-7, 2e-6)):
    found = []
    for i, agonist in enumerate(concentrations):
        rig = replace(RECEPTOR_RIG, rates=receptor_rates(list(RECEPTOR.values()), agonist))
        labels = {"conditions": {"agonist": agonist}, "condition_units": {"agonist": "M"}, "time_unit": "s"}
        found.append(sw.Recording(rigs.record(rig, samples, 100 * seed + i).values, dt=rig.dt, **labels))
    return found


# The constants of opening and closing, per second, and their slopes, per mV.
GATING = np.array([200, 100]), np.array([0.04, -0.03])
GATED = {"C -> O": "exp(voltage)", "O -> C": "exp(voltage)"}
# In pA per mV, and mV.
CONDUCTANCE, REVERSAL = 0.02, -100


def voltage_steps(count, seed, rows=1000, ohmic=False, transient=1.0):
    """From −60 mV to one of five voltages and back, with a leak and a capacitive transient at each step.

    The open level is 2 pA, unless it is `ohmic`.
    """
    rng, rig, sweeps = np.random.default_rng(seed), rigs.Rig((), 0.3, 8, 5, corner=2000), []
    edges = np.array([0, rigs.WARM_UP + rows // 10, rigs.WARM_UP + rows * 8 // 10, rigs.WARM_UP + rows])
    for i in range(count):
        voltages, starts, visited, mode = np.array([-60, -40 + 20 * (i % 5), -60]), [], [], None
        for part, voltage in enumerate(voltages):
            up, down = GATING[0] * np.exp(GATING[1] * voltage) * rig.dt
            times, modes = walks.chain([[0, up], [down, 0]], edges[part + 1] - edges[part], rng, mode)
            starts, visited, mode = (
                [*starts, *(edges[part] + times)],
                [*visited, *(2 * part + modes)],
                modes[-1],
            )
        opened = CONDUCTANCE * (voltages - REVERSAL) if ohmic else np.full(3, 2.0)
        own = replace(rig, levels=np.outer(opened, [0, 1]).ravel())
        values = rigs.record(own, rows, 1000 * seed + i, (np.array(starts), np.array(visited))).values
        command = np.repeat(voltages, np.diff(edges))[rigs.WARM_UP :]
        jumps = np.diff(command, prepend=-60.0)
        charge = sum(
            size * signal.lfilter([1], [1, -np.exp(-1 / tau)], jumps) for size, tau in ((1, 2), (0.05, 20))
        )
        values += transient * signal.lfilter(*signal.bessel(4, 0.4), charge + 0.01 * (command + 60))
        labels = {"conditions": {"voltage": command}, "condition_units": {"voltage": "mV"}, "units": "pA"}
        sweeps.append(sw.Recording(values, dt=rig.dt, time_unit="s", **labels))
    return sweeps


def patch(channels, rates, samples, seed, step=1.0):
    """Independent channels through one amplifier, and one channel's rates as counted."""
    rig = rigs.Rig(((0, rates[0]), (rates[1], 0)), 0, levels=(0, step), quantum=1e-9)
    runs = [rigs.record(replace(rig, noise=0.2 * (i == 0)), samples, 100 * seed + i) for i in range(channels)]
    counted = np.mean([run.counted for run in runs], axis=0)[[0, 1], [1, 0]]
    return sw.Recording(sum(run.values for run in runs), dt=rig.dt, time_unit="s"), counted


FRET_RATES, EFFICIENCIES, FRAME = np.array([0.8, 0.5]), np.array([0.3, 0.7]), 0.1


def fret(count, seed, frames=300, spread=0.3, ratio=False, exposure=FRAME):
    """Donor and acceptor counts, or their `ratio`, and when each trace bleached. The acceptor blinks."""
    rng, parts, traces, ends = np.random.default_rng(seed), 10, [], []
    times = (np.arange(frames * parts) + 0.5) * FRAME / parts - FRAME

    def path(rates, first=None):
        starts, modes = walks.chain(rates, frames * FRAME, rng, first)
        return modes[np.searchsorted(starts, times + FRAME) - 1]

    for _ in range(count):
        acceptor_out, donor_out = rng.exponential([frames * FRAME, 2 * frames * FRAME])
        lit = (path([[0, 0.02], [2, 0]], 0) == 0) & (times < acceptor_out)
        share = EFFICIENCIES[path([[0, FRET_RATES[0]], [FRET_RATES[1], 0]])] * lit
        light = np.column_stack([1 - share, share]) * (times < donor_out)[:, None]
        mean = light.reshape(frames, parts, 2).mean(axis=1) * 500 * np.exp(spread * rng.normal())
        counts = rng.poisson(mean) + 25 * rng.normal(size=mean.shape)
        values, names = (counts[:, 1] / counts.sum(axis=1), "E") if ratio else (counts, ["donor", "acceptor"])
        traces.append(sw.Recording(values, dt=FRAME, time_unit="s", channels=names, exposure=exposure))
        ends.append(min(acceptor_out, donor_out))
    return traces, np.array(ends)


def unequal(count, seed, rows=100, offset=0.3, gain=0.2, noise=0.0):
    """Short traces of rates 0.05 and 0.1, and each one's offset, gain and factor on the noise."""
    rng, traces = np.random.default_rng(seed), []
    own = rng.normal(size=(count, 3)) * [offset, gain, noise]
    own[:, 1:] = np.exp(own[:, 1:])
    for shift, size, loudness in own:
        starts, modes = walks.chain([[0, 0.05], [0.1, 0]], rows, rng)
        levels = modes[np.searchsorted(starts, np.arange(rows), "right") - 1]
        traces.append(sw.Recording(shift + size * levels + 0.15 * loudness * rng.normal(size=rows), dt=1))
    return traces, own


def wandering_pairs(count, seed, *, wander=0.2, dark=50, acceptor_first=0.0):
    """Donor and acceptor at efficiencies near 0.23 and 0.77, which switch at 0.4 a second, and their ends.

    Molecules differ in efficiency and in brightness, which wanders. Each trace ends in `dark` frames, and in
    the share `acceptor_first` of them the acceptor has bleached before.
    """
    rng, traces, ends = np.random.default_rng(seed), [], []
    for _ in range(count):
        frames = 60 + int(rng.exponential(150))
        starts, modes = walks.chain([[0, 0.4], [0.4, 0]], frames * FRAME, rng)
        own = rng.normal([0.23, 0.77], [0.03, 0.06]).clip(max=0.95)
        share = own[modes[np.searchsorted(starts, np.arange(frames) * FRAME, "right") - 1]]
        end = rng.integers(30, frames - 20) if rng.random() < acceptor_first else frames
        share[end:] = 0.05
        slow = lfilter([0.3], [1, -0.95], rng.normal(size=frames))
        light = 5000 * np.exp(0.3 * rng.normal() + wander * slow)
        mean = np.vstack([light[:, None] * np.column_stack([1 - share, share]), np.zeros((dark, 2))])
        values = mean + np.sqrt(200**2 + 50 * mean) * rng.normal(size=mean.shape)
        traces.append(sw.Recording(values, dt=FRAME, time_unit="s", channels=["donor", "acceptor"]))
        ends.append(end * FRAME if dark or end < frames else np.inf)
    return traces, np.array(ends)
