"""A donor and an acceptor as one efficiency, with their total light to say when the donor is out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._data.recording import Recording
from switchsde._models.fret import efficiencies

# Frames with this share of a trace's most light show its brightness, and the donor is out below this share of
# that. No trace is taken to be dimmer than the last share of a typical one.
_BRIGHT, _OUT, _DIMMEST = 0.35, 0.3, 0.3
# The light is a median of this many frames, and the donor is gone for good after so many dark ones.
_FRAMES = 5
# Light wanders if frames this far apart are correlated by this much, beyond what the efficiency explains.
_LAG, _WANDERS = 2, 0.15
# The errors stand for this share of a trace's noise, which leaves the fit room to learn the rest.
_KNOWN_SHARE = 0.7


def is_steady(pairs: Sequence[Recording]) -> bool:
    """Returns whether each trace keeps one brightness, and some end dark and so show the background."""
    lit, sums = _lit(pairs), np.zeros(2)
    for one, own in zip(pairs, lit, strict=True):
        if len(values := one.values[own]) > _FRAMES:
            # The two dyes may differ in brightness, and so the total with the efficiency.
            total, shares = values.sum(axis=1), efficiencies(values, one.channels)
            basis = np.column_stack([np.ones(len(total)), shares])
            left = (total - basis @ np.linalg.lstsq(basis, total)[0]) / total.mean()
            sums += left[_LAG:] @ left[:-_LAG], left @ left
    return bool(sums[0] <= _WANDERS * sums[1]) and any(
        _gone(*pair).any() for pair in zip(pairs, lit, strict=True)
    )


def as_efficiencies(pairs: Sequence[Recording], gone: int) -> list[Recording]:
    """Returns each trace's efficiency, less the background, with errors that go by each frame's light.

    It is missing while the donor is out. A dark end is known to be in the mode `gone`.
    """
    lit, found = _lit(pairs), []
    ends = [_gone(*pair) for pair in zip(pairs, lit, strict=True)]
    dark = np.concatenate([one.values[end] for one, end in zip(pairs, ends, strict=True)])
    background = np.nanmedian(dark, axis=0) if len(dark) else 0
    for one, own, end in zip(pairs, lit, ends, strict=True):
        values = one.values - background
        shares, light = np.where(own, efficiencies(values, one.channels), np.nan), values.sum(axis=1)
        # A normal difference has a median size of about one deviation of each term.
        steps = (np.abs(np.diff(shares)) * (light[1:] + light[:-1]) / 2)[own[1:] & own[:-1]]
        noise = _KNOWN_SHARE * np.median(steps) if len(steps) > _FRAMES else 0.0
        errors = np.divide(noise, np.abs(light), out=np.zeros(len(one)), where=own & (light != 0))
        known = np.where(end, gone, -1 if one.known_modes is None else one.known_modes)
        labels = {"channels": "efficiency", "known_modes": known if (known >= 0).any() else None}
        found.append(one.replace(values=shares, errors=errors, **labels))
    return found


def _lit(pairs: Sequence[Recording]) -> list[NDArray[np.bool_]]:
    """Returns whether the donor shines in each frame of each trace."""
    from scipy.ndimage import median_filter

    totals = [np.nan_to_num(one.values.sum(axis=1)) for one in pairs]
    smooth = [median_filter(total, _FRAMES, mode="nearest") for total in totals]
    usual = np.array([_brightness(x) for x in smooth])
    least = _OUT * np.maximum(usual, _DIMMEST * np.median(usual))
    return [np.minimum(total, x) > mark for total, x, mark in zip(totals, smooth, least, strict=True)]


def _brightness(light: Floats) -> float:
    return float(np.median(light[light >= min(_BRIGHT * light.max(), light.max())]))


def _gone(pair: Recording, lit: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Returns which frames are in a dark end. Frames that are only missing make none."""
    end = np.arange(len(lit)) > np.flatnonzero(lit).max(initial=-1)
    return np.asarray(end & (np.count_nonzero(~np.isnan(pair.values[end]).any(axis=1)) >= _FRAMES))
