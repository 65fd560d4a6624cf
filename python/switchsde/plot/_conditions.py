"""Rates and occupancies against a condition."""

import numpy as np
from matplotlib.axes import Axes

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import condition as values_of
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._results.summary import per_time
from switchsde.plot._style import axes, colours, label, legend, plain

_POINTS = 60
# A recording's own occupancy is shown for this many at most.
_MOST_RECORDINGS = 100


def rates(fit: Fit, ax: Axes | None = None, *, condition: str | None = None) -> Axes:
    """Each rate over the range of a condition, by default the first, with the others at their typical values.

    Rates that do not depend on it are dotted.
    """
    ax, grid, models = _along(fit, ax, condition)
    copies, one = fit.scheme._copies, fit.scheme._single
    each = np.array([(copies.single(model) if copies else model).rates for model in models])
    edges = np.argwhere(one._open).tolist()
    lines = [
        ax.plot(grid, each[:, i, j], "-" if np.ptp(each[:, i, j]) else ":", color=tint)[0]
        for (i, j), tint in zip(edges, colours(len(edges)), strict=True)
    ]
    ax.set(yscale="log", ylabel=label("rate", per_time(fit.time_unit)))
    legend(ax, lines, [plain(one._label(*edge), 24) for edge in edges])
    return ax


def occupancy(fit: Fit, ax: Axes | None = None, *, condition: str | None = None) -> Axes:
    """Each mode's share of the time at equilibrium, likewise. Dots are recordings in which it is constant."""
    ax, grid, models = _along(fit, ax, condition)
    name, tints = condition or fit.model.conditions[0], colours(fit.model.n_modes)
    shares = np.array([model.stationary_probs for model in models])
    lines = [ax.plot(grid, own, color=tint)[0] for own, tint in zip(shares.T, tints, strict=True)]
    for posterior in fit.posteriors[:: len(fit.posteriors) // _MOST_RECORDINGS + 1]:
        if not (value := values_of(posterior.recording, name)).ndim:
            ax.scatter(np.full(len(tints), value), posterior.occupancy, 14, tints, zorder=3)
    ax.set(ylim=(-0.02, 1.02), ylabel="occupancy")
    legend(ax, lines, [plain(mode, 16) for mode in fit.scheme.names])
    return ax


def _along(fit: Fit, ax: Axes | None, name: str | None) -> tuple[Axes, Floats, list[Model]]:
    if not isinstance(fit, Fit) or not fit.model.conditions or not fit.recordings:
        raise InputError("this plot takes a Fit, with its data, whose scheme depends on a condition")
    model, name = fit.model, name or fit.model.conditions[0]
    if name not in model.conditions:
        raise InputError(f"nothing depends on {name!r}; the conditions are {', '.join(model.conditions)}")
    values = np.concatenate([np.unique(values_of(one, name)) for one in fit.recordings])
    ax, typical = axes(ax), dict(zip(model.conditions, model.condition_values, strict=True))
    if model.rate_powers[..., model.conditions.index(name)].any():
        grid = np.geomspace(values[values > 0].min() / 2, values.max() * 2, _POINTS)
        ax.set_xscale("log")
    else:
        grid = np.linspace(values.min(), values.max(), _POINTS)
    ax.set_xlabel(label(name, fit.recordings[0]._condition_units.get(name)))
    return ax, grid, [model.at(**typical | {name: value}) for value in grid]
