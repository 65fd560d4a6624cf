"""Arrays packed into one run of bytes, which `data.js` unpacks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchsde._base.checks import Floats

Entry = dict[str, Any]
"""Where an array is, and how to read it."""


class Blob:
    def __init__(self) -> None:
        self.data = bytearray()

    def exact(self, values: ArrayLike) -> Entry:
        return self._add("exact", np.asarray(values, "<f8"), 8)

    def small(self, values: ArrayLike) -> Entry:
        """Whole numbers under 256."""
        return self._add("small", np.asarray(values, np.uint8), 1)

    def rounded(self, values: Floats) -> Entry:
        """To 16 bits of each distance from the centre, so that neither an offset nor a spike costs digits."""
        known = values[np.isfinite(values)]
        centre = float(np.median(known[:: len(known) // 1024 + 1])) if len(known) else 0.0
        scale = float(np.abs(known - centre).max(initial=0)) or 1.0
        scaled = ((values - centre) / scale).astype("<f4")
        return self._add("rounded", scaled, 3) | {"centre": centre, "scale": scale}

    def _add(self, kind: str, array: np.ndarray, kept: int) -> Entry:
        """The highest `kept` bytes of each number. Like bytes lie together, since they then compress."""
        entry = {"kind": kind, "at": len(self.data), "length": len(array)}
        planes = np.ascontiguousarray(array).view(np.uint8).reshape(len(array), array.itemsize)
        self.data += planes[:, -kept:].T.tobytes()
        return entry


def in_bytes(probabilities: Floats) -> np.ndarray:
    """In steps of 1/255, which is finer than a pixel of their panel."""
    return np.asarray(np.rint(255 * probabilities.clip(0, 1)), np.uint8)
