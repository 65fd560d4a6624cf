"""Dwell times, amplitudes and the like, against the model, as pictures."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from html import escape

import numpy as np
from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from switchsde._app.export.results import Result
from switchsde._app.view.panels import Panels
from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit
from switchsde.plot._amplitudes import Amplitudes
from switchsde.plot._conditions import occupancy, rates
from switchsde.plot._dwell import Stays
from switchsde.plot._source import Named
from switchsde.plot._stays import LevelStays
from switchsde.plot._style import plain

# Each picture takes a tenth of a second to draw.
_MOST_LEVELS, _MOST_CONDITIONS = 12, 2


def dwell_times(posteriors: Named) -> str:
    stays = Stays(posteriors)

    def draw(level: int, ax: Axes) -> None:
        stays.draw(ax, level)
        _key(ax, stays.key)

    levels = np.unique(stays.levels)[:_MOST_LEVELS].tolist()
    return "".join(_picture(partial(draw, i), f"Dwell times of mode {posteriors.names[i]}") for i in levels)


def amplitudes(posteriors: Sequence[Posterior], panels: Panels) -> str:
    """Of each channel; or of the speed, if modes have no levels."""
    found, shown = Amplitudes(posteriors, panels.curves), range(panels.channels) if panels.levels else [-1]

    def draw(panel: int, ax: Axes) -> None:
        _key(ax, found.draw(ax, panel, plain(panels.labels[panel]), is_speed=not panels.levels))

    return "".join(_picture(partial(draw, i), f"Amplitudes of {panels.labels[i]}") for i in shown)


def stays(posteriors: Named, panels: Panels) -> str:
    """A section of the page, if there is more than one level."""
    table = LevelStays(posteriors, 0 if panels.levels else None)
    if table.count < 2:
        return ""
    drawn: dict[str, Callable[[Axes], object]] = {
        f"Stability of the {name.replace('_', ' ')}": partial(table.stability, name)
        for name in ("occupancy", "dwell_time")
    }
    if panels.levels:
        drawn["Amplitude against dwell time"], drawn["Transition density"] = table.scatter, table.transitions
    return _section("stays", "Stays", drawn)


def conditions(result: Result) -> str:
    """A section of the page, if anything depends on a condition."""
    if not isinstance(result, Fit):
        return ""
    drawn: dict[str, Callable[[Axes], object]] = {
        f"{draw.__name__.capitalize()} against {name}": partial(draw, result, condition=name)
        for name in result.model.conditions[:_MOST_CONDITIONS]
        for draw in (rates, occupancy)
    }
    return _section("conditions", "Conditions", drawn) if drawn else ""


def _section(name: str, title: str, drawn: dict[str, Callable[[Axes], object]]) -> str:
    pictures = "".join(_picture(draw, description) for description, draw in drawn.items())
    return f'<section id="{name}"><h2>{title}</h2>{pictures}</section>'


def _key(ax: Axes, key: dict[str, Artist]) -> None:
    """Under the axes, where it hides no bar."""
    if key:
        ax.figure.legend(key.values(), key, loc="lower center", ncols=3, frameon=False, fontsize="small")


def _picture(draw: Callable[[Axes], object], description: str) -> str:
    """Letters stay text, so that the browser finds those that matplotlib's font lacks."""
    file = io.BytesIO()
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": ""}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(4.4, 3.3))
        # Fixed margins: a layout engine would take longer than the drawing.
        draw(figure.add_axes((0.18, 0.23, 0.78, 0.68)))
        figure.savefig(file, format="svg", metadata={"Date": None})
    source = b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{source}">'
