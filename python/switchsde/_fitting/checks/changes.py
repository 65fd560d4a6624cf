"""The ways in which a process may differ from one place to another."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from switchsde._fitting.checks.evidence import MOST_CHANNELS, Evidence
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
# Only this many rates, and this many levels, are tried, since each costs the others some of their power.
_MOST_OF_A_FAMILY = 8

Family = Literal["offset", "gain", "level", "noise", "rate"]


class Change(NamedTuple):
    """A least change takes these `steps`, which for noise and rates are in the parameters' logarithms."""

    family: Family
    name: str
    steps: Parameters

    def moved(self, p: Parameters, amount: float) -> Parameters:
        """Returns the parameters after so many least changes."""
        if self.family == "rate":
            return p | {"rates": generator(p["rates"] * np.exp(amount * self.steps["rates"]))}
        if self.family == "noise":
            return p | {name: p[name] * np.exp(amount * step) for name, step in self.steps.items()}
        return p | {name: p[name] + amount * step for name, step in self.steps.items()}


def changes(evidence: Evidence) -> Iterator[Change]:
    """Yields changes of the parameters of `evidence.scores`. Those that move more things come first."""
    fit, modes = evidence.fit, np.argsort(evidence.order)
    if evidence.walks:
        for level in range(min(len(evidence.levels), _MOST_OF_A_FAMILY)):
            steps: Parameters = {"diffusion": FACTOR * (evidence.groups[modes] == level)[:, None, None]}
            yield Change("noise", f"diffusion of {evidence.named(level)}", steps)
    else:
        yield from _of_levels(evidence)
        if fit.model.likelihood != "poisson":
            yield Change("noise", "noise", dict.fromkeys(("diffusion", "noise_cov"), np.array(FACTOR)))

    # Traces are often picked for lasting, so when they bleach says nothing of the molecule.
    judged, duration = np.outer(evidence.live, evidence.live), sum(x.duration for x in evidence.recordings)
    switches = evidence.occupancy[:, None] * fit.model.rates * duration * judged
    busiest = np.argsort(-switches.ravel(), kind="stable")[:_MOST_OF_A_FAMILY]
    edges = [divmod(int(at), len(switches)) for at in sorted(busiest) if switches.flat[at] > _FEWEST_SWITCHES]
    if len(edges) > 1:
        yield Change(
            "rate", "pace of switching", {"rates": np.where(judged[np.ix_(modes, modes)], FACTOR, 0.0)}
        )
    for i, j in edges:
        steps = {"rates": FACTOR * np.outer(modes == i, modes == j)}
        yield Change("rate", f"rate {fit.scheme._label(i, j)}", steps)


def _of_levels(evidence: Evidence) -> Iterator[Change]:
    fit, p, frame = evidence.fit, evidence.scores.parameters, evidence.scores.blocks.frame
    counts, deviations = fit.model.likelihood == "poisson", np.clip(_GAP_SHARE * evidence.gap, *_DEVIATIONS)
    # For counts, the model's signal is the logarithm of their mean.
    steps = np.diag(deviations * (1 / evidence.noise.clip(1) if counts else evidence.noise / frame.scale))
    names = [f" in {name!r}" * (len(steps) > 1) for name in fit.channels[:MOST_CHANNELS]]
    for name, step in zip(names, steps, strict=False):
        offset = {"observation_offset": step}
        yield (
            Change("gain", f"brightness{name}", offset)
            if counts
            else Change("offset", f"baseline{name}", offset)
        )
    if not counts:
        furthest = np.linalg.norm(evidence.levels / evidence.noise / deviations, axis=1).max()
        share, origin = (
            1 / max(furthest, 1 / _MOST_GAIN),
            p["observation_offset"] + frame.centre / frame.scale,
        )
        gained = {"observation_matrix": share * p["observation_matrix"], "observation_offset": share * origin}
        yield Change("gain", "size of the signal", gained)
    if 1 < len(evidence.levels) <= _MOST_OF_A_FAMILY / len(names):
        moves, groups = (
            np.linalg.pinv(p["observation_matrix"]) @ steps,
            evidence.groups[np.argsort(evidence.order)],
        )
        for level, channel in np.ndindex(len(evidence.levels), len(names)):
            pulls = -(p["drift_matrix"] @ moves[:, channel]) * (groups == level)[:, None]
            yield Change(
                "level", f"level of {evidence.named(level)}{names[channel]}", {"drift_offset": pulls}
            )
