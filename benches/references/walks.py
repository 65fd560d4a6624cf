"""Walks that rest and move, simulated without switchsde: a step is Gaussian given the time spent at each
speed."""

import numpy as np
from scipy.signal import lfilter

import switchsde as sw

STILL = {"drift_matrix": 0, "drift_offset": 0}
# Rates per hour of starting and of stopping, and σ in km/√h. In the second, a move is shorter than most gaps.
LONG_STAYS, SHORT_STAYS = (0.02, 0.04, 0.6), (0.179, 2.84, 1.33)
ERROR = 0.0185


def collar_times(count, rng):
    """Hours between fixes: mostly five, and from a half to more than a day."""
    return (5 * np.exp(0.8 * rng.normal(size=count))).clip(0.5, 32).cumsum()


def walk(truth, count, seed, axes=2):
    """The recording, and whether it is moving at each fix."""
    (start, stop, sigma), rng = truth, np.random.default_rng(seed)
    times = collar_times(count, rng)
    pairs = int(3 * times[-1] / (1 / start + 1 / stop)) + 20
    edges = np.append(0, rng.exponential(np.tile([1 / start, 1 / stop], pairs)).cumsum())
    moved = np.append(0, (np.diff(edges) * np.tile([0, 1], pairs)).cumsum())
    variances = sigma**2 * np.diff(np.interp(times, edges, moved), prepend=0)
    places = (np.sqrt(variances)[:, None] * rng.normal(size=(count, axes))).cumsum(axis=0)
    return sw.Recording(places + ERROR * rng.normal(size=places.shape), times), (
        np.searchsorted(edges, times) - 1
    ) % 2


def model_of(truth, axes=2, **changes):
    start, stop, sigma = truth
    diffusion = np.multiply.outer([0, sigma**2], np.eye(axes))
    given = {
        "drift_matrix": np.zeros((axes, axes)),
        "drift_offset": 0,
        "diffusion": diffusion,
        "noise_cov": ERROR**2,
    }
    return sw.Model(rates=[[0, start], [stop, 0]], **given | changes)


def estimates(fit):
    """In the order of a truth, and the order of the modes: resting first."""
    variances = np.trace(fit.model.diffusion, axis1=1, axis2=2) / fit.model.n_dimensions
    rest, move = np.argsort(variances)
    return np.array([fit.model.rates[rest, move], fit.model.rates[move, rest], variances[move] ** 0.5]), (
        rest,
        move,
    )


def chain(rates, duration, rng, first=None):
    """The times at which stays begin, from 0, and their modes. It starts from equilibrium by default."""
    rates = np.array(rates, float)
    exits, k = rates.sum(axis=1), len(rates)
    if first is None:
        system = np.vstack([(rates - np.diag(exits)).T, np.ones(k)])
        law = np.linalg.lstsq(system, np.eye(k + 1)[k])[0].clip(0)
        first = rng.choice(k, p=law / law.sum())
    ladders, starts, modes = (rates / exits.clip(1e-300)[:, None]).cumsum(axis=1), [0.0], [first]
    while exits[modes[-1]] and (end := starts[-1] + rng.exponential(1 / exits[modes[-1]])) < duration:
        starts.append(end)
        modes.append(int(np.searchsorted(ladders[modes[-1]], rng.random())))
    return np.array(starts), np.array(modes)


def paced(rates, sigmas, count, seed):
    """A walk in the plane with any number of speeds, on a collar's times."""
    rng = np.random.default_rng(seed)
    times = collar_times(count, rng)
    starts, modes = chain(rates, times[-1], rng)
    edges = np.append(starts, times[-1])
    spread = np.interp(times, edges, np.append(0, (np.diff(edges) * np.square(sigmas)[modes]).cumsum()))
    places = (np.sqrt(np.diff(spread, prepend=0))[:, None] * rng.normal(size=(count, 2))).cumsum(axis=0)
    return sw.Recording(places + ERROR * rng.normal(size=places.shape), times)


def cruise(rates, speeds, memories, count, seed, axes=2, tick=0.02):
    """A velocity that relaxes, by small steps, on a collar's times. `speeds` are root mean squares."""
    rng = np.random.default_rng(seed)
    rows = np.rint(collar_times(count, rng) / tick).astype(int)
    starts, modes = chain(rates, tick * rows[-1], rng)
    edges = np.append(np.rint(starts / tick).astype(int), rows[-1] + 1)
    velocity = np.zeros((rows[-1] + 2, axes))
    for start, stop, mode in zip(edges, edges[1:], modes, strict=False):
        kept = np.exp(-tick / memories[mode])
        kicks = speeds[mode] * np.sqrt((1 - kept**2) / axes) * rng.normal(size=(stop - start, axes))
        velocity[start + 1 : stop + 1] = lfilter([1], [1, -kept], kicks, 0, kept * velocity[[start]])[0]
    places = tick * velocity.cumsum(axis=0)[rows]
    return sw.Recording(places + ERROR * rng.normal(size=places.shape), tick * rows)


