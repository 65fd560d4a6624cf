"""The free parameters as one vector θ, and gradients carried back to it.

Each parameter is a block of roots, and a root is ``size · sinh θ``: a logarithmic scale far from 0.
"""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.blocks import (
    Block,
    Entries,
    Mapped,
    Probabilities,
    Rates,
    Scales,
    Squares,
    Weights,
)
from switchsde._learn.family.dependent import Constraints, slope_blocks
from switchsde._learn.family.metric import informations
from switchsde._learn.family.moving import isotropic
from switchsde._learn.family.spec import Spec, check_count
from switchsde._models import stationary
from switchsde._models.parameters import ADDITIONS, PER_MODE

# In standard units: per typical gap, and as a share of the signal's variance.
FASTEST_RATE = 10.0
# The steps of a walk add up its brief stays, so they tell of faster rates.
FASTEST_WALK_RATE = 200.0
FASTEST_RELAXATION = 40.0
LEAST_NOISE = 1e-10
# The share of its diagonal that is added to a first curvature, which is too rough to be trusted along its
# ridges.
_DAMPING = 1e-3
# Noise that forgets more slowly is drift, for the baseline, and what forgets faster is for the lags.
_SLOWEST_WANDER, _FASTEST_WANDER = 1e-3, 0.2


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
        self.spec, self._blocks = spec, _blocks(spec, start)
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

    def covariance(self, rows: int) -> Floats:
        """A rough inverse of minus the Hessian at the start."""
        spec, diagonal = self.spec, rows * self._information + 1
        if spec.dimensions == 1 or spec.isotropic or spec.scheme._copies or spec.likelihood == "poisson":
            return np.diag(1 / diagonal)
        p, total = self.parameters(self.start), np.zeros((len(self) + 1, len(self) + 1))
        firsts = {name: place.start for name, place in self.places.items()}
        for numbers, table in informations(self._blocks, firsts, p, _stays(spec, p)):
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


def _blocks(spec: Spec, start: Parameters) -> dict[str, Block]:
    relaxation = _over(spec.held.get("relaxation"), -start["drift_matrix"])
    sizes = np.abs(np.linalg.eigvals(relaxation))
    speed = sizes.max(axis=1).clip(1 / spec.rows)[:, None]
    guess = _information(spec, start, relaxation, speed[:, 0])
    fastest = (
        FASTEST_WALK_RATE
        if spec.motion or ("relaxation" in spec.held and not relaxation.any())
        else FASTEST_RATE
    )
    blocks: dict[str, Block] = {
        "rates": Rates(start["rates"], spec.scheme, spec.frame.tick, guess["stays"], spec.rows, fastest)
    }
    # A state that does not settle within a stay says little about where it would have settled.
    settles = (sizes.min(axis=1) > np.maximum(-np.diag(start["rates"]), 1e-6)).all()
    start = start | {"relaxation": relaxation, "set_points": set_points(start)}
    if (copies := spec.scheme._copies) is None:
        blocks |= _others(spec, start, guess, speed, settles)
    else:
        # Only the modes in which all channels are alike are free, and the others lie between.
        shares = copies.by_mode(np.eye(len(copies.pure)))
        held, pure = (
            {k: x[copies.pure] if k in PER_MODE else x for k, x in p.items()} for p in (spec.held, start)
        )
        pooled = {
            k: np.tensordot(shares.T**2, x, 1) if k in (*PER_MODE, "stays") else x for k, x in guess.items()
        }
        one = replace(spec, scheme=spec.scheme._single, held=held)
        for name, block in _others(one, pure, pooled, speed[copies.pure], settles).items():
            own = block.value(block.roots.start)[0]
            spread = Mapped(
                block, np.asarray(np.kron(shares, np.eye(own.size))), np.zeros((spec.modes, *own.shape))
            )
            blocks[name] = spread if name in PER_MODE else block
    if "condition_values" in spec.held:
        blocks |= slope_blocks(spec.scheme, spec.spreads, start, guess["stays"], guess["set_points"])
    return blocks


def _others(
    spec: Spec, start: Parameters, guess: Parameters, speed: Floats, settles: bool
) -> dict[str, Block]:
    """All but the rates, and how things depend on conditions."""
    held, own, common = spec.held, spec.scheme._levels, np.zeros(spec.modes, np.int64)
    groups = {name: common if name in spec.shared else own for name in ("relaxation", "diffusion")}
    guess, axes = dict(guess), len(spec.frame.scale)

    def given(name: str) -> tuple[Floats, Floats | None, Ints, Floats]:
        rows = own if name in PER_MODE else np.arange(len(start[name]))
        return start[name], held.get(name), groups.get(name, rows), guess[name]

    blocks, slowest = dict[str, Block](), 1e-3 / spec.rows
    if spec.dimensions == 1 or spec.isotropic:
        guess["relaxation"] = guess["relaxation"][:, -1:] * 4 * speed[..., None]
        blocks["relaxation"] = isotropic(
            *given("relaxation"), min(axes, spec.dimensions), slowest, FASTEST_RELAXATION
        )
    else:
        blocks["relaxation"] = Entries(*given("relaxation"), speed[..., None], FASTEST_RELAXATION)
    if "set_points" in held or ("drift_offset" not in held and settles):
        blocks["set_points"] = Entries(*given("set_points"))
    else:
        blocks["drift_offset"] = Entries(*given("drift_offset"), speed)
    if spec.isotropic:
        guess["diffusion"] = guess["diffusion"][:, -1:]
    blocks["diffusion"] = (
        isotropic(*given("diffusion"), axes) if spec.isotropic else Squares(*given("diffusion"))
    )
    for name in "observation_matrix", "observation_offset":
        blocks[name] = Entries(*given(name))
    return blocks | {"noise_cov": _noise(spec, start["noise_cov"])} | _additions(spec, start, guess)


