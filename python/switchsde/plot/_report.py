"""One page that shows a fit."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.lib.stride_tricks import sliding_window_view

from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit
from switchsde.plot._conditions import occupancy, rates
from switchsde.plot._diagnostics import Residuals, convergence, draw_autocorrelation, draw_spectrum
from switchsde.plot._dwell import Stays
from switchsde.plot._phase import phase_plane
from switchsde.plot._series import corrections, mode_probs, trace
from switchsde.plot._source import Named, Result, Window, mode_names, posteriors_of, view
from switchsde.plot._style import plain
from switchsde.plot._tracks import step_lengths, track_map

_WIDTH, _LINE = 12.0, 0.155
_MOST_LINES, _MOST_WARNINGS, _MOST_CHANNELS, _MOST_LEVELS = 22, 6, 3, 8
# A close-up has few enough samples that single ones can be seen.
_CLOSE_SWITCHES, _FEWEST_CLOSE_ROWS, _MOST_CLOSE_ROWS = 20, 200, 3000


def report(result: Result, figure: Figure | None = None) -> Figure:
    """The summary and warnings, the data, a close-up, dwell times and residuals, on one figure."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    if not isinstance(result, Fit):
        return draw_report(figure, result, "", ())
    return draw_report(figure, result, result.summary(), result.warnings)


