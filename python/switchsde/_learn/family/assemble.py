"""The block for each parameter of a family, with its limits and a guess at its information."""

from dataclasses import replace

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters, set_points
from switchsde._learn.family.blocks import Block, Entries, Mapped, Rates, Scales, Squares
from switchsde._learn.family.dependent import slope_blocks
from switchsde._learn.family.derived import noise_held, stays_of
from switchsde._learn.family.moving import isotropic
from switchsde._learn.family.response import Filters, Response, filters_of
from switchsde._learn.family.spec import SHAREABLE, Spec
from switchsde._models.parameters import ADDITIONS, PER_MODE

# In standard units: per typical gap, and as a share of the signal's variance.
FASTEST_RATE = 10.0
# The steps of a walk add up its brief stays, so they tell of faster rates.
FASTEST_WALK_RATE = 200.0
FASTEST_RELAXATION = 40.0
LEAST_NOISE = 1e-10
# Noise that forgets more slowly is drift, for the baseline, and what forgets faster is for the lags.
_SLOWEST_WANDER, _FASTEST_WANDER = 1e-3, 0.2
# A stay's level wanders at a rate between these. If it never did, the filter would never forget, and windows
# could not meet. If it did so faster it would be noise, and no level of the stay's own.
_STILLEST, _FASTEST_SPREAD = 1e-5, 0.05
# In more dimensions, a nearly exact channel would leave the core's solves ill-conditioned.
_LEAST_JOINT_NOISE = 1e-7
# Depth is located less well than the other two axes, so such a track has an error for each.
_AXES_WITH_DEPTH = 3
# A state may relax by as little as this over all the data.
_SLOWEST = 1e-3
# Per frame. A briefer blink never shows its level, and would only be another way between live modes.
_FASTEST_DARK_RATE = 0.5
# The state's variance within a mode, as a share of the signal's; and the precision of an axis that is not
# shown.
_WITHIN, _LEAST_PRECISION = 0.3, 0.1


def blocks_of(spec: Spec, start: Parameters) -> dict[str, Block]:
    relaxation = _over(spec.held.get("relaxation"), -start["drift_matrix"])
    sizes = np.abs(np.linalg.eigvals(relaxation))
    speed = sizes.max(axis=1).clip(1 / spec.rows)[:, None]
    guess = _information(spec, start, relaxation, speed[:, 0])
    walks = spec.motion or ("relaxation" in spec.held and not relaxation.any())
    fastest = min(FASTEST_WALK_RATE if walks else FASTEST_RATE, spec.fastest)
    limits, live = np.full(spec.modes, fastest), spec.modes - spec.dark
    limits[live:] = _FASTEST_DARK_RATE / live
    blocks: dict[str, Block] = {
        "rates": Rates(start["rates"], spec.scheme, spec.frame.tick, guess["stays"], spec.rows, limits)
    }
    # A state that does not settle within a stay says little about where it would have settled.
    settles = (sizes.min(axis=1) > np.maximum(-np.diag(start["rates"]), 1e-6)).all()
    settles |= bool(spec.stepped)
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
    response = None
    if has_response(spec):
        longest = spec.stepped[2] if spec.stepped else spec.rows / _SLOWEST
        blocks["response"] = Response(start, (1 / FASTEST_RELAXATION, longest), LEAST_NOISE)
        response = blocks["response"].roots.start
    if "lag_weights" in start and "lag_weights" not in spec.held:
        blocks["filters"] = Filters(filters_of(start["lag_weights"], response))
    return blocks


def has_response(spec: Spec) -> bool:
    """Whether one channel shows the state itself, with one step and one noise that are both free."""
    matrix = spec.held["observation_matrix"]
    return (
        matrix.shape == (1, 1)
        and bool(np.isfinite(matrix).all())
        and spec.likelihood != "poisson"
        and (spec.shared == SHAREABLE or not spec.scheme._levels.any())
        and not {*SHAREABLE, "noise_cov"} & set(spec.held)
    )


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

    blocks, slowest = dict[str, Block](), _SLOWEST / spec.rows
    # A response stands for the relaxation, the diffusion and the noise.
    apart = not has_response(spec)
    if apart and (spec.dimensions == 1 or spec.isotropic):
        guess["relaxation"] = guess["relaxation"][:, -1:] * 4 * speed[..., None]
        blocks["relaxation"] = isotropic(
            *given("relaxation"), min(axes, spec.dimensions), slowest, FASTEST_RELAXATION
        )
    elif apart:
        blocks["relaxation"] = Entries(*given("relaxation"), speed[..., None], FASTEST_RELAXATION)
    if "set_points" in held or ("drift_offset" not in held and settles):
        blocks["set_points"] = Entries(*given("set_points"))
    else:
        blocks["drift_offset"] = Entries(*given("drift_offset"), speed)
    if spec.isotropic:
        guess["diffusion"] = guess["diffusion"][:, -1:]
        blocks["diffusion"] = isotropic(*given("diffusion"), axes)
    elif apart:
        blocks["diffusion"] = Squares(*given("diffusion"))
    for name in "observation_matrix", "observation_offset":
        blocks[name] = Entries(*given(name))
    blocks |= {"noise_cov": _noise(spec, start["noise_cov"])} if apart else {}
    return blocks | _additions(spec, start, guess)


