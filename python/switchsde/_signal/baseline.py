"""The baseline: a spline through the means of short blocks of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches
from switchsde._signal.correction import Correction, Curve, chunks, elapsed
from switchsde._signal.spline import smoothed
from switchsde._signal.track import best_shift, followed

_LEAST_ROWS, _MOST_MEANS = 16, 2**16
# Rows to a point, and gain: for brisk drift, and for gentle drift under slow transitions or heavy noise.
_TRACKERS = ((1, 0.5), (4, 0.3))
# A baseline whose range is under this share of the gap between levels is too small to pass for a step.
_WITHIN_GAP = 0.75


class Blocks:
    """Gathers the block means of a series that comes a chunk at a time.

    `scale` is the shortest time over which the baseline may change; 0 leaves it to the data.
    """

    def __init__(self, recording: Recording, scale: float, modes: int = 0) -> None:
        rows, channels = len(recording), recording.n_channels
        width = max(_LEAST_ROWS, rows // max(_MOST_MEANS // channels, 2**12))
        starts = np.arange(0, rows, width)
        breaks = np.zeros(0, np.int64)
        if recording.dt is None and rows > width:
            long = 4 * np.median(np.diff(elapsed(recording, starts)))
            breaks = np.flatnonzero(recording.gaps(0, rows) > long)[: len(starts)]
        self.recording, self.starts = recording, np.union1d(starts, breaks)
        self.nodes = np.unique(elapsed(recording, np.concatenate([self.starts, breaks - 1, [rows - 1]])))
        covered = recording.duration - (elapsed(recording, breaks) - elapsed(recording, breaks - 1)).sum()
        self.most = covered / scale + 2 if scale else len(starts) / 6 + 1
        self.counts, self.times, self.sums = np.zeros((3, len(self.starts), channels))
        self.visits = np.zeros((len(self.starts), modes))

    def add(self, start: int, values: Floats, mode_probs: Floats | None = None) -> None:
        first, last = np.searchsorted(self.starts, [start, start + len(values) - 1], side="right") - 1
        edges, seen = (self.starts[first : last + 1] - start).clip(0), ~np.isnan(values)
        times = elapsed(self.recording, start + np.arange(len(values)))[:, None]
        for total, terms in (self.counts, 1.0), (self.times, times), (self.sums, values):
            total[first : last + 1] += np.add.reduceat(np.where(seen, terms, 0.0), edges)
        if mode_probs is not None:
            self.visits[first : last + 1] += np.add.reduceat(mode_probs, edges)

    def fitted(self, correction: Correction, *, least: int = 1, gap: float = 0.0) -> Correction:
        """Returns the correction, with the baseline that the series suggests.

        One that moves by less than the `gap` between levels cannot have taken a stay, and need not be wary.
        """
        columns = zip(self.times.T, self.sums.T, self.counts.T, strict=True)
        means = [(times / n.clip(1), sums / n.clip(1), n) for times, sums, n in columns]
        # With few switches, an error in a level would otherwise pass into the baseline and stay there.
        shares = self.visits / self.visits.sum(axis=1, keepdims=True).clip(1e-9)
        if gap:
            free = self.through(correction, means, least, shares, wary=False)
            if free.baseline and np.linalg.norm(np.ptp(free.baseline.values, axis=0)) < _WITHIN_GAP * gap:
                return free
        return self.through(correction, means, least, shares)

    def through(
        self,
        correction: Correction,
        points: Sequence[tuple[Floats, Floats, Floats]],
        least: int = 1,
        nuisance: Floats | None = None,
        *,
        wary: bool = True,
    ) -> Correction:
        """The same from each channel's times, values and weights."""
        found = [
            smoothed(t, y[:, None], weights, self.nodes, self.most, least, nuisance, wary=wary)
            for t, y, weights in points
        ]
        curves, counts = (np.hstack(field) for field in zip(*found, strict=True))
        return replace(correction, baseline=Curve(self.nodes, curves), baseline_freedom=int(counts.sum()))


