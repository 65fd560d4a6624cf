"""The drift and the dispersion of each mode, over the state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._models.model import Model
from switchsde._models.stationary import state_law
from switchsde._results.summary import per_time
from switchsde.plot._source import Result, Window, channel_of, mode_labels, padded, state_label, view
from switchsde.plot._style import axes, colours, label, legend

_ARROWS = 19


def phase_plane(
    result: Result | Model,
    ax: Axes | None = None,
    *,
    window: Window = None,
    dimensions: tuple[int, int] = (0, 1),
) -> Axes:
    """Each mode's set point, the direction of its drift, and the fitted path in the colours of the modes.

    An ellipse is two standard deviations of what the mode's diffusion adds in half a relaxation time. Other
    dimensions are held at the set point. With only one, the drift is drawn against the state.
    """
    if isinstance(result, Model):
        model, recording, states, modes = result, None, result.set_points[:0], np.empty(0, np.int64)
    else:
        shown = view(result, window, most=2**13)
        model, recording = shown.posterior.model, shown.recording
        states, modes = shown.posterior.mean[shown.rows], shown.posterior.modes[shown.rows]
    n, tints, spreads = model.n_dimensions, colours(model.n_modes), _spreads(model)
    pair = [0] if n == 1 else [checks.whole("dimensions", d, 0, n - 1) for d in np.ravel(dimensions)]
    if n > 1 and (len(pair) != 2 or pair[0] == pair[1]):
        raise InputError(f"dimensions must be two different ones, such as (0, 1), not {dimensions!r}")
    ax, extent = axes(ax), states if len(states) > 1 else _likely_states(model, spreads)
    ranges = np.array([padded(extent[:, d], 0.15) for d in pair])
    ax.set(xlim=ranges[0], xlabel=state_label(model, recording, pair[0]))
    if n == 1:
        for mode, tint in enumerate(tints):
            ax.plot(ranges[0], model.drift_matrix[mode, 0] * ranges[0] + model.drift_offset[mode], color=tint)
            ax.plot(model.set_points[mode], 0, "X", color=tint, mec="white", ms=10, zorder=4)
        ax.axhline(0, color="0.8", lw=0.8, zorder=0)
        ax.set_ylabel(label("drift", _speed_unit(model, recording)))
    else:
        ax.set(ylim=ranges[1], ylabel=state_label(model, recording, pair[1]))
        turn = np.linspace(0, 2 * np.pi, 100)
        for mode, tint in enumerate(tints):
            path = np.where((modes == mode)[:, None], states[:, pair], np.nan)
            ax.plot(*path.T, ".-", color=tint, lw=0.6, ms=1.5, alpha=0.8 if len(path) < 1000 else 0.35)
            _arrows(ax, model, mode, pair, ranges, states[modes == mode][:, pair])
            variances, directions = np.linalg.eigh(spreads[mode][np.ix_(pair, pair)])
            ring = 2 * (directions * np.sqrt(variances.clip(0))) @ [np.cos(turn), np.sin(turn)]
            centre = model.set_points[mode, pair]
            ax.plot(*(ring + centre[:, None]), color=0.6 * tint, lw=1.5, zorder=3)
            ax.plot(*centre, "X", color=0.6 * tint, mec="white", ms=10, zorder=4)
    legend(ax, [Line2D([], [], color=tint) for tint in tints], mode_labels(result, model), above=True)
    return ax


def _speed_unit(model: Model, recording: Recording | None) -> str | None:
    channel = channel_of(model, 0)
    if recording is None or not (rate := per_time(recording.time_unit)):
        return None
    return ((channel is not None and recording.units[channel]) or "1") + rate[1:]


def _likely_states(model: Model, spreads: Floats) -> Floats:
    """Corners of the region that the state keeps to."""
    law = state_law(model.rates, model.drift_matrix, model.drift_offset, model.diffusion)
    means, covs = model.set_points, spreads
    if law is not None:
        means, covs = np.vstack([means, law[0]]), np.vstack([covs, law[1]])
    reach = 2.5 * np.sqrt(np.diagonal(covs, axis1=1, axis2=2).clip(0))
    return np.vstack([means - reach, means + reach])


def _spreads(model: Model) -> Floats:
    """(K, n, n). A mode that relaxes more slowly than it is left spreads only for its dwell time."""
    speeds = np.maximum(np.abs(np.linalg.eigvals(model.drift_matrix)).max(axis=1), -np.diag(model.rates))
    return np.asarray(model.diffusion / (2 * np.where(speeds > 0, speeds, 1.0))[:, None, None])


def _arrows(ax: Axes, model: Model, mode: int, pair: list[int], ranges: Floats, visited: Floats) -> None:
    """On a grid, near where the mode was seen; with no data, where its set point is the nearest."""
    spans = ranges[:, 1] - ranges[:, 0]
    ticks = (np.arange(_ARROWS) + (mode + 0.5) / model.n_modes) / _ARROWS
    points = ranges[:, 0] + spans * np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    anchors = visited[:: len(visited) // 500 + 1] if len(visited) else model.set_points[:, pair]
    distances = np.linalg.norm((points[:, None] - anchors) / spans, axis=2)
    least = distances.min(axis=1)
    points = points[least < 0.1 if len(visited) else distances[:, mode] <= least + 0.02]
    states = np.tile(model.set_points[mode], (len(points), 1))
    states[:, pair] = points
    drift = (states @ model.drift_matrix[mode].T + model.drift_offset[mode])[:, pair] / spans
    steps = drift / np.linalg.norm(drift, axis=1, keepdims=True).clip(1e-300) * spans * 0.7 / _ARROWS
    tint = tuple(0.85 * colours(model.n_modes)[mode])
    ax.quiver(
        *points.T, *steps.T, color=tint, angles="xy", scale_units="xy", scale=1, width=0.004, pivot="mid"
    )
