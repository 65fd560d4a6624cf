"""A first curvature for a state of several axes. Correlated channels make a diagonal one useless.

Were the modes and the state seen, a mode's steps would be a regression on ỹ = (y, 1) with errors of precision
W. The information in each row is then W ⊗ E[ỹ ỹᵀ] for the drift, and ½ W ⊗ W for the errors' covariance.
"""

from collections.abc import Iterator

import numpy as np

from switchsde._base.checks import Floats, Ints
from switchsde._kernel.frame import Parameters
from switchsde._learn.family.blocks import Block, Entries, Squares


def informations(
    blocks: dict[str, Block], firsts: dict[str, int], p: Parameters, stays: Floats
) -> Iterator[tuple[Ints, Floats]]:
    """Square tables of the information in each row, after the numbers of the roots that they are for.

    `firsts` numbers each block's first root. An entry that is held has the number −1.
    """
    from scipy.linalg import solve_continuous_lyapunov

    def numbers(name: str, index: int) -> Ints:
        block = blocks[name]
        assert isinstance(block, Entries | Squares)
        return np.where(block.places[index] < 0, -1, block.places[index] + firsts[name])

    matrix, noise, eye = p["observation_matrix"], p["noise_cov"], np.eye(p["drift_offset"].shape[1])
    blur = np.linalg.inv(
        matrix.T @ np.linalg.solve(np.diag(noise) if noise.ndim == 1 else noise, matrix) + eye / 10
    )
    for mode, (pull, diffusion) in enumerate(zip(p["relaxation"], p["diffusion"], strict=True)):
        # A step of the backward Euler rule, which is right both for a slow state and for one that forgets.
        exits = max(-p["rates"][mode, mode], -np.linalg.eigvals(pull).real.min(), 1e-6)
        kept = np.linalg.inv(eye + pull + exits * eye)
        half = np.linalg.inv(eye + pull / 2 + exits * eye)
        weight = np.linalg.inv(half @ diffusion @ half.T + blur)
        # Each stay starts from the data at large, which have mean 0 and variance 1.
        mean = np.linalg.solve(pull + 2 * exits * eye, p["drift_offset"][mode])
        spread = solve_continuous_lyapunov(pull + 2 * exits * eye, diffusion + exits * eye)
        seen = stays[mode] * kept.T @ weight @ kept
        if "set_points" in blocks:
            yield numbers("relaxation", mode).ravel(), np.kron(seen, kept @ spread @ kept.T)
            yield numbers("set_points", mode), pull.T @ seen @ pull
        else:
            moments = np.outer(np.append(mean, -1), np.append(mean, -1)) + np.pad(
                kept @ spread @ kept.T, (0, 1)
            )
            yield (
                np.column_stack([numbers("relaxation", mode), numbers("drift_offset", mode)]).ravel(),
                np.kron(seen, moments),
            )
        yield (
            numbers("diffusion", mode).ravel(),
            stays[mode] * _in_factor(blocks["diffusion"], mode, half.T @ weight @ half),
        )
        if len(matrix) == len(eye) and np.array_equal(matrix, np.diag(np.diag(matrix))):
            weight /= np.outer(np.diag(matrix), np.diag(matrix))
            if p["noise_cov"].ndim == 1:
                yield (
                    np.concatenate([numbers("noise_cov", c)[0] for c in range(len(eye))]),
                    stays[mode] * np.diag(4 * noise * np.diag(weight) ** 2),
                )
            else:
                yield (
                    numbers("noise_cov", 0).ravel(),
                    2 * stays[mode] * _in_factor(blocks["noise_cov"], 0, weight),
                )


def _in_factor(block: Block, index: int, weight: Floats) -> Floats:
    """For the entries of L, where L Lᵀ is part of a covariance whose inverse is `weight`."""
    assert isinstance(block, Squares)
    factor = block.factors(block.roots.start)[index]
    crossed = weight @ factor
    table = np.kron(weight, factor.T @ crossed) + np.einsum("ad,cb->abcd", crossed, crossed).reshape(
        factor.size, -1
    )
    return np.asarray(table)
