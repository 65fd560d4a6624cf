"""A three-level filtered signal, and ways to judge a fit of a spoiled copy."""

import warnings
from functools import cache

import numpy as np

import switchsde as sw
from switchsde._simulation.scenarios import accuracy

SAMPLES = 3000
THREE = sw.Model.from_set_points(
    rates=[[0, 0.015, 0.005], [0.015, 0, 0.015], [0.005, 0.015, 0]],
    relaxation=0.5,
    set_points=[0, 1, 2],
    diffusion=0.01,
    noise_cov=0.02,
)


def two_levels(rate=0.02, back=None, relaxation=1.0, noise=0.02):
    return sw.Model.from_set_points(
        rates=[[0, rate], [back or rate, 0]],
        relaxation=relaxation,
        set_points=[0, 1],
        diffusion=0.01,
        noise_cov=noise,
    )


def trace(model=THREE, seed=0, samples=SAMPLES):
    """The values, as a vector that may be written to, and the true modes."""
    run = sw.simulate(model, np.arange(samples, dtype=float), seed=seed)
    return run.recording.values[:, 0].copy(), run.modes


def fit(data, modes=3, **options):
    with warnings.catch_warnings(action="ignore", category=sw.FitWarning):
        return sw.fit(
            sw.Recording(data) if isinstance(data, np.ndarray) else data, modes, threads=1, **options
        )


@cache
def clean_fit(seed):
    return fit(trace(seed=seed)[0])


def loss(found, seed, rows=slice(None)):
    """Points of accuracy lost against the clean fit; `found` holds the modes at `rows`."""
    truth = trace(seed=seed)[1][rows]
    return 100 * (accuracy(truth, clean_fit(seed).posteriors[0].modes[rows]) - accuracy(truth, found))


def says(result, *words):
    return any(word in warning for warning in result.warnings for word in words)
