"""The drift that all tracks share, as when a stage creeps or a sample flows."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.innovations import Innovations
from switchsde._infer.setup import Setup
from switchsde._kernel.samples import spans
from switchsde._models.model import Model
from switchsde._signal.correction import Curve, elapsed

# The drift has one velocity in each of up to this many intervals. Steps are taken in batches of this many.
_INTERVALS, _BATCH = 128, 2**13
# The tracks are dealt into this many groups, and each is forecast from the others.
_FOLDS = 5
# These prices are tried, each against the weight of the steps in one interval and with the order of the
# velocity's differences that pay it. They give a steady drift, then ever more winding ones, then jerky ones.
_PRICES = [
    (1e8, 1),
    *((10.0**n, 3) for n in range(8, 0, -1)),
    *((10 ** (n / 2), 1) for n in range(6, -5, -1)),
]
# In nats. A drift must forecast this much better than a stiffer one, or than none.
_CLEAR_GAIN = 1.0


def check_several(tracks: Sequence[Recording]) -> None:
    if sum(len(one) > 1 for one in tracks) < 2:
        raise InputError(
            "with a motion, baseline takes out a drift that several tracks share, and one track cannot show "
            "it; give more tracks together, or leave baseline out"
        )


def shared_drift(
    model: Model, tracks: Sequence[Recording], centred: Sequence[Recording], shortest: float
) -> tuple[list[Curve], int]:
    """Returns each track's part of the drift, and the parameters that it is worth.

    It is a weighted regression of the steps on time, as smooth as forecasts other tracks best. So no track's
    own movement is taken for drift. The modes, and so the weights, come from the `centred` tracks, which have
    had the last estimate taken out. The velocity changes no faster than in the `shortest` time.
    """
    check_several(tracks)
    data = Innovations(Setup.of(model, max(centred, key=len)), centred)
    times, values = (np.concatenate([getattr(one, name) for one in tracks]) for name in ("times", "values"))
    owners, seen = np.repeat(np.arange(len(tracks)), list(map(len, tracks))), ~np.isnan(values).any(axis=1)
    errors = np.diag(model.noise_cov).mean() + np.concatenate(
        [np.zeros(len(one)) if one.errors is None else (one.errors**2).mean(axis=1) for one in tracks]
    )
    rows = np.flatnonzero(seen)
    linked = np.diff(owners[rows]) == 0
    first, last = rows[:-1][linked], rows[1:][linked]
    noise = errors[first] + errors[last]
    each = 2 * model.diffusion_coefficients[:, None] * (times[last] - times[first]) + noise
    variances = 1 / (data.mode_probs[:, last] / each).sum(axis=0)
    # Neighbouring steps share the error of the fix between them.
    bands = np.array([variances, -errors[last] * (last == np.roll(first, -1))])

    count = np.clip(np.ptp(times) / max(shortest, data.setup.frame.tick), 1, _INTERVALS)
    edges = np.linspace(times.min(), times.max(), int(count) + 1)
    folds = np.unique(owners[first], return_inverse=True)[1] % _FOLDS
    sums = np.zeros((_FOLDS, len(edges) - 1, len(edges) - 1 + values.shape[1]))
    for fold in range(_FOLDS):
        own = np.flatnonzero(folds == fold)
        for steps in (own[slice(*span)] for span in spans(len(own), _BATCH)):
            a, b = first[steps], last[steps]
            design = np.diff(edges.clip(times[a, None], times[b, None]))
            sums[fold] += design.T @ _solved(bands[:, steps], np.hstack([design, values[b] - values[a]]))
    velocities, freedom = _smoothest(*np.split(sums, [len(edges) - 1], axis=2))
    moves = np.cumsum(velocities * np.diff(edges)[:, None], axis=0)
    whole = Curve(edges, np.vstack([0 * moves[:1], moves]))
    nodes = [np.unique(elapsed(one, np.arange(len(one)))) for one in tracks]
    return [Curve(own, whole(one.start + own)) for own, one in zip(nodes, tracks, strict=True)], freedom


def _solved(bands: Floats, columns: Floats) -> Floats:
    from scipy.linalg import solveh_banded

    return np.asarray(solveh_banded(bands[: len(columns)], columns, lower=True))


def _smoothest(weights: Floats, pulls: Floats) -> tuple[Floats, int]:
    """Returns the velocities and their freedom, from each fold's normal equations."""
    weight, pull, size = weights.sum(axis=0), pulls.sum(axis=0), weights.shape[1]
    unit = np.trace(weight) / size + 1e-300
    best, found = 0.0, (np.zeros_like(pull), 0)
    for stiffness, order in _PRICES:
        changes = np.diff(np.eye(size), order, axis=0)
        total = weight + unit * (stiffness * changes.T @ changes + 1e-6 * np.eye(size))
        others = np.linalg.solve(total - weights, pull - pulls)
        if (gain := (others * (pulls - weights @ others / 2)).sum()) > best + _CLEAR_GAIN:
            freedom = round(np.trace(np.linalg.solve(total, weight))) * pull.shape[1]
            best, found = gain, (np.asarray(np.linalg.solve(total, pull), np.float64), freedom)
    return found
