"""The free parameters as one vector θ, and gradients carried back to it.

Each parameter is a block of roots, and a root is ``size · sinh θ``: a logarithmic scale far from 0.
"""

import numpy as np

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.assemble import blocks_of
from switchsde._learn.family.blocks import Probabilities
from switchsde._learn.family.dependent import Constraints
from switchsde._learn.family.derived import stays_of
from switchsde._learn.family.metric import informations
from switchsde._learn.family.response import Response, pulled_weights, weights_of
from switchsde._learn.family.spec import Spec, check_count

# The share of its diagonal that is added to a first curvature, which is too rough to be trusted along its
# ridges.
_DAMPING = 1e-3


class Layout:
    """Coordinates around a start.

    Attributes:
        start: θ at the start.
        box: (2, coordinates): the least and the greatest θ.
        radial: which entries of θ have a stationary point at 0 by symmetry alone.
        tied: whether each mode's noise scale applies to the diffusion too.
        information: about the Fisher information in each entry at the start, for each row.
        places: which entries belong to each block.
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
        ends, self._response = np.array([-largest, largest]), None
        if isinstance(response := self._blocks.get("response"), Response):
            ends[0, self.places["response"]], self._response = response.least, response
        if spec.stepped and "set_points" in self.places:
            ends[:, self.places["set_points"]] = np.array(spec.stepped[:2])[:, None]
        self.radial, self.box = radial.astype(bool), np.arcsinh(ends / self._size)
        self.start = np.arcsinh(roots / self._size).clip(*self.box)
        self.information = information * (self._size * np.cosh(self.start)) ** 2

    def __len__(self) -> int:
        return len(self.start)

    def count(self, name: str) -> int:
        """Returns the number of coordinates in a block, which is 0 if there is no such block."""
        return len(range(len(self))[self.places.get(name, slice(0))])

    def cap_rates(self, fastest: float) -> None:
        """Holds the free rates under this many switches a sample."""
        limit = np.arcsinh(fastest**0.5 / self._size[at := self.places["rates"]])
        self.box[:, at] = self.box[:, at].clip(-limit, limit)
        self.start = self.start.clip(*self.box)

    def covariance(self, rows: int) -> Floats:
        """Returns a rough inverse of minus the Hessian at the start."""
        spec, diagonal = self.spec, rows * self.information + 1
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

    def parameters(self, theta: Floats) -> Parameters:
        """Returns everything but the initial law, of which only learned probabilities are included."""
        roots = self._size * np.sinh(theta)
        p = self._held | {name: block.value(roots[place]) for name, block, place in self._free}
        response = p.pop("response", None)
        if "filters" in p:
            p["lag_weights"] = weights_of(p.pop("filters"), response)
        if self._response and response is not None:
            first = p["lag_weights"][0, 0] if "lag_weights" in p else 1.0
            p |= self._response.expanded(response, first)
        p["drift_matrix"] = -p["relaxation"]
        if self._constraints:
            p["rates"] = self._constraints.rates(p)
        if self.tied:
            p["diffusion"] = p["diffusion"] * p["noise_scales"][:, None, None]
        if "set_points" in p:
            p["drift_offset"] = (p["relaxation"] @ p["set_points"][..., None])[..., 0]
        return p

    def pull(self, theta: Floats, p: Parameters, gradient: Parameters) -> Floats:
        """Returns gradients in θ, as rows, from a stack of gradients in the entries of `p`."""
        roots, g = self._size * np.sinh(theta), gradient | {"relaxation": -gradient["drift_matrix"]}
        if "set_points" in p:
            g["relaxation"] += g["drift_offset"][..., None] * p["set_points"][:, None]
            g["set_points"] = (g["drift_offset"][..., None] * p["relaxation"]).sum(axis=-2)
        if self.tied:
            scales = p["noise_scales"]
            through = (g["diffusion"] * p["diffusion"]).sum(axis=(-2, -1)) / scales
            g["noise_scales"] = g["noise_scales"] + through
            g["diffusion"] = g["diffusion"] * scales[:, None, None]
        if self._constraints:
            g["rate_slopes"] = self._constraints.slopes(p, g)
        response = roots[self.places["response"]] if self._response else None
        weights = p.get("lag_weights", np.ones((1, 1)))
        if self._response and response is not None:
            g["response"], by_first = self._response.pulled(response, weights[0, 0], g)
            if "filters" in self.places:
                g["lag_weights"] = g["lag_weights"] + by_first[:, None, None] * np.eye(1, weights.shape[1])
        if "filters" in self.places:
            filters = self._blocks["filters"].value(roots[self.places["filters"]])
            g["filters"], by_step = pulled_weights(filters, response, weights, g["lag_weights"])
            g["response"] = g.get("response", 0) + by_step
        parts = [block.pull(roots[at], p.get(name, roots), g[name]) for name, block, at in self._free]
        return np.asarray(np.hstack([np.zeros((len(g["rates"]), 0)), *parts]) * self._size * np.cosh(theta))
