"""A level that the signal has and the model lacks."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import MOST_CHANNELS, Evidence
from switchsde._fitting.checks.split import finer_levels
from switchsde._results.finding import Finding

# Fewer rows make no histogram.
_LEAST_ROWS = 200
# A level is a peak in the histogram of a running median, which this many rows make, of twice the height of
# the valley beside it. Bins are a third of the noise's deviation.
_MEDIAN_OF, _FEWEST_AT_LEVEL, _PROMINENCE, _BINS_PER_DEVIATION, _MOST_BINS = 5, 15, 2.0, 3, 600
# The steps of like channels are equal to within this share.
_EVEN = 0.2
# The rest of a level's samples may be noise, or the way to another level.
_CONFINED = 0.93
# Means over so many rows may show levels that the samples hide. Slow noise can rest at two heights by chance,
# but does not cross between them this often.
_SPANS, _MANY_HOPS = (1, 4, 16), 20
# In deviations. Noise does not make a lasting hop of this height.
_CLEAR_HOP = 3.0
# Of two counts with one mean, one that reaches twenty is seldom this many times the other.
_MORE_HOPS = 2.5
# With this many spare peaks by chance, a histogram says nothing of one more level.
_RAGGED = 2


def missing_level(evidence: Evidence, *, misfit: bool, split: bool) -> tuple[Finding | None, bool]:
    """Returns the finding, and whether every level is visited throughout the data.

    A histogram only names the cause of a `misfit`, or of a spread of levels that hides one. Where it shows
    none, a mode is `split` on trial.
    """
    spread = evidence.fit.model.level_spreads.any()
    sought = (misfit or spread) and not evidence.walks
    for channel in range(min(evidence.fit.model.n_channels, MOST_CHANNELS) * bool(sought)):
        values = evidence.data.values[:, channel]
        peaks = np.array(list(_peaks(values)))
        if spread and len(peaks) > len(evidence.levels) and _is_ragged(evidence, channel):
            continue
        if (
            len(peaks)
            and (misfit or _hops_within(evidence, peaks, channel))
            and (found := _lacking(evidence, peaks, channel))
        ):
            reach = np.diff(np.sort(peaks)).min() / 4
            confined = any(_confined(np.abs(values - peak) < reach) for peak in peaks)
            return found, found.kind == "double-openings" or not confined
    if not split or (levels := finer_levels(evidence)) is None:
        return None, False
    channel = int((np.ptp(levels, axis=0) / evidence.noise).argmax())
    return _lacking(evidence, levels[:, channel], channel), True


def plainly_hops(evidence: Evidence) -> bool:
    """Returns whether the signal, smoothed over some span, goes to and fro between two peaks many times."""
    for channel, span in product(range(min(evidence.fit.model.n_channels, MOST_CHANNELS)), _SPANS):
        values = evidence.data.values[:, channel]
        means = values[: len(values) // span * span].reshape(-1, span).mean(axis=1)
        if len(peaks := sorted(islice(_peaks(means), 2))) == 2:
            sides = means[(means <= peaks[0]) | (means >= peaks[1])] > np.mean(peaks)
            if np.count_nonzero(np.diff(sides)) >= _MANY_HOPS:
                return True
    return False


def are_even(levels: Floats, spread: float = 0.0) -> bool:
    """Returns whether three or more, whose stays have this spread, are spaced as those of like channels."""
    steps = np.diff(np.sort(levels))
    return bool(len(steps) > 1 and max(np.ptp(steps), spread) < _EVEN * steps.mean())


def _is_ragged(evidence: Evidence, channel: int) -> bool:
    """Returns whether single stays of a spread make peaks of their own, as the replica shows."""
    drawn = _peaks(evidence.replica.values[:, channel]) if evidence.can_simulate() else ()
    return len(list(drawn)) >= len(evidence.levels) + _RAGGED


def _hops_within(evidence: Evidence, peaks: Floats, channel: int) -> bool:
    """Returns whether the signal often goes straight from one peak to another of the same level.

    Under a spread it seems to at each brief visit to another level, and so does the replica.
    """
    hops = _hops(evidence, evidence.data.values[:, channel], peaks, channel)
    if hops < _MANY_HOPS or not evidence.can_simulate():
        return hops >= _MANY_HOPS
    return hops > _MORE_HOPS * _hops(evidence, evidence.replica.values[:, channel], peaks, channel)


def _hops(evidence: Evidence, values: Floats, peaks: Floats, channel: int) -> int:
    span = _SPANS[1]
    spans = values[: len(values) // span * span].reshape(-1, span)
    own = np.abs(spans.mean(axis=1)[:, None] - peaks).argmin(axis=1)
    # Each side of a hop rests for two spans, and one span lies between.
    steady = own[:-1] == own[1:]
    before, after = (peaks[x][steady[:-3] & steady[3:]] for x in (own[1:-3], own[3:-1]))
    was, now = (np.abs(x[:, None] - evidence.levels[:, channel]).argmin(axis=1) for x in (before, after))
    far = np.abs(after - before) > _CLEAR_HOP * evidence.noise[channel]
    return int(np.count_nonzero(far & (was == now)))


def _lacking(evidence: Evidence, shown: Floats, channel: int) -> Finding | None:
    """Returns a finding if one of the levels `shown` is the nearest to none of the model's."""
    fit, levels = evidence.fit, evidence.levels[:, channel]
    if not len(spare := np.delete(shown, np.abs(shown - levels[:, None]).argmin(axis=1))):
        return None
    # Under a spread, one more mode covers many peaks.
    remedy = evidence.with_modes(1 if fit.model.level_spreads.any() else len(spare))
    unit = f" {fit.units[channel]}" if fit.units[channel] else ""
    where = f"{spare[0]:.3g}{unit}" + (f" of {fit.channels[channel]!r}" if len(fit.channels) > 1 else "")
    copies = f"Scheme(..., copies=) with {len(shown) - 1} or more"
    even = len(fit.channels) == 1 and are_even(shown)
    if even and not levels.min() < spare[0] < levels.max():
        message = (
            f"The signal also rests near {where}, a whole step beyond the model's levels, as in double "
            "openings of several channels in one patch. The rates are then not those of one channel. "
            f"For those, give {copies}."
        )
        return Finding("double-openings", message, remedy=remedy)
    message = (
        f"The signal also rests near {where}, where the model has no level, so visits there are misread. "
        "switchsde.select compares numbers of modes."
    )
    if even:
        message += f" If the even steps are those of several channels in one patch, give {copies}."
    return Finding("missing-level", message, remedy=remedy)


