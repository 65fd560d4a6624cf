"""The error of each class of fix, by the filter's likelihood."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError, as_input_error
from switchsde._data.recording import Recording
from switchsde._kernel.engine import Problem, Settings, filtered_rows
from switchsde._kernel.frame import Frame, Parameters
from switchsde._kernel.samples import Part, load, stretches

_MOST_CLASSES = 24
# So many rows, in stretches of this length, give each common class its error to a few percent.
_ROWS, _LENGTH = 2**15, 2**10
# Beforehand, the logarithm of a class's error is within about this of the mean. It matters only to rare ones.
_PRIOR_WIDTH = 2.0
# The steps at most; how far any coordinate moves in one; its difference; and the nats that may be left.
_STEPS, _STRIDE, _NUDGE, _NEAR = 40, 0.8, 1e-5, 0.02


class ClassErrors(NamedTuple):
    """Each class's deviation, by its label; and the covariance of the model's θ and their logarithms."""

    sizes: dict[str, float]
    covariance: Floats


def labels_of(tracks: Sequence[Recording]) -> list[str]:
    labels = np.unique(np.concatenate([np.asarray(one.error_classes) for one in tracks])).tolist()
    if len(labels) > _MOST_CLASSES:
        raise InputError(
            f"error_classes has {len(labels):,} different labels, past the limit of {_MOST_CLASSES}; group "
            "them, or give known deviations as errors"
        )
    return list(labels)


def errors_of(track: Recording, sizes: dict[str, float], common: float) -> Floats:
    """Returns the known errors (N, channels) that bring the model's `common` variance up to each class's."""
    labels, which = np.unique(np.asarray(track.error_classes), return_inverse=True)
    more = np.array([max(sizes[label] ** 2 - common, 0) for label in labels.tolist()])[which, None]
    return np.asarray(
        np.sqrt(more + (np.zeros(track.n_channels) if track.errors is None else track.errors**2))
    )


@as_input_error()
def class_errors(
    tracks: Sequence[Recording],
    first: dict[str, float],
    frame: Frame,
    settings: Settings,
    parameters: Callable[[Floats], Parameters],
    theta: Floats,
) -> ClassErrors:
    """Climbs from the `first` sizes, by Newton steps on the outer product of the rows' scores.

    The model's `parameters` move too, since a slow mode and an error can take each other's place. With an
    empty `theta` they are held. Where the axes differ in their noise, the sizes are of the best axis.
    """
    parts = [one for one in stretches(tracks, _ROWS, _LENGTH) if one.exposure == tracks[0].exposure]
    block, count = load([Part(one, 0, len(one)) for one in parts], frame), len(theta)
    which = np.searchsorted(list(first), np.concatenate([np.asarray(one.error_classes) for one in parts]))
    known = 0 * np.nan_to_num(block.values) if block.variances is None else block.variances
    prior = np.pad(np.eye(len(first)) - 1 / len(first), (count, 0)) / _PRIOR_WIDTH**2

    def densities(x: Floats) -> Floats:
        p, squares = parameters(x[:count]), np.exp(2 * x[count:, None]) / frame.scale**2
        noise = p["noise_cov"] if p["noise_cov"].ndim == 1 else np.diag(p["noise_cov"])
        p = p | {"noise_cov": noise - noise.min() + squares.min(axis=0)}
        own = block._replace(variances=known + squares[which] - squares.min(axis=0))
        return np.array(filtered_rows(Problem(p, own, settings)).output[:, -1])

    x = np.append(theta, np.log(list(first.values())))
    here = densities(x)
    for _ in range(_STEPS):
        scores = np.array([densities(x + nudge) - here for nudge in _NUDGE * np.eye(len(x))]) / _NUDGE
        # The identity keeps the steps short along what the data say nothing of.
        slope, covariance = (
            scores.sum(axis=1) - prior @ x,
            np.linalg.inv(scores @ scores.T + prior + np.eye(len(x))),
        )
        step = covariance @ slope
        step /= max(np.abs(step).max() / _STRIDE, 1)
        while step @ slope > _NEAR:
            there = densities(x + step)
            if (there - here).sum() > step @ prior @ (x + step / 2):
                break
            step /= 3
        else:
            break
        x, here = x + step, there
    return ClassErrors(dict(zip(first, np.exp(x[count:]).tolist(), strict=True)), covariance)
