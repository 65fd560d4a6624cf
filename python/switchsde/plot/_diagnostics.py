"""Plots that show whether a fit can be trusted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._fitting.select import Selection
from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit
from switchsde._results.summary import per_time
from switchsde.plot._source import Result, posteriors_of, view
from switchsde.plot._style import INK, axes, decimal_ticks, label, legend, note, plain

_MOST_ROWS, _MOST_CHANNELS, _LONGEST_SEGMENT = 2**18, 4, 2**13
_SHADES = (INK, "#882255", "#44aa99", "#999933")


def convergence(result: Fit | Posterior, ax: Axes | None = None) -> Axes:
    """How far each iteration of a fit, or each sweep of a posterior, was from the last one's objective."""
    fitted = isinstance(result, Fit)
    history = result.history if isinstance(result, Fit) else posteriors_of(result)[0].history
    ax = axes(ax)
    ax.plot(np.arange(len(history)) + 1, history - history[-1], ".-", color=INK)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(min(2 * (history.min() - history[-1]), -0.01), max(2 * (history.max() - history[-1]), 0.003))
    decimal_ticks(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration on all the data" if fitted else "sweep", ylabel="objective − final (nats)")
    return ax


def autocorrelation(result: Result, ax: Axes | None = None, *, lags: int = 50) -> Axes:
    """Of the residuals. Under the right model about 95% of the points lie in the grey band."""
    return draw_autocorrelation(Residuals(result), axes(ax), checks.whole("lags", lags, 1, _MOST_ROWS))


def spectrum(result: Result, ax: Axes | None = None) -> Axes:
    """Of the residuals: flat at 1 under the right model. Hum makes peaks, and drift a rise to the left."""
    return draw_spectrum(Residuals(result), axes(ax))


def selection(result: Selection, ax: Axes | None = None) -> Axes:
    """What `select` found: how far each number of modes falls short of the best."""
    if not isinstance(result, Selection):
        raise InputError(f"this plot takes what switchsde.select returns, not {type(result).__name__}")
    ax, table, by_bic = axes(ax), result.table, result.criterion == "bic"
    scores = table["bic"] if by_bic else -table["held_out"]
    excess, modes = scores - np.nanmin(scores), table["modes"]
    ax.plot(modes, excess, "o-", color=INK, clip_on=False)
    marks: dict[str, tuple[Any, dict[str, Any]]] = {
        "chosen": (modes == result.best.model.n_modes, {"marker": "o", "mfc": "none", "mec": "#009e73"}),
        "not converged": (~table["converged"], {"marker": "x", "mec": "#d55e00"}),
    }
    handles = {
        name: ax.plot(modes[rows], excess[rows], ls="", ms=14, mew=2, **style)[0]
        for name, (rows, style) in marks.items()
        if rows.any()
    }
    legend(ax, list(handles.values()), list(handles))
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-1.5, max(2 * np.nanmax(excess), 10))
    decimal_ticks(ax.yaxis)
    name = "BIC above the lowest" if by_bic else "held-out log-likelihood below the highest"
    ax.set(xticks=modes, xlabel="modes", ylabel=name)
    return ax


class Residuals:
    """Those of the first channels, from the start of each recording, up to a total."""

    def __init__(self, result: Result) -> None:
        posteriors = posteriors_of(result)
        self.recording, self.runs, left = posteriors[0].recording, [], _MOST_ROWS
        self.regular = all(one.recording.dt and one.recording.dt == self.recording.dt for one in posteriors)
        for posterior in posteriors:
            if left > 0:
                shown = view(posterior, None, most=left)
                self.runs.append(shown.posterior.residuals()[shown.rows, :_MOST_CHANNELS])
                left -= len(self.runs[-1])

    def draw(self, ax: Axes, x: Floats, curves: Floats, **style: Any) -> None:
        lines = [ax.plot(x, y, color=c, lw=0.8, **style)[0] for y, c in zip(curves.T, _SHADES, strict=False)]
        if len(lines) > 1:
            legend(ax, lines, [plain(name, 20) for name in self.recording.channels[: len(lines)]])


def draw_autocorrelation(residuals: Residuals, ax: Axes, lags: int = 50) -> Axes:
    lags = min(lags, max(map(len, residuals.runs)) - 1)
    if lags < 1:
        return note(ax, "too few samples")

    def lagged_sums(values: Floats) -> Floats:
        size = 1 << (len(values) + lags).bit_length()
        return np.fft.irfft(np.abs(np.fft.rfft(values, size, axis=0)) ** 2, size, axis=0)[: lags + 1]

    products = np.sum([lagged_sums(np.nan_to_num(run)) for run in residuals.runs], axis=0)
    pairs = np.sum([lagged_sums(1.0 * ~np.isnan(run)) for run in residuals.runs], axis=0).round()
    with np.errstate(invalid="ignore", divide="ignore"):
        covariances = np.where(pairs > 0, products / pairs, np.nan)
        correlations = covariances[1:] / covariances[0]
    steps, band = np.arange(1.0, lags + 1), 1.96 / np.sqrt(pairs[1:].max(axis=1).clip(1))
    ax.fill_between(steps, -band, band, color="0.88", lw=0)
    residuals.draw(ax, steps, correlations, marker=".", ms=3)
    ax.set(xlabel="lag (samples)", ylabel="residual autocorrelation")
    return ax


def draw_spectrum(residuals: Residuals, ax: Axes) -> Axes:
    runs = residuals.runs
    length = min(max(sum(map(len, runs)) // 16, 16), max(map(len, runs)), _LONGEST_SEGMENT)
    if length < 8 or all(np.isnan(run).all() for run in runs):
        return note(ax, "too few samples")
    power = weight = np.zeros(runs[0].shape[1])
    for run in runs:
        size = min(length, len(run))
        segments = np.lib.stride_tricks.sliding_window_view(run, size, axis=0)[:: max(size // 2, 1)]
        taper = np.hanning(size + 2)[1:-1]
        power = power + (np.abs(np.fft.rfft(np.nan_to_num(segments) * taper, length)) ** 2).sum(axis=0).T
        weight = weight + (~np.isnan(segments) * taper**2).sum(axis=(0, 2))
    recording = residuals.recording
    spacing = recording.dt if residuals.regular and recording.dt else 1.0
    unit = per_time(recording.time_unit if residuals.regular else "samples")
    relative = power[1:] / np.where(weight > 0, weight, np.nan)
    residuals.draw(ax, np.arange(1.0, len(power)) / (length * spacing), relative)
    ax.axhline(1, color="#d55e00", lw=1, ls="--")
    seen = relative[relative > 0]
    ax.set(ylim=(seen.min(initial=0.15) / 1.5, seen.max(initial=7) * 1.5), xscale="log", yscale="log")
    decimal_ticks(ax.xaxis)
    decimal_ticks(ax.yaxis)
    ax.set(xlabel=label("frequency", "Hz" if unit == "1/s" else unit), ylabel="residual power")
    return ax
