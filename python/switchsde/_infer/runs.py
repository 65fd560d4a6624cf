"""The coupled sweep knows one model at a time, so under changing conditions it takes one run of rows after
another. It then serves only for the state, and the modes come from the filter."""

from collections.abc import Callable
from itertools import pairwise
from types import SimpleNamespace
from typing import cast

import numpy as np

from switchsde import _core
from switchsde._base.checks import Floats
from switchsde._data.recording import Recording, condition
from switchsde._kernel.engine import Problem
from switchsde._models import conditions
from switchsde._models.model import Model, additions

# Per typical gap: the sweep's cells cannot follow a faster rate.
_FASTEST_RATE = 10.0


def by_runs(sweep: Callable[[Problem], "_core.Report"], problem: Problem) -> "_core.Report":
    p, block = problem.given, problem.block
    if block.variants is None or "level_slopes" not in p or not p["level_slopes"].any():
        return sweep(problem)
    reports, of_rows = [], block.variants.of_rows
    for _, start, stop, _ in block.pieces:
        edges = [start, *(start + 1 + np.flatnonzero(np.diff(of_rows[start:stop]))).tolist(), stop]
        for first, last in pairwise(edges):
            own = conditions.under(p, block.variants.conditions[of_rows[first]], _FASTEST_RATE)
            own["initial_cov"] = own["initial_cov"] + np.eye(own["initial_cov"].shape[-1])
            reports.append(
                sweep(Problem(own, block._replace(pieces=[[first, first, last, last]]), problem.settings))
            )
    found = SimpleNamespace(
        objectives=sum(one.objectives for one in reports),
        output=np.concatenate([one.output for one in reports]),
        margin=max(one.margin for one in reports),
        seam=max(one.seam for one in reports),
    )
    return cast("_core.Report", found)


def levels_at(model: Model, recording: Recording, rows: slice | np.ndarray) -> Floats:
    """(rows or 1, K, channels): the levels under the conditions at these rows."""
    if not model.level_slopes.any() or model.likelihood == "poisson":
        return model.levels[None]
    values = np.stack(
        [np.broadcast_to(condition(recording, name), len(recording))[rows] for name in model.conditions],
        axis=1,
    )
    return np.asarray(
        model.levels + conditions.shifts_at(additions(model), values) @ model.observation_matrix.T
    )
