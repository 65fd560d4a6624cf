"""Each stay's own level: the mean of its settled samples, with an error.

The model is trusted only for when the stays begin. How a step settles, and how far a mean of so many samples
strays, are measured on the recording, so that neither a filter nor coloured noise need be in the model.
"""

from typing import NamedTuple

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._infer.events import Events
from switchsde._kernel.samples import spans
from switchsde._models.kinetics import as_records, resolution_of
from switchsde._models.model import Model
from switchsde._signal.correction import chunks

# Steps and noise are measured on the stretch of this many values that has the most switches.
_STRETCH_VALUES = 2**20
# No step is followed for more rows than this, nor once it is within this many standard errors of its level.
_LONGEST_RISE, _SETTLED = 256, 2.0
# A relaxation is followed for this many time constants, after which a three-thousandth of a step is left.
_LAGS_FOLLOWED = 8
# A mean's variance is measured where there are this many such means, in stays this many times as long.
_FEWEST_MEANS, _ROOM = 30, 4
# A mode's own noise counts for as much as the pooled noise once it has this many samples.
_PRIOR_ROWS = 20
# Each stay tries leaving out the rows at which more than these shares of a step are left.
_TOLERANCES = (np.inf, 0.5, 0.2, 0.1, 0.03, 0.01, 0.003, 0.0)
# As for a rise time, a step has risen once this share of it is left.
_RISEN = 0.1
# A stay that seems to show less of its height than this is taken to show this much.
_LEAST_SHOWN = 0.4


class _Side(NamedTuple):
    """The share of a step that is left at each row from one end of a stay, and how much that varies."""

    left: Floats
    doubt: Floats

    def rows_above(self, tolerance: float) -> int:
        return int(np.flatnonzero(np.hypot(self.left, self.doubt) > tolerance).max(initial=-1)) + 1

    def over(self, first: Ints, count: Ints) -> Floats:
        """(2, stays, 1): the means of both, over `count` rows from the `first`."""
        sums = np.pad(np.cumsum(self, axis=1), [(0, 0), (1, 0)])
        ends = (sums[:, rows.clip(max=len(self.left))] for rows in (first + count, first))
        return np.asarray(np.subtract(*ends) / count.clip(1))[..., None]


