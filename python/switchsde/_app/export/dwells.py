"""Events for programs that fit schemes to dwell times: QuB's DWT, and the SCN that HJCFIT reads."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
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
from switchsde._data.units import SECONDS, seconds_of
from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit
from switchsde._signal.correction import chunks, elapsed

_CURRENT = re.compile(r"(f|p|n|u|µ|μ|m|femto|pico|nano|micro|milli|)(?:A|(?i:amps?|amp[eè]res?))")
_PICOAMPERES = {"f": 1e-3, "p": 1.0, "n": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "m": 1e9, "": 1e12}
# SCN's flag for an interval whose length is not known.
_UNUSABLE = 8
# SCN holds amplitudes as 16-bit steps; the largest gets this many.
_AMPLITUDE_STEPS = 30_000
# Modes that are tied to one level differ by rounding at most.
_SAME_LEVEL = 1e-9
# As a share of the spacing of the samples. A stay that is cut to less than this is left by rounding alone.
_NO_LENGTH = 1e-6


class Dwells(NamedTuple):
    """The stays of one recording. Times are in ms. Class 0 is shut, and `levels` has one for each class.

    Attributes:
        parts: the first and last row of each part between the recording's missing stretches.
        milliseconds: how many make one unit of the recording's time.
    """

    recording: Recording
    classes: Ints
    durations: Floats
    samples: Ints
    censored: np.ndarray
    levels: Floats
    parts: Ints
    milliseconds: float


def write_events(
    source: Fit | Posterior | Iterable[Posterior],
    path: str | PathLike[str],
    *,
    shut: int | None = None,
    overwrite: bool = False,
) -> None:
    """Writes the likeliest path of each recording for QuB (``.dwt``) or for HJCFIT (``.scn``).

    Modes at one level make one class. Classes count from the shut level outward. A stretch with no samples
    parts two segments of DWT, and makes the intervals that reach it unusable in SCN.

    Args:
        shut: a mode in which the channel is shut; by default the one whose level is nearest 0.
    """
    write, found = writer_for(path), source.posteriors if isinstance(source, Fit) else source
    posteriors = list(found) if isinstance(found, Iterable) else [found]
    if not posteriors or not all(isinstance(one, Posterior) for one in posteriors):
        raise InputError("events come from a Fit that has its data, a Posterior, or a list of posteriors")
    dwells = [_dwells(posterior, shut) for posterior in posteriors]
    with written(Path(path).expanduser(), overwrite=overwrite) as file:
        write(file, dwells)


def writer_for(path: str | PathLike[str]) -> Callable[[BinaryIO, list[Dwells]], None]:
    if (write := {".dwt": _write_dwt, ".scn": _write_scn}.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path} must end in .dwt, for QuB, or in .scn, for HJCFIT")
    return write


def _dwells(posterior: Posterior, shut: int | None) -> Dwells:
    recording, model = posterior.corrected, posterior.model
    if recording.n_channels > 1:
        raise InputError("these formats hold one signal, and the recordings have several channels")
    if (seconds := seconds_of(recording.time_unit)) is None:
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
    censored, scale = np.logical_or.reduceat(events["censored"], firsts), seconds / SECONDS["ms"]
    return Dwells(
        recording,
        classes[firsts],
        durations * scale,
        samples,
        censored,
        levels[leaders],
        posterior._unbroken,
        scale,
    )


def _write_dwt(file: BinaryIO, recordings: list[Dwells]) -> None:
    """A segment's start is its place in the data, so sweeps that each start at 0 are laid end to end."""
    end, number = -np.inf, 0
    for dwells in recordings:
        recording = dwells.recording
        step = (recording.dt or recording.duration / max(len(recording) - 1, 1)) * dwells.milliseconds
        start = max(recording.start * dwells.milliseconds, end)
        end = start + len(recording) * step
        levels = " ".join(f"{x:.7g}" for x in np.column_stack([dwells.levels, _spreads(dwells)]).flat)
        for later, classes, durations in _segments(dwells, step):
            number += 1
            file.write(
                f"Segment: {number} Dwells: {len(classes)} Sampling(ms): {step:.12g} "
                f"Start(ms): {start + later:.12g} ClassCount: {len(dwells.levels)} {levels}\n".encode()
            )
            write_numbers(file, [(classes, "%d"), (durations, "%.10g")], separator="\t")
    if not number:
        raise InputError("the recordings hold no run of samples, so there are no dwells to write")


def _segments(dwells: Dwells, step: float) -> Iterator[tuple[float, Ints, Floats]]:
    """For each unbroken part, its start within the recording, and the classes and lengths of its stays."""
    ends = np.cumsum(dwells.durations)
    spans = elapsed(dwells.recording, dwells.parts) * dwells.milliseconds
    stays = np.searchsorted(ends, spans + _NO_LENGTH * step * np.array([1, -1])).clip(max=len(ends) - 1)
    for (start, end), (first, last) in zip(spans.tolist(), stays.tolist(), strict=True):
        if end > start:
            durations = dwells.durations[first : last + 1].copy()
            durations[0] = ends[first] - start
            durations[-1] -= ends[last] - end
            yield start, dwells.classes[first : last + 1], durations


def _spreads(dwells: Dwells) -> Floats:
    """The root mean square of each class's samples about its level. One with no samples gets that of all."""
    count, ends = len(dwells.levels), np.cumsum(dwells.samples)
    squares, seen = np.zeros(count), np.zeros(count)
    for start, values in chunks(dwells.recording):
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        own = dwells.classes[np.searchsorted(ends, start + rows, side="right")]
        squares += np.bincount(own, (values[rows, 0] - dwells.levels[own]) ** 2, count)
        seen += np.bincount(own, minlength=count)
    return np.sqrt(np.where(seen > 0, squares / np.maximum(seen, 1), squares.sum() / max(seen.sum(), 1)))


def _picoamperes(unit: str | None) -> float:
    """How many make one of this unit. A signal that is no current keeps its numbers."""
    match = _CURRENT.fullmatch(unit or "")
    return _PICOAMPERES[match[1].replace("micro", "µ")[:1]] if match else 1.0


def _write_scn(file: BinaryIO, recordings: list[Dwells]) -> None:
    """One list for all recordings. The stays whose lengths are not known are flagged, which parts them."""
    scn = need("dcio.formats.scn", "writing SCN")
    amplitudes = np.concatenate(
        [
            (one.levels - one.levels[0])[one.classes] * _picoamperes(one.recording.units[0])
            for one in recordings
        ]
    )
    size = float(np.abs(amplitudes).max()) / _AMPLITUDE_STEPS or 1.0
    # However small, an opening must not round to shut.
    steps = np.sign(amplitudes) * np.maximum(np.rint(np.abs(amplitudes) / size), 1)
    flags = _UNUSABLE * np.concatenate([one.censored for one in recordings]).astype(np.int8)
    seconds = np.concatenate([one.durations for one in recordings]) * SECONDS["ms"]
    # The library writes to a path, and ours must appear whole or not at all.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "events.scn")
        scn.write(draft, seconds, steps, flags, calfac=size, title="switchsde")
        with draft.open("rb") as content:
            shutil.copyfileobj(content, file)
