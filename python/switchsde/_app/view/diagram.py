"""The scheme as SVG: a disc for each mode, and an arrow with its rate for each switch."""

from collections.abc import Sequence
from html import escape

import numpy as np

from switchsde._base.checks import Floats

# In pixels: a disc's radius, and how far an arrow keeps from it and from the line between two discs.
_RADIUS, _APART = 24, 5
# Between neighbours in a row; and on a ring, which needs room for the labels inside it.
_SPACING, _SIDE = 170, 260
# A label lies along its arrow, this far from it.
_ABOVE = 10
# The characters of a name that fit in a disc. The whole name shows under the pointer.
_MOST_LETTERS = 6
# With more arrows than five modes can have, their labels collide, and so show only under the pointer.
_MOST_LABELS = 20


def diagram(rates: Floats, names: Sequence[str], colours: Sequence[str]) -> str:
    switches = np.argwhere(rates > 0).tolist()
    places = _places((rates > 0) | (rates.T > 0))
    parts = [
        _arrow(places[i], places[j], rates[i, j], f"{names[i]} → {names[j]}", len(switches) <= _MOST_LABELS)
        for i, j in switches
    ]
    for place, name, colour in zip(places.tolist(), names, colours, strict=True):
        short = name if len(name) <= _MOST_LETTERS else name[: _MOST_LETTERS - 1] + "…"
        parts.append(
            f'<g transform="translate({place.real:.1f} {place.imag:.1f})"><title>{escape(name)}</title>'
            f'<circle r="{_RADIUS}" fill="{colour}" stroke="{colour}"/><text>{escape(short)}</text></g>'
        )
    left, top = places.real.min() - 2 * _RADIUS, places.imag.min() - 2 * _RADIUS
    width, height = np.ptp(places.real) + 4 * _RADIUS, np.ptp(places.imag) + 4 * _RADIUS
    return (
        f'<svg id="scheme" role="img" aria-label="The kinetic scheme" width="{width:.0f}" '
        f'viewBox="{left:.0f} {top:.0f} {width:.0f} {height:.0f}">'
        '<marker id="head" viewBox="0 0 8 6" refX="8" refY="3" markerWidth="8" markerHeight="6" '
        f'orient="auto"><path d="M0 0L8 3L0 6z"/></marker>{"".join(parts)}</svg>'
    )


def _places(linked: np.ndarray) -> np.ndarray:
    """As complex numbers: a chain in a row, and anything else on a ring, with neighbours side by side."""
    from scipy.sparse.csgraph import depth_first_order

    k, degrees = len(linked), linked.sum(axis=1)
    reached = depth_first_order(linked.astype(float), int(degrees.argmin()), return_predecessors=False)
    rank = np.argsort(np.append(reached, np.setdiff1d(np.arange(k), reached)))
    if k < 3 or (len(reached) == k and degrees.max() == 2 and degrees.min() == 1):
        return np.asarray(_SPACING * rank + 0j)
    return np.asarray(-1j * _SIDE / (2 * np.sin(np.pi / k)) * np.exp(2j * np.pi * (rank - 0.5) / k))


def _arrow(source: complex, target: complex, rate: float, name: str, labelled: bool) -> str:
    along = (target - source) / abs(target - source)
    left, clear = -1j * along, (_RADIUS + _APART) * along
    tail, head = source + clear + _APART * left, target - clear + _APART * left
    # Diagonals cross near their middles, so their labels stand near their tails.
    share = 0.5 if abs(target - source) < _SIDE + 1 else 0.22
    label = tail + share * (head - tail) + _ABOVE * left
    tilt = (np.angle(along, deg=True) + 90) % 180 - 90
    number = f"{float(f'{rate:.3g}'):g}"
    place = f"translate({label.real:.1f} {label.imag:.1f}) rotate({tilt:.0f})"
    text = f'<text transform="{place}">{number}</text>' if labelled else ""
    return (
        f'<g class="switch"><title>{escape(name)}: {number}</title><path marker-end="url(#head)" '
        f'd="M{tail.real:.1f} {tail.imag:.1f}L{head.real:.1f} {head.imag:.1f}"/>{text}</g>'
    )
