"""Several like, independent channels as one. A mode counts how many of them are in each mode of one."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_MODES
from switchsde._models.model import Model
from switchsde._models.parameters import LAW, PER_MODE, PER_PAIR


@dataclass(frozen=True, eq=False)
class Copies:
    """
    Attributes:
        counts: (modes, k), for the k modes of one channel.
        moves: (switches, 4): the modes that each switch joins, and those of the one channel that makes it.
    """

    counts: Ints
    moves: Ints

    @classmethod
    def of(cls, modes: int, copies: int) -> Self:
        if (total := math.comb(modes + copies - 1, copies)) > MAX_MODES:
            raise InputError(f"{copies} copies of {modes} modes make {total}, past the limit of {MAX_MODES}")
        each = combinations_with_replacement(range(modes), copies)
        counts = np.array([np.bincount(chosen, minlength=modes) for chosen in each])
        change = counts[None] - counts[:, None]
        pairs = np.nonzero(np.abs(change).sum(axis=2) == 2)
        return cls(
            counts, np.stack([*pairs, change[pairs].argmin(axis=1), change[pairs].argmax(axis=1)], axis=1)
        )

    @property
    def number(self) -> int:
        return int(self.counts[0, 0])

    @property
    def pure(self) -> Ints:
        """(k,): the modes in which all channels are alike."""
        return np.asarray(self.counts.argmax(axis=0))

    def by_mode(self, own: NDArray[Any]) -> Floats:
        """From the values in the `pure` modes. Levels and variances add over channels."""
        return np.tensordot(self.counts / self.number, own, 1)

    def by_pair(self, own: NDArray[Any], *, counted: bool = False) -> Floats:
        """From one channel's values for each switch. If `counted`, times the channels that can make it."""
        source, target, one, other = self.moves.T
        whole = np.zeros((len(self.counts), len(self.counts), *own.shape[2:]))
        whole[source, target] = own[one, other] * (self.counts[source, one] if counted else 1)
        return whole

    def of_one(self, whole: Floats) -> Floats:
        """The reverse of `by_pair`, from the switches out of the `pure` modes."""
        source, target, one, other = self.moves[np.isin(self.moves[:, 0], self.pure)].T
        own = np.zeros((len(self.pure), len(self.pure), *whole.shape[2:]))
        own[one, other] = whole[source, target]
        return own

    def single(self, model: Model) -> Model:
        """One channel, while the others stay in the first mode."""
        fields = {name: x for name, x in model.__getstate__().items() if name not in LAW}
        for name in set(PER_MODE) & set(fields):
            fields[name] = fields[name][0] + (fields[name][self.pure] - fields[name][0]) / self.number
        fields |= {name: self.of_one(fields[name]) for name in PER_PAIR}
        fields["rates"] = fields["rates"] / self.number
        return Model(**fields)
