"""A donor and an acceptor."""

import re
from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats
from switchsde._models.model import Model

# The names of the dark modes, which come after the live ones.
DARK = ("blinked", "acceptor bleached", "donor bleached")


def efficiencies(values: Floats, channels: Sequence[str]) -> Floats:
    """The acceptor's share of the light in each row. It is the second channel, unless their names say
    otherwise; a single channel is an efficiency already."""
    if values.shape[1] == 1:
        return values[:, 0]
    swapped = re.search("(?i)acc|cy5", channels[0]) or re.search("(?i)don|cy3", channels[1])
    total = values.sum(axis=1)
    return np.asarray(
        np.divide(values[:, 0 if swapped else 1], total, out=np.zeros_like(total), where=total != 0)
    )


def live_efficiencies(model: Model, live: int, channels: Sequence[str]) -> Floats:
    """The background is the level with both dyes out."""
    background = model.levels[-1] if model.n_channels == 2 else 0
    return efficiencies(model.levels[:live] - background, channels)
