"""Dyes that blink and bleach: the dark modes, and a first look at which rows are in them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches, typical_gap
from switchsde._learn.family.signal import moving_mean
from switchsde._learn.options import Options, per_recording_of
from switchsde._models.fret import DARK
from switchsde._models.fret import efficiencies as efficiencies
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme
from switchsde._signal.light import as_efficiencies, is_steady

LIVE, ACCEPTOR_DARK, DONOR_DARK = range(3)
_WINDOW, _SURVEYED_ROWS = 7, 2**18
# Without its acceptor a pair shows the donor's leak, which is under this efficiency. Without its donor it has
# less than this share of its light, and a ratio of the two channels is this many times as rough.
_LEAK, _DIM, _ROUGH = 0.17, 0.35, 4.0
# The leak is sought at these efficiencies. It is a peak of this many times the valley above it, which so many
# traces make. Each counts for this many rows at most.
_PLACES, _PROMINENCE, _FEWEST_TRACES, _ROWS_COUNTED = np.linspace(-0.2, 0.3, 26), 1.5, 3, 50


def with_dyes(recordings: Sequence[Recording], options: Options) -> tuple[Sequence[Recording], Options]:
    """Returns the traces to fit, and the options with the dark modes.

    A donor and an acceptor are fitted as they are only if their light is steady and shows every dark level,
    or if the options speak of two channels. Otherwise modes would go to the brightness, so they become an
    efficiency. Its dark level is held, since a free one would go to whatever the live modes miss.
    """
    pairs, start = recordings[0].n_channels == 2, options.start
    if recordings[0].n_channels > 2 or options.scheme._copies:
        raise InputError(
            "bleaching takes one molecule's efficiency, or its donor and its acceptor, as channels"
        )
    shares = as_efficiencies(recordings, len(options.scheme) + len(DARK) - 1) if pairs else recordings
    leak, of_two = _leak(shares), options.fixed or options.dimensions
    ratio = pairs and (
        start.n_channels == 1 if start else not (of_two or (leak is not None and is_steady(recordings)))
    )
    scheme, dark = _with_dark_modes(options.scheme, recordings, unseen=ratio, blinks=leak is not None)
    if start is not None and start.n_modes != len(scheme):
        raise InputError(
            f"with bleaching, start must have the dark modes too, {len(scheme)} in all; take it from a "
            "like fit"
        )
    gain = ["gain"] * (len(recordings) > 1 and pairs and not ratio and options.refine)
    own = per_recording_of([*options.per_recording, *gain])
    options = replace(options, scheme=scheme, dark=dark, per_recording=own)
    if (ratio or not pairs) and not options.dimensions:
        levels = np.where(scheme._levels == scheme._levels[-dark], leak or 0.0, np.nan)
        options = replace(options, dark_levels=levels)
    return shares if ratio else recordings, options


def _leak(traces: Sequence[Recording]) -> float | None:
    """Returns the efficiency of the donor alone, if traces rest at one that is no tail of a live state."""
    some = stretches(traces, _SURVEYED_ROWS, _SURVEYED_ROWS)
    rows = [one.values[own != DONOR_DARK, 0] for one, own in zip(some, row_states(some), strict=True)]
    rows = [x[~np.isnan(x)] for x in rows]
    means = [moving_mean(x[:, None], _WINDOW)[:, 0] for x in rows if len(x) >= _WINDOW]
    if not means:
        return None
    places = _whole(np.quantile(np.concatenate(means), 0.9)) * _PLACES
    near = [np.abs(x[:, None] - places) < places[1] - places[0] for x in means]
    # No one molecule counts for much, since its own live state may lie low.
    counts = np.sum([own.sum(axis=0).clip(max=_ROWS_COUNTED) for own in near], axis=0)
    valleys = np.minimum.accumulate(counts[::-1])[::-1]
    heights = (counts - _PROMINENCE * valleys) * (_PLACES < _LEAK)
    top = int(heights.argmax())
    shown = sum(own[:, top].sum() >= _WINDOW for own in near)
    if heights[top] < _WINDOW or shown < min(len(near) / _FEWEST_TRACES, _FEWEST_TRACES):
        return None
    return float(np.median(np.concatenate([x[own[:, top]] for x, own in zip(means, near, strict=True)])))


def _with_dark_modes(
    live: Scheme, recordings: Sequence[Recording], *, unseen: bool, blinks: bool
) -> tuple[Scheme, int]:
    """Returns the scheme and their number. A dye goes out at the same rate from every live mode.

    If frames without the donor are `unseen`, their mode needs no level of its own. Unless the traces show
    `blinks`, that mode is never entered, since it would take the low tail of a live state.
    """
    states = row_states(stretches(recordings, _SURVEYED_ROWS, _SURVEYED_ROWS))
    lost = recordings[0].n_channels == 2 or any((own[-_WINDOW:] == DONOR_DARK).all() for own in states)
    dark, given = DARK[: 2 + lost], live._arguments()
    into = [[f"{name} -> {end}" for name in live.names] for end in dark]
    into[1].append(f"{DARK[0]} -> {DARK[1]}")
    if lost:
        into[2].append(f"{DARK[0]} -> {DARK[2]}")
    back = [f"{DARK[0]} -> {name}" for name in live.names] + [f"{DARK[1]} -> {DARK[2]}"] * lost
    if given["detailed_balance"]:
        raise InputError("bleaching goes one way, so it cannot go with detailed_balance; leave one out")
    given["modes"], given["levels"] = [*live.names, *dark], [*given["levels"], DARK[1], *dark[1:]]
    given["levels"][-1] = DARK[1] if unseen else dark[-1]
    given["allowed"] += [switch for group in into for switch in group] + back
    given["tied"] += [group for group in into[not blinks :] if len(group) > 1]
    if not blinks:
        leaving = 1 / (_WINDOW * len(live) * typical_gap(recordings))
        given["fixed"] |= dict.fromkeys(into[0], 0.0) | dict.fromkeys(back[: len(live)], leaving)
    return Scheme(**given), len(dark)


def live_scheme(scheme: Scheme, dark: int) -> Scheme:
    """Enough of the reverse to lay out a start. Modes that are numbered are in order."""
    k = len(scheme) - dark
    numbered = scheme.names[:k] == tuple(map(str, range(k)))
    allowed = [(i, j) for i, j in np.argwhere(scheme._open[:k, :k]).tolist()]
    return Scheme(k if numbered else scheme.names[:k], levels=scheme._levels[:k].tolist(), allowed=allowed)


def row_states(traces: Sequence[Recording]) -> list[Ints]:
    """Roughly, for each trace: whether each row is LIVE, ACCEPTOR_DARK or DONOR_DARK."""
    values = [np.nan_to_num(one.values) for one in traces]
    smooth = [moving_mean(x, min(_WINDOW, len(x))) for x in values]
    if traces[0].n_channels == 2:
        totals = [x.sum(axis=1) for x in smooth]
        out, top = [total < _DIM * np.quantile(total, 0.98) for total in totals], 1.0
    else:
        rough = [moving_mean(np.abs(np.diff(x[:, 0], prepend=x[0, 0])), min(_WINDOW, len(x))) for x in values]
        # Traces begin live.
        usual = np.median(np.concatenate([x[: 4 * _WINDOW] for x in rough]))
        out = [_to_the_end(x > _ROUGH * usual) for x in rough]
        top = _whole(np.quantile(np.concatenate([x[: 4 * _WINDOW] for x in smooth]), 0.9))
    return [
        np.where(gone, DONOR_DARK, efficiencies(x, traces[0].channels) < _LEAK * top)
        for x, gone in zip(smooth, out, strict=True)
    ]


def _to_the_end(wild: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Returns the `wild` rows, and all those of an end that is mostly wild. Some of it is calm by chance."""
    excess = np.append(0, (wild[::-1] - 0.5).cumsum())
    return np.asarray(wild | (np.arange(len(wild)) >= len(wild) - excess.argmax()))


def looks_dark(model: Model, live: int, channels: Sequence[str]) -> bool:
    """Whether a live mode could pass for the donor alone."""
    found = efficiencies(model.levels[:live], channels)
    return bool(found.min() < _LEAK * _whole(found.max()))


def _whole(efficiency: float) -> float:
    """Efficiencies may be in percent."""
    return 100.0 if efficiency > 2 else 1.0
