"""Axes of the state that are drawn afresh at a switch between levels, so that each stay has its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Renewing(NamedTuple):
    """A jump between modes of different `classes` draws each of the state's last `axes` afresh.

    Its law is then N(0, D / 2γ), from its own diffusion D and relaxation γ > 0 in the mode entered.
    """

    classes: tuple[int, ...]
    axes: int

    def mask(self, dimensions: int, later: int = 0) -> NDArray[np.bool_]:
        """Returns whether each jump renews each axis, as (K, K, n), if `later` axes follow them."""
        places = dimensions - later - np.arange(dimensions)
        return (
            np.not_equal.outer(self.classes, self.classes)[..., None] & (places > 0) & (places <= self.axes)
        )
