"""Ways to break the model, simulated from the physics and without switchsde.

Unless a fault says otherwise, a channel opens at 200 and shuts at 400 a second, and passes 2 pA through a
first-order filter. It is sampled at 10 kHz for two seconds, under 0.3 pA of white noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

import switchsde as sw

DT, ROWS, PARTS, RATES = 1e-4, 20_000, 5, (200, 400)
REVERSALS = 0.5, 1.3, 2.4
STILL = {"drift_matrix": 0, "drift_offset": 0}


class Fault(NamedTuple):
    """`rates` are those a user is after, up and down; None if there are none. `kinds` name the true cause."""

    make: Callable
    rates: tuple | None
    kinds: tuple
    options: dict


FAULTS, SOUND = {}, {}
# The first two modes are shut, and the last two open.
HIDDEN = {
    "C-C-O-O": [[0, 50, 0, 0], [300, 0, 1200, 0], [0, 1000, 0, 150], [0, 0, 100, 0]],
    "C-O-C-O": [[0, 0, 60, 0], [0, 0, 600, 900], [400, 1000, 0, 0], [0, 120, 0, 0]],
}


def fault(*kinds, rates=RATES, **options):
    """With no `kinds`, the recordings are sound."""

    def add(make):
        (FAULTS if kinds else SOUND)[make.__name__.replace("_", "-")] = Fault(
            make, rates, kinds, {"modes": 2} | options
        )
        return make

    return add


def recordings_of(name, seed):
    made = (FAULTS | SOUND)[name].make(np.random.default_rng([seed, *name.encode()]))
    made = made if isinstance(made, list) else [made]
    return [x if isinstance(x, sw.Recording) else sw.Recording(x, dt=DT, time_unit="s") for x in made]


def has_links(scheme, rates):
    """Whether a scheme is one of `HIDDEN`, with the modes of each level in either order."""
    orders = ([*shut, *opened] for shut in ([0, 1], [1, 0]) for opened in ([2, 3], [3, 2]))
    same = (np.array_equal(scheme._open, (np.array(rates) > 0)[np.ix_(order, order)]) for order in orders)
    return scheme._levels.tolist() == [0, 0, 1, 1] and any(same)


def gate(rng, rows=ROWS, rates=RATES, dt=DT, shape=1.0, speed=1.0):
    """0 or 1, `PARTS` times a sample. Stays have a gamma law of this `shape`, on a clock of this `speed`."""
    clock = np.broadcast_to(speed * dt / PARTS, rows * PARTS).cumsum()
    first, count = int(rng.random() < rates[0] / sum(rates)), int(2 * clock[-1] * min(rates)) + 50
    means = np.tile(np.roll(1 / np.array(rates), first), count)
    return (first + np.searchsorted(rng.gamma(shape, means / shape).cumsum(), clock)) % 2


def chain(rng, rates, rows=ROWS, dt=DT):
    """The mode of any Markov process, `PARTS` times a sample."""
    rates, modes, ends = np.array(rates, float), [0], [0.0]
    exits = rates.sum(axis=1)
    thresholds = rates.cumsum(axis=1) / exits[:, None]
    while ends[-1] < rows * dt:
        ends.append(ends[-1] + rng.exponential(1 / exits[modes[-1]]))
        modes.append(int(np.searchsorted(thresholds[modes[-1]], rng.random())))
    return np.array(modes)[np.searchsorted(ends[1:], np.arange(rows * PARTS) * dt / PARTS)]


def recorded(rng, current, noise=0.3):
    passed = signal.lfilter([0.25], [1, -0.75], current, zi=[0.75 * current[0]])[0][::PARTS]
    return passed + noise * rng.normal(size=len(passed))


def patch(rng, rows=ROWS, noise=0.3, **gating):
    return recorded(rng, 2.0 * gate(rng, rows, **gating), noise)


def pink(rng, rows=ROWS):
    spectrum = np.fft.rfft(rng.normal(size=rows)) / np.sqrt(np.arange(rows // 2 + 1).clip(1))
    noise = np.fft.irfft(spectrum)
    return noise / noise.std()


def efficiency(rng, frames):
    """Of FRET, averaged over frames of 0.1 s."""
    return (0.3 + 0.4 * gate(rng, frames, (0.5, 0.5), 0.1)).reshape(frames, PARTS).mean(axis=1)


def track(rng, count, rates, speeds, dt=1.0):
    """(count, PARTS, 2): a walk within each frame. `speeds` are deviations after a unit of time."""
    sizes = np.array(speeds)[gate(rng, count, rates, dt)] * np.sqrt(dt / PARTS)
    return (sizes[:, None] * rng.normal(size=(count * PARTS, 2))).cumsum(axis=0).reshape(count, PARTS, 2)


# Nothing is wrong


@fault()
def sweeps(rng):
    return [patch(rng, 400) for _ in range(40)]


@fault()
def sweeps_that_start_shut(rng):
    rates = [[0, RATES[0]], [RATES[1], 0]]
    return [recorded(rng, 2.0 * chain(rng, rates, 300)) for _ in range(40)]


@fault()
def rare_events(rng):
    return recorded(rng, 100 - 30.0 * gate(rng, 40_000, (10, 1000)), 2)


@fault()
def short_traces(rng):
    lengths = 10 + rng.geometric(1 / 60, 100)
    return [sw.Recording(efficiency(rng, n) + 0.08 * rng.normal(size=n), dt=0.1) for n in lengths]


@fault(likelihood="poisson")
def two_colours(rng):
    shares = (efficiency(rng, 300) for _ in range(10))
    return [sw.Recording(rng.poisson(30 * np.c_[1 - e, e]), dt=0.1) for e in shares]


@fault(fixed=STILL)
def short_tracks(rng):
    frames = (track(rng, 15, (5, 5), (0.2, 1.4), 0.02)[:, 0] for _ in range(150))
    return [sw.Recording(x + 0.02 * rng.normal(size=x.shape), dt=0.02) for x in frames]


@fault()
def holes(rng):
    return np.where(rng.random(ROWS) < 0.2, np.nan, patch(rng))


@fault(baseline=True, mains=50)
def drift_and_hum_taken_out(rng):
    return patch(rng, 10_000) + np.linspace(0, 2, 10_000) + 0.5 * np.sin(100 * np.pi * DT * np.arange(10_000))


# More than one process


@fault("stretch", rates=(1000, 50))
def clog(rng):
    current, start = 100 - 30.0 * gate(rng, 30_000, (50, 1000)), rng.integers(20_000, 120_000)
    current[start : start + 8000] = 60
    return recorded(rng, current, 2)


@fault("stretch")
def noisy_spell(rng):
    x, start = patch(rng), rng.integers(2000, 16_000)
    x[start : start + 1500] += 1.2 * rng.normal(size=1500)
    return x


@fault("stretch", "ends")
def channel_dies(rng):
    return recorded(rng, 2.0 * gate(rng) * (np.arange(ROWS * PARTS) < 0.7 * ROWS * PARTS))


@fault("drift", "stretch")
def baseline_jumps(rng):
    return patch(rng) + 1.2 * (np.arange(ROWS) > rng.integers(6000, 14_000))


@fault("changes-in-time", "stretch")
def rundown(rng):
    return patch(rng, speed=np.geomspace(1, 0.2, ROWS * PARTS))


@fault("drift")
def ramp(rng):
    return patch(rng) + np.linspace(0, 2.5, ROWS)


@fault("drift")
def swell(rng):
    return patch(rng) + 0.8 * np.sin(np.linspace(0, 15, ROWS) + 7 * rng.random())


@fault("changes-in-time")
def fading_current(rng):
    return recorded(rng, np.linspace(2, 0.6, ROWS * PARTS) * gate(rng))


@fault("recordings-differ")
def concentrations(rng):
    return [patch(rng, 5000, rates=(up, 400)) for up in (50, 200, 400, 1000)]


@fault("recordings-differ")
def one_odd_patch(rng):
    return [patch(rng, 3000, speed=speed) for speed in (1, 1, 1, 1, 5, 1)]


@fault("recordings-differ")
def offsets(rng):
    return [patch(rng, 2500) + 0.7 * rng.normal() for _ in range(8)]


@fault("recordings-differ", rates=(0.5, 0.5))
def brightness(rng):
    shares = (efficiency(rng, 200) for _ in range(20))
    counts = (np.c_[1 - e, e] * rng.lognormal(6, 0.3) + 30 * rng.normal(size=(200, 2)) for e in shares)
    return [sw.Recording(x, dt=0.1, time_unit="s") for x in counts]


@fault("time-in-sweep")
def transient(rng):
    return [patch(rng, 400) + 4 * np.exp(-np.arange(400) / 15) for _ in range(40)]


@fault("time-in-sweep")
def inactivation(rng):
    return [patch(rng, 500, speed=np.geomspace(1, 0.1, 500 * PARTS)) for _ in range(40)]


@fault("ends", rates=(0.5, 0.5))
def bleaching(rng):
    lit = (efficiency(rng, 300) * (np.arange(300) < rng.integers(120, 290)) for _ in range(25))
    return [sw.Recording(e + 0.06 * rng.normal(size=300), dt=0.1, time_unit="s") for e in lit]


# Other levels, and other stays


@fault("double-openings", rates=(30, 400))
def two_channels(rng):
    return recorded(rng, 2.0 * sum(gate(rng, 40_000, (30, 400)) for _ in range(2)))


@fault("double-openings", "missing-level", rates=(80, 400))
def two_noisy_channels(rng):
    return recorded(rng, 2.0 * sum(gate(rng, rates=(80, 400)) for _ in range(2)), 0.8)


@fault("missing-level")
def sublevel(rng):
    modes = chain(rng, [[0, 60, 200], [150, 0, 150], [400, 60, 0]])
    return recorded(rng, np.array([0, 1.0, 2])[modes], 0.2)


@fault("stays", rates=(50, 400))
def bursts(rng):
    return recorded(rng, 2.0 * (chain(rng, [[0, 0, 50], [0, 0, 2500], [150, 250, 0]]) == 2))


@fault("stays", "hum")
def clockwork(rng):
    return patch(rng, shape=5)


@fault("too-brief", "limit", "no-switches", "undetermined", rates=(4000, 30_000))
def flicker(rng):
    return patch(rng, 10_000, rates=(4000, 30_000))


@fault("no-switches", rates=None)
def only_pink_noise(rng):
    return pink(rng) + 0.5 * rng.normal(size=ROWS)


@fault("no-switches", "duplicate-modes", rates=None)
def only_a_spring(rng):
    return signal.lfilter([1], [1, -0.98], rng.normal(size=8000)) + 2 * rng.normal(size=8000)


# Other noise, and other recorders


@fault("correlated", "drift", "amplitudes")
def pink_noise(rng):
    return patch(rng) + 0.6 * pink(rng)


def _pore(rng, rates):
    return 100 - 40.0 * gate(rng, 30_000, rates)


@fault("reversals", rates=(1000, 50))
def voltage_reversals(rng):
    """Each lasts 20 ms, and a capacitive spike begins it and ends it."""
    current, spike = _pore(rng, (50, 1000)), 500 * np.exp(-np.arange(1000) / 60)
    for start in REVERSALS:
        at = round(start / DT * PARTS)
        current[at : at + 1000] = -100 - spike
        current[at + 1000 : at + 2000] += spike
    return recorded(rng, current, 2)


@fault("periodic", rates=(1000, 20))
def timed_artefacts(rng):
    """A dip comes at one in five of the multiples of 12.34 ms."""
    x = recorded(rng, _pore(rng, (20, 1000)), 2)
    for at in (123.4 * np.flatnonzero(rng.random(240) < 0.2)).astype(int):
        x[at : at + 8] -= 40 * np.sin(np.pi * np.arange(8) / 8)
    return x


@fault("idle-channel")
def holding_voltage(rng):
    values = np.c_[patch(rng, 6000), rng.normal(-60, 0.1, 6000)]
    return sw.Recording(values, dt=DT, time_unit="s", channels=["Im", "Vm"], units=["pA", "mV"])


@fault("hum")
def hum(rng):
    return patch(rng) + 0.8 * np.sin(2 * np.pi * (50 * DT * np.arange(ROWS) + rng.random()))


@fault("wild-samples", "set-aside")
def heavy_tails(rng):
    return patch(rng, noise=0) + 0.25 * rng.standard_t(2.5, ROWS)


@fault("wild-samples")
def crackle(rng):
    return patch(rng) + 2 * rng.choice([-1, 0, 1], ROWS, p=[0.004, 0.992, 0.004])


@fault("correlated", "amplitudes", "drift")
def ac_coupling(rng):
    return signal.lfilter([1, -1], [1, -0.99], patch(rng))


@fault("selective-holes")
def dropped_when_high(rng):
    x = patch(rng)
    return np.where((x > 1.2) & (np.arange(ROWS) // 200 % 2 > 0), np.nan, x)


@fault("clipped")
def clipping(rng):
    return patch(rng, noise=0.5).clip(max=1.5)


@fault("repeated")
def repeated_samples(rng):
    return np.repeat(patch(rng, noise=0.6)[::4], 4)


@fault("wild-samples", "amplitudes", "too-brief", rates=(0.02, 0.04), likelihood="poisson")
def overdispersed_counts(rng):
    means = np.array([5, 15])[gate(rng, 5000, (0.02, 0.04), 1)].reshape(-1, PARTS).mean(axis=1)
    return sw.Recording(rng.poisson(means * rng.gamma(3, 1 / 3, 5000)), dt=1)


@fault("wild-samples", rates=(0.1, 0.1), fixed=STILL)
def wild_fixes(rng):
    places = track(rng, 1500, (0.1, 0.1), (0.03, 0.5))[:, 0] + 0.01 * rng.normal(size=(1500, 2))
    places[rng.choice(1500, 10, replace=False)] += 5 * rng.normal(size=(10, 2))
    return sw.Recording(places, dt=1)


@fault("blur", rates=(5, 5), fixed=STILL)
def motion_blur(rng):
    frames = (track(rng, 20, (5, 5), (0.2, 1.4), 0.02).mean(axis=1) for _ in range(120))
    return [sw.Recording(x + 0.02 * rng.normal(size=x.shape), dt=0.02) for x in frames]