# In µm and s: the two diffusion coefficients, the rate of either switch, the frame, and the error.
PARTICLE, SWITCHING, FRAME, BLUR_ERROR = (0.02, 1.0), 5.0, 0.02, 0.03


def particles(count, seed, field=0.0, shutter=1.0):
    """Short tracks, anywhere in a field. A frame is the mean over the last `shutter` share of it."""
    rng, parts, tracks = np.random.default_rng(seed), 40, []
    for _ in range(count):
        frames = 3 + rng.geometric(1 / 9)
        starts, modes = chain([[0, SWITCHING], [SWITCHING, 0]], frames * FRAME, rng)
        modes = modes[np.searchsorted(starts, np.arange(frames * parts) * FRAME / parts, "right") - 1]
        steps = np.sqrt(2 * np.take(PARTICLE, modes) * FRAME / parts)[:, None] * rng.normal(
            size=(len(modes), 2)
        )
        seen = steps.cumsum(axis=0).reshape(frames, parts, 2)[:, -round(shutter * parts) :].mean(axis=1)
        seen += BLUR_ERROR * rng.normal(size=seen.shape) + field * rng.random(2)
        tracks.append(sw.Recording(seen, dt=FRAME, exposure=shutter * FRAME, units="µm", time_unit="s"))
    return tracks


def rotor(rates, levels, noise, count, seed, relaxation=None, parts=8):
    """Degrees, wrapped. With a `relaxation` the angle is pulled the short way toward its level, and the
    noise is thermal."""
    rng = np.random.default_rng(seed)
    starts, modes = chain(rates, count, rng)
    wells = np.unwrap(np.take(levels, modes), period=360)
    angles = wells[np.searchsorted(starts, np.arange(count * parts) / parts, "right") - 1]
    kept = np.exp(-relaxation / parts) if relaxation else 0.0
    pushes = (1 - kept) * angles + noise * np.sqrt(1 - kept**2) * rng.normal(size=len(angles))
    angles = lfilter([1], [1, -kept], pushes, zi=[kept * wells[0]])[0][::parts]
    return sw.Recording((angles + 180) % 360 - 180, dt=1, period=360)


def in_focus(count, seed, depth=0.7, fast=8.0, leaving=(2.0, 0.5), shortest=2, missed=0, frame=0.0075):
    """Molecules that bind in a nucleus 5 µm deep, bleach after 14 frames on average, and show only in a slab.

    A tracker bridges up to `missed` frames, and keeps the tracks of `shortest` fixes or more.
    """
    rng, tracks = np.random.default_rng(seed), []
    while len(tracks) < count:
        times = frame * np.arange(rng.geometric(1 / 14))
        places = _places([[0, leaving[0]], [leaving[1], 0]], [0.01, fast], times, 3, rng)
        heights = np.abs((places[:, 2] + rng.uniform(0, 10)) % 10 - 5) - 2.5
        seen = np.flatnonzero(np.abs(heights) < depth / 2)
        for rows in np.split(seen, np.flatnonzero(np.diff(seen) > missed + 1) + 1):
            if len(rows) >= shortest:
                fixes = places[rows, :2] + 0.035 * rng.normal(size=(len(rows), 2))
                tracks.append(sw.Recording(fixes, times[rows], units="µm", time_unit="s"))
    return tracks


def drifting(count, seed, drift, frames=400):
    """Slow particles at any time in a movie. `drift` gives the stage's place (N, 2) at times in seconds."""
    rng, tracks = np.random.default_rng(seed), []
    for _ in range(count):
        times = 0.1 * (rng.integers(frames) + np.arange(rng.integers(8, 40)))
        places = _places([[0, 1], [1, 0]], [0.001, 0.1], times - times[0], 2, rng)
        tracks.append(sw.Recording(places + 0.02 * rng.normal(size=places.shape) + drift(times), times))
    return tracks


# In km: the error of each class of fix, and how common it is.
CLASSES = {"3": (0.25, 0.05), "2": (0.5, 0.1), "1": (1.5, 0.15), "A": (3.0, 0.3), "B": (8.0, 0.4)}


def by_satellite(count, seed):
    """An animal with coefficients of 0.05 and 2 km²/h, and rates of 0.04 an hour."""
    rng, (sizes, shares) = np.random.default_rng(seed), np.array(list(CLASSES.values())).T
    times, which = 2.0 * np.arange(count), rng.choice(len(sizes), count, p=shares)
    places = _places([[0, 0.04], [0.04, 0]], [0.05, 2], times, 2, rng)
    fixes = places + sizes[which, None] * rng.normal(size=places.shape)
    return sw.Recording(fixes, times, error_classes=np.array(list(CLASSES))[which])


def _places(rates, coefficients, times, axes, rng):
    """The true positions of a switching walk, at times from 0."""
    starts, modes = chain(rates, times[-1], rng)
    edges = np.append(starts, times[-1])
    spread = np.interp(
        times, edges, np.append(0, (2 * np.diff(edges) * np.take(coefficients, modes)).cumsum())
    )
    return (np.sqrt(np.diff(spread, prepend=0))[:, None] * rng.normal(size=(len(times), axes))).cumsum(axis=0)
