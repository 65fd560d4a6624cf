"""Histograms of dwell times, with what the model expects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, MaxNLocator

from switchsde._base import checks
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._data.units import readable
from switchsde._infer.posterior import Posterior
from switchsde._models.kinetics import alike_modes
from switchsde._models.model import Model
from switchsde._results.result import Fit
from switchsde._signal.correction import elapsed
from switchsde._simulation.simulate import simulate_like
from switchsde.plot._source import Result, mode_labels, posteriors_of, under
from switchsde.plot._style import INK, axes, colours, decimal_ticks, label, legend, note

_SIMULATED_VALUES, _MOST_SIMULATIONS = 2**21, 100


def dwell_times(result: Result, ax: Axes | None = None, *, mode: int | str = 0, missed: bool = True) -> Axes:
    """The stays at one mode's level in logarithmic bins, without those that are censored.

    Modes that share a level count as one. The curve is the model's density of stays. No idealisation sees
    the briefest of them, and missing one joins its neighbours, so the bars fall short of the curve on the
    left and pass it on the right. With `missed`, dots show what the bars should be: the same histogram of
    data simulated from the model.
    """
    stays = Stays(result, missed=missed)
    if isinstance(mode, str) and isinstance(result, Fit):
        mode = result.scheme._mode(mode)
    level = stays.levels[checks.whole("mode", mode, 0, len(stays.levels) - 1)]
    ax = stays.draw(axes(ax), int(level))
    legend(ax, list(stays.key.values()), list(stays.key))
    return ax


class _Found(NamedTuple):
    """The stays in some recordings, and the length of each part between their missing stretches."""

    levels: Ints
    durations: Floats
    complete: Ints
    lengths: Floats


class Stays:
    def __init__(self, result: Result, *, missed: bool = True) -> None:
        self.posteriors = posteriors_of(result)
        self.model = self.posteriors[0].model
        self.levels, self.labels = alike_modes(self.model), mode_labels(result, self.model)
        self.key: dict[str, Artist] = {}
        self.seen = self._found(self.posteriors)
        copies = simulated(self.posteriors) if missed and len(self.seen.complete) else []
        self.simulated = self._found(copies) if copies else None
        if self.simulated is not None and not self.simulated.lengths.any():
            self.simulated = None

    def draw(self, ax: Axes, level: int) -> Axes:
        inside, recording = self.levels == level, self.posteriors[0].recording
        durations = _complete(self.seen, level)
        names = level_label(self.labels, inside)
        ax.set_title(f"{names}: {len(durations):,} stays", loc="left", fontsize="medium")
        if not len(durations):
            return note(ax, "no complete stay")
        edges, tint = self._edges(durations), colours(len(inside))[inside.argmax()]
        decades = np.diff(np.log10(edges))
        ax.stairs(np.histogram(durations, edges)[0] / decades, edges, fill=True, color=tint, alpha=0.6)
        self.key["found"] = Patch(color="0.7")

        times = np.geomspace(edges[0] / 2, edges[-1], 120)
        density, mean = stay_density(self.model, inside, times)
        lengths = self.seen.lengths
        # A stay of length t is complete only if it starts at least t before the samples break off.
        room = np.array([(lengths - time).clip(0).sum() for time in times]) / lengths.sum()
        count = self.seen.durations[self.seen.levels == level].sum() / mean
        # Under several conditions, no one curve is the model's.
        if not self.model.conditions and all(
            np.array_equal(one.model.rates, self.model.rates) for one in self.posteriors
        ):
            (self.key["model"],) = ax.plot(
                times, count * room * density * times * np.log(10), color=INK, lw=1.2
            )
        if self.simulated is not None:
            share = lengths.sum() / self.simulated.lengths.sum()
            expected = np.histogram(_complete(self.simulated, level), edges)[0] * share / decades
            centres = np.sqrt(edges[1:] * edges[:-1])
            (self.key["model, as detected"],) = ax.plot(centres, expected, "o", ms=3.5, mfc="white", mec=INK)

        # On a square-root scale every bar has about the same error.
        top = 1.1 * ax.get_ylim()[1]
        ax.set_yscale("function", functions=(lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * abs(y)))
        roots = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, top**0.5))
        ax.yaxis.set_major_locator(FixedLocator((roots**2).tolist()))
        ax.set(xscale="log", xlim=(times[0], times[-1]), ylim=(0, top), ylabel="stays per decade")
        unit, size = readable(recording.time_unit, self.model.dwell_times)
        decimal_ticks(ax.xaxis, size)
        ax.set_xlabel(label("dwell time", unit))
        return ax

    def _found(self, posteriors: Sequence[Posterior]) -> _Found:
        levels, durations, cut, lengths = [], [], [], []
        for posterior in posteriors:
            events = posterior._events
            firsts = np.flatnonzero(np.diff(self.levels[events["mode"]], prepend=-1))
            levels.append(self.levels[events["mode"][firsts]])
            spans = elapsed(posterior.corrected, posterior._unbroken)
            lengths.append(spans[:, 1] - spans[:, 0])
            durations.append(observed(np.add.reduceat(events["duration"], firsts), spans))
            cut.append(np.logical_or.reduceat(events["censored"], firsts))
        complete = np.flatnonzero(~np.concatenate(cut))
        return _Found(np.concatenate(levels), np.concatenate(durations), complete, np.concatenate(lengths))

    def _edges(self, durations: Floats) -> Floats:
        """Durations are whole cells, and often whole samples, so bins are whole samples, cut mid-cell."""
        low, high = max(durations.min(), durations.max() * 1e-9) / 1.5, durations.max() * 2
        per_decade = np.clip(len(durations) ** 0.5 / 4, 3, 10)
        edges = np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 2)
        setup, dt = self.posteriors[0]._setup, self.posteriors[0].recording.dt
        if dt is None:
            return edges
        cell = dt / np.ceil(dt / (setup.settings.step * setup.frame.tick) - 1e-9)
        shift = (round(dt / cell) // 2 + 0.5) * cell
        steps = np.append(np.floor((low - shift) / dt), np.ceil((edges[1:] - shift) / dt))
        return np.unique(np.maximum(steps * dt + shift, cell / 2))


def level_label(labels: Sequence[str], inside: np.ndarray) -> str:
    return " + ".join(np.array(labels)[inside][:4]).replace("+ mode", "+")


def stay_density(model: Model, inside: np.ndarray, times: Floats) -> tuple[Floats, float]:
    """The phase-type density of a stay in a set of modes, and its mean. 0 and ∞ if stays need not end."""
    from scipy.linalg import expm

    within = model.rates[np.ix_(inside, inside)]
    exits = model.rates[np.ix_(inside, ~inside)].sum(axis=1)
    # The small weight gives a law of entry also to modes that the long run never visits.
    entry = (model.stationary_probs[~inside] + 1e-12) @ model.rates[np.ix_(~inside, inside)]
    if not entry.any() or np.linalg.matrix_rank(within) < len(within):
        return np.zeros(len(times)), np.inf
    entry = entry / entry.sum()
    mean = float(entry @ np.linalg.solve(-within, np.ones(len(within))))
    return np.asarray(entry @ expm(times[:, None, None] * within) @ exits).clip(0), mean


def observed(durations: Floats, spans: Floats) -> Floats:
    """How much of each of these consecutive stays lies within the spans of time."""
    if not len(spans):
        return 0 * durations
    lengths = spans[:, 1] - spans[:, 0]
    totals = np.cumsum(lengths)
    so_far = np.interp(
        np.cumsum(durations), spans.ravel(), np.column_stack([totals - lengths, totals]).ravel()
    )
    return np.diff(so_far, prepend=0)


def _complete(found: _Found, level: int) -> Floats:
    durations = found.durations[found.complete][found.levels[found.complete] == level]
    return np.asarray(durations[durations > 0])


def simulated(posteriors: Sequence[Posterior], share: float = 1.0) -> list[Posterior]:
    """Of recordings with the same times and gaps as the real ones: up to eight times as much data.

    A plot that needs several sets gives each its `share` of the most that can be afforded.
    """
    model, copies = posteriors[0].model, []
    cells = max(1 / posteriors[0]._setup.settings.step, 1)
    width = int(model.n_modes * model.n_dimensions**2 * cells) + model.n_channels
    left = min(
        int(share * _SIMULATED_VALUES) // (width + 4), 8 * sum(len(one.recording) for one in posteriors)
    )
    order = np.resize(np.random.default_rng(0).permutation(len(posteriors)), _MOST_SIMULATIONS)
    for seed, index in enumerate(order.tolist()):
        if left <= 0:
            break
        real = posteriors[index].corrected[:left]
        try:
            copy = simulate_like(posteriors[index].model, real, seed).recording
        except InputError:
            # An unstable model cannot be simulated, though it can be fitted.
            return []
        copies.append(under(posteriors[index], copy))
        left -= len(real)
    return copies