def _confined(visits: NDArray[np.bool_]) -> bool:
    """Returns whether nearly all lie within one half of the data."""
    totals = np.tile(visits, 2).cumsum()
    return bool((totals[len(visits) // 2 :] - totals[: -(len(visits) // 2)]).max() > _CONFINED * visits.sum())


def _peaks(values: Floats) -> Iterator[float]:
    """Yields the levels that show in a histogram, the highest first."""
    values = values[~np.isnan(values)]
    if len(values) < _LEAST_ROWS:
        return
    medians = np.sort(sliding_window_view(values, _MEDIAN_OF), axis=1)[:, _MEDIAN_OF // 2]
    noise = np.median(np.abs(values[_MEDIAN_OF:] - values[:-_MEDIAN_OF]))
    bins = int(min(np.ptp(medians) * _BINS_PER_DEVIATION / max(noise, 1e-300), _MOST_BINS)) + 1
    counts, edges = np.histogram(medians, bins)
    counts = np.convolve(counts, [1, 1, 1])[1:-1]
    for at in np.argsort(-counts, kind="stable").tolist():
        higher = np.flatnonzero(counts + (np.arange(bins) < at) / 2 > counts[at])
        left, right = higher[higher < at][-1:], higher[higher > at][:1]
        valley = max([0, *(counts[i:at].min() for i in left), *(counts[at + 1 : i + 1].min() for i in right)])
        if counts[at] >= _FEWEST_AT_LEVEL + _PROMINENCE * valley:
            yield float(
                np.median(medians[np.abs(medians - edges[at : at + 2].mean()) <= 1.5 * (edges[1] - edges[0])])
            )
