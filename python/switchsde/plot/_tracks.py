"""Plots of tracks: where they went, and how long their steps are."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior
from switchsde.plot._dwell import simulated
from switchsde.plot._source import Result, mode_labels, posteriors_of
from switchsde.plot._style import DATA, INK, axes, colours, decimal_ticks, label, legend, note

# More fixes than this only darken a map, and each track costs a posterior.
_MOST_FIXES, _MOST_TRACKS = 50_000, 1000
_BINS = 40


def track_map(result: Result, ax: Axes | None = None) -> Axes:
    """Each track's fixes and steps in the colours of the modes, with crosses on fixes that were set aside.

    One axis is drawn against time, and of three the first two are drawn. Tracks on maps of their own are
    drawn in degrees.
    """
    posteriors, ax = _some(result), axes(ax)
    model, first, tints = posteriors[0].model, posteriors[0].recording, colours(posteriors[0].model.n_modes)
    apart, flat = len({one.recording._projection for one in posteriors}) > 1, first.n_channels > 1
    parts = []
    for one in posteriors:
        points = (
            one.recording.values[:_MOST_FIXES, :2]
            if flat
            else np.column_stack([one.times, one.recording.values])[:_MOST_FIXES]
        )
        points = one.recording.to_degrees(points) if apart else points
        if apart:
            points[:, 0] = (
                (points[:, 0] - np.nanmedian(points[:, 0]) + 180) % 360 - 180 + np.nanmedian(points[:, 0])
            )
        kept = ~np.isnan(one.corrected.values[:_MOST_FIXES]).any(axis=1)
        probs = one.mode_probs[:_MOST_FIXES][kept]
        steps = np.stack([points[kept][:-1], points[kept][1:]], axis=1)
        parts.append(
            (
                points[kept],
                probs.argmax(axis=1),
                steps,
                (probs[:-1] + probs[1:]).argmax(axis=1),
                points[one.outliers[one.outliers < len(points)]],
            )
        )
    points, modes, steps, paces, wild = map(np.concatenate, zip(*parts, strict=True))
    ax.add_collection(LineCollection(list(steps), colors=tints[paces], linewidths=0.6, alpha=0.6))
    # Slow modes heap up in one place, so they go on top.
    for mode in reversed(range(model.n_modes)):
        ax.plot(*points[modes == mode].T, ".", color=tints[mode], ms=5 if len(points) < 3000 else 1.5, mew=0)
    handles, names = [Line2D([], [], color=tint, marker=".") for tint in tints], mode_labels(result, model)
    if len(wild):
        ax.autoscale_view()
        handles += ax.plot(*wild.T, "x", color="#d55e00", ms=5, scalex=False, scaley=False)
        names.append("set aside")
    heads = ["longitude (deg)", "latitude (deg)"] if apart else list(map(label, first.channels, first.units))
    ax.set(xlabel=heads[0] if flat else label("time", first.time_unit), ylabel=heads[flat])
    if flat:
        ax.set_aspect("equal", "datalim")
    legend(ax, handles, names, above=True)
    return ax


def step_lengths(result: Result, ax: Axes | None = None) -> Axes:
    """A histogram of the distances between fixes, against that of tracks simulated at the same times."""
    posteriors, ax = _some(result), axes(ax)
    seen, copies = _lengths([one.corrected for one in posteriors]), simulated(posteriors)
    if len(seen) < 2:
        return note(ax, "no steps")
    edges = np.geomspace(np.quantile(seen, 0.002) / 1.5, seen.max() * 1.5, _BINS + 1)
    key = {"found": ax.stairs(np.histogram(seen, edges)[0], edges, fill=True, color=DATA, alpha=0.6)}
    if len(drawn := _lengths([one.recording for one in copies])):
        key["model"] = ax.stairs(
            np.histogram(drawn, edges)[0] * len(seen) / len(drawn), edges, color=INK, lw=1.2
        )
    ax.set(xscale="log", xlabel=label("step length", posteriors[0].recording.units[0]), ylabel="steps")
    decimal_ticks(ax.xaxis)
    legend(ax, list(key.values()), list(key), above=True)
    return ax


def _some(result: Result) -> list[Posterior]:
    posteriors = posteriors_of(result)[:_MOST_TRACKS]
    if not posteriors[0].model.motion:
        raise InputError("this plot is for tracks; fit them with motion='walk' or 'velocity'")
    fixes = np.cumsum([len(one.recording) for one in posteriors])
    return posteriors[: int(np.searchsorted(fixes, _MOST_FIXES)) + 1]


def _lengths(tracks: list[Recording]) -> Floats:
    each = [np.linalg.norm(np.diff(one.values, axis=0), axis=1) for one in tracks]
    lengths = np.concatenate([np.zeros(0), *each])
    return lengths[lengths > 0]
