"""How the estimates of rates and levels vary together, and so the error of what follows from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchsde._base import checks
from switchsde._base.archive import Reader, Writer
from switchsde._base.checks import Floats
from switchsde._models.model import Model

Moves = dict[str, Floats]
"""By the name of a model's attribute: its change by one standard error of each of some independent sources of
error, which lie along the last axis."""

_MOVED = ("rates", "levels", "rate_slopes", "level_slopes")


@dataclass(frozen=True, eq=False)
class Joint:
    """`loose` holds the ways in which the data say nothing, and `robust` those in which clusters differ."""

    curvature: Moves
    loose: Moves
    robust: Moves | None = None


def moved(slopes: dict[str, Floats], steps: Floats) -> Moves:
    """Returns moves from the slopes in a fit's coordinates, and steps in those as columns.

    They are folded into no more sources than there are entries, since each costs every derived quantity anew.
    """
    moves = {name: slopes[name] @ steps for name in _MOVED if name in slopes}
    rows = np.vstack([x.reshape(np.prod(x.shape[:-1]), steps.shape[1]) for x in moves.values()])
    if (moving := rows.any(axis=1)).sum() >= steps.shape[1]:
        return moves
    folded = np.zeros((len(rows), moving.sum()))
    folded[moving] = np.asarray(np.linalg.qr(rows[moving].T, mode="r")).T
    parts = np.split(folded, np.cumsum([np.prod(x.shape[:-1]) for x in moves.values()])[:-1])
    pairs = zip(moves.items(), parts, strict=True)
    return {name: part.reshape(*x.shape[:-1], folded.shape[1]) for (name, x), part in pairs}


def written(joint: Joint | None, archive: Writer) -> dict[str, Any] | None:
    """Its entry in a saved fit."""
    if joint is None:
        return None
    return {
        kind: {name: archive.array(x) for name, x in moves.items()}
        for kind, moves in vars(joint).items()
        if moves is not None
    }


def read(entry: dict[str, Any] | None, archive: Reader, model: Model) -> Joint | None:
    """The reverse of `written`. Older files have no such entry."""

    def restored(names: dict[str, str]) -> Moves:
        moves = {name: np.array(archive.array(names[name])) for name in _MOVED if name in names}
        count = moves["rates"].shape[-1]
        if any(x.shape != (*getattr(model, name).shape, count) for name, x in moves.items()):
            raise ValueError("its joint errors do not fit its model")
        return {name: checks.finite(name, x) for name, x in moves.items()}

    return None if entry is None else Joint(**{kind: restored(names) for kind, names in entry.items()})
