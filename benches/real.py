"""Default fits of real recordings, beside hmmlearn and a threshold."""

import numpy as np
from scipy.ndimage import uniform_filter1d

import peers
import switchsde as sw
from measure import public_data, timed
from references import public

# The agonist is present in these rows of each sweep of `ampa`.
_PULSE = slice(700, 4600)


def _threshold(values, width):
    """Cuts a running mean half way between the means of its two sides."""
    smooth = uniform_filter1d(values, width)
    cut = np.quantile(smooth, [0.02, 0.98]).mean()
    for _ in range(20):
        cut = (smooth[smooth < cut].mean() + smooth[smooth >= cut].mean()) / 2
    return (smooth >= cut).astype(int)


def _idealised(recordings, width):
    """Yields each method's name, its level at each sample, and its seconds."""
    peers.require("hmmlearn")
    values = np.concatenate([one.values[:, 0] for one in recordings])

    def ours():
        return np.concatenate([one.modes for one in sw.fit(recordings, 2, threads=1).posteriors])

    calls = {
        "switchsde": ours,
        "hmmlearn": lambda: peers.hmmlearn(peers.standard(recordings), 2)[0],
        "threshold": lambda: _threshold(values, width),
    }
    for name, call in calls.items():
        yield name, *timed(call)[:2]


def real(quick):
    """Two modes on real recordings. The threshold has a running mean that suits each."""
    folder = public_data()
    measures = {
        "patch": (
            3,
            "% with the laboratory's label",
            lambda z: 100 * np.mean(z == public.laboratory_labels(folder)),
        ),
        "digest": (1, "blockades", lambda z: np.count_nonzero(np.diff(z) > 0)),
        "ampa": (20, "% open in the pulse", lambda z: 100 * np.mean(z.reshape(57, -1)[:, _PULSE] == 0)),
        "trap14": (10, "hops up", lambda z: np.count_nonzero(np.diff(z) > 0)),
    }
    for name, (width, figure, measure) in list(measures.items())[: 1 if quick else None]:
        row = {"recording": name, "figure": figure}
        for method, levels, seconds in _idealised(public.sweeps(folder, name), width):
            row |= {method: measure(levels), f"{method}, s": seconds}
        yield row