def trend(recording: Recording, scale: float) -> Blocks:
    blocks = Blocks(recording, scale)
    for start, values in chunks(recording):
        blocks.add(start, values)
    return blocks


def first_guesses(
    recordings: Sequence[Recording], corrections: Sequence[Correction], scale: float
) -> Iterator[list[Correction]]:
    """Baselines that need no model. None suits every signal, so the likelihood must choose among them.

    The local mean is right when modes switch much faster than the baseline moves. Following the histogram's
    peaks is right when levels stand clear of the noise, however slowly they switch.
    """
    signals = [correction.apply(one) for correction, one in zip(corrections, recordings, strict=True)]
    pairs = [(trend(signal, scale), one) for signal, one in zip(signals, corrections, strict=True)]
    flat = Curve(np.zeros(1), np.zeros((1, recordings[0].n_channels)))
    yield [replace(one, baseline=flat, baseline_freedom=0) for one in corrections]
    for tracker in _TRACKERS:
        tracks = [blocks.through(one, followed(blocks.recording, *tracker)) for blocks, one in pairs]
        yield _stacked(recordings, tracks)
    means = [blocks.fitted(one) for blocks, one in pairs]
    yield _stacked(recordings, list(means))
    yield _stacked(recordings, [_tracked_about(*pair, mean) for pair, mean in zip(pairs, means, strict=True)])
    yield _stacked(
        recordings,
        [
            blocks.fitted(one, least=int(blocks.most) if scale else min(int(blocks.most / 4), 12) + 1)
            for blocks, one in pairs
        ],
    )


def _tracked_about(blocks: Blocks, correction: Correction, mean: Correction) -> Correction:
    """Returns the local `mean`, made sharp by the peaks of what it leaves if it is too brisk to follow."""
    assert mean.baseline is not None
    left, curve = Correction(baseline=mean.baseline).apply(blocks.recording), mean.baseline
    parts = np.concatenate([part.values for part in stretches([left], 2**13, 2**8)])
    if not (np.ptp(curve.values, axis=0) > np.fmax.reduce(parts) - np.fmin.reduce(parts)).any():
        return mean
    tracks = enumerate(followed(left, *_TRACKERS[0]))
    return blocks.through(correction, [(t, y + curve(t)[:, i], weights) for i, (t, y, weights) in tracks])


def shifted(correction: Correction, offset: Floats) -> Correction:
    assert correction.baseline is not None
    return replace(
        correction, baseline=replace(correction.baseline, values=correction.baseline.values + offset)
    )


def centred(recordings: Sequence[Recording], corrections: Sequence[Correction]) -> list[Correction]:
    """With a mean of 0 over all the samples, so that the levels are those of the average recording."""
    means = [
        correction.baseline(elapsed(one, np.arange(0, len(one), len(one) // 2**16 + 1))).mean(axis=0)
        for one, correction in zip(recordings, corrections, strict=True)
        if correction.baseline is not None
    ]
    mean = np.average(means, axis=0, weights=[len(one) for one in recordings])
    return [shifted(correction, -mean) for correction in corrections]


def _stacked(recordings: Sequence[Recording], corrections: list[Correction]) -> list[Correction]:
    """Each recording is moved so that its histogram best matches that of the longer ones."""
    pool = np.zeros((0, recordings[0].n_channels))
    for i in np.argsort([-len(one) for one in recordings], kind="stable") if len(recordings) > 1 else ():
        parts = stretches([corrections[i].apply(recordings[i])], 2**13, 2**8)
        values = np.concatenate([part.values for part in parts])
        shift = np.array([best_shift(*pair) for pair in zip(values.T, pool.T, strict=True)])
        corrections[i] = shifted(corrections[i], shift)
        pool = np.concatenate([pool, values - shift]) if len(pool) < 2**16 else pool
    return centred(recordings, corrections)
