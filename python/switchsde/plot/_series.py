"""Plots against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._infer.marginals import moments
from switchsde._infer.posterior import Posterior
from switchsde._signal.correction import elapsed
from switchsde.plot._source import (
    Result,
    View,
    Window,
    channel_of,
    drawn_levels,
    mode_labels,
    padded,
    posteriors_of,
    state_label,
    view,
)
from switchsde.plot._style import DATA, INK, axes, colours, label, legend

# More columns than a figure has pixels.
_COLUMNS = 2000
_DENSITY_SHAPE = 300, 1000
_MOST_DOTS = 3000


def trace(result: Result, ax: Axes | None = None, *, window: Window = None, channel: int = 0) -> Axes:
    """One channel's corrected data under the idealised steps, over the colour of the mode.

    Dashes mark the levels. If the model has spreads, each step is at its stay's own level.
    """
    shown = view(result, window)
    posterior, recording, model = shown.posterior, shown.recording, shown.posterior.model
    channel = checks.whole("channel", channel, 0, model.n_channels - 1)
    ax, times, tints = axes(ax, wide=True), recording.times, colours(model.n_modes)
    values = recording.values[:, channel]
    # A track has no levels, so its smoothed position stands in.
    steps = (
        (times, posterior.mean[shown.rows, channel])
        if model.motion
        else _idealised(posterior, times, channel)
    )
    lines = [line(ax, times, values, color=DATA, lw=0.9)]
    lines += ax.plot(*steps, color=INK, lw=1.0 if len(steps[0]) < _COLUMNS // 4 else 0.35, zorder=3)
    # A stray sample must not flatten the rest.
    ax.set_ylim(padded(values) if np.isfinite(values).any() else padded(steps[1]))
    if not model.motion:
        _levels(ax, model.levels[:, channel])
    edges, shares = _columns(times, posterior.mode_probs[shown.rows])
    shade = (0.78 + 0.22 * shares @ tints).clip(0, 1)
    ax.pcolormesh(edges, [0, 1], shade[None], transform=ax.get_xaxis_transform(), zorder=0, rasterized=True)
    ax.set_ylabel(label(recording.channels[channel], recording.units[channel]))
    name = "data" if posteriors_of(result)[0].corrected is posteriors_of(result)[0].recording else "corrected"
    patches = [Patch(color=tint, alpha=0.5) for tint in tints]
    legend(
        ax,
        [*lines, *patches],
        [name, "smoothed" if model.motion else "idealised", *mode_labels(result, model)],
        above=True,
    )
    return _timed(ax, shown, edges)


def _idealised(posterior: Posterior, times: Floats, channel: int) -> tuple[Floats, Floats]:
    """The corners of the steps from the first of these times to the last.

    Where stays outnumber pixels, the least and greatest level in each column.
    """
    events = posterior._measured if posterior.model.spreads.any() else posterior._events
    first, last = np.searchsorted(events["start"], times[[0, -1]], side="right").clip(1)
    starts = events["start"][first - 1 : last].clip(times[0])
    levels = drawn_levels(events[first - 1 : last].view(np.recarray), posterior.model)[:, channel]
    if len(starts) <= _COLUMNS:
        return np.append(starts, times[-1]).repeat(2)[1:-1], levels.repeat(2)
    firsts = _firsts(starts)
    lasts = np.append(firsts[1:], len(levels)) - 1
    corners = (
        np.minimum.reduceat(levels, firsts),
        np.maximum.reduceat(levels, firsts),
        levels[lasts],
        levels[lasts],
    )
    return np.append(starts[firsts], times[-1]).repeat(4)[1:-3], np.column_stack(corners).ravel()


def corrections(result: Result, ax: Axes | None = None, *, window: Window = None, channel: int = 0) -> Axes:
    """One channel as recorded, with the baseline and hum that were taken out, and the outliers.

    Baseline and hum are drawn at the level of the commonest mode. Outliers beyond the axis sit at its edge.
    """
    whole, shown = posteriors_of(result)[0], view(result, window)
    channel = checks.whole("channel", channel, 0, whole.model.n_channels - 1)
    start, stop = shown.first + shown.rows.start, shown.first + shown.rows.stop
    ax, raw, taken = axes(ax, wide=True), whole.recording[start:stop], whole._correction
    times, values = raw.times, raw.values[:, channel]
    outliers = taken.outliers[(taken.outliers >= start) & (taken.outliers < stop)] - start
    level = whole.model.levels[whole.model.stationary_probs.argmax(), channel]
    key, curve = {"recorded": line(ax, times, values, color=DATA, lw=0.9)}, np.full(len(raw), level)
    for name, part, colour, layer in ("baseline", taken.baseline, INK, 4), ("hum", taken.hum, "#882255", 3):
        if part is not None:
            curve = curve + part(elapsed(whole.recording, np.arange(start, stop)))[:, channel]
            key[name] = line(ax, times, curve, color=colour, lw=1.0, zorder=layer, marker="")
    ends = padded(np.append(np.delete(values, outliers), curve))
    if len(outliers):
        marks = times[outliers], values[outliers].clip(*ends)
        (key["outlier"],) = ax.plot(*marks, "x", color="#d55e00", clip_on=False, zorder=5)
    ax.set(ylim=ends, ylabel=label(raw.channels[channel], raw.units[channel]))
    legend(ax, list(key.values()), list(key), above=True)
    return _timed(ax, shown, _edges(times))


def mode_probs(result: Result, ax: Axes | None = None, *, window: Window = None) -> Axes:
    """The probability of each mode, stacked. Where samples outnumber pixels, their mean."""
    shown = view(result, window)
    ax, model = axes(ax, wide=True), shown.posterior.model
    edges, shares = _columns(shown.recording.times, shown.posterior.mode_probs[shown.rows])
    tints = [tuple(tint) for tint in colours(model.n_modes)]
    layers = ax.stackplot(edges, np.vstack([shares, shares[-1]]).T, colors=tints, step="post", lw=0)
    ax.set(ylim=(0, 1), ylabel="probability")
    legend(ax, layers, mode_labels(result, model), above=True)
    return _timed(ax, shown, edges)


def state_density(
    result: Result, ax: Axes | None = None, *, window: Window = None, dimension: int = 0
) -> Axes:
    """The density of one dimension of the state, darker where higher, with the data and the set points."""
    from scipy.special import ndtr

    shown = view(result, window, most=2**16)
    posterior, model, times = shown.posterior, shown.posterior.model, shown.recording.times
    d = checks.whole("dimension", dimension, 0, model.n_dimensions - 1)
    ax, frame, k = axes(ax, wide=True), posterior._setup.frame, model.n_modes
    law = posterior.at(np.linspace(times[0], times[-1], _DENSITY_SHAPE[1]))
    means, covs = frame.state(*moments(law._records[:, k:].reshape(len(law), k, -1), model))
    reach = 3 * np.sqrt(law.cov[:, d, d].clip(0))
    data = _state_data(ax, shown, d)
    ends = padded(np.concatenate([law.mean[:, d] - reach, law.mean[:, d] + reach, data]))
    heights = np.linspace(*ends, _DENSITY_SHAPE[0] + 1)
    # The mass in each pixel, since the density may be narrower than one.
    spreads = np.sqrt(covs[:, :, d, d].clip(0)) + 1e-6 * (heights[1] - heights[0])
    below = sum(
        law._records[:, z] * ndtr((heights[:, None] - means[:, z, d]) / spreads[:, z]) for z in range(k)
    )
    mass, edges = np.diff(below, axis=0).clip(0), _edges(law.times)
    darkest = np.quantile(mass.max(axis=0), 0.75)
    ax.pcolormesh(edges, heights, mass, cmap="Purples", vmin=0, vmax=darkest, zorder=0, rasterized=True)
    ax.set_ylim(ends)
    legend(ax, _levels(ax, model.set_points[:, d]), mode_labels(result, model), above=True)
    return _timed(ax, shown, edges)


def paths(
    result: Result,
    ax: Axes | None = None,
    *,
    window: Window = None,
    dimension: int = 0,
    count: int = 5,
    seed: int | None = 0,
) -> Axes:
    """Paths of the state drawn from the posterior, coloured by their mode, with the data."""
    shown = view(result, window, most=2**12)
    model, times = shown.posterior.model, shown.recording.times
    d = checks.whole("dimension", dimension, 0, model.n_dimensions - 1)
    count, ax = checks.whole("count", count, 1, 1000), axes(ax, wide=True)
    if len(times) < _COLUMNS // 2:
        times = np.union1d(times, np.linspace(times[0], times[-1], _COLUMNS // 2))
    drawn = shown.posterior.sample(count, seed, times=times)
    tints = colours(model.n_modes)
    for mode, tint in enumerate(tints):
        # Each step takes the colour of the mode at its start.
        inside = drawn.modes == mode
        inside[:, 1:] |= drawn.modes[:, :-1] == mode
        states = np.where(inside, drawn.states[..., d], np.nan)
        ax.plot(times, states.T, color=tint, lw=0.7, alpha=max(count**-0.4, 0.1))
    ax.set_ylim(padded(np.append(drawn.states[..., d], _state_data(ax, shown, d))))
    legend(ax, [Line2D([], [], color=tint) for tint in tints], mode_labels(result, model), above=True)
    return _timed(ax, shown, _edges(times))


def line(ax: Axes, times: Floats, values: Floats, **style: Any) -> Line2D:
    """Where samples outnumber pixels, the least and greatest of each column, which look the same."""
    if len(times) > 2 * _COLUMNS:
        firsts = _firsts(times)
        ends = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
        times, values = times[firsts].repeat(2), np.column_stack(ends).ravel()
    if len(times) <= 400 or np.isnan(values).mean() > 0.1:
        style = {"marker": ".", "ms": 2} | style
    return ax.plot(times, values, **style)[0]


def _firsts(times: Floats) -> Ints:
    """The first row of each column of pixels that holds any."""
    return np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _COLUMNS, endpoint=False)))


def _edges(times: Floats) -> Floats:
    """Of a cell around each time."""
    if times[0] == times[-1]:
        half = max(abs(float(times[0])) * 1e-6, 0.5)
        return np.linspace(-half, half, len(times) + 1) + float(times[0])
    return np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])


def _columns(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The edges of the columns of pixels, and the mean of the values in each."""
    firsts = np.append(_firsts(times), len(times))
    return _edges(times)[firsts], np.add.reduceat(values, firsts[:-1]) / np.diff(firsts)[:, None]