def _additions(spec: Spec, start: Parameters, guess: Parameters) -> dict[str, Block]:
    """Those that the start has, or that are held."""
    own, blocks = spec.scheme._levels, dict[str, Block]()
    if "lag_weights" in start:
        weights = start["lag_weights"]
        blocks["lag_weights"] = Weights(weights, spec.lag_grams(weights.shape[1] - 1), surprise(start))
    if "noise_scales" in start:
        blocks["noise_scales"] = Scales(start["noise_scales"], own, guess["stays"], _noise_held(spec))
    if "wander" in start:
        size, rate = np.abs(start["wander"]).max().clip(1e-6), start["wander_relaxation"]
        # Slow noise takes a new value about once in each of its relaxation times.
        information = guess["stays"][:, None] * rate / size**2
        blocks["wander"] = Entries(start["wander"], None, own, information, size)
        blocks["wander_relaxation"] = Squares(
            rate[:, None, None], None, own[:1], np.ones(1), _SLOWEST_WANDER, _FASTEST_WANDER, (1,)
        )
    for name in set(ADDITIONS) & set(spec.held):
        held = spec.held[name]
        blocks[name] = Entries(held, held, np.arange(len(held)), np.ones(1))
    return blocks


def surprise(p: Parameters) -> Floats:
    """(channels,): about the variance of a sample, given those before it and the mode."""
    noise, matrix = p["noise_cov"], p["observation_matrix"]
    memory = 1 / max(2 * np.abs(p["drift_matrix"]).max(), 1)
    moved = np.diag(matrix @ p["diffusion"].mean(axis=0) @ matrix.T) * memory
    return np.asarray((noise if noise.ndim == 1 else np.diag(noise)) + moved)


def _noise(spec: Spec, start: Floats) -> Block:
    m, held = len(start), spec.held.get("noise_cov")
    cov, each = np.diag(start) if start.ndim == 1 else start, np.arange(m)
    information = 1 / np.diag(cov).clip(LEAST_NOISE)[:, None, None]
    if spec.likelihood == "poisson":
        return Entries(np.ones(m), np.ones(m), each, np.ones(m))
    # In more dimensions, a nearly exact channel leaves the core's solves ill-conditioned.
    floor = LEAST_NOISE if spec.dimensions == 1 else 1e-7
    if spec.isotropic and (held is None or np.isnan(held).all()):
        one = Squares(np.diag(cov).mean().reshape(1, 1, 1), None, each[:1], m * information[:1], floor)
        return Mapped(one, np.ones((m, 1)), np.zeros(m))
    if m == 1 or (held is not None and held.ndim == 1):
        return Squares(np.diag(cov)[:, None, None], held, each, information, floor, shape=(m,))
    return Squares(cov[None], held, each[:1], information[None, :, 0], floor, shape=(m, m))


def _noise_held(spec: Spec) -> bool:
    return not np.isnan(spec.held.get("noise_cov", np.nan)).all()


def normalised(spec: Spec, p: Parameters) -> Parameters:
    """The same model, with noise scales whose mean over time is 1: `noise_cov` is then the average noise."""
    if "noise_scales" not in p or "noise_scales" in spec.held or _noise_held(spec):
        return p
    mean = _occupancy(spec, p) @ p["noise_scales"]
    return p | {"noise_scales": p["noise_scales"] / mean, "noise_cov": p["noise_cov"] * mean}


def set_points(p: Parameters) -> Floats:
    if "set_points" in p:
        return p["set_points"]
    return np.asarray(np.linalg.pinv(-p["drift_matrix"]) @ p["drift_offset"][..., None])[..., 0]


def _occupancy(spec: Spec, p: Parameters) -> Floats:
    """Dark modes take all of the long run, but not of a recording."""
    return np.full(spec.modes, 1 / spec.modes) if spec.dark else stationary.mode_law(p["rates"])


def _stays(spec: Spec, p: Parameters) -> Floats:
    return _occupancy(spec, p).clip(0.02 / spec.modes)


def _over(held: Floats | None, start: Floats) -> Floats:
    return start if held is None else np.where(np.isnan(held), start, held)


def _information(spec: Spec, p: Parameters, relaxation: Floats, speed: Floats) -> Parameters:
    """About the Fisher information per row in each entry; for `diffusion`, in its roots."""
    stays = _stays(spec, p)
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