def draw_report(figure: Figure, result: Result, summary: str, warnings: Sequence[str]) -> Figure:
    posteriors, stays = posteriors_of(result), Stays(result)
    model, names = stays.model, [one.recording.name or "recording" for one in posteriors]
    longest = max(
        range(len(posteriors)), key=lambda i: len(posteriors[i].recording) - len(posteriors[i].outliers)
    )
    shown = Named([posteriors[longest]], mode_names(result, model))
    channels, levels = min(model.n_channels, _MOST_CHANNELS), np.unique(stays.levels)[:_MOST_LEVELS]
    levels = levels[: len(levels) if len(levels) > 1 else 0]
    columns, alerts = _columns(summary), _alerts(warnings)
    left, right = (max(map(len, lines), default=0) + 4 for lines in columns)
    across = max(left + right, 160)
    track = bool(model.motion)
    window = None if track else _close_up(posteriors[longest])
    channels = 0 if track else channels
    heights = {
        "title": 0.45,
        "warnings": _LINE * 1.15 * len(alerts) + 0.1 * bool(alerts),
        "summary": _LINE * 160 / across * max(map(len, columns)) + 0.1 * bool(summary),
        "corrections": 2.1 * (shown[0].corrected is not shown[0].recording and not track),
        "map": 7.0 * track,
        "overview": 2.1 if window else 0,
        "close-up": 1.6 + 1.4 * channels,
        "conditions": 3.0 * (isinstance(result, Fit) and bool(result.model.conditions)),
        "dwell": 2.7 * -(-len(levels) // 4),
        "checks": 2.4,
    }
    heights = {name: height for name, height in heights.items() if height}
    figure.set_size_inches(_WIDTH, sum(heights.values()))
    # Fixed margins: a layout engine would take longer than most fits.
    figure.set_layout_engine("none")
    rows = figure.subfigures(len(heights), height_ratios=list(heights.values()), squeeze=False)[:, 0]
    parts = dict(zip(heights, rows, strict=True))
    others = f", the longest of {len(names)} recordings" if len(names) > 1 else ""
    parts["title"].text(0.01, 0.5, plain(names[longest], 80) + others, va="center", size=12, weight="bold")
    if alerts:
        parts["warnings"].set_facecolor("#fdece4")
        parts["warnings"].text(0.01, 0.5, "\n".join(alerts), va="center", color="#9c2f00", size=9.5)
    if summary:
        for x, lines in zip((0.01, max(left / across, min(0.55, 1 - right / across))), columns, strict=True):
            parts["summary"].text(x, 0.97, "\n".join(lines), va="top", family="monospace", size=1360 / across)

    if "corrections" in parts:
        corrections(shown, _panels(parts["corrections"], 1, 1)[0])
    if track:
        track_map(result, _panels(parts["map"], 1, 1)[0])
    if isinstance(result, Fit) and "conditions" in parts:
        for draw, ax in zip((rates, occupancy), _panels(parts["conditions"], 1, 2), strict=True):
            draw(result, ax)
    if window is not None:
        overview = trace(shown, _panels(parts["overview"], 1, 1)[0])
        overview.axvspan(*window, fill=False, ec="#d55e00", lw=1.5, zorder=5)
    ratios = [1.4] * channels + [0.8]
    *upper, lower = _panels(parts["close-up"], channels + 1, 1, ratios)
    for channel, ax in enumerate(upper):
        trace(shown, ax, window=window, channel=channel).set_xlabel("")
    for ax in *upper, mode_probs(shown, lower, window=window):
        if (key := ax.get_legend()) and (window or track or ax is not upper[0]):
            key.remove()
    if window:
        upper[0].set_title("close-up of the box", loc="left", fontsize="medium")
    if len(levels):
        count = -(-len(levels) // 4)
        panels = _panels(parts["dwell"], count, -(-len(levels) // count), top=0.55)
        for ax, level in zip(panels, levels.tolist(), strict=False):
            stays.draw(ax, level)
        for ax in panels[len(levels) :]:
            ax.remove()
        if stays.key:
            place: dict[str, Any] = {"loc": "upper right", "ncols": 3, "fontsize": "small"}
            parts["dwell"].legend(stays.key.values(), stays.key, frameon=False, borderaxespad=0.6, **place)
    _checks(parts["checks"], result, shown, planar=track or model.n_dimensions > 1)
    return figure


def _panels(
    part: SubFigure, rows: int, columns: int, ratios: list[float] | None = None, top: float = 0.32
) -> list[Axes]:
    """Axes with room for their labels, in inches. Those stacked in given `ratios` share the time axis."""
    height, left, right, bottom = part.bbox.height / part.dpi, 0.95, 0.2, 0.52
    down, across = 0.2 if ratios else 0.85, 0.9
    grid = {
        "left": left / _WIDTH,
        "right": 1 - right / _WIDTH,
        "top": 1 - top / height,
        "bottom": bottom / height,
        "wspace": columns * across / (_WIDTH - left - right - (columns - 1) * across),
        "hspace": rows * down / (height - top - bottom - (rows - 1) * down),
        "height_ratios": ratios,
    }
    return list(part.subplots(rows, columns, sharex=bool(ratios), squeeze=False, gridspec_kw=grid).flat)


def _checks(part: SubFigure, result: Result, shown: Result, *, planar: bool) -> None:
    residuals, panels = Residuals(result), _panels(part, 1, 3 + planar, top=0.25)
    draw_autocorrelation(residuals, panels[0])
    draw_spectrum(residuals, panels[1])
    convergence(result if isinstance(result, Fit) else posteriors_of(shown)[0], panels[2])
    if posteriors_of(shown)[0].model.motion:
        step_lengths(result, panels[3])
    elif planar and (key := phase_plane(shown, panels[3]).get_legend()):
        key.remove()


def _close_up(posterior: Posterior) -> Window:
    """Twenty switches in a row, among as many modes as can be. None if the whole is short enough to read."""
    whole = view(posterior, None)
    modes, times = whole.posterior.modes[whole.rows], whole.recording.times
    if len(modes) < 2 * _FEWEST_CLOSE_ROWS:
        return None
    switches = np.flatnonzero(np.diff(modes))
    first, last = (switches[0], switches[-1]) if len(switches) else (0, 0)
    if len(switches) > _CLOSE_SWITCHES:
        lengths = switches[_CLOSE_SWITCHES:] - switches[:-_CLOSE_SWITCHES]
        visited = sliding_window_view(modes[switches], _CLOSE_SWITCHES + 1)
        variety = sum((visited == mode).any(axis=1) for mode in range(posterior.model.n_modes))
        varied = np.flatnonzero(variety == np.max(variety))
        # A little busier than is typical, so that it is in a burst and not a rest, and yet is no freak.
        chosen = varied[np.argsort(lengths[varied], kind="stable")[len(varied) // 4]]
        first, last = switches[chosen], switches[chosen + _CLOSE_SWITCHES]
    length = int(np.clip(1.1 * (last - first), _FEWEST_CLOSE_ROWS, _MOST_CLOSE_ROWS))
    if len(modes) < 2 * length:
        return None
    first = int(np.clip(first - max((length - last + first) // 2, length // 20), 0, len(modes) - length))
    start, stop = float(times[first]), float(times[first + length - 1])
    return (start, stop) if start < stop else None


def _columns(summary: str) -> list[list[str]]:
    """The sections in order, in two columns of about equal height. Only prose is wrapped."""
    sections = [
        part if "   " in part else "\n".join(textwrap.fill(line, 88) for line in part.splitlines())
        for part in summary.split("\n\n")
        if part and not part.startswith("Warning")
    ]
    heights = np.cumsum([0, *(part.count("\n") + 2 for part in sections)])
    middle, columns = max(int(np.abs(2 * heights - heights[-1]).argmin()), 2), []
    for parts, width in (sections[:middle], 130), (sections[middle:], 90):
        lines = [_cut(line, width) for line in "\n\n".join(parts).splitlines()]
        columns.append(
            lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], "… see the summary"]
        )
    return columns


def _cut(line: str, width: int) -> str:
    """Between two cells of a table, since part of a number would be misread."""
    return plain(line if len(line) <= width else line[: width - 2].rsplit("   ", 1)[0] + " …", width)


def _alerts(warnings: Sequence[str]) -> list[str]:
    lines = [line for text in warnings[:_MOST_WARNINGS] for line in textwrap.wrap(f"Warning: {text}", 165)]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"… and {len(warnings) - _MOST_WARNINGS} more warnings, in the summary")
    return [plain(line, 200) for line in lines]
