"""The free parameters as one vector θ, and gradients carried back to it.

Each parameter is a block of roots, and a root is ``size · sinh θ``: a logarithmic scale far from 0.
"""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_PARAMETERS
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.blocks import Block, Entries, Probabilities, Rates, Squares
from switchsde._learn.family.spec import Spec
from switchsde._models import stationary
from switchsde._models.parameters import PER_MODE

# In standard units: per typical gap, and as a share of the signal's variance.
FASTEST_RATE = 10.0
FASTEST_RELAXATION = 40.0
LEAST_NOISE = 1e-10


class Layout:
    """Coordinates around a start.

    Attributes:
        start: θ at the start.
        limit: the largest |θ|.
        radial: which entries of θ have a stationary point at 0 by symmetry alone.
        places: which entries belong to each parameter.
    """

    def __init__(self, spec: Spec, start: Parameters, *, learn_initial: bool = False) -> None:
        self.spec, self._blocks = spec, _blocks(spec, start)
        if learn_initial:
            self._blocks["initial_probs"] = Probabilities(start["initial_probs"])
        columns = zip(*(block.roots for block in self._blocks.values()), strict=True)
        roots, self._size, largest, radial, information = map(np.concatenate, columns)
        if len(roots) > MAX_PARAMETERS:
            raise InputError(
                f"the model has {len(roots):,} free parameters, past the limit of {MAX_PARAMETERS:,}; "
                "use fewer modes, or dimensions= or shared="
            )
        ends = np.cumsum([0, *(len(block.roots.start) for block in self._blocks.values())]).tolist()
        self.places = dict(zip(self._blocks, map(slice, ends, ends[1:]), strict=True))
        self.radial, self.limit = radial.astype(bool), np.arcsinh(largest / self._size)
        self.start = np.arcsinh(roots / self._size).clip(-self.limit, self.limit)
        self._information = information * (self._size * np.cosh(self.start)) ** 2

    def __len__(self) -> int:
        return len(self.start)

    def curvature(self, rows: int) -> Floats:
        """A rough diagonal of minus the Hessian at the start."""
        return np.asarray(rows * self._information + 1)

    def parameters(self, theta: Floats) -> Parameters:
        """Everything but the initial law, of which only learned probabilities are included."""
        roots = self._size * np.sinh(theta)
        p = {name: block.value(roots[self.places[name]]) for name, block in self._blocks.items()}
        p["drift_matrix"] = -p["relaxation"]
        if "set_points" in p:
            p["drift_offset"] = (p["relaxation"] @ p["set_points"][..., None])[..., 0]
        return p

    def pull(self, theta: Floats, p: Parameters, gradient: Parameters) -> Floats:
        """The gradient in θ, from that in the entries of `p`."""
        roots, g = self._size * np.sinh(theta), gradient | {"relaxation": -gradient["drift_matrix"]}
        if "set_points" in p:
            g["relaxation"] += g["drift_offset"][..., None] * p["set_points"][:, None]
            g["set_points"] = (g["drift_offset"][:, None] @ p["relaxation"])[:, 0]
        parts = [
            block.pull(roots[self.places[name]], p[name], g[name]) for name, block in self._blocks.items()
        ]
        return np.asarray(np.concatenate(parts) * self._size * np.cosh(theta))


