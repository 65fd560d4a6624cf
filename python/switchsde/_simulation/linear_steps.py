"""Exact steps of a linear diffusion, many at once."""

import numpy as np

from switchsde._base.checks import Floats


def transitions(
    drift: Floats, offset: Floats, diffusion: Floats, gaps: Floats
) -> tuple[Floats, Floats, Floats]:
    """F (m, n, n), c (m, n) and Q (m, n, n) such that y(t + gap) ~ N(F y(t) + c, Q).

    A Taylor series covers a short piece of each gap, which is then doubled. Nothing is inverted and no
    exponential runs backward in time, so singular matrices and huge gaps are safe.
    """
    n = len(offset)
    # Unlike a norm, this speed does not depend on the unit of each dimension.
    speed = np.abs(np.linalg.eigvals(np.abs(drift))).max()
    longest = gaps.max(initial=0.0) or 1.0
    unit = 0.25 / speed if speed * longest > 0.25 else longest
    doublings = np.ceil(np.log2(np.maximum(gaps / unit, 1.0))).astype(np.int64)
    a = drift * unit
    f, c, q = [a], [offset * unit], [diffusion * unit]
    for order in range(2, 13 + 2 * n):
        f.append(a @ f[-1] / order)
        c.append(a @ c[-1] / order)
        q.append((a @ q[-1] + q[-1] @ a.T) / order)
    powers = np.vander(np.ldexp(gaps / unit, -doublings), len(f) + 1, increasing=True)[:, 1:]
    # F − I is carried instead of F, so that a slow direction keeps its digits beside a fast one.
    change, shift, cov = (np.tensordot(powers, np.array(terms), 1) for terms in (f, c, q))
    rows = np.arange(len(gaps))
    for done in range(doublings.max(initial=0)):
        rows = rows[doublings[rows] > done]
        e = change[rows]
        step = e + np.eye(n)
        shift[rows] += apply(step, shift[rows])
        cov[rows] += step @ cov[rows] @ step.mT
        change[rows] = e + step @ e
    return change + np.eye(n), shift, cov


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("...ab,...b->...a", matrices, vectors))


def root(cov: Floats) -> Floats:
    """Cholesky factors of covariances (..., n, n) that may be singular."""
    factor = np.zeros_like(cov)
    for j in range(cov.shape[-1]):
        column = cov[..., j:, j] - apply(factor[..., j:, :j], factor[..., j, :j])
        pivot = column[..., :1]
        factor[..., j:, j] = column / np.sqrt(np.where(pivot > 1e-13 * cov[..., j, j, None], pivot, np.inf))
    return factor


def scan(steps: Floats, inputs: Floats) -> Floats:
    """y[k] = steps[k] y[k − 1] + inputs[k] with y[0] = inputs[0], by merging neighbours recursively."""
    y = inputs.copy()
    if len(y) > 1:
        odd = steps[1::2]
        # NumPy multiplies numbers far faster than it does matrices of one entry.
        merged = odd * steps[:-1:2] if y.shape[1] == 1 else odd @ steps[:-1:2]
        y[1::2] = scan(merged, apply(odd, inputs[:-1:2]) + inputs[1::2])
        y[2::2] += apply(steps[2::2], y[1:-1:2])
    return y
