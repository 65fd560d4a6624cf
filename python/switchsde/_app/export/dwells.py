"""Events for programs that fit schemes to dwell times: QuB's DWT, and the SCN that HJCFIT reads."""

import shutil
import tempfile
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from switchsde._app.export.csv import write_numbers
from switchsde._base import checks
from switchsde._base.atomic import written
from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.optional import need
from switchsde._data.recording import Recording
from switchsde._infer.posterior import Posterior
from switchsde._read.table import TIME_UNITS
from switchsde._results.result import Fit
from switchsde._signal.correction import chunks

_MILLISECONDS = {"ns": 1e-6, "µs": 1e-3, "ms": 1.0, "s": 1e3, "min": 6e4, "h": 3.6e6, "d": 8.64e7}
# SCN's flag for an interval whose length is not known.
_UNUSABLE = 8
# SCN holds amplitudes as 16-bit steps; the largest gets this many.
_AMPLITUDE_STEPS = 30_000
# Modes that are tied to one level differ by rounding at most.
_SAME_LEVEL = 1e-9


class Segment(NamedTuple):
    """The stays of one recording. Times are in ms. Class 0 is shut, and `levels` has one for each class."""

    recording: Recording
    start: float
    step: float
    classes: Ints
    durations: Floats
    samples: Ints
    levels: Floats


def write_events(
    source: Fit | Posterior | Iterable[Posterior],
    path: str | PathLike[str],
    *,
    shut: int | None = None,
    overwrite: bool = False,
) -> None:
    """Writes the likeliest path of each recording for QuB (``.dwt``) or for HJCFIT (``.scn``).

    Modes at one level make one class. Classes count from the shut level outward.

    Args:
        shut: a mode in which the channel is shut; by default the one whose level is nearest 0.
    """
    write, found = writer_for(path), source.posteriors if isinstance(source, Fit) else source
    posteriors = list(found) if isinstance(found, Iterable) else [found]
    if not posteriors or not all(isinstance(one, Posterior) for one in posteriors):
        raise InputError("events come from a Fit that has its data, a Posterior, or a list of posteriors")
    segments = [_segment(posterior, shut) for posterior in posteriors]
    with written(Path(path).expanduser(), overwrite=overwrite) as file:
        write(file, segments)


def writer_for(path: str | PathLike[str]) -> Callable[[BinaryIO, list[Segment]], None]:
    if (write := {".dwt": _write_dwt, ".scn": _write_scn}.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path} must end in .dwt, for QuB, or in .scn, for HJCFIT")
    return write


def _segment(posterior: Posterior, shut: int | None) -> Segment:
    recording, model = posterior.corrected, posterior.model
    if recording.n_channels > 1:
        raise InputError("these formats hold one signal, and the recordings have several channels")
    if (scale := _MILLISECONDS.get(TIME_UNITS.get(recording.time_unit or "", ""))) is None:
        raise InputError(
            f"these formats hold milliseconds, and time is in {recording.time_unit or 'no stated unit'}; "
            "read the recordings with dt= and time_unit= (--dt, --time-unit)"
        )
    levels = model.levels[:, 0]
    if not np.isfinite(levels).all():
        raise InputError("these formats need a level for each mode, and this model has a mode with none")
    origin = np.abs(levels).argmin() if shut is None else checks.whole("shut", shut, 0, model.n_modes - 1)
    # Each mode is stood for by the first that has its level.
    alike = (np.abs(levels[:, None] - levels) <= _SAME_LEVEL * np.ptp(levels)).argmax(axis=1)
    leaders = sorted(set(alike.tolist()), key=lambda mode: abs(levels[mode] - levels[origin]))
    events = posterior._events
    classes = np.array([leaders.index(mode) for mode in alike])[events["mode"]]
    firsts = np.flatnonzero(np.diff(classes, prepend=-1))
    durations, samples = (np.add.reduceat(events[name], firsts) for name in ("duration", "samples"))
    step = recording.dt or recording.duration / max(len(recording) - 1, 1)
    return Segment(
        recording,
        recording.start * scale,
        step * scale,
        classes[firsts],
        durations * scale,
        samples,
        levels[leaders],
    )


def _write_dwt(file: BinaryIO, segments: list[Segment]) -> None:
    """A segment's start is its place in the data, so sweeps that each start at 0 are laid end to end."""
    end = -np.inf
    for number, segment in enumerate(segments, 1):
        start = max(segment.start, end)
        end = start + len(segment.recording) * segment.step
        classes = " ".join(
            f"{x:.7g}" for pair in zip(segment.levels, _spreads(segment), strict=True) for x in pair
        )
        file.write(
            f"Segment: {number} Dwells: {len(segment.classes)} Sampling(ms): {segment.step:.12g} "
            f"Start(ms): {start:.12g} ClassCount: {len(segment.levels)} {classes}\n".encode()
        )
        write_numbers(file, [(segment.classes, "%d"), (segment.durations, "%.10g")], separator="\t")


def _spreads(segment: Segment) -> Floats:
    """The root mean square of each class's samples about its level. One with no samples gets that of all."""
    count, ends = len(segment.levels), np.cumsum(segment.samples)
    squares, seen = np.zeros(count), np.zeros(count)
    for start, values in chunks(segment.recording):
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        own = segment.classes[np.searchsorted(ends, start + rows, side="right")]
        squares += np.bincount(own, (values[rows, 0] - segment.levels[own]) ** 2, count)
        seen += np.bincount(own, minlength=count)
    return np.sqrt(np.where(seen > 0, squares / np.maximum(seen, 1), squares.sum() / max(seen.sum(), 1)))


def _write_scn(file: BinaryIO, segments: list[Segment]) -> None:
    """One list for all recordings. The stays that their ends cut off are flagged, which parts them."""
    scn = need("dcio.formats.scn", "writing SCN")
    amplitudes = np.concatenate([(s.levels - s.levels[0])[s.classes] for s in segments])
    size = float(np.abs(amplitudes).max()) / _AMPLITUDE_STEPS or 1.0
    # However small, an opening must not round to shut.
    steps = np.sign(amplitudes) * np.maximum(np.rint(np.abs(amplitudes) / size), 1)
    ends, flags = np.cumsum([len(s.classes) for s in segments]), np.zeros(len(steps), np.int8)
    flags[[0, *ends[:-1], *(ends - 1)]] = _UNUSABLE
    seconds = np.concatenate([s.durations for s in segments]) / _MILLISECONDS["s"]
    # The library writes to a path, and ours must appear whole or not at all.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "events.scn")
        scn.write(draft, seconds, steps, flags, calfac=size, title="switchsde")
        with draft.open("rb") as content:
            shutil.copyfileobj(content, file)
