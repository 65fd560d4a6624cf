"""Rates and occupancies against a condition."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.recording import condition as values_of
from switchsde._infer.posterior import Posterior
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._results.summary import per_time
from switchsde.plot._dwell import simulated
from switchsde.plot._style import axes, colours, decimal_ticks, label, legend, plain

_POINTS = 60
# A recording's own occupancy is shown for this many at most.
_MOST_RECORDINGS = 100
# The band is computed at every so many points, and the data are cut into at most this many values.
_BAND_STEP, _MOST_VALUES = 4, 12
# A point needs this many switches, in the data and in their simulation.
_FEWEST_SWITCHES = 3
# The time at each value is counted on this many rows of a recording.
_COUNTED_ROWS = 2**16


def rates(fit: Fit, ax: Axes | None = None, *, condition: str | None = None) -> Axes:
    """Each rate over the range of a condition, by default the first, with the others at their typical values.

    Bands are 95% intervals, and rates that do not depend on the condition are dotted. Points are the switches
    counted at each value, with 95% bars. They allow for missed events, by the same count on a simulation.
    """
    ax, grid, _ = _along(fit, ax, condition)
    name, one = condition or fit.model.conditions[0], fit.scheme._single
    typical, edges = fit._kinetics.conditions, np.argwhere(one._open).tolist()
    ends = np.append(grid[:-1:_BAND_STEP], grid[-1])
    bands = np.array([_band(fit, typical | {name: value}) for value in ends.tolist()])
    values, ratios, errors = _counted(fit, name)
    each, there = (
        np.array([_of_one(fit, fit.model.at(**typical | {name: x}).rates) for x in own])
        for own in (grid, values)
    )
    lines = []
    for (i, j), tint in zip(edges, colours(len(edges)), strict=True):
        lines += ax.plot(grid, each[:, i, j], "-" if np.ptp(each[:, i, j]) else ":", color=tint)
        if ((bands[..., i, j] > 0) & (bands[..., i, j] < np.inf)).all():
            ax.fill_between(ends, *bands[..., i, j].T, color=tint, alpha=0.18, lw=0)
        shown = np.isfinite(ratios[:, i, j]) & ((values > 0) | (ax.get_xscale() != "log"))
        points = (there[:, i, j] * ratios[:, i, j])[shown]
        bars = points * np.abs(np.expm1(np.multiply.outer([-1.96, 1.96], errors[shown, i, j])))
        ax.errorbar(values[shown], points, bars, fmt="o", ms=3.5, lw=1, color=tint)
    ax.set(yscale="log", ylabel=label("rate", per_time(fit.time_unit)))
    for axis in ax.xaxis, ax.yaxis:
        decimal_ticks(axis)
    legend(ax, lines, [plain(one._label(*edge), 24) for edge in edges])
    return ax


def _of_one(fit: Fit, whole: Floats) -> Floats:
    """The rates of one channel, if there are several."""
    return copies.of_one(whole) / copies.number if (copies := fit.scheme._copies) else whole


def _band(fit: Fit, conditions: dict[str, float]) -> Floats:
    kinetics, ends = fit.kinetics(**conditions), np.zeros((2, *fit.model.rates.shape))
    ends[:, kinetics.rates.source, kinetics.rates.target] = kinetics.intervals()["rate"]
    return np.array([_of_one(fit, end) for end in ends])


def _counted(fit: Fit, name: str) -> tuple[Floats, Floats, Floats]:
    """Values of a condition; each rate there, over that in a simulation; and its relative error."""
    each = [np.atleast_1d(values_of(one, name)) for one in fit.recordings]
    values = np.unique(np.concatenate([np.unique(own) for own in each]))
    if len(values) > _MOST_VALUES:
        values = np.quantile(values, (np.arange(_MOST_VALUES) + 0.5) / _MOST_VALUES)
    cuts, groups = (values[1:] + values[:-1]) / 2, defaultdict(list)
    for posterior, own in zip(fit.posteriors, each, strict=True):
        groups[tuple(np.unique(np.searchsorted(cuts, own)))].append(posterior)
    replicas = [one for group in groups.values() for one in simulated(group, 1 / len(groups))]
    (seen, time), (made, length) = (_tally(fit, own, name, cuts) for own in (fit.posteriors, replicas))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(np.minimum(seen, made) >= _FEWEST_SWITCHES, seen / time * length / made, np.nan)
        return values, ratios, np.sqrt(1 / seen + 1 / made)


def _tally(fit: Fit, posteriors: Sequence[Posterior], name: str, cuts: Floats) -> tuple[Floats, Floats]:
    """Between the cuts of a condition: one channel's switches (values, k, k), and its time in each mode."""
    k = fit.model.n_modes
    switches, times = np.zeros((len(cuts) + 1, k, k)), np.zeros((len(cuts) + 1, k))
    for posterior in posteriors:
        recording, modes, ends = (
            posterior.corrected,
            posterior._events["mode"],
            posterior._events["samples"].cumsum(),
        )
        values = np.broadcast_to(values_of(recording, name), len(recording))
        rows = np.arange(0, len(recording), len(recording) // _COUNTED_ROWS + 1)
        places = np.searchsorted(cuts, values[ends[:-1].clip(max=len(recording) - 1)])
        np.add.at(switches, (places, modes[:-1], modes[1:]), 1)
        places = np.searchsorted(cuts, values[rows])
        np.add.at(
            times, (places, modes[np.searchsorted(ends, rows, "right")]), recording.duration / len(rows)
        )
    if copies := fit.scheme._copies:
        source, target, one, other = copies.moves.T
        whole, times = switches, times @ copies.counts
        switches = np.zeros((len(whole), len(copies.pure), len(copies.pure)))
        np.add.at(switches, (np.arange(len(whole))[:, None], one, other), whole[:, source, target])
    return switches, times[..., None]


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
    decimal_ticks(ax.xaxis)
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
