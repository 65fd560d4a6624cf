"""The free parameters as one vector θ, and gradients carried back to it.

A rate or a variance is a floor plus the square of a root, and a root is ``size · sinh θ``. Far from 0 that is
a logarithmic scale. But 0 itself is an ordinary point, which Newton steps reach at once: many rates are 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._base.limits import MAX_PARAMETERS
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.spec import Spec
from switchsde._models import stationary

# In standard units: per typical gap, and as a share of the signal's variance.
FASTEST_RATE = 10.0
FASTEST_RELAXATION = 40.0
LEAST_NOISE = 1e-10


class _Block(NamedTuple):
    """An array whose entries are ``base + roots[places]``, or base plus that times its transpose."""

    base: Floats
    places: Ints
    squared: bool


class Layout:
    """Coordinates around a start.

    Attributes:
        start: θ at the start.
        limit: the largest |θ|.
        radial: which entries of θ have a stationary point at 0 by symmetry alone.
        by_set_points: whether the drift is written with set points rather than offsets.
    """

    def __init__(self, spec: Spec, start: Parameters, *, learn_initial: bool = False) -> None:
        self.spec, held, (k, n) = spec, spec.held, start["drift_offset"].shape
        self._parts: list[tuple[Floats, Floats, Floats, NDArray[np.bool_], Floats]] = []
        self._blocks: dict[str, _Block] = {}
        own, common = spec.scheme._levels, np.zeros(k, np.int64)
        groups = {name: common if name in spec.shared else own for name in ("relaxation", "diffusion")}
        relaxation = _over(held.get("relaxation"), -start["drift_matrix"])
        eigenvalues = np.linalg.eigvals(relaxation)
        # A state that does not settle within a stay says little about where it would have settled.
        settles = (np.abs(eigenvalues).min(axis=1) > np.maximum(-np.diag(start["rates"]), 1e-6)).all()
        self.by_set_points = "set_points" in held or ("drift_offset" not in held and bool(settles))
        speed = np.abs(eigenvalues).max(axis=1).clip(1 / spec.rows)
        guess = _information(spec, start, relaxation, speed)

        self._rates = spec.scheme._rate_map(spec.frame.tick)
        self._least_rate = 1e-6 / spec.rows
        sources, targets = (side[self._rates.free] for side in self._rates.edges)
        roots, stays = np.sqrt(start["rates"][sources, targets].clip(0)), guess["stays"][sources]
        self._rate_index = self._add(
            roots, np.sqrt(1 / (spec.rows * stays)), FASTEST_RATE**0.5, True, 2 * stays
        )

        if n == 1:
            information = guess["relaxation"] * 4 * speed[:, None, None]
            self._add_square(
                "relaxation",
                relaxation,
                groups["relaxation"],
                1e-3 / spec.rows,
                FASTEST_RELAXATION,
                information,
            )
        else:
            self._add_entries(
                "relaxation",
                relaxation,
                groups["relaxation"],
                guess["relaxation"],
                speed[:, None, None],
                FASTEST_RELAXATION,
            )
        if self.by_set_points:
            self._add_entries("set_points", set_points(start), own, guess["set_points"])
        else:
            self._add_entries(
                "drift_offset", start["drift_offset"], own, guess["drift_offset"], speed[:, None]
            )
        self._add_square("diffusion", start["diffusion"], groups["diffusion"], 0.0, 1e6, guess["diffusion"])
        for name in "observation_matrix", "observation_offset":
            self._add_entries(name, start[name], np.arange(len(start[name])), guess[name])
        self._add_noise(start["noise_cov"])
        self._initial_index = None
        if learn_initial:
            roots = np.sqrt(start["initial_probs"].clip(1e-3))
            self._initial_index = np.insert(
                self._add(np.delete(roots, roots.argmax()) / roots.max(), 1.0, 1e3, True, 1e-3),
                roots.argmax(),
                -1,
            )

        roots, self._size, largest, self.radial, information = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        if len(roots) > MAX_PARAMETERS:
            raise InputError(
                f"the model has {len(roots):,} free parameters, past the limit of {MAX_PARAMETERS:,}; "
                "use fewer modes, or dimensions= or shared="
            )
        self.limit = np.arcsinh(largest / self._size)
        self.start = np.arcsinh(roots / self._size).clip(-self.limit, self.limit)
        self._information = information * (self._size * np.cosh(self.start)) ** 2

    def __len__(self) -> int:
        return len(self.start)

    def curvature(self, rows: int) -> Floats:
        """A rough diagonal of minus the Hessian at the start."""
        return np.asarray(rows * self._information + 1)

    def parameters(self, theta: Floats) -> Parameters:
        """Everything but the initial law, of which only learned probabilities are included."""
        roots = np.append(self._size * np.sinh(theta), 0.0)
        p = {}
        for name, (base, index, squared) in self._blocks.items():
            root = roots[index]
            p[name] = base + (root if not squared else root**2 if root.ndim == 1 else root @ root.mT)
        p["drift_matrix"] = -p["relaxation"]
        if self.by_set_points:
            p["drift_offset"] = (p["relaxation"] @ p["set_points"][..., None])[..., 0]
        rates = np.zeros((self.spec.modes, self.spec.modes))
        free = np.log(self._least_rate + roots[self._rate_index] ** 2)
        rates[self._rates.edges] = np.exp(self._rates.matrix @ free + self._rates.offset)
        p["rates"] = rates - np.diag(rates.sum(axis=1))
        if self._initial_index is not None:
            weights = roots[self._initial_index] ** 2 + (self._initial_index < 0) + 1e-9
            p["initial_probs"] = weights / weights.sum()
        return p

    def pull(self, theta: Floats, p: Parameters, gradient: Parameters) -> Floats:
        """The gradient in θ, from that in the entries of `p`."""
        roots = np.append(self._size * np.sinh(theta), 0.0)
        total, g = np.zeros(len(roots)), gradient | {"relaxation": -gradient["drift_matrix"]}
        if self.by_set_points:
            g["relaxation"] += g["drift_offset"][..., None] * p["set_points"][:, None]
            g["set_points"] = (g["drift_offset"][:, None] @ p["relaxation"])[:, 0]
        for name, (_, index, squared) in self._blocks.items():
            part = g[name]
            if squared:
                part = 2 * part * roots[index] if part.ndim == 1 else (part + part.mT) @ roots[index]
            np.add.at(total, index, part)
        by_log = ((g["rates"] - np.diag(g["rates"])[:, None]) * p["rates"])[
            self._rates.edges
        ] @ self._rates.matrix
        root = roots[self._rate_index]
        total[self._rate_index] = by_log * 2 * root / (self._least_rate + root**2)
        if self._initial_index is not None:
            root, slope = (
                roots[self._initial_index],
                g["initial_probs"] - g["initial_probs"] @ p["initial_probs"],
            )
            total[self._initial_index] = 2 * root * slope / (1 + root @ root)
        return np.asarray(total[:-1] * self._size * np.cosh(theta))

    def _add(self, roots: Floats, *columns: ArrayLike) -> Ints:
        """Appends roots with their size, largest value, whether they are radial, and information per row."""
        first = sum(len(part[0]) for part in self._parts)
        size, largest, radial, information = (np.broadcast_to(column, roots.shape) for column in columns)
        self._parts.append((roots, size, largest, radial.astype(bool), information))
        return first + np.arange(len(roots))

    def _index(self, free: NDArray[np.bool_], groups: Ints, roots: Floats, *columns: Floats | float) -> Ints:
        """One entry of θ for each free place in each group of modes; −1 elsewhere."""
        places = np.arange(free[0].size).reshape(free.shape[1:])
        keys = (groups.reshape(-1, *[1] * places.ndim) * places.size + places)[free]
        _, first, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        size, largest, radial, information = (np.broadcast_to(c, free.shape)[free] for c in columns)
        mean, size = np.bincount(which, roots[free]) / counts, np.bincount(which, size) / counts
        index = np.full(free.shape, -1)
        index[free] = self._add(mean, size, largest[first], radial[first], np.bincount(which, information))[
            which
        ]
        return index

    def _add_entries(
        self,
        name: str,
        start: Floats,
        groups: Ints,
        information: Floats,
        size: Floats | float = 1.0,
        largest: float = 1e6,
    ) -> None:
        held = self.spec.held.get(name, np.full(start.shape, np.nan))
        index = self._index(np.isnan(held), groups, start, size, largest, False, information)
        self._blocks[name] = _Block(np.nan_to_num(held), index, False)

    def _add_square(
        self, name: str, start: Floats, groups: Ints, floor: float, largest: float, information: Floats
    ) -> None:
        """For a stack of symmetric matrices, by their Cholesky factors."""
        held = self.spec.held.get(name, np.full(start.shape, np.nan)).reshape(start.shape)
        free, eye = np.isnan(held), np.eye(start.shape[-1])
        variances, axes = np.linalg.eigh(np.where(free, start, eye))
        least = np.maximum(1e-9 * variances.max(axis=1, keepdims=True), 1e-14)
        roots = np.linalg.cholesky((axes * np.maximum(variances, least)[:, None]) @ axes.mT)
        size = 0.3 * np.linalg.norm(roots, axis=2, keepdims=True)
        index = self._index(np.tril(free), groups, roots, size, largest**0.5, eye, information)
        self._blocks[name] = _Block(np.nan_to_num(held) + floor * free * eye, index, True)

    def _add_noise(self, start: Floats) -> None:
        m = len(start)
        cov = np.diag(start) if start.ndim == 1 else start
        information = 1 / np.diag(cov).clip(LEAST_NOISE)[:, None, None]
        if self.spec.likelihood == "poisson":
            self._blocks["noise_cov"] = _Block(np.ones(m), np.full(m, -1), True)
            return
        # In more dimensions, a nearly exact channel leaves the core's solves ill-conditioned.
        floor = LEAST_NOISE if self.spec.dimensions == 1 else 1e-7
        diagonal = m == 1 or self.spec.held.get("noise_cov", cov).ndim == 1
        if diagonal:
            self._add_square("noise_cov", np.diag(cov)[:, None, None], np.arange(m), floor, 1e6, information)
        else:
            self._add_square("noise_cov", cov[None], np.arange(1), floor, 1e6, information[None, :, 0])
        base, index, _ = self._blocks["noise_cov"]
        shape = (m,) if diagonal else (m, m)
        self._blocks["noise_cov"] = _Block(base.reshape(shape), index.reshape(shape), True)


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
