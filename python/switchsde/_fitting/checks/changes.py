"""The ways in which a process may differ from one place to another."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats
from switchsde._fitting.checks.evidence import Evidence
from switchsde._kernel.frame import Parameters
from switchsde._models.stationary import generator

# The least changes that are sought. A test's power begins at half of them, and less than that moves no
# rate by much. For rates and variances this is a logarithm.
FACTOR = 0.35
# For levels it is a share of the gap between them, within these bounds in deviations of the noise.
_GAP_SHARE, _DEVIATIONS = 0.04, (0.4, 1.0)
# For the gain it is what moves the furthest level so, up to this share.
_MOST_GAIN = 0.1
# A rate with fewer switches in all the data cannot be seen to change.
_FEWEST_SWITCHES = 8
# Each change costs a pass over the data.
_MOST_RATES, _MOST_LEVELS, _MOST_CHANNELS = 8, 8, 4

Family = Literal["offset", "gain", "level", "noise", "rate"]


class Change(NamedTuple):
    """`moved` gives the parameters after so many least changes.

    If there are `parts`, it is nearly the sum of those other changes, by name and weight, and its scores cost
    no pass.
    """

    family: Family
    name: str
    moved: Callable[[Parameters, float], Parameters]
    parts: tuple[tuple[str, float], ...] = ()


def changes(evidence: Evidence) -> Iterator[Change]:
    """Those that move more things come first."""
    fit = evidence.fit
    if evidence.walks:
        for level in range(min(len(evidence.levels), _MOST_LEVELS)):
            factors = {"diffusion": (evidence.groups == level)[:, None, None] * FACTOR}
            yield Change("noise", f"diffusion of {evidence.named(level)}", partial(_scaled, factors))
    else:
        yield from _of_levels(evidence)
    if not evidence.walks and fit.model.likelihood != "poisson":
        factors = dict.fromkeys(("diffusion", "noise_cov"), np.array(FACTOR))
        yield Change("noise", "noise", partial(_scaled, factors))

    duration = sum(one.duration for one in evidence.recordings)
    # Traces are often picked for lasting, so when they bleach says nothing of the molecule.
    judged = np.outer(evidence.live, evidence.live)
    switches = evidence.occupancy[:, None] * fit.model.rates * duration * judged
    busiest = np.argsort(-switches.ravel(), kind="stable")[:_MOST_RATES]
    edges = [divmod(int(at), len(switches)) for at in sorted(busiest) if switches.flat[at] > _FEWEST_SWITCHES]
    each = [Change("rate", f"rate {fit.scheme._label(*edge)}", partial(_quickened, edge)) for edge in edges]
    if len(each) > 1:
        parts = tuple((one.name, 1.0) for one in each)
        yield Change("rate", "pace of switching", partial(_quickened, judged), parts)
    yield from each


def _of_levels(evidence: Evidence) -> Iterator[Change]:
    fit, p, frame = evidence.fit, evidence.setup.parameters, evidence.setup.frame
    counts, channels = fit.model.likelihood == "poisson", range(min(len(frame.scale), _MOST_CHANNELS))
    deviations = np.clip(_GAP_SHARE * evidence.gap, *_DEVIATIONS)
    # For counts, the model's signal is the logarithm of their mean.
    least = deviations * (1 / evidence.noise.clip(1) if counts else evidence.noise / frame.scale)
    steps = np.diag(least)

    def of(channel: int) -> str:
        return f" in {fit.channels[channel]!r}" if len(steps) > 1 else ""

    each, moves = {}, np.linalg.pinv(p["observation_matrix"]) @ steps
    if len(evidence.levels) > 1 and len(evidence.levels) * len(channels) <= _MOST_LEVELS:
        for level, c in np.ndindex(len(evidence.levels), len(channels)):
            pulls = -(p["drift_matrix"] @ moves[:, c]) * (evidence.groups == level)[:, None]
            name = f"level of {evidence.named(level)}{of(c)}"
            each[level, c] = Change("level", name, partial(_added, {"drift_offset": pulls}))
    # The levels can follow any change of the channels only if the state has an axis for each.
    whole = each if fit.model.n_dimensions >= len(channels) == len(steps) else {}
    for c in channels:
        family: Family = "gain" if counts else "offset"
        name = "brightness" if counts else "baseline"
        yield Change(family, name + of(c), partial(_added, {"observation_offset": steps[c]}))
    if not counts:
        sizes = evidence.levels / evidence.noise / deviations
        share = 1 / max(np.linalg.norm(sizes, axis=1).max(), 1 / _MOST_GAIN)
        origin = p["observation_offset"] + frame.centre / frame.scale
        gained = {"observation_matrix": share * p["observation_matrix"], "observation_offset": share * origin}
        parts = tuple((one.name, share * sizes[at]) for at, one in whole.items())
        yield Change("gain", "size of the signal", partial(_added, gained), parts)
    yield from each.values()


def _added(steps: dict[str, Floats], p: Parameters, amount: float) -> Parameters:
    return p | {name: p[name] + amount * step for name, step in steps.items()}


def _scaled(logs: dict[str, Floats], p: Parameters, amount: float) -> Parameters:
    return p | {name: p[name] * np.exp(amount * log) for name, log in logs.items()}


def _quickened(edges: tuple[int, int] | NDArray[np.bool_], p: Parameters, amount: float) -> Parameters:
    rates = p["rates"].copy()
    rates[edges] *= np.exp(amount * FACTOR)
    return p | {"rates": generator(rates)}
