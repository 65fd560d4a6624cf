"""The errors of a fit whose rates were taken from the idealised stays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchsde._base.checks import Floats
from switchsde._fitting.hidden.graph import Graph
from switchsde._fitting.hidden.stays import BREAK, Stays
from switchsde._learn.ascent.curvature import Peak
from switchsde._models.model import Model
from switchsde._models.stationary import generator, mode_law
from switchsde._results.joint import Joint

# Differences are taken over this step in the logarithm of a rate, and over this share of a standard error.
_NUDGE = 1e-3
# No logarithm of a rate is given a larger variance.
_WIDEST = 100.0
# The stays are cut into so many blocks, of at least so many, to see how much they vary in time.
_BLOCKS, _FEWEST = 32, 16


@dataclass(frozen=True, eq=False)
class StaysErrors:
    """It stands in for the `peak` of `model`, at which the graph's rates were held."""

    peak: Peak
    model: Model
    graph: Graph
    stays: Stays

    def __call__(self) -> dict[str, Floats]:
        rates, errors = self.model.rates, self.peak()
        moves = np.moveaxis(self._moves, -1, 0)
        law = self.model.stationary_probs
        changes = {
            "rates": moves,
            "dwell_times": np.diagonal(moves, 0, 1, 2) / np.diag(rates).clip(max=-1e-150) ** 2,
            "stationary_probs": np.array([mode_law(rates + _NUDGE * move) - law for move in moves]) / _NUDGE,
        }
        for name, each in changes.items():
            own = np.linalg.norm(each, axis=0)
            errors[name] = np.where(
                own > np.abs(getattr(self.model, name)), np.inf, np.hypot(errors[name], own)
            )
        return errors

    def joint(self) -> Joint:
        """Returns how the rates and levels vary together."""
        held, count = self.peak.joint(), self._moves.shape[-1]
        moves = {
            name: np.pad(x, [(0, 0)] * (x.ndim - 1) + [(count, 0)]) for name, x in held.curvature.items()
        }
        moves["rates"][..., :count] = self._moves
        return Joint(moves, held.loose)

    @cached_property
    def _moves(self) -> Floats:
        """(K, K, sources): the change of the rates by one standard error of each independent source."""
        stays, edges = self.stays, np.nonzero(self.graph.rates > 0)
        logs = np.log(self.graph.rates[edges])

        def slopes(part: Stays, step: Floats | float = 0.0) -> Floats:
            return part.likelihood(self.graph.levels, edges, logs + step).gradient

        bends = (
            np.array([slopes(stays, -x) - slopes(stays, x) for x in _NUDGE / 2 * np.eye(len(logs))]) / _NUDGE
        )
        sizes, axes = np.linalg.eigh((bends + bends.T) / 2)
        steps = axes / np.sqrt(np.maximum(sizes, 1 / _WIDEST))
        # Where blocks of stays differ by more than the curvature expects, the errors widen.
        blocks = np.array_split(
            np.arange(len(stays.levels)), np.clip(len(stays.levels) // _FEWEST, 1, _BLOCKS)
        )
        parts = (
            np.pad(
                [stays.levels[at], stays.lengths[at] + stays.dead_time],
                [(0, 0), (1, 1)],
                constant_values=BREAK,
            )
            for at in blocks
        )
        scores = (
            np.array([slopes(Stays.resolved(x.astype(np.int64), y, stays.dead_time)) for x, y in parts])
            @ steps
        )
        scores -= scores.mean(axis=0)
        sizes, axes = np.linalg.eigh(scores.T @ scores)
        steps = steps @ axes * np.sqrt(sizes.clip(1))
        moves = np.zeros((len(logs), *self.model.rates.shape))
        moves[:, edges[0], edges[1]] = steps.T * self.model.rates[edges]
        return np.stack([generator(move) for move in moves], axis=-1)
