"""Plots of single stays: their amplitudes, their order, and how they change during an experiment."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from switchsde._base import checks
from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.units import readable
from switchsde._infer.posterior import Posterior
from switchsde._models.kinetics import Records, alike_modes, as_records
from switchsde._signal.correction import elapsed
from switchsde.plot._dwell import level_label, observed
from switchsde.plot._source import Result, mode_labels, padded, posteriors_of
from switchsde.plot._style import axes, colours, decimal_ticks, label, legend, note

_MOST_POINTS, _DENSITY_BINS = 20_000, 80
# A part of a stability plot has about this many stays at each level, which gives their mean to a fifth.
_STAYS_IN_A_PART, _FEWEST_PARTS, _MOST_PARTS = 25, 4, 40


def amplitude_dwell(result: Result, ax: Axes | None = None, *, channel: int = 0) -> Axes:
    """Each stay's own amplitude against its length. Censored stays are left out.

    If the model has spreads, a band holds 95% of each level's stays, but for the error of measuring them.
    """
    return LevelStays(result, channel).scatter(axes(ax))


def transition_density(result: Result, ax: Axes | None = None, *, channel: int = 0) -> Axes:
    """How often a stay of each amplitude is followed by one of each other. Darker is more often."""
    return LevelStays(result, channel).transitions(axes(ax))


def stability(
    result: Result, ax: Axes | None = None, *, quantity: str = "occupancy", channel: int = 0
) -> Axes:
    """Each level's ``"occupancy"``, mean ``"dwell_time"`` or ``"amplitude"``, in the course of time.

    Recordings follow one another. Dashes are for all the data, and bars on means are one standard error.
    """
    if not isinstance(quantity, str) or quantity not in ("occupancy", "dwell_time", "amplitude"):
        raise InputError(f"quantity must be 'occupancy', 'dwell_time' or 'amplitude', not {quantity!r}")
    return LevelStays(result, channel if quantity == "amplitude" else None).stability(quantity, axes(ax))


class LevelStays:
    """The stays at each level in all the recordings, with their amplitudes if a `channel` is given."""

    def __init__(self, result: Result, channel: int | None) -> None:
        posteriors = posteriors_of(result)
        model, first = posteriors[0].model, posteriors[0].corrected
        channel = None if channel is None else checks.whole("channel", channel, 0, model.n_channels - 1)
        self._of_mode, self._model, self._time_unit = alike_modes(model), model, first.time_unit
        self._levels, names = np.unique(self._of_mode).tolist(), mode_labels(result, model)
        self._names = [level_label(names, self._of_mode == level) for level in self._levels]
        self._tints, self._unit = colours(model.n_modes)[self._levels], first.units[channel or 0]
        self._stays = np.concatenate([self._of(one, channel) for one in posteriors]).view(np.recarray)
        self._origin = first.start if len(posteriors) == 1 else 0.0
        self._joined = len(posteriors) > 1 or len(posteriors[0]._unbroken) > 1
        self.count, self._channel = len(self._levels), channel or 0

    def scatter(self, ax: Axes) -> Axes:
        stays = self._stays[
            ~self._stays.censored & np.isfinite(self._stays.amplitude) & (self._stays.seen > 0)
        ]
        if not len(stays):
            return note(ax, "no complete stay")
        stays = stays[np.random.default_rng(0).permutation(len(stays))[:_MOST_POINTS]]
        look = {"ms": 3, "mew": 0, "alpha": np.clip(25 / len(stays) ** 0.5, 0.15, 0.8), "rasterized": True}
        for level, tint in zip(self._levels, self._tints, strict=True):
            ax.plot(
                stays.seen[stays.level == level],
                stays.amplitude[stays.level == level],
                "o",
                color=tint,
                **look,
            )
            value, spread = (x[level, self._channel] for x in (self._model.levels, self._model.level_spreads))
            if spread:
                ax.axhspan(value - 1.96 * spread, value + 1.96 * spread, color=tint, alpha=0.12, lw=0)
        unit, size = readable(self._time_unit, self._model.dwell_times)
        ax.set(xscale="log", xlabel=label("dwell time", unit), ylabel=label("amplitude", self._unit))
        ax.set_ylim(padded(stays.amplitude, 0.15))
        decimal_ticks(ax.xaxis, size)
        self._legend(ax)
        return ax

    def transitions(self, ax: Axes) -> Axes:
        from scipy.ndimage import gaussian_filter

        # A switch is seen only if both of its stays have samples, and one of them is whole.
        before, after, cut = self._stays.amplitude[:-1], self._stays.amplitude[1:], self._stays.censored
        pairs = np.stack([before, after])[:, np.isfinite(before + after) & ~(cut[:-1] & cut[1:])]
        if not pairs.size:
            return note(ax, "no switch")
        ends = padded(pairs, 0.15)
        counts = np.histogram2d(pairs[1], pairs[0], _DENSITY_BINS, [ends, ends])[0]
        ax.imshow(
            gaussian_filter(counts, 1), "Blues", PowerNorm(0.5, 0), origin="lower", extent=(*ends, *ends)
        )
        ax.plot(ends, ends, color="0.7", lw=0.6)
        ax.set(xlabel=label("amplitude before", self._unit), ylabel=label("amplitude after", self._unit))
        ax.set_title(f"{pairs.shape[1]:,} switches", loc="left", fontsize="medium")
        return ax

    def stability(self, quantity: str, ax: Axes) -> Axes:
        stays, ends = self._stays, np.append(0, np.cumsum(self._stays.seen))
        if not ends[-1]:
            return note(ax, "no stay")
        parts = int(np.clip(len(stays) / self.count // _STAYS_IN_A_PART, _FEWEST_PARTS, _MOST_PARTS))
        edges = np.linspace(0, ends[-1], parts + 1)
        owners = np.searchsorted(edges[1:-1], ends[:-1] + stays.seen / 2)
        unit, size = readable(self._time_unit, ends[-1] / parts)
        times = (edges[1:] + edges[:-1]) / 2 + self._origin * (not self._joined)
        for level, tint in zip(self._levels, self._tints, strict=True):
            own, errors = stays.level == level, None
            if quantity == "occupancy":
                spent = np.interp(edges, ends, np.append(0, np.cumsum(stays.seen * own)))
                means, whole = np.diff(spent) / np.diff(edges), spent[-1] / ends[-1]
            else:
                values = (
                    np.where(stays.censored, np.nan, stays.seen / size)
                    if quantity == "dwell_time"
                    else stays.amplitude
                )
                own &= np.isfinite(values)
                means, errors, whole = _by_part(values[own], owners[own], parts)
            ax.errorbar(times / size, means, errors, fmt="o-", ms=3, lw=1, color=tint)
            ax.axhline(whole, color=tint, ls="--", lw=0.8)
        name = {"occupancy": "occupancy", "dwell_time": label("mean dwell time", unit)}
        ax.set_ylabel(name.get(quantity, label("mean amplitude", self._unit)))
        ax.set_xlabel(label("recorded time" if self._joined else "time", unit))
        if quantity == "occupancy":
            ax.set_ylim(-0.02, 1.02)
        elif quantity == "dwell_time" and (stays.seen[~stays.censored] > 0).any():
            ax.set_yscale("log")
            decimal_ticks(ax.yaxis)
        self._legend(ax)
        return ax

    def _legend(self, ax: Axes) -> None:
        from matplotlib.patches import Patch

        legend(ax, [Patch(color=tint) for tint in self._tints], self._names, above=self.count < 4)

    def _of(self, posterior: Posterior, channel: int | None) -> Records:
        """Consecutive stays at one level are joined. `seen` is the time that the samples cover."""
        events = posterior._events if channel is None else posterior._measured
        levels = self._of_mode[events["mode"]]
        firsts = np.flatnonzero(np.diff(levels, prepend=-1))
        spans, amplitudes = elapsed(posterior.corrected, posterior._unbroken), np.full(len(firsts), np.nan)
        if channel is not None:
            values, errors = (
                events[x].reshape(len(events), -1)[:, channel] for x in ("amplitude", "amplitude_error")
            )
            total = np.add.reduceat(errors**-2.0, firsts)
            np.divide(np.add.reduceat(values / errors**2, firsts), total, out=amplitudes, where=total > 0)
        return as_records(
            {
                "level": levels[firsts],
                "seen": observed(np.add.reduceat(events["duration"], firsts), spans),
                "censored": np.logical_or.reduceat(events["censored"], firsts),
                "amplitude": amplitudes,
            }
        )


def _by_part(values: Floats, owners: np.ndarray, parts: int) -> tuple[Floats, Floats, float]:
    """The mean in each part, its error if the values are alike throughout, and the mean of all."""
    counts = np.bincount(owners, minlength=parts).astype(np.float64)
    counts[counts == 0] = np.nan
    whole, spread = (values.mean(), values.std()) if len(values) else (np.nan, np.nan)
    return np.bincount(owners, values, parts) / counts, spread / np.sqrt(counts), float(whole)
