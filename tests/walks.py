"""Walks that rest and move, simulated without switchsde: a step is Gaussian given the time spent at each
speed."""

import numpy as np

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
