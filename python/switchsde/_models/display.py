"""A model as tables, for notebooks."""

from typing import TYPE_CHECKING

import numpy as np

from switchsde._base import markup
from switchsde._base.checks import Floats
from switchsde._models.parameters import PER_MODE, TABLE

if TYPE_CHECKING:
    from switchsde._models.model import Model

# A cell with more numbers than a 4 × 4 matrix gives only its shape.
_MOST_ENTRIES = 16


def as_html(model: "Model") -> str:
    """A row for each mode, the rates, and what the modes have in common."""
    modes = [str(mode) for mode in range(model.n_modes)]
    held = {
        name: getattr(model, name)
        for name, entry in TABLE.items()
        if entry.reported and (entry.absent is None or (getattr(model, name) != entry.absent).any())
    }
    own = {name: x for name, x in held.items() if name in PER_MODE}
    own |= {"dwell_times": model.dwell_times, "stationary_probs": model.stationary_probs}
    by_mode = [[mode, *(_cell(x[i]) for x in own.values())] for i, mode in enumerate(modes)]
    rates = [[f"from {mode}", *map(_cell, row)] for mode, row in zip(modes, model.rates, strict=True)]
    common = [[name, _cell(x)] for name, x in held.items() if name not in (*own, "rates")]
    parts = (
        markup.paragraph(repr(model).strip("<>")),
        markup.table([["mode", *own], *by_mode]),
        markup.table([["rates", *(f"to {mode}" for mode in modes)], *rates]),
        markup.table(common, heading=False),
    )
    return f"<div>{''.join(parts)}</div>"


def _cell(value: Floats) -> str:
    if np.size(value) > _MOST_ENTRIES:
        return f"{' × '.join(map(str, value.shape))} values"
    return "\n".join("  ".join(f"{x + 0.0:.4g}" for x in row) for row in np.atleast_2d(value))
