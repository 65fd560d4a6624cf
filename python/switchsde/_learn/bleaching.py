"""Dyes that blink and bleach: the dark modes, and a first look at which rows are in them."""

from collections.abc import Sequence

import numpy as np

from switchsde._base.checks import Ints
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.samples import stretches
from switchsde._learn.family.signal import moving_mean
from switchsde._models.fret import DARK
from switchsde._models.fret import efficiencies as efficiencies
from switchsde._models.model import Model
from switchsde._models.scheme import Scheme

LIVE, ACCEPTOR_DARK, DONOR_DARK = range(3)
_WINDOW, _SURVEYED_ROWS = 7, 2**18
# Without its acceptor a pair shows the donor's leak, which is under this efficiency. Without its donor it has
# less than this share of its light, and a ratio of the two channels is this many times as rough.
_LEAK, _DIM, _ROUGH = 0.17, 0.35, 4.0


def with_dark_modes(live: Scheme, recordings: Sequence[Recording]) -> tuple[Scheme, int]:
    """And their number. A dye goes out at the same rate from every live mode."""
    if recordings[0].n_channels > 2 or live._copies:
        raise InputError(
            "bleaching takes one molecule's efficiency, or its donor and its acceptor, as channels"
        )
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
    given["allowed"] += [switch for group in into for switch in group] + back
    given["tied"] += [group for group in into if len(group) > 1]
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
        out = [x > _ROUGH * usual for x in rough]
        top = _whole(np.quantile(np.concatenate([x[: 4 * _WINDOW] for x in smooth]), 0.9))
    return [
        np.where(gone, DONOR_DARK, efficiencies(x, traces[0].channels) < _LEAK * top)
        for x, gone in zip(smooth, out, strict=True)
    ]


def looks_dark(model: Model, live: int, channels: Sequence[str]) -> bool:
    """Whether a live mode could pass for the donor alone."""
    found = efficiencies(model.levels[:live], channels)
    return bool(found.min() < _LEAK * _whole(found.max()))


def _whole(efficiency: float) -> float:
    """Efficiencies may be in percent."""
    return 100.0 if efficiency > 2 else 1.0
