"""What a fit no longer knows of θ, because it estimated drift and hum from the same samples.

With coefficients β beside θ, the curvature in θ alone is ``H_θθ − H_θβ H_ββ⁻¹ H_βθ``. Here a correction with
F coefficients is taken to be F shapes, each on a block of its own, which makes H_ββ diagonal.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.frame import Parameters
from switchsde._kernel.samples import spans
from switchsde._learn.ascent.objective import Objective
from switchsde._learn.ascent.scores import Blocks, Span
from switchsde._learn.family.derived import surprise
from switchsde._signal.correction import Correction, derived, elapsed

Shape = Callable[[Correction, Floats], Floats]
"""A shape returns its values at times since the first sample."""

# These are the steps of θ, and of a shape's height in deviations. A second difference needs long steps.
_STEP, _HEIGHT = 1e-5, 0.02
# Higher harmonics are quicker than the modes, and so cannot be mistaken for them.
_HARMONICS = 2
# A longer recording is judged on some of its blocks, with about this many rows in all.
_ENOUGH_ROWS = 2**20
# A block of a shared waveform has this many rows or more. Narrower ones would cost more, and add little.
_LEAST_WIDTH = 64


def lost_curvature(objective: Objective, theta: Floats, corrections: Sequence[Correction]) -> Floats:
    """Returns the curvature in θ that was spent on the baselines and the hum."""
    lost = np.zeros((len(theta), len(theta)))
    if not any(one.freedom for one in corrections):
        return lost
    engine, p = objective.engine, objective.parameters(theta)
    recordings, frame = engine.samples.recordings, engine.samples.frame
    nearby = [objective.parameters(theta + step) for step in _STEP * np.eye(len(theta))]
    heights = np.diag(_HEIGHT * np.sqrt(surprise(p)) * frame.scale)
    held = {"set_points", "drift_offset"} & set(objective.layout.spec.held)
    for shape, counts in _shapes(corrections, len(heights)):
        every = [
            Span(index, *span)
            for index, (one, count) in enumerate(zip(recordings, counts, strict=True))
            for span in (spans(len(one), -(-len(one) // count)) if count else ())
        ]
        some = every[:: engine.samples.rows // _ENOUGH_ROWS + 1]
        for height in heights if some else ():
            moved = (_moved(recordings, corrections, shape, sign * height) for sign in (-1, 0, 1))
            blocks = [Blocks(own, some, frame, engine.settings) for own in moved]
            own = _lost(blocks, p, nearby, np.arange(len(some)), centred=shape is _constant and not held)
            lost += own * len(every) / len(some)
    return lost


def _shapes(corrections: Sequence[Correction], channels: int) -> Iterator[tuple[Shape, list[int]]]:
    """Yields each shape, with the number of coefficients that it has in each recording."""
    if any(one.baseline_freedom for one in corrections):
        yield _constant, [max(one.baseline_freedom // channels, 1) for one in corrections]
    found: list[list[int]] = [one.hum.harmonics.tolist() if one.hum else [] for one in corrections]
    for harmonic in sorted({harmonic for own in found for harmonic in own})[:_HARMONICS]:
        counts = [
            max(one.hum_freedom // (2 * channels * len(own)), 1) if harmonic in own else 0
            for one, own in zip(corrections, found, strict=True)
        ]
        yield from ((partial(_wave, harmonic, phase), counts) for phase in (0, 0.25))


def _constant(correction: Correction, times: Floats) -> Floats:
    return np.ones((len(times), 1))


def _wave(harmonic: int, phase: float, correction: Correction, times: Floats) -> Floats:
    cycles = correction.hum.cycles(times) if correction.hum else 0 * times[:, None]
    return np.asarray(np.cos(2 * np.pi * (harmonic * cycles + phase)))


def _moved(
    recordings: Sequence[Recording], corrections: Sequence[Correction], shape: Shape, height: Floats
) -> list[Recording]:
    pairs = zip(recordings, corrections, strict=True)
    return [derived(one, _Sum(one, partial(shape, correction), height)) for one, correction in pairs]


class _Sum:
    """A source of a recording's rows with a curve added."""

    def __init__(self, recording: Recording, curve: Callable[[Floats], Floats], height: Floats) -> None:
        self._recording, self._curve, self._height = recording, curve, height
        self.shape: tuple[int, ...] = (len(recording), recording.n_channels)

    def __getitem__(self, rows: slice) -> Floats:
        values = self._recording.read(rows.start, rows.stop)
        times = elapsed(self._recording, rows.start + np.arange(len(values)))
        return values + self._curve(times) * self._height


def lost_to_waves(objective: Objective, theta: Floats, waves: Sequence[tuple[list[int], int]]) -> Floats:
    """Returns the curvature spent on shared waveforms, each given as its sweeps' numbers and its freedom."""
    engine, p = objective.engine, objective.parameters(theta)
    recordings, frame = engine.samples.recordings, engine.samples.frame
    nearby = [objective.parameters(theta + step) for step in _STEP * np.eye(len(theta))]
    height, some, shared = _HEIGHT * np.sqrt(surprise(p)) * frame.scale, list[Span](), list[int]()
    for sweeps, freedom in waves:
        longest, first = max(len(recordings[i]) for i in sweeps), max(shared, default=-1) + 1
        width = max(longest // max(freedom, 1), _LEAST_WIDTH)
        for i in sweeps:
            starts = range(0, len(recordings[i]), width)
            some += [Span(i, start, min(start + width, len(recordings[i]))) for start in starts]
            shared += range(first, first + len(starts))
    moved = partial(_moved, recordings, [Correction()] * len(recordings), _constant)
    blocks = [Blocks(moved(sign * height), some, frame, engine.settings) for sign in (-1, 0, 1)]
    return _lost(blocks, p, nearby, np.array(shared), centred=True)


def _lost(
    blocks: list[Blocks], p: Parameters, nearby: list[Parameters], shared: Ints, *, centred: bool
) -> Floats:
    """Returns the curvature spent on one shape, which the three `blocks` have taken off, left and added.

    Blocks that are alike in `shared` have one height.
    """
    down, up, level = blocks[0].scores(p), blocks[2].scores(p), blocks[1]
    crossed = np.zeros((shared.max() + 1, len(nearby)))
    np.add.at(crossed, shared, (up.gains(nearby) - down.gains(nearby)) / (2 * _STEP))
    bends = np.bincount(shared, 2 * level.values([p])[:, 0] - up.values - down.values)
    variances = np.divide(1, bends, out=np.zeros_like(bends), where=bends > 1e-3 * bends.mean())
    lost, rows = (crossed.T * variances) @ crossed, np.bincount(shared, level.rows)
    if centred and variances.any():
        # The heights average 0, so they cannot trade with all the levels at once.
        along = (rows * variances) @ crossed
        lost -= np.outer(along, along) / (rows**2 @ variances)
    return np.asarray(lost)
