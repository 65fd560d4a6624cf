"""The free parameters as one vector θ, and gradients carried back to it.

Each parameter is a block of roots, and a root is ``size · sinh θ``: a logarithmic scale far from 0.
"""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.assemble import blocks_of
from switchsde._learn.family.blocks import (
    Probabilities,
)
from switchsde._learn.family.dependent import Constraints
from switchsde._learn.family.derived import stays_of
from switchsde._learn.family.metric import informations
from switchsde._learn.family.spec import Spec, check_count

# The share of its diagonal that is added to a first curvature, which is too rough to be trusted along its
# ridges.
_DAMPING = 1e-3


class Layout:
    """Coordinates around a start.

    Attributes:
        start: θ at the start.
        limit: the largest |θ|.
        radial: which entries of θ have a stationary point at 0 by symmetry alone.
        tied: whether each mode's noise scale applies to the diffusion too.
        places: which entries belong to each parameter.
    """

    def __init__(self, spec: Spec, start: Parameters, *, learn_initial: bool = False) -> None:
        self.tied = spec.scales_diffusion(start)
        if self.tied:
            start = start | {"diffusion": start["diffusion"] / start["noise_scales"][:, None, None]}
        self.spec, self._blocks = spec, blocks_of(spec, start)
        self._constraints = Constraints(spec.scheme, spec.held) if "rate_slopes" in self._blocks else None
        if learn_initial:
            self._blocks["initial_probs"] = Probabilities(start["initial_probs"])
        columns = zip(*(block.roots for block in self._blocks.values()), strict=True)
        roots, self._size, largest, radial, information = map(np.concatenate, columns)
        check_count(len(roots))
        ends = np.cumsum([0, *(len(block.roots.start) for block in self._blocks.values())]).tolist()
        self.places = dict(zip(self._blocks, map(slice, ends, ends[1:]), strict=True))
        self._free = [
            (name, self._blocks[name], at) for name, at in self.places.items() if at.stop > at.start
        ]
        self._held = {
            name: self._blocks[name].value(roots[at])
            for name, at in self.places.items()
            if at.stop == at.start
        }
        self.radial, self.limit = radial.astype(bool), np.arcsinh(largest / self._size)
        self.start = np.arcsinh(roots / self._size).clip(-self.limit, self.limit)
        self._information = information * (self._size * np.cosh(self.start)) ** 2

    def __len__(self) -> int:
        return len(self.start)

    def cap_rates(self, fastest: float) -> None:
        """Holds the free rates under this many switches a sample."""
        at = self.places["rates"]
        self.limit[at] = np.minimum(self.limit[at], np.arcsinh(fastest**0.5 / self._size[at]))
        self.start = self.start.clip(-self.limit, self.limit)

    def covariance(self, rows: int) -> Floats:
        """A rough inverse of minus the Hessian at the start."""
        spec, diagonal = self.spec, rows * self._information + 1
        if spec.dimensions == 1 or spec.isotropic or spec.scheme._copies or spec.likelihood == "poisson":
            return np.diag(1 / diagonal)
        p, total = self.parameters(self.start), np.zeros((len(self) + 1, len(self) + 1))
        firsts = {name: place.start for name, place in self.places.items()}
        for numbers, table in informations(self._blocks, firsts, p, stays_of(spec, p)):
            total[np.ix_(numbers, numbers)] += table
        slopes = self._size * np.cosh(self.start)
        total = rows * total[:-1, :-1] * np.outer(slopes, slopes)
        own = np.diag(total)
        total += np.diag(np.where(own > 0, _DAMPING * own + 1, diagonal))
        return np.asarray(np.linalg.inv(total))

    def inherited(self, earlier: "Layout", theta: Floats, inverse: Floats, rows: int) -> Floats:
        """An inverse curvature at the start, from one at `theta` of a layout that has some of these
        blocks."""
        own, theirs = list[int](), list[int]()
        for name, place in self.places.items():
            other = earlier.places.get(name)
            # Lag weights are taken along axes of their own.
            if other and other.stop - other.start == place.stop - place.start and name != "lag_weights":
                own += range(place.start, place.stop)
                theirs += range(other.start, other.stop)
        # A root may have come back with the other sign.
        slopes = (earlier._size * np.cosh(theta) * np.where(earlier.radial & (theta < 0), -1, 1))[theirs]
        ratios = slopes / (self._size * np.cosh(self.start))[own]
        found = self.covariance(rows)
        found[own] = found[:, own] = 0
        found[np.ix_(own, own)] = inverse[np.ix_(theirs, theirs)] * np.outer(ratios, ratios)
        return found

    def parameters(self, theta: Floats) -> Parameters:
        """Everything but the initial law, of which only learned probabilities are included."""
        roots = self._size * np.sinh(theta)
        p = self._held | {name: block.value(roots[place]) for name, block, place in self._free}
        p["drift_matrix"] = -p["relaxation"]
        if self._constraints:
            p["rates"] = self._constraints.rates(p)
        if self.tied:
            p["diffusion"] = p["diffusion"] * p["noise_scales"][:, None, None]
        if "set_points" in p:
            p["drift_offset"] = (p["relaxation"] @ p["set_points"][..., None])[..., 0]
        return p

    def pull(self, theta: Floats, p: Parameters, gradient: Parameters) -> Floats:
        """The gradient in θ, from that in the entries of `p`."""
        roots, g = self._size * np.sinh(theta), gradient | {"relaxation": -gradient["drift_matrix"]}
        if "set_points" in p:
            g["relaxation"] += g["drift_offset"][..., None] * p["set_points"][:, None]
            g["set_points"] = (g["drift_offset"][:, None] @ p["relaxation"])[:, 0]
        if self.tied:
            scales = p["noise_scales"]
            g["noise_scales"] = (
                g["noise_scales"] + (g["diffusion"] * p["diffusion"]).sum(axis=(1, 2)) / scales
            )
            g["diffusion"] = g["diffusion"] * scales[:, None, None]
        if self._constraints:
            g["rate_slopes"] = self._constraints.slopes(p, g)
        parts = [
            roots[:0],
            *(block.pull(roots[place], p[name], g[name]) for name, block, place in self._free),
        ]
        return np.asarray(np.concatenate(parts) * self._size * np.cosh(theta))
