"""Fixes that are not where a track was: wild ones, repeated ones, and those of a track that sticks."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._data.recording import Recording
from switchsde._kernel.samples import typical_gap
from switchsde._signal.correction import Correction

# A leap is this many times the step that this share of the lasting ones stay under. One at the end of a track
# cannot come back, so it must be longer still.
_LEAP, _LEAP_AT_END, _SHARE = 1.3, 4.0, 0.995
# Short tracks cannot show which of their steps last, so only this share of those are taken as real.
_BRIEF_SHARE = 0.95
# Fewer steps do not show how far the track can go.
_LEAST_STEPS = 50
# The fixes on either side are closer than this share of the leap, and this many at most lie between them.
_RETURN, _LONGEST = 0.6, 3
_KNOWN_DEVIATIONS = 5
# Rounding explains up to this many steps of 0 for each step of one cell, which is up to so many least steps.
_TIES_PER_CELL, _CELL = 2, 1.5
# A track sticks if a coordinate stays the same in this share of its steps, while in the other tracks that
# happens in under the second share. Most tracks must be of those others.
_STUCK, _RARE = 0.5, 0.005


def false_fixes(tracks: Sequence[Recording]) -> tuple[list[Ints], int]:
    """Returns each track's rows that are to be set aside, and how many of them all are repeats."""
    repeats = repeated_fixes(tracks)
    wild = wild_fixes([Correction(rows).apply(one) for rows, one in zip(repeats, tracks, strict=True)])
    rows = [np.union1d(a, b) if len(a) else b for a, b in zip(repeats, wild, strict=True)]
    return rows, sum(map(len, repeats))


def repeated_fixes(tracks: Sequence[Recording]) -> list[Ints]:
    """Returns each track's rows that copy the last fix, and all the rows of a track that sticks."""
    values, firsts = np.concatenate([one.values for one in tracks]), np.cumsum([0, *map(len, tracks)])
    rows = np.flatnonzero(seen := ~np.isnan(values).any(axis=1))
    owners = np.searchsorted(firsts, rows, side="right") - 1
    linked = np.diff(owners) == 0
    steps, rows, owners = np.diff(values[rows], axis=0)[linked], rows[1:][linked], owners[1:][linked]
    tied, counts = (steps == 0).any(axis=1), np.bincount(owners, minlength=len(tracks))
    stuck = np.bincount(owners, tied, len(tracks)) >= _STUCK * counts.clip(1)
    aside, lengths = stuck[owners], np.linalg.norm(steps, axis=1)
    if 2 * stuck.sum() >= np.count_nonzero(counts) or (tied & (lengths > 0))[~aside].mean() > _RARE:
        aside, stuck = np.zeros(len(rows), bool), np.zeros(len(tracks), bool)
    # Where some tracks stick, others do so for a while.
    aside |= tied & stuck.any()
    moves, still = lengths[~aside & (lengths > 0)], ~aside & (lengths == 0)
    if len(moves) and still.sum() > _TIES_PER_CELL * (np.count_nonzero(moves < _CELL * moves.min()) - 1):
        aside |= still
    rows = np.union1d(rows[aside], np.flatnonzero(stuck.repeat(np.diff(firsts)) & seen))
    own = np.split(rows, np.searchsorted(rows, firsts[1:-1]))
    return [found - first for found, first in zip(own, firsts, strict=False)]


def wild_fixes(tracks: Sequence[Recording]) -> list[Ints]:
    """Returns each track's rows at which it leaps further than it ever really goes, and comes right back."""
    tick, kept = typical_gap(tracks), [np.flatnonzero(~np.isnan(one.values).any(axis=1)) for one in tracks]
    # Rows of NaN keep the tracks apart.
    width, apart = tracks[0].n_channels + 2, _LONGEST + 1
    table = np.full((sum(map(len, kept)) + apart * (len(tracks) + 1), width), np.nan)
    firsts = apart + np.cumsum([0, *(len(rows) + apart for rows in kept)])
    for one, rows, first in zip(tracks, kept, firsts, strict=False):
        errors = np.zeros(len(one)) if one.errors is None else one.errors.max(axis=1)
        table[first : first + len(rows)] = np.column_stack(
            [one.values, one.gaps(0, len(one)).cumsum(), errors]
        )[rows]

    def step(start: int, end: int) -> Floats:
        """From each row's neighbour at `start` to that at `end`, as if in a typical gap."""
        a, b = np.roll(table, -start, axis=0), np.roll(table, -end, axis=0)
        length = np.linalg.norm((b - a)[:, :-2], axis=1) - _KNOWN_DEVIATIONS * (a + b)[:, -1]
        return np.asarray(length.clip(0) / np.sqrt(((b - a)[:, -2] / tick).clip(1)))

    lasting = np.minimum(step(0, 1), np.minimum(step(-1, 2) * 3**0.5, step(-_LONGEST, _LONGEST + 1) * 7**0.5))
    wild = np.zeros(len(table), bool)
    if np.isfinite(lasting).sum() >= _LEAST_STEPS and (longest := np.nanquantile(lasting, _SHARE)):
        # A fast molecule may never stay in focus for a lasting step, so the short tracks have a say too.
        sizes = np.diff(firsts) - apart
        brief = step(0, 1)[apart:][np.repeat(sizes <= 2 * _LONGEST + 1, sizes + apart)]
        if np.isfinite(brief).sum() >= _LEAST_STEPS:
            longest = max(longest, np.nanquantile(brief, _BRIEF_SHARE))
        for count in range(1, _LONGEST + 1):
            leap = np.minimum(step(-1, 0), step(count - 1, count))
            starts = (leap > _LEAP * longest) & (step(-1, count) * (count + 1) ** 0.5 < _RETURN * leap)
            # A sound fix between two wild ones looks like a leap too, but it is near the fixes beyond them.
            starts &= ~(np.maximum(step(-2, 0), step(count - 1, count + 1)) * 2**0.5 < _RETURN * leap)
            starts &= ~np.roll(wild, 1) & ~np.roll(wild, -count) & ~np.roll(wild, -(count // 2)) & ~wild
            for row in range(count):
                wild |= np.roll(starts, row)
        for outer, inner, beyond in (
            (step(-1, 0), step(0, 1), step(0, 2)),
            (step(0, 1), step(-1, 0), step(-2, 0)),
        ):
            wild |= np.isnan(outer) & (np.minimum(inner, beyond) > _LEAP_AT_END * longest)
    return [rows[wild[first : first + len(rows)]] for rows, first in zip(kept, firsts, strict=False)]
