"""The Rust extension. All numbers are in the standard units of `switchsde._kernel.frame`."""

from collections.abc import Sequence
from typing import Literal, final

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.engine import Detail, Problem

VERSION: str

@final
class Report:
    objectives: Floats
    """(passes, pieces). For a sweep, the filter's log-likelihood and then the objective after each sweep."""
    gradient: dict[str, Floats]
    """Flat, by parameter, with every entry taken as free. Empty unless it was asked for."""
    output: Floats
    """One record for each row or cell of the cores, as `Filter` and `Detail` in the core crate describe."""
    last_law: Floats
    """At the very last row: K probabilities, and then each mode's mean and covariance."""
    starts: NDArray[np.uintp]
    """(blocks, 2): the piece that each block starts in, and its first row."""
    values: Floats
    """(blocks,): each block's part of the last pass's objective."""
    scores: dict[str, Floats]
    """Like `gradient`, for each block in turn. Empty unless blocks were asked for too."""
    visits: NDArray[np.uintp]
    """(visits, 2): each variant with each block that met it."""
    by_variant: Floats
    """Flat: for each visit, the block's gradient in the variant's record."""
    by_readout: Floats
    """(entries, pieces): the gradient in the readouts, whose gain and noise are taken as logarithms."""
    margin: int
    """The rows of context that each window had."""
    seam: float
    """The largest disagreement between neighbouring windows."""

def instruction_sets() -> list[str]:
    """Those that this processor has, fastest first."""

def filter(
    problem: Problem,
    *,
    gradient: bool = False,
    rows: bool = False,
    chain: bool = False,
    groups: int = 0,
    classes: tuple[int, ...] = (),
    variants: tuple[NDArray[np.uint32], Floats] | None = None,
    gates: tuple[NDArray[np.uint32], Floats] | None = None,
    readouts: Floats | None = None,
    summing_axes: int = 0,
    zeros_held: bool = False,
    diffusion_zeros_held: bool = False,
    renewing: tuple[Sequence[int], int] | None = None,
) -> Report:
    """Those from `variants` on are as `Experiment` in the core crate describes."""

def whitened(values: Floats, weights: Floats) -> list[Floats]:
    """The values under the lag weights, and (rows, 1): what that adds to each row's log density."""

def coloured(sums: Floats, weights: Sequence[float], earlier: Sequence[float]) -> Floats:
    """The reverse, for one channel: an `earlier` sample for each lag, and then those that give `sums`."""

def coupled(
    problem: Problem, *, sweeps: int, gradient: bool = False, detail: Detail = "nothing"
) -> Report: ...
def mixture(
    problem: Problem,
    *,
    sweeps: int,
    direction: str = "natural",
    statistics: bool = False,
    detail: Detail | Literal["controls"] = "nothing",
) -> Report:
    """With `statistics`, the report's `gradient` holds the sums for variational EM."""

def likeliest_path(
    chain: Floats, allowed: NDArray[np.bool_], first: int | None, rows: int
) -> tuple[Floats, int]:
    """Stays, with the fields of `Run` in the core crate, and the mode that follows."""

def sample_paths(chain: Floats, modes: int, dimensions: int, count: int, seed: int) -> tuple[Ints, Floats]:
    """Modes (count, rows) and states (count, rows, dimensions)."""

def hidden_modes(likelihoods: Floats, jump: Floats) -> tuple[float, list[Floats]]:
    """A plain hidden Markov model's log-likelihood; its modes (rows, K), and its steps (K, K)."""
