"""The paper's kind of figure, with a column for each method."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from switchsde import plot
from switchsde._infer.smooth import smooth
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._simulation.scenarios import Scenario
from switchsde._simulation.simulate import Simulation
from switchsde.plot._style import colours, plain

_MOST_SAMPLED = 200


def draw(
    figure: Figure, title: str, fits: Mapping[str, Fit], shown: int, truth: tuple[Scenario, Simulation] | None
) -> None:
    """The first `shown` samples against time, and a state of two dimensions in its plane."""
    first = next(iter(fits.values()))
    n, times = first.model.n_dimensions, first.recordings[0].times[:shown]
    window = float(times[0]), float(times[-1])
    panels = {"truth": 0.25} if truth else {}
    panels |= {"modes": 0.8} | {f"state {d}": 1.7 / n**0.5 for d in range(n)}
    if n == 1 and shown <= _MOST_SAMPLED:
        panels["paths"] = 1.7
    planar = truth is not None and n == 2
    height = sum(panels.values()) + 0.4 * len(panels) + 0.8
    figure.set_size_inches(10, height + 3.2 * planar)
    figure.suptitle(plain(title, 100))
    parts = figure.subfigures(1 + planar, squeeze=False, height_ratios=[height, 3.2][: 1 + planar])[:, 0]

    grid = parts[0].subplots(
        len(panels), len(fits), sharex=True, sharey="row", height_ratios=list(panels.values())
    )
    # The last column is drawn last, and so sets the ranges.
    for (method, fit), column in zip(fits.items(), grid.T, strict=True):
        axes = dict(zip(panels, column, strict=True))
        plot.mode_probs(fit, axes["modes"], window=window)
        for d in range(n):
            ax = plot.state_density(fit, axes[f"state {d}"], window=window, dimension=d)
            if truth and shown < 1000:
                ax.plot(times, truth[1].states[:shown, d], color="0.45", lw=0.6)
        if "paths" in axes:
            plot.paths(fit, axes["paths"], window=window, count=12)
        if truth:
            _true_modes(axes["truth"], truth[1], fit.model.n_modes, window)
        column[0].set_title(method, loc="left")
        for ax in column:
            ax.label_outer()
            if ax is not axes["modes"] and (legend := ax.get_legend()):
                legend.remove()

    if truth and planar:
        planes = parts[1].subplots(1, 1 + len(fits), sharex=True, sharey=True)
        for (method, fit), ax in zip(fits.items(), planes[1:], strict=True):
            plot.phase_plane(fit, ax).set_title(method, loc="left")
        _true_plane(planes[0], *truth)
        for ax in planes:
            ax.label_outer()
            if legend := ax.get_legend():
                legend.remove()


def _true_modes(ax: Axes, run: Simulation, modes: int, window: tuple[float, float]) -> None:
    inside = run.switch_times < window[1]
    edges = [window[0], *run.switch_times[inside], window[1]]
    ax.pcolormesh(edges, [0, 1], colours(modes)[np.append(run.modes[0], run.switch_modes[inside])][None])
    ax.set_yticks([0.5], ["true mode"])


def _true_plane(ax: Axes, scenario: Scenario, run: Simulation) -> None:
    limits = ax.get_xlim(), ax.get_ylim()
    if isinstance(scenario.model, Model):
        plot.phase_plane(smooth(scenario.model, run.recording), ax)
    else:
        ax.plot(*scenario.set_points.T, "kX", mec="white", ms=10, zorder=4)
        ax.scatter(run.states[:, 0], run.states[:, 1], s=2, c=colours(scenario.modes)[run.modes], lw=0)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="channel 0", ylabel="channel 1")
    ax.set_title("truth", loc="left")
