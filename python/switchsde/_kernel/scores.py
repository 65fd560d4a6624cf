"""The value and the gradient of each block of rows, which together are its score."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Block


class Scores(NamedTuple):
    """Blocks are consecutive, and of about equal rows.

    If there are no more pieces than `Settings.blocks`, no block spans two. Otherwise no piece is cut.
    """

    values: Floats
    """(b,): the log-likelihood of each block given the rows before it, in standard units."""
    rows: Ints
    """(b,): how many rows each block has."""
    owners: Ints
    """(b,): the number of the recording in which each block starts."""
    gradient: Parameters
    """Each array has the block as its first axis. Under conditions, it leaves out what reaches the parameters
    through a recording's stationary first law. It is empty if no gradient was asked for."""


class Quota(NamedTuple):
    """A number of blocks, for data with this many rows and pieces in all."""

    blocks: int
    rows: int
    pieces: int

    def share(self, batch: Block) -> int:
        """Returns how many of the blocks go to one batch of the data."""
        pieces, rows = len(batch.pieces), sum(stop - start for _, start, stop, _ in batch.pieces)
        if self.pieces <= self.blocks:
            return pieces + round((self.blocks - self.pieces) * rows / self.rows)
        return min(max(round(self.blocks * rows / self.rows), 1), pieces)


def placed(batch: Block, starts: Ints, values: Floats, gradient: Parameters) -> Scores:
    """Returns the scores of blocks that start at these pieces and rows of a batch, which are (b, 2)."""
    (piece, row), (_, start, stop, _) = starts.T, np.array(batch.pieces).T
    ends = np.cumsum(stop - start)
    edges = np.append((ends - stop)[piece] + row, ends[-1])
    return Scores(values, edges[1:] - edges[:-1], np.array(batch.owners)[piece], gradient)


def joined(parts: Sequence[Scores]) -> Scores:
    """Returns the scores of several batches, end to end."""
    if len(parts) == 1:
        return parts[0]
    values, rows, owners = (np.concatenate(field) for field in zip(*(x[:3] for x in parts), strict=True))
    gradient = {name: np.concatenate([part.gradient[name] for part in parts]) for name in parts[0].gradient}
    return Scores(values, rows, owners, gradient)
