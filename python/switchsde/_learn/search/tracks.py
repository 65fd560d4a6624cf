"""Starts for a track: its modes differ in the lengths of their steps."""

from collections.abc import Iterator

import numpy as np

from switchsde._kernel.frame import Parameters
from switchsde._learn.family.signal import Signal, moving_mean
from switchsde._learn.family.spec import Spec
from switchsde._learn.search import labels as _labels
from switchsde._learn.search.starts import counted_rates

# The shortest steps, up to this share of them, are mostly noise.
_QUIET = 0.15
# For each start: the steps that are judged together, the most switches per gap, and a velocity's relaxation.
_CHOICES = (1, 0.3, 2.0), (3, 0.1, 0.3), (9, 0.03, 1.0)


def starts(spec: Spec, rng: np.random.Generator) -> Iterator[Parameters]:
    """Modes go by rising speed."""
    k, n, m, gaps = spec.modes, spec.dimensions, len(spec.frame.scale), spec.rough.gaps[1:]
    squares = (np.diff(spec.rough.values[:, :m], axis=0) ** 2).mean(axis=1)[gaps > 0]
    noise, gaps = max(np.quantile(squares, _QUIET), 1e-5), gaps[gaps > 0].clip(0.1)
    for window, fastest, relaxation in _CHOICES:
        sizes = np.log(moving_mean(squares / gaps, min(window, len(gaps))) + noise / 4)
        labels = _labels.by_level(Signal(sizes[:, None], gaps), k, 1, rng)
        means = np.bincount(labels, squares / gaps, k) / np.bincount(labels, minlength=k).clip(1)
        order = np.argsort(means)
        variances = np.maximum(means[order] - noise, means[order] / 4 + 1e-6)
        drift = np.eye(n, k=m) - relaxation * np.diag(np.arange(n) >= m)
        if n > m:
            variances *= relaxation**3 / (relaxation + np.expm1(-relaxation))
        yield (
            spec.readout
            | spec.wide_law()
            | {
                "rates": counted_rates(np.argsort(order)[labels], k, fastest),
                "drift_matrix": np.tile(drift, (k, 1, 1)),
                "drift_offset": np.zeros((k, n)),
                "diffusion": np.multiply.outer(variances, np.diag(np.arange(n) >= n - m)),
                "noise_cov": np.full(m, noise / 2),
            }
        )
