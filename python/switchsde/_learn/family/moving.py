"""The family of a track: what its motion holds, its standard units, and blocks that treat all axes alike."""

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import InputError
from switchsde._kernel.frame import Frame
from switchsde._learn.family.blocks import UNLIMITED, Block, Mapped, Squares
from switchsde._learn.family.fixed import Held
from switchsde._learn.family.signal import Signal

_MOST_AXES = 3


def hold(motion: str | None, held: Held, k: int, n: int, m: int) -> str | None:
    """Adds what a motion holds. With none asked for, a drift that is held at 0 still makes a position."""
    drift = [held.get(name, np.array(np.nan)) for name in ("relaxation", "drift_offset")]
    if motion is None:
        stated = {"initial_mean", "observation_matrix", "observation_offset"} & set(held)
        if n != m or stated or any(array.any() for array in drift):
            return None
        motion = "free"
    else:
        allowed = {"initial_probs", "noise_cov", "noise_scales", *["diffusion"] * (motion == "walk")}
        if barred := set(held) - allowed:
            raise InputError(f"motion={motion!r} sets {min(barred)} itself; leave it out of fixed")
        if m > _MOST_AXES:
            raise InputError(
                f"a track has one to three channels, not {m}; choose the columns of its position"
            )
        for name in {"diffusion", "noise_cov"} & set(held):
            axes = held[name] if held[name].ndim == 1 else np.diagonal(held[name], axis1=-2, axis2=-1)
            alike = np.array_equal(axes, np.broadcast_to(axes[..., :1], axes.shape), equal_nan=True)
            if np.isnan(axes).any() and not alike:
                raise InputError(f"with a motion, fixed[{name!r}] must learn (NaN) all the axes or none")
    relaxation = np.diag(np.where(np.arange(n) < m, 0, np.nan)) - np.eye(n, k=m)
    held.update(relaxation=np.tile(relaxation, (k, 1, 1)), drift_offset=np.zeros((k, n)))
    held.update(observation_matrix=np.eye(m, n), observation_offset=np.zeros(m))
    return motion


def frame_of(motion: str, signal: Signal, tick: float, conditions: tuple[str, ...]) -> Frame:
    """The unit of length is a typical step, since how far a track wanders says nothing of its noise."""
    timed, m = signal.gaps[1:] > 0, signal.values.shape[1]
    squares = np.diff(signal.values, axis=0)[timed] ** 2 / (signal.gaps[1:][timed, None] / tick).clip(1)
    step = np.sqrt(squares.mean(axis=0) if motion == "free" else np.full(m, squares.mean()))
    if not step.all():
        raise InputError("the track never moves along one of its axes; there are no modes to find in it")
    state = np.append(step, step / tick) if motion == "velocity" else step
    return Frame(tick, np.zeros(m), step, 0 * state, state, conditions)


def isotropic(
    start: Floats,
    held: Floats | None,
    groups: Ints,
    information: Floats,
    axes: int,
    floor: float = 0.0,
    largest: float = UNLIMITED,
) -> Block:
    """A stack of matrices, each with one number of its own all along the last `axes` of its diagonal."""
    count, n, _ = start.shape
    if n == 1:
        return Squares(start, held, groups, information, floor, largest)
    pattern = np.diag(np.arange(n) >= n - axes) * 1.0
    held = np.where(pattern, np.nan, np.zeros_like(start)) if held is None else held
    free, own = np.isnan(held[:, -1:, -1:]), (start * pattern).sum(axis=(1, 2), keepdims=True) / axes
    inner = Squares(own, np.where(free, np.nan, 0), groups, axes * information, floor, largest)
    return Mapped(inner, np.kron(np.eye(count), pattern.reshape(-1, 1)), np.nan_to_num(held))
