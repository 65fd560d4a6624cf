"""What the page holds of each recording: every sample, or an envelope and chosen stretches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from switchsde._app.view.blob import Blob, Entry, in_bytes
from switchsde._app.view.notes import Note
from switchsde._app.view.panels import Panels
from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._infer.events import Events
from switchsde._infer.posterior import Posterior
from switchsde.plot._source import drawn_levels, view

# A browser unpacks this many numbers in a few seconds: 16 million samples of one channel with two modes.
MOST_NUMBERS = 50_000_000
# Past that, the envelope and the stretches each get this share of them, so that the file can be mailed.
_SHARE = 1 / 32
# Enough stretches to meet each part of a long experiment, and few enough that each holds many stays.
_STRETCHES = 32
# The envelope is read this many values at a time, to bound the memory.
_CHUNK_VALUES = 2**21
# Marks for more outliers than this would hide the data.
_MOST_MARKS = 2000


class Series:
    """Packs the recordings into `blob`. `recordings` says where everything is."""

    def __init__(self, posteriors: Sequence[Posterior], panels: Panels, notes: Sequence[Note]) -> None:
        self.blob, self._panels = Blob(), panels
        events = [one._measured if panels.levels else one._events for one in posteriors]
        rows = sum(len(one.corrected) for one in posteriors)
        irregular = any(one.corrected.dt is None for one in posteriors)
        per_row = panels.width + posteriors[0].model.n_modes + irregular
        # A stay has two times, a mode, a confidence, a mark, an amplitude with its error, and its levels.
        per_stay = 7 + panels.channels
        self.whole = rows * per_row + sum(map(len, events)) * per_stay <= MOST_NUMBERS
        if self.whole:
            self.recordings = [self._in_full(*pair) for pair in zip(posteriors, events, strict=True)]
            return
        affordable = int(MOST_NUMBERS * _SHARE / per_row)
        self._bin_rows, self._stretch_rows = -(-2 * rows // affordable), max(affordable // _STRETCHES, 2)
        chosen = _chosen(events, notes)
        self.recordings = [
            self._in_part(one, events[i], sorted(time for whose, time in chosen if whose == i))
            for i, one in enumerate(posteriors)
        ]

    def _in_full(self, posterior: Posterior, events: Events) -> Entry:
        probs = np.concatenate([in_bytes(chunk.mode_probs) for chunk in posterior.chunks()])
        return self._about(posterior, events) | {"stretches": [self._stretch(posterior, 0, probs)]}

    def _in_part(self, posterior: Posterior, events: Events, times: Sequence[float]) -> Entry:
        """A stretch is centred on each of the times, unless it would overlap the one before."""
        recording, stretches, kept = posterior.corrected, [], np.zeros(len(events), bool)
        half = self._stretch_rows / 2 * recording.duration / len(recording)
        end, covered = recording.start + recording.duration, -np.inf
        for time in times:
            start = max(min(time, end) - half, np.nextafter(covered, np.inf))
            if time <= covered or start >= end:
                continue
            shown = view(posterior, (start, end + half), most=self._stretch_rows)
            probs = in_bytes(shown.posterior.mode_probs[shown.rows])
            stretches.append(self._stretch(posterior, shown.first + shown.rows.start, probs))
            start, covered = stretches[-1]["start"], stretches[-1]["end"]
            kept |= (events.start <= covered) & (events.start + events.duration >= start)
        envelope = self._envelope(posterior, events)
        return self._about(posterior, events[kept].view(np.recarray)) | {
            "stretches": stretches,
            "envelope": envelope,
        }

    def _about(self, posterior: Posterior, events: Events) -> Entry:
        recording, blob = posterior.corrected, self.blob
        levels = (
            drawn_levels(events, posterior.model).T[: self._panels.channels] if self._panels.levels else ()
        )
        measured = [
            events[name].reshape(len(events), recording.n_channels)[:, 0]
            for name in ("amplitude", "amplitude_error")
            if self._panels.levels
        ]
        return {
            "name": recording.name,
            "samples": len(recording),
            **_span(recording),
            "outliers": [recording[row : row + 1].start for row in posterior.outliers[:_MOST_MARKS].tolist()],
            "stays": {
                "starts": blob.exact(events.start),
                "ends": blob.exact(events.start + events.duration),
                "modes": blob.small(events["mode"]),
                "confidence": blob.small(in_bytes(events.confidence)),
                "censored": blob.small(events.censored),
                "measured": [blob.exact(x) for x in measured],
                "levels": [blob.rounded(level) for level in levels],
            },
        }

    def _stretch(self, posterior: Posterior, start: int, probs: np.ndarray) -> Entry:
        part = posterior.corrected[start : start + len(probs)]
        values = self._panels.read(posterior, start, start + len(probs))
        return {
            **_span(part),
            "dt": part.dt,
            "times": None if part.dt else self.blob.exact(part.times),
            "values": [self.blob.rounded(column) for column in values.T],
            "probs": [self.blob.small(column) for column in probs.T],
        }

    def _envelope(self, posterior: Posterior, events: Events) -> Entry:
        """For each bin, the least and greatest values, and each mode's share of the likeliest path."""
        recording, size, lows, highs = posterior.corrected, self._bin_rows, [], []
        step = size * max(_CHUNK_VALUES // (size * recording.n_channels), 1)
        for start in range(0, len(recording), step):
            values = self._panels.read(posterior, start, min(start + step, len(recording)))
            lows.append(np.fmin.reduceat(values, np.arange(0, len(values), size)))
            highs.append(np.fmax.reduceat(values, np.arange(0, len(values), size)))
        times = recording[::size].times
        edges = np.append(times, recording.start + recording.duration)
        return {
            **_span(recording),
            "times": self.blob.exact(times),
            "values": [self.blob.rounded(column) for column in np.concatenate(lows).T],
            "highs": [self.blob.rounded(column) for column in np.concatenate(highs).T],
            "probs": [
                self.blob.small(in_bytes(_shares(events, mode, edges)))
                for mode in range(posterior.model.n_modes)
            ],
        }


def _span(recording: Recording) -> dict[str, Any]:
    return {"start": recording.start, "end": recording.start + recording.duration}


def _shares(events: Events, mode: int, edges: Floats) -> Floats:
    spent = np.append(0, np.cumsum(events.duration * (events["mode"] == mode)))
    within = np.diff(np.interp(edges, np.append(events.start, edges[-1]), spent))
    return np.asarray(within / np.diff(edges).clip(np.finfo(float).tiny))


def _chosen(events: Sequence[Events], notes: Sequence[Note]) -> list[tuple[int, float]]:
    """Recordings and times: where warnings point, and then switches, evenly by count."""
    warned = [(x.recording, x.start) for x in notes if x.recording is not None and x.start is not None]
    del warned[_STRETCHES // 2 :]
    firsts = np.cumsum([0, *map(len, events)])
    picks = np.unique(np.linspace(0, firsts[-1] - 1, _STRETCHES - len(warned)).astype(int))
    owners = np.searchsorted(firsts, picks, side="right") - 1
    pairs = zip(owners.tolist(), picks - firsts[owners], strict=True)
    return warned + [(whose, float(events[whose].start[stay])) for whose, stay in pairs]
