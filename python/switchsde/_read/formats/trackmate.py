"""TrackMate's XML: the export of tracks alone, and the saved session. Both become its table of spots."""

import re
from collections import defaultdict
from functools import cache
from xml.parsers import expat

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._data.units import TIME_UNITS
from switchsde._read import numbers
from switchsde._read.request import Request
from switchsde._read.table import Column, Table

OPENING = r"(?:<\?xml[^>]*>)?\s*(?:<!--.*?-->\s*)*+<(?:Tracks|TrackMate)[\s>/]"
# The parser takes less than 2 GB at once.
_FED_CHARACTERS = 2**24
# What the export of tracks calls the columns of the table of spots.
_SHORT_NAMES = {"track": "TRACK_ID", "t": "FRAME", "x": "POSITION_X", "y": "POSITION_Y", "z": "POSITION_Z"}


class _Contents:
    """What the elements say, gathered as they go by. `cells` has a column for each attribute of a spot."""

    def __init__(self, text: str) -> None:
        self.cells: dict[str, list[str]] = defaultdict(list)
        self.lines: list[int] = []
        self.settings: dict[str, str] = {}
        self.track_of: dict[str, str] = {}
        self.visible: set[str] | None = None
        self._track = ""
        self._particles = 0
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        try:
            for at in range(0, len(text), _FED_CHARACTERS):
                self._parser.Parse(text[at : at + _FED_CHARACTERS], False)
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(f"this XML is truncated or damaged ({error}); save it again") from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        match tag:
            case "Tracks" | "Model":
                self.settings |= {name.lower(): value for name, value in attributes.items()}
            case "particle":
                self._track, self._particles = str(self._particles), self._particles + 1
            case "detection":
                self._add({"track": self._track} | attributes)
            case "Spot":
                self._add(attributes)
            case "Track":
                self._track = attributes["TRACK_ID"]
            case "Edge":
                for end in "SPOT_SOURCE_ID", "SPOT_TARGET_ID":
                    self.track_of[attributes[end]] = self._track
            case "FilteredTracks":
                self.visible = set()
            case "TrackID" if self.visible is not None:
                self.visible.add(attributes["TRACK_ID"])

    def _add(self, attributes: dict[str, str]) -> None:
        for name, value in attributes.items():
            column = self.cells[name]
            if len(column) < len(self.lines):
                column += [""] * (len(self.lines) - len(column))
            column.append(value)
        self.lines.append(self._parser.CurrentLineNumber)


def is_trackmates(text: str) -> bool:
    return bool(re.match(OPENING, text, re.DOTALL))


def tables(text: str, request: Request) -> list[Table]:
    contents = _Contents(text)
    cells, settings, lines = contents.cells, contents.settings, np.array(contents.lines)
    if "ID" in cells:
        cells["TRACK_ID"] = _tracks_of_spots(contents, request)
    if not any(cells.get("TRACK_ID") or cells.get("track") or ()):
        raise InputError("this TrackMate file holds no tracks; link the spots, and save it again")
    length = settings.get("spaceunits") or settings.get("spatialunits")
    written = settings.get("timeunits", "")
    time = "frames" if written.startswith("frame") else TIME_UNITS.get(written, written) or None
    units = dict.fromkeys(("POSITION_X", "POSITION_Y", "POSITION_Z"), length) | {"POSITION_T": time}
    columns = [_column(name, own, units, lines) for name, own in cells.items() if name != "name"]
    # A session gives each spot its time. An image that was never calibrated has an interval of 0.
    step = float(settings.get("frameinterval", 0))
    return [Table(columns, dt=step, time_unit=time, lines=lines) if step > 0 else Table(columns, lines=lines)]


def _tracks_of_spots(contents: _Contents, request: Request) -> list[str]:
    """As in TrackMate's own tables, a track that its filters hide is no track."""
    every = set(contents.track_of.values())
    hidden = set() if contents.visible is None else every - contents.visible
    if hidden and hidden == every:
        raise InputError("TrackMate's filters hide all the tracks; loosen them, and save the file again")
    if hidden:
        request.report.note(f"TrackMate's filters hide {len(hidden):,} of the tracks, which are left out")
    tracks = (contents.track_of.get(spot, "") for spot in contents.cells["ID"])
    return ["" if track in hidden else track for track in tracks]


def _column(name: str, cells: list[str], units: dict[str, str | None], lines: np.ndarray) -> Column:
    cells, usual = cells + [""] * (len(lines) - len(cells)), _SHORT_NAMES.get(name, name)

    @cache
    def load() -> Floats:
        return numbers.numbers("\n".join(cells), ".", {"."}, lambda row: f"line {lines[row]}, {name}")[
            :, None
        ]

    # What the export calls t counts frames.
    return Column("frame" if name == "t" else name, load, stated_unit=units.get(usual), aliases=(usual, name))
