"""The histogram of all the samples, with what the model expects."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior
from switchsde._kernel.samples import stretches
from switchsde._simulation.simulate import simulate_like
from switchsde.plot._source import Result, padded, posteriors_of
from switchsde.plot._style import INK, axes, colours, decimal_ticks, label, legend, note

Curves = Callable[[Recording, int, int], Floats]
"""Takes a recording and a range of its rows, and gives a column for each thing that may be counted."""

# The bars count at most this many values, in runs of this many rows spread over the data.
_COUNTED_VALUES, _RUN_ROWS = 2**22, 2**12
# Simulated values. With this many, a bin that holds a hundredth of them is good to 2%.
_SIMULATED_VALUES = 2**18
# They are drawn at the times of at most this many recordings, since each simulation has a cost of its own.
_MOST_SIMULATIONS = 32
_FEWEST_BINS, _MOST_BINS = 10, 120


def amplitudes(result: Result, ax: Axes | None = None, *, channel: int = 0) -> Axes:
    """The all-points histogram, on a square-root scale. The curves are simulated from the model.

    Each mode's curve has the share of the time that it has in the data.
    """
    posteriors = posteriors_of(result)
    first, channel = (
        posteriors[0].corrected,
        checks.whole("channel", channel, 0, posteriors[0].model.n_channels - 1),
    )
    ax = axes(ax)
    key = Amplitudes(posteriors, Recording.read).draw(
        ax, channel, label(first.channels[channel], first.units[channel])
    )
    legend(ax, list(key.values()), list(key))
    return ax


class Amplitudes:
    """The values of the data, and those of a simulation of the model."""

    def __init__(self, posteriors: Sequence[Posterior], curves: Curves) -> None:
        recordings = [one.corrected for one in posteriors]
        parts = stretches(recordings, _COUNTED_VALUES // recordings[0].n_channels, _RUN_ROWS)
        self.seen = np.concatenate([curves(part, 0, len(part)) for part in parts])
        self.simulated, modes = _simulated(posteriors, curves)
        # By chance a simulation spends other times in the modes, so each is weighted to its time in the data.
        k, events = posteriors[0].model.n_modes, [one.events() for one in posteriors]
        found = sum(np.bincount(one["mode"], one.samples, k) for one in events)
        self.modes, self.weights = modes, found / np.bincount(modes, minlength=k).clip(1)

    def draw(self, ax: Axes, column: int, name: str, *, is_speed: bool = False) -> dict[str, Artist]:
        """Returns the entries for a legend."""
        seen, simulated = self.seen[:, column], self.simulated[:, column]
        seen = seen[seen > 0 if is_speed else np.isfinite(seen)]
        if len(seen) < _FEWEST_BINS:
            note(ax, "too few samples")
            return {}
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
        ax.set(xlim=edges[[0, -1]], ylim=(0, top), xlabel=name, ylabel="samples (%)")
        if is_speed:
            ax.set_xscale("log")
            decimal_ticks(ax.xaxis)
        return key


def _edges(values: Floats) -> Floats:
    """Digitised values would make a comb, unless each bin holds the same number of their steps."""
    low, high = padded(values)
    width = (high - low) / np.clip(len(values) ** 0.5, _FEWEST_BINS, _MOST_BINS)
    distinct = np.unique(values[(values >= low) & (values <= high)])
    if len(distinct) > 1:
        step = float(np.median(np.diff(distinct)))
        low, width = distinct[0] - step / 2, step * np.ceil(width / step)
    return np.asarray(low + width * np.arange(-1, np.ceil((high - low) / width) + 1))


def _simulated(posteriors: Sequence[Posterior], read: Curves) -> tuple[Floats, Ints]:
    """Curves and true modes, at the times and with the known errors of the real samples."""
    curves, modes = [read(posteriors[0].corrected, 0, 1)[:0]], [np.empty(0, np.int64)]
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
        curves.append(read(run.recording, 0, len(real)))
        modes.append(run.modes)
    return np.concatenate(curves), np.concatenate(modes)