def _blocks(spec: Spec, start: Parameters) -> dict[str, Block]:
    held, own, common = spec.held, spec.scheme._levels, np.zeros(spec.modes, np.int64)
    groups = {name: common if name in spec.shared else own for name in ("relaxation", "diffusion")}
    relaxation = _over(held.get("relaxation"), -start["drift_matrix"])
    sizes = np.abs(np.linalg.eigvals(relaxation))
    speed = sizes.max(axis=1).clip(1 / spec.rows)[:, None]
    guess = _information(spec, start, relaxation, speed[:, 0])

    def given(name: str) -> tuple[Floats | None, Ints, Floats]:
        rows = own if name in PER_MODE else np.arange(len(start[name]))
        return held.get(name), groups.get(name, rows), guess[name]

    blocks: dict[str, Block] = {
        "rates": Rates(start["rates"], spec.scheme, spec.frame.tick, guess["stays"], spec.rows, FASTEST_RATE)
    }
    if spec.dimensions == 1:
        guess["relaxation"] = guess["relaxation"] * 4 * speed[..., None]
        blocks["relaxation"] = Squares(relaxation, *given("relaxation"), 1e-3 / spec.rows, FASTEST_RELAXATION)
    else:
        blocks["relaxation"] = Entries(relaxation, *given("relaxation"), speed[..., None], FASTEST_RELAXATION)
    # A state that does not settle within a stay says little about where it would have settled.
    settles = (sizes.min(axis=1) > np.maximum(-np.diag(start["rates"]), 1e-6)).all()
    if "set_points" in held or ("drift_offset" not in held and settles):
        blocks["set_points"] = Entries(set_points(start), *given("set_points"))
    else:
        blocks["drift_offset"] = Entries(start["drift_offset"], *given("drift_offset"), speed)
    blocks["diffusion"] = Squares(start["diffusion"], *given("diffusion"))
    for name in "observation_matrix", "observation_offset":
        blocks[name] = Entries(start[name], *given(name))
    return blocks | {"noise_cov": _noise(spec, start["noise_cov"])}


def _noise(spec: Spec, start: Floats) -> Block:
    m, held = len(start), spec.held.get("noise_cov")
    cov, each = np.diag(start) if start.ndim == 1 else start, np.arange(m)
    information = 1 / np.diag(cov).clip(LEAST_NOISE)[:, None, None]
    if spec.likelihood == "poisson":
        return Entries(np.ones(m), np.ones(m), each, np.ones(m))
    # In more dimensions, a nearly exact channel leaves the core's solves ill-conditioned.
    floor = LEAST_NOISE if spec.dimensions == 1 else 1e-7
    if m == 1 or (held is not None and held.ndim == 1):
        return Squares(np.diag(cov)[:, None, None], held, each, information, floor, shape=(m,))
    return Squares(cov[None], held, each[:1], information[None, :, 0], floor, shape=(m, m))


def set_points(p: Parameters) -> Floats:
    if "set_points" in p:
        return p["set_points"]
    return np.asarray(np.linalg.pinv(-p["drift_matrix"]) @ p["drift_offset"][..., None])[..., 0]


def _over(held: Floats | None, start: Floats) -> Floats:
    return start if held is None else np.where(np.isnan(held), start, held)


def _information(spec: Spec, p: Parameters, relaxation: Floats, speed: Floats) -> Parameters:
    """About the Fisher information per row in each entry; for `diffusion`, in its roots."""
    stays = stationary.mode_law(p["rates"]).clip(0.02 / spec.modes)
    noise = p["noise_cov"] if p["noise_cov"].ndim == 1 else np.diag(p["noise_cov"])
    if spec.likelihood == "poisson":
        noise = np.exp(-p["observation_offset"].clip(-20, 20))
    precision = 1 / noise.clip(LEAST_NOISE)
    blur = 1 / (precision @ p["observation_matrix"] ** 2).clip(1e-1)
    diffusion = np.diagonal(p["diffusion"], axis1=1, axis2=2).clip(1e-14)
    pace = np.maximum(speed, -np.diag(p["rates"]))[:, None]
    offsets = stays[:, None] / (diffusion + pace**2 * blur)
    ceiling = 0.3 * stays / speed / np.maximum(speed, 1) ** 2
    return {
        "stays": stays,
        "drift_offset": offsets,
        "set_points": (offsets[..., None] * relaxation**2).sum(axis=1),
        "relaxation": np.minimum(0.3 * offsets, ceiling[:, None])[..., None],
        "diffusion": (stays[:, None] * np.minimum(np.sqrt(diffusion / blur), 1) / diffusion)[..., None] / 2,
        "observation_matrix": precision[:, None] / 2,
        "observation_offset": precision / 2,
    }