def measured(events: Events, model: Model, recording: Recording, gap: float) -> Events:
    """The table with `amplitude` and `amplitude_error`. `gap` is the typical time between samples."""
    edges, modes = np.append(0, np.cumsum(events["samples"])), events["mode"]
    levels = events["level"].reshape(len(events), -1)
    if model.n_lags:
        # The model then puts each switch before the filter, and the signal shows it later.
        edges[1:-1] = (edges[1:-1] + _Stretch(recording, edges, levels, modes).delay()).clip(max=edges[-1])
    rough = _means(recording, levels, edges[:-1] + np.diff(edges) // 4, edges[1:] - np.diff(edges) // 4)[0]
    # A state that relaxes slowly may settle in no stay, and then only the model knows what is left of a step.
    lag = 0.0 if model.n_lags or model.motion else resolution_of(model, None) / np.log(2) / gap
    meter, found = _Meter(_Stretch(recording, edges, rough, modes), model, lag), np.empty((2, *levels.shape))
    for start, stop in spans(len(events), _STRETCH_VALUES // 16 // model.n_channels + 1):
        own = np.arange(start, stop)
        beside = np.stack([own - 1, own + 1]).clip(0, len(events) - 1)
        least = np.abs(levels[beside] - levels[own]) * (lag > 1)
        stays = _Stays(np.diff(edges[start : stop + 1]), modes[own], rough[own], rough[beside], least)
        first, count = meter.windows(stays)
        means, seen = _means(recording, levels[own], edges[own] + first, edges[own] + first + count)
        amplitudes, variances = meter.read(stays, means, first, count, seen)
        found[:, own] = (
            np.where(seen > 0, amplitudes, levels[own]),
            np.where(seen > 0, variances**0.5, np.inf),
        )
    added = zip(("amplitude", "amplitude_error"), found.reshape(2, *events["level"].shape), strict=True)
    return as_records({name: events[name] for name in events.dtype.names or ()} | dict(added))


class _Stays(NamedTuple):
    """`beside` has the rough amplitudes before and after each, and `least` the least size of those steps."""

    lengths: Ints
    modes: Ints
    rough: Floats
    beside: Floats
    least: Floats


class _Meter:
    """Reads amplitudes, given how steps settle and noise averages. `lag` is the model's, in rows."""

    def __init__(self, stretch: "_Stretch", model: Model, lag: float) -> None:
        noise = _Noise(stretch, model, stretch.lengths // 4, stretch.lengths // 4)
        start, self._end = (stretch.side(way, noise) for way in (1, -1))
        self._noise = _Noise(stretch, model, start.rows_above(0), self._end.rows_above(0))
        left = np.exp(-np.arange(1, min(_LAGS_FOLLOWED * lag, len(stretch.owners))) / (lag or 1))
        size = max(len(left), len(start.left))
        own, doubt, left = (np.pad(x, (0, size - len(x))) for x in (*start, left))
        self._start = _Side(own, np.maximum(doubt, left - own))

    def windows(self, stays: _Stays) -> tuple[Ints, Ints]:
        """The first row and the number of rows within each stay that give the least error."""
        lengths = stays.lengths
        best, window = np.full(len(lengths), np.inf), np.stack([0 * lengths, lengths])
        for tolerance in _TOLERANCES:
            before, after = self._start.rows_above(tolerance), self._end.rows_above(tolerance)
            count = (lengths - before - after).clip(lengths.clip(max=1))
            first = np.rint((lengths - count) * before / max(before + after, 1)).astype(np.int64)
            variances = self.read(stays, stays.rough, first, count, count[:, None] * 1.0)[1]
            cost = (variances / self._noise.of_means[0]).sum(axis=1)
            window, best = np.where(cost < best, [first, count], window), np.minimum(cost, best)
        return window[0], window[1]

    def read(
        self, stays: _Stays, means: Floats, first: Ints, count: Ints, seen: Floats
    ) -> tuple[Floats, Floats]:
        """The amplitudes and their variances, from the means of the samples `seen` in these windows."""
        sides, last = (self._start, self._end), stays.lengths - first - count
        shares, doubts = np.stack([self._start.over(first, count), self._end.over(last, count)], 1)
        # A filter widens a brief pulse as it lowers it, so a stay may be shorter than it seems by the rise.
        middles = (stays.lengths - sum(side.rows_above(_RISEN) for side in sides)).clip(0) // 2
        doubts = np.hypot(doubts, np.stack([side.over(middles, 0 * middles + 1)[0] for side in sides]) / 2)
        shown = (1 - shares.sum(axis=0)).clip(_LEAST_SHOWN)
        found = means + (shares * (means - stays.beside)).sum(axis=0) / shown
        unsettled = ((doubts * np.maximum(np.abs(found - stays.beside), stays.least)) ** 2).sum(axis=0)
        return found, (self._noise.variances(seen, stays.modes) + unsettled) / shown**2


def _means(recording: Recording, levels: Floats, starts: Ints, stops: Ints) -> tuple[Floats, Floats]:
    """(stays, channels): the means over these rising runs of rows, or else `levels`; and their samples."""
    sums, counts = np.zeros((2, *levels.shape))
    for first, values in chunks(recording[starts[0] : stops[-1]]) if stops[-1] > starts[0] else ():
        first += starts[0]
        own = slice(np.searchsorted(stops, first, "right"), np.searchsorted(starts, first + len(values)))
        low, high = ((x[own] - first).clip(0, len(values)) for x in (starts, stops))
        missing = np.isnan(values)
        for total, x in (sums, np.where(missing, 0, values - levels[0])), (counts, ~missing):
            running = np.pad(np.cumsum(x, axis=0), [(1, 0), (0, 0)])
            total[own] += running[high] - running[low]
    return np.where(counts > 0, levels[0] + sums / counts.clip(1), levels), counts


class _Stretch:
    """The busiest rows of a recording, less the rough amplitude of the stay that each is in."""

    def __init__(self, recording: Recording, edges: Ints, rough: Floats, modes: Ints) -> None:
        rows = max(_STRETCH_VALUES // recording.n_channels, 16 * _LONGEST_RISE)
        busiest = edges[(np.searchsorted(edges, edges + rows) - np.arange(len(edges))).argmax()]
        first = int(np.clip(busiest - rows // 16, 0, max(len(recording) - rows, 0)))
        values = recording.read(first, min(first + rows, len(recording)))
        edges = (edges - first).clip(0, len(values))
        kept = np.diff(edges) > 0
        self.starts, self.lengths = edges[:-1][kept], np.diff(edges)[kept]
        self.rough, self.modes = rough[kept], modes[kept]
        self.owners = np.repeat(np.arange(len(self.starts)), self.lengths)
        self.residuals = values - self.rough[self.owners]

    def delay(self) -> int:
        """The rows that the signal takes to make half of a step, on average."""
        steps = np.diff(self.rough, axis=0)
        for k in range(_LONGEST_RISE):
            rows = (self.starts[1:] + k).clip(max=len(self.owners) - 1)
            risen = self.residuals[rows] + self.rough[self.owners[rows]] - self.rough[:-1]
            if np.nansum(steps * (risen - steps / 2)) >= 0:
                return k
        return 0

    def side(self, way: int, noise: "_Noise") -> _Side:
        """After the start of a stay if `way` is 1, and before its end if −1."""
        shorter = np.minimum(self.lengths[:-1], self.lengths[1:])
        # Only a step between two lasting stays has a known height.
        steps = np.flatnonzero(shorter >= (np.median(shorter) if len(shorter) else 0))
        inside, other = (steps + 1, steps)[::way]
        scale = np.sqrt(noise.variances(np.ones((len(steps), 1)), self.modes[inside]))
        heights, found = (self.rough[other] - self.rough[inside]) / scale, []
        for k in range(min(_LONGEST_RISE, (int(self.lengths[inside].max(initial=0)) + 1) // 2)):
            rows = (self.starts[steps + 1] + (k if way > 0 else -1 - k)).clip(0, len(self.owners) - 1)
            off = self.residuals[rows] / scale
            used = (2 * k < self.lengths[inside])[:, None] & ~np.isnan(off)
            off, height = off[used], heights[used]
            if not (total := height @ height):
                break
            share = off @ height / total
            # Weighting by the heights keeps switches between modes of one level from adding only noise.
            excess = ((off - share * height) ** 2 - 1) @ height**2 / np.sqrt(2 * (height**4).sum())
            if abs(share) * np.sqrt(total) < _SETTLED and excess < _SETTLED:
                break
            found.append((share, np.sqrt(max(excess, 0) * np.sqrt(2 / (height**4).sum()) + 1 / total)))
        return _Side(*np.reshape(found, (-1, 2)).T)


class _Noise:
    """How far the mean of some consecutive samples strays from its stay's level, in each mode.

    Args:
        before, after: the rows to leave out at the ends of each stay.
    """

    def __init__(self, stretch: _Stretch, model: Model, before: Ints | int, after: Ints | int) -> None:
        owners, stays = stretch.owners, len(stretch.starts)
        rows, firsts = np.arange(len(owners)), stretch.starts + before
        inside = (rows >= firsts[owners]) & (rows < (stretch.starts + stretch.lengths - after)[owners])
        self.counts = 2 ** np.arange(max(len(rows).bit_length(), 1))
        self.of_means = np.empty((len(self.counts), model.n_channels))
        self.scales = np.ones((model.n_modes, model.n_channels))
        for c, values in enumerate(stretch.residuals.T):
            used = inside & ~np.isnan(values)
            own, x = owners[used], values[used]
            lengths = np.bincount(own, minlength=stays)
            x = x - (np.bincount(own, x, stays) / lengths.clip(1))[own]
            stated = model.levels[:, c].mean() if model.likelihood == "poisson" else model.noise_cov[c, c]
            found = _of_means(x, own, lengths, self.counts) or [stated]
            # Noise that is slower than the stays cannot be told from their levels.
            self.of_means[:, c] = np.append(
                found, found[-1] / self.counts[1 : len(self.counts) - len(found) + 1]
            )
            expected = lengths * (found[0] - self._at(lengths, c)).clip(0)
            prior = _PRIOR_ROWS * found[0]
            squares = np.bincount(stretch.modes[own], x**2, model.n_modes)
            self.scales[:, c] = (squares + prior) / (
                np.bincount(stretch.modes, expected, model.n_modes) + prior
            )

    def variances(self, counts: Floats, modes: Ints) -> Floats:
        """(stays, channels), from their samples in each channel or in all."""
        counts = np.broadcast_to(counts, (len(modes), self.scales.shape[1]))
        return np.asarray(np.stack([self._at(x, c) for c, x in enumerate(counts.T)], 1) * self.scales[modes])

    def _at(self, counts: Floats | Ints, channel: int) -> Floats:
        counts = counts.clip(1)
        return np.asarray(
            np.interp(np.log(counts), np.log(self.counts), self.counts * self.of_means[:, channel]) / counts
        )


def _of_means(x: Floats, owners: Ints, lengths: Ints, counts: Ints) -> list[float]:
    """The variance of the means of each count of samples, as far as it can be measured."""
    running, found = np.append(0, np.cumsum(x)), []
    for count in counts.tolist():
        # The means overlap, by three quarters at most.
        firsts = np.arange(0, len(x) - count + 1, max(count // 4, 1))
        room = lengths[owners[firsts]]
        whole = (owners[firsts] == owners[firsts + count - 1]) & (room >= (_ROOM * count if count > 1 else 2))
        if whole.sum() < _FEWEST_MEANS * min(count, 4):
            break
        means = (running[firsts[whole] + count] - running[firsts[whole]]) / count
        # Each stay's own mean was taken out, and with it some of the noise.
        if not (variance := float(means @ means / (1 - count / room[whole]).sum())):
            break
        found.append(variance)
    return found
