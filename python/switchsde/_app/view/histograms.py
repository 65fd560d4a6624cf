"""Dwell times and amplitudes against the model, as pictures."""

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

from switchsde._app.view.panels import Panels
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior
from switchsde._kernel.samples import stretches
from switchsde._simulation.simulate import simulate_like
from switchsde.plot._dwell import Stays
from switchsde.plot._source import Named, padded
from switchsde.plot._style import INK, colours, decimal_ticks, note, plain

# Each picture takes a tenth of a second to draw.
_MOST_LEVELS = 12
# The bars count at most this many values, in runs of this many rows spread over the data.
_COUNTED_VALUES, _RUN_ROWS = 2**22, 2**12
# Simulated values. With this many, a bin that holds a hundredth of them is good to 2%.
_SIMULATED_VALUES = 2**18
# They are drawn at the times of at most this many recordings, since each simulation has a cost of its own.
_MOST_SIMULATIONS = 32
_FEWEST_BINS, _MOST_BINS = 10, 120


def dwell_times(posteriors: Named) -> str:
    stays = Stays(posteriors)

    def draw(level: int, ax: Axes) -> None:
        stays.draw(ax, level)
        _key(ax, stays.key)

    levels = np.unique(stays.levels)[:_MOST_LEVELS].tolist()
    return "".join(_picture(partial(draw, i), f"Dwell times of mode {posteriors.names[i]}") for i in levels)


def amplitudes(posteriors: Sequence[Posterior], panels: Panels) -> str:
    """Of each channel; or of the speed, if modes have no levels."""
    found, shown = Amplitudes(posteriors, panels), range(panels.channels) if panels.levels else [-1]
    return "".join(_picture(partial(found.draw, i), f"Amplitudes of {panels.labels[i]}") for i in shown)


class Amplitudes:
    """The values of the data, and those of a simulation of the model."""

    def __init__(self, posteriors: Sequence[Posterior], panels: Panels) -> None:
        recordings, self.panels = [one.corrected for one in posteriors], panels
        parts = stretches(recordings, _COUNTED_VALUES // recordings[0].n_channels, _RUN_ROWS)
        self.seen = np.concatenate([panels.curves(part, 0, len(part)) for part in parts])
        self.simulated, modes = _simulated(posteriors, panels)
        # By chance a simulation spends other times in the modes, so each is weighted to its time in the data.
        k, events = posteriors[0].model.n_modes, [one.events() for one in posteriors]
        found = sum(np.bincount(one["mode"], one.samples, k) for one in events)
        self.modes, self.weights = modes, found / np.bincount(modes, minlength=k).clip(1)

    def draw(self, panel: int, ax: Axes) -> None:
        seen, simulated, is_speed = self.seen[:, panel], self.simulated[:, panel], not self.panels.levels
        seen = seen[seen > 0 if is_speed else np.isfinite(seen)]
        if len(seen) < _FEWEST_BINS:
            note(ax, "too few samples")
            return
        edges = np.exp(_edges(np.log(seen))) if is_speed else _edges(seen)
        centres, bars = (edges[1:] + edges[:-1]) / 2, 100 * np.histogram(seen, edges)[0] / len(seen)
        key: dict[str, Artist] = {"data": ax.stairs(bars, edges, fill=True, color="0.8")}
        if total := self.weights[self.modes[np.isfinite(simulated)]].sum():
            counts = [np.histogram(simulated[self.modes == z], edges)[0] for z in range(len(self.weights))]
            curves = 100 * self.weights[:, None] * counts / total
            for curve, tint in zip(curves, colours(len(curves)), strict=True):
                ax.plot(centres, curve, color=tint, lw=1.2)
            (key["model"],) = ax.plot(centres, curves.sum(axis=0), color=INK, lw=1, ls="--")
        # On a square-root scale every bar has about the same error, and rare levels show.
        top = 1.15 * ax.get_ylim()[1]
        ax.set_yscale("function", functions=(lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * abs(y)))
        ax.set(
            xlim=edges[[0, -1]], ylim=(0, top), xlabel=plain(self.panels.labels[panel]), ylabel="samples (%)"
        )
        if is_speed:
            ax.set_xscale("log")
            decimal_ticks(ax.xaxis)
        _key(ax, key)


def _key(ax: Axes, key: dict[str, Artist]) -> None:
    """Under the axes, where it hides no bar."""
    if key:
        ax.figure.legend(key.values(), key, loc="lower center", ncols=3, frameon=False, fontsize="small")


def _edges(values: Floats) -> Floats:
    """Digitised values would make a comb, unless each bin holds the same number of their steps."""
    low, high = padded(values)
    width = (high - low) / np.clip(len(values) ** 0.5, _FEWEST_BINS, _MOST_BINS)
    distinct = np.unique(values[(values >= low) & (values <= high)])
    if len(distinct) > 1:
        step = float(np.median(np.diff(distinct)))
        low, width = distinct[0] - step / 2, step * np.ceil(width / step)
    return np.asarray(low + width * np.arange(-1, np.ceil((high - low) / width) + 1))


def _simulated(posteriors: Sequence[Posterior], panels: Panels) -> tuple[Floats, Ints]:
    """Curves and true modes, at the times and with the known errors of the real samples."""
    curves, modes = [np.empty((0, len(panels.labels)))], [np.empty(0, np.int64)]
    rows = _SIMULATED_VALUES // _MOST_SIMULATIONS // posteriors[0].corrected.n_channels
    for seed in range(_MOST_SIMULATIONS):
        posterior = posteriors[seed * len(posteriors) // _MOST_SIMULATIONS]
        real = posterior.corrected[:rows]
        if real.dt and real.errors is None and not posterior.model.conditions:
            # A short recording would give a ragged curve.
            real = Recording(np.zeros((rows, real.n_channels)), dt=real.dt, exposure=real.exposure)
        try:
            run = simulate_like(posterior.model, real, seed)
        except InputError:
            # An unstable model cannot be simulated, though it can be fitted.
            break
        curves.append(panels.curves(run.recording, 0, len(real)))
        modes.append(run.modes)
    return np.concatenate(curves), np.concatenate(modes)


def _picture(draw: Callable[[Axes], None], description: str) -> str:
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