def _levels(ax: Axes, levels: Floats) -> list[Line2D]:
    """The axis widens to show those that are near."""
    low, high = ax.get_ylim()
    near = levels[np.abs(levels - (low + high) / 2) < 3 * (high - low)]
    margin = 0.05 * (high - low)
    ax.set_ylim((near - margin).min(initial=low), (near + margin).max(initial=high))
    tints = colours(len(levels))
    return [ax.axhline(y, color=tint, lw=1.1, ls="--") for y, tint in zip(levels, tints, strict=True)]


def _state_data(ax: Axes, shown: View, dimension: int) -> Floats:
    """Labels the axis, and draws the data if a channel shows this dimension."""
    model, recording = shown.posterior.model, shown.recording
    ax.set_ylabel(state_label(model, recording, dimension))
    if (channel := channel_of(model, dimension)) is None:
        return np.empty(0)
    thinned = recording[:: -(-len(recording) // _MOST_DOTS)]
    size = 3.5 if len(thinned) < 500 else 1.5
    ax.plot(thinned.times, thinned.values[:, channel], ".", color=INK, ms=size, mew=0, alpha=0.7)
    return thinned.values[:, channel]


def _timed(ax: Axes, shown: View, edges: Floats) -> Axes:
    ax.set(xlim=(edges[0], edges[-1]), xlabel=shown.time_label)
    return ax
