"""What all plots share: axes, colours and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError

DATA, INK = "0.62", "0.1"
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_MOST_LEGEND_ENTRIES = 10


def axes(ax: Axes | None, *, wide: bool = False) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(10, 3) if wide else (5.5, 4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def colours(count: int) -> Floats:
    """(count, 3): one for each mode."""
    if count <= len(_PALETTE):
        return np.asarray(to_rgba_array(_PALETTE[:count])[:, :3])
    return np.asarray(colormaps["turbo"](np.linspace(0.05, 0.95, count))[:, :3])


def plain(text: str, most: int = 60) -> str:
    """Text that matplotlib shows as it is, rather than as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def label(name: str, unit: str | None) -> str:
    return f"{plain(name, 40)} ({plain(unit, 20)})" if unit else plain(name, 40)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], *, above: bool = False) -> None:
    if not 0 < len(handles) <= _MOST_LEGEND_ENTRIES:
        return
    place: dict[str, Any] = {"loc": "best", "framealpha": 0.8, "edgecolor": "none"}
    if above:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(handles), "frameon": False}
    ax.legend(handles, labels, fontsize="small", borderaxespad=0.1, columnspacing=1.2, **place)


def decimal_ticks(axis: Axis, size: float = 1.0) -> None:
    """Labels a logarithmic axis with ordinary numbers, at 1, 2 and 5 if it spans few decades.

    The labels count in units of `size`.
    """
    low, high = axis.get_view_interval()
    axis.set_major_formatter(lambda value, _: f"{value / size:g}".replace("-", "−"))
    axis.set_minor_locator(NullLocator())
    if axis.get_scale() == "log":
        ticks = LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,), numticks=6)
        places = size * np.asarray(ticks.tick_values(low / size, high / size))
        axis.set_major_locator(ticks if size == 1 else FixedLocator(places.tolist()))


def note(ax: Axes, text: str) -> Axes:
    """In place of a plot that has nothing to show."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, color="0.4")
    ax.set(xticks=[], yticks=[])
    return ax
