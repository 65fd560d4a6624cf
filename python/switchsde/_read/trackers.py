"""The tables that tracking programs export, known by the names of their columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._read.names import plain
from switchsde._read.pixels import with_depth
from switchsde._read.table import Table, stored


class Tracker(NamedTuple):
    """Names are as `plain` gives them. A table must have the first two `positions`, and a time or frame.

    Args:
        ids: in order of preference.
        units: those that the program always uses and does not write.
        loose: whether its rows may belong to no track, or share a time.
        mark: a column that only this program writes, if its other names are common ones.
        untracked: the id that it gives to a row in no track.
    """

    name: str
    positions: tuple[str, ...]
    time: str
    ids: tuple[str, ...]
    units: dict[str, str]
    loose: bool = True
    mark: str | None = None
    untracked: int | None = None


_TRACKERS = (
    Tracker("TrackMate", ("positionx", "positiony", "positionz"), "positiont", ("trackid",), {}),
    Tracker("quot", ("x", "y"), "", ("trajectory",), {}, mark="subproblemntraj", untracked=-1),
    Tracker("trackpy", ("x", "y", "z"), "", ("particle", "trajectory"), {}, loose=False),
    Tracker(
        "Movebank",
        ("locationlong", "locationlat"),
        "timestamp",
        ("individuallocalidentifier", "individualid", "taglocalidentifier", "tagid"),
        {"locationlong": "deg", "locationlat": "deg", "utmeasting": "m", "utmnorthing": "m"},
    ),
)
# trackpy measures these beside positions in pixels. Without them, the table may have been rescaled.
_TRACKPY_FEATURES = {"mass", "signal", "rawmass"}
_OUTLIER_MARKS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier")


def recognised(table: Table) -> Table:
    """The table with what its program's conventions say of it."""
    spelled = [(i, plain(name)) for i, c in enumerate(table.columns) for name in (c.name, *c.aliases)]
    places = {name: i for i, name in reversed(spelled) if name and table.columns[i].kind != "empty"}
    for tracker in _TRACKERS:
        group = next((places[name] for name in tracker.ids if name in places), None)
        # Without its id, only a name as peculiar as the program's own for time identifies a table.
        known = tracker.time in places or (group is not None and "frame" in places)
        if known and all(name in places for name in (*tracker.positions[:2], tracker.mark) if name):
            return _described(table, tracker, places, group)
    return table


def _described(table: Table, tracker: Tracker, places: dict[str, int], group: int | None) -> Table:
    columns, units = list(table.columns), tracker.units
    if set(places) >= _TRACKPY_FEATURES:
        units = dict.fromkeys(tracker.positions, "pixel")
    for name in set(units) & set(places):
        column = columns[places[name]]
        columns[places[name]] = column if column.unit else replace(column, stated_unit=units[name])
    time = places.get(tracker.time)
    if time is not None and columns[time].unit == "frame":
        columns[time] = replace(columns[time], stated_unit="frames")
    signals = with_depth(table, [places[name] for name in tracker.positions if name in places])
    if group is not None and tracker.untracked is not None:
        numbers = columns[group].numbers()[:, None]
        columns[group] = stored(columns[group].label, np.where(numbers == tracker.untracked, np.nan, numbers))
    return replace(
        table,
        columns=columns,
        time=table.time if time is None else time,
        # A table that only borrows trackpy's names may have other ids too.
        id=group if tracker.loose else None,
        signals=signals,
        tracker=tracker.name if tracker.loose else None,
        outliers=_outliers(table, places),
    )


def _outliers(table: Table, places: dict[str, int]) -> NDArray[np.bool_] | None:
    """By Movebank's rule: hidden, or marked as an outlier and not as valid."""

    def says(name: str, *words: str) -> NDArray[np.bool_]:
        if name not in places:
            return np.zeros(1, dtype=bool)
        cells, rows = np.unique(table.columns[places[name]].labels(), return_inverse=True)
        return np.array([str(cell).lower().removesuffix(".0") in words for cell in cells])[rows]

    if "locationlong" not in places:
        return None
    marked = np.zeros(1, dtype=bool)
    for name in _OUTLIER_MARKS:
        marked = marked | says(name, "true", "t", "1")
    return (marked & ~says("manuallymarkedvalid", "true", "t", "1")) | says("visible", "false", "f", "0")