def _additions(spec: Spec, start: Parameters, guess: Parameters) -> dict[str, Block]:
    """Those that the start has, or that are held."""
    own, blocks = spec.scheme._levels, dict[str, Block]()
    if "noise_scales" in start:
        blocks["noise_scales"] = Scales(start["noise_scales"], own, guess["stays"], noise_held(spec))
    if "wander" in start:
        size, rate = np.abs(start["wander"]).max().clip(1e-6), start["wander_relaxation"]
        # Slow noise takes a new value about once in each of its relaxation times.
        information = guess["stays"][:, None] * rate / size**2
        blocks["wander"] = Entries(start["wander"], None, own, information, size)
        blocks["wander_relaxation"] = Squares(
            rate[:, None, None], None, own[:1], np.ones(1), _SLOWEST_WANDER, _FASTEST_WANDER, (1,)
        )
    if "spreads" in start:
        size, rates = np.abs(start["spreads"]).clip(1e-6), start["spread_relaxation"].clip(2 * _STILLEST)
        # Each stay tells of one level, and so does each relaxation time within it.
        draws = guess["stays"] * rates + guess["spreads"]
        blocks["spreads"] = Entries(size, None, own, draws[:, None] / size**2, size / 2, radial=True)
        blocks["spread_relaxation"] = Squares(
            rates[:, None, None],
            None,
            own,
            (draws / rates)[:, None, None],
            _STILLEST,
            _FASTEST_SPREAD,
            (len(own),),
        )
    for name in set(ADDITIONS) & set(spec.held):
        held = spec.held[name]
        blocks[name] = Entries(held, held, np.arange(len(held)), np.ones(1))
    return blocks


def _noise(spec: Spec, start: Floats) -> Block:
    m, held = len(start), spec.held.get("noise_cov")
    cov, each = np.diag(start) if start.ndim == 1 else start, np.arange(m)
    information = 1 / np.diag(cov).clip(LEAST_NOISE)[:, None, None]
    if spec.likelihood == "poisson":
        return Entries(np.ones(m), np.ones(m), each, np.ones(m))
    floor = LEAST_NOISE if spec.dimensions == 1 else _LEAST_JOINT_NOISE
    if spec.isotropic and (held is None or np.isnan(held).all()):
        if m == _AXES_WITH_DEPTH:
            return Squares(np.diag(cov)[:, None, None], None, each, information, floor, shape=(m,))
        one = Squares(np.diag(cov).mean().reshape(1, 1, 1), None, each[:1], m * information[:1], floor)
        return Mapped(one, np.ones((m, 1)), np.zeros(m))
    if m == 1 or (held is not None and held.ndim == 1):
        return Squares(np.diag(cov)[:, None, None], held, each, information, floor, shape=(m,))
    return Squares(cov[None], held, each[:1], information[None, :, 0], floor, shape=(m, m))


def _over(held: Floats | None, start: Floats) -> Floats:
    return start if held is None else np.where(np.isnan(held), start, held)


def _information(spec: Spec, p: Parameters, relaxation: Floats, speed: Floats) -> Parameters:
    """About the Fisher information per row in each entry; for `diffusion`, in its roots."""
    stays = stays_of(spec, p)
    noise = p["noise_cov"] if p["noise_cov"].ndim == 1 else np.diag(p["noise_cov"])
    if spec.likelihood == "poisson":
        noise = np.exp(-p["observation_offset"].clip(-20, 20))
    precision = 1 / noise.clip(LEAST_NOISE)
    blur = 1 / (precision @ p["observation_matrix"] ** 2).clip(_LEAST_PRECISION)
    diffusion = np.diagonal(p["diffusion"], axis1=1, axis2=2).clip(1e-14)
    pace = np.maximum(speed, -np.diag(p["rates"]))[:, None]
    offsets = stays[:, None] / (diffusion + pace**2 * blur)
    ceiling = _WITHIN * stays / speed / np.maximum(speed, 1) ** 2
    return {
        "stays": stays,
        "spreads": -stays * np.diag(p["rates"]),
        "drift_offset": offsets,
        "set_points": (offsets[..., None] * relaxation**2).sum(axis=1),
        "relaxation": np.minimum(_WITHIN * offsets, ceiling[:, None])[..., None],
        "diffusion": (stays[:, None] * np.minimum(np.sqrt(diffusion / blur), 1) / diffusion)[..., None] / 2,
        "observation_matrix": precision[:, None] / 2,
        "observation_offset": precision / 2,
    }
