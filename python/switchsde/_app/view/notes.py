"""A result's warnings, each with the stretch that it is about."""

from typing import NamedTuple

from switchsde._app.export.results import Result
from switchsde._results.result import Fit


class Note(NamedTuple):
    """`recording` is an index, and `start` and `end` are on its clock. Each is None if it does not apply."""

    message: str
    recording: int | None = None
    start: float | None = None
    end: float | None = None


def notes_of(result: Result) -> list[Note]:
    findings = result.findings if isinstance(result, Fit) else ()
    found = [Note(x.message, next(iter(x.recordings), None), x.start, x.stop) for x in findings]
    if len(result.recordings) == 1:
        # A link would add nothing, unless it has a time.
        found = [note._replace(recording=None if note.start is None else 0) for note in found]
    told = {note.message for note in found}
    return found + [Note(message) for message in result.warnings if message not in told]
