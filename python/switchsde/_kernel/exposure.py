"""A camera's exposure, as more axes of the state. Each adds up an axis that the channels show, from 0 at
every row. An empty row marks where the shutter opens, and time counts in exposures, so that their step is
exact."""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.circumstances import FULL_FRAME
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import Block
from switchsde._models.parameters import TABLE


class Exposed:
    """`parameters` and `block` are for the core, and `source` has the given row behind each of its rows."""

    def __init__(self, p: Parameters, block: Block) -> None:
        self._given, self._length, n = block, block.exposure, int(p["drift_offset"].shape[1])
        self._shown, self._k, self._n = (
            np.flatnonzero(p["observation_matrix"].any(axis=0)),
            len(p["rates"]),
            n,
        )
        self.axes = len(self._shown)
        self.parameters = {name: self._widened(name, array) for name, array in p.items()}
        self.parameters["drift_matrix"][:, n + np.arange(self.axes), self._shown] = 1
        matrix = p["observation_matrix"]
        self.parameters["observation_matrix"] = np.hstack([0 * matrix, matrix[:, self._shown]])

        pieces, gaps = np.array(block.pieces), block.gaps / self._length
        gaps[pieces[:, 0]] = 2 * FULL_FRAME
        seen = ~np.isnan(block.values).all(axis=1)
        gaps[(gaps < FULL_FRAME) & (seen | (gaps * FULL_FRAME > 1))] = 1
        self._opens = seen & (gaps > 1)
        self._rows = np.cumsum(1 + self._opens) - 1
        self.source = source = np.repeat(np.arange(len(gaps)), 1 + self._opens)
        values, gaps, openings = block.values[source], gaps[source], self._rows[self._opens] - 1
        values[openings], gaps[openings], gaps[openings + 1] = np.nan, gaps[openings] - 1, 1
        variants = block.variants and block.variants._replace(of_rows=block.variants.of_rows[source])
        self._cores = np.concatenate([np.arange(start, stop) for _, start, stop, _ in block.pieces])
        self.block = block._replace(
            values=values,
            variances=None if block.variances is None else block.variances[source],
            gaps=gaps,
            pieces=np.append(self._rows - self._opens, len(source))[pieces].tolist(),
            variants=variants,
        )

    def _widened(self, name: str, array: Floats) -> Floats:
        if name not in TABLE:
            return array
        room = [(0, self.axes * (axis == "n")) for axis in TABLE[name].axes[: array.ndim]]
        return np.pad(array, room) * (self._length if TABLE[name].per_time else 1)

    def lowered(self, gradient: Parameters) -> Parameters:
        """Returns the gradient in the given parameters. Its arrays may have more axes in front."""
        found = {}
        for name, array in gradient.items():
            axes = TABLE[name].axes[: self.parameters[name].ndim]
            own = (..., *(slice(self._n if axis == "n" else None) for axis in axes))
            found[name] = array[own] * (self._length if TABLE[name].per_time else 1)
        found["observation_matrix"][..., self._shown] = gradient["observation_matrix"][..., self._n :]
        return found

    def rows(self, records: Floats) -> Floats:
        """The filter's, at the real rows. A shown axis is forecast as its mean over the exposure."""
        records, width, own = records[self._places()], self._width, np.arange(self._n)
        forecast = own.copy()
        forecast[self._shown] = self._n + np.arange(self.axes)
        laws = self._k + self._entries(own), self._k + width + self._entries(forecast)
        return records[:, np.concatenate([np.arange(self._k), *laws, [-2, -1]])]

    def last_law(self, law: Floats) -> Floats:
        states = law[self._k :].reshape(self._k, -1)[:, self._entries(np.arange(self._n))]
        return np.append(law[: self._k], states)

    def chain(self, records: Floats) -> Floats:
        """The modes' chain from one real row to the next."""
        k, places, opens = self._k, self._places(), self._opens[self._cores]
        # A switch is then placed in the middle of its gap.
        records = records[:, :-k]
        jumps = records[:, 2 + k :].reshape(-1, k, k).copy()
        jumps[places[:-1][opens[1:]]] @= jumps[places[1:][opens[1:]] - 1]
        gaps = np.append(self._given.gaps, 0)
        gaps[[piece[0] for piece in self._given.pieces]] = 0
        records[:, 2 + k :], records[places, 1] = (
            jumps.reshape(-1, k * k),
            (gaps[self._cores] + gaps[self._cores + 1]) / 2,
        )
        return records[places]

    def _places(self) -> Ints:
        return np.asarray(np.cumsum(1 + self._opens[self._cores]) - 1)

    @property
    def _width(self) -> int:
        return (self._n + self.axes) * (1 + self._n + self.axes)

    def _entries(self, axes: Ints) -> Ints:
        """Where the mean and the covariance of these axes are, in a record of all."""
        return np.append(axes, (self._n + self.axes) * (1 + axes[:, None]) + axes)
