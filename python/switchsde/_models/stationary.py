"""The long-run law of a switching linear diffusion."""

import numpy as np

from switchsde._base.checks import Floats

# Past this many unknowns the dense second-moment system gives way to an iterative solver.
_DENSE_UNKNOWNS = 600
# Every switch is lent this share of the fastest rate. A mode that is left for good then has under the second
# share of the time.
_LENT, _NEVER = 1e-150, 1e-120


def generator(rates: Floats) -> Floats:
    """With the diagonal that balances each row."""
    off = rates - np.diag(np.diag(rates))
    return np.asarray(off - np.diag(off.sum(axis=1)))


def reachable(rates: Floats) -> Floats:
    """Entry (i, j) is 1 where mode j can follow mode i, at once or later."""
    reach = ((rates > 0) | np.eye(len(rates), dtype=bool)).astype(np.float64)
    for _ in range(0 if reach.all() else len(rates).bit_length()):
        reach = np.minimum(reach @ reach, 1.0)
    return reach


def mode_law(rates: Floats) -> Floats:
    """Long-run mode probabilities; from a uniform start if the chain is reducible."""
    # Modes are folded away one by one, as by Grassmann, Taksar and Heyman. Nothing is subtracted, so rare
    # modes keep their relative precision.
    folded, probs = rates / (rates.max() or 1) + _LENT, np.ones(len(rates))
    for last in range(len(rates) - 1, 0, -1):
        folded[:last, last] /= folded[last, :last].sum()
        folded[:last, :last] += folded[:last, last, None] * folded[last, :last]
    for mode in range(1, len(rates)):
        probs[mode] = probs[:mode] @ folded[:mode, mode]
    probs /= probs.sum()
    return probs * (probs > _NEVER)


def first_probs(rates: Floats) -> Floats:
    """The mode law at a first sample: stationary, or uniform if some modes cannot be reached from others."""
    return mode_law(rates) if reachable(rates).all() else np.full(len(rates), 1 / len(rates))


def state_law(
    rates: Floats, drift: Floats, offset: Floats, diffusion: Floats
) -> tuple[Floats, Floats] | None:
    """Long-run mean (K, n) and covariance (K, n, n) of the state in each mode; None if it has none."""
    modes, n = offset.shape
    if reachable(rates).all():
        probs = mode_law(rates)
        reverse = rates.T * probs / probs[:, None]
    else:
        reverse = np.zeros_like(rates)
    eye = np.eye(n)
    try:
        mean = _solve(drift, reverse, offset)
        apart = mean[None] - mean[:, None]
        source = diffusion + np.einsum("ij,ija,ijb->iab", reverse, apart, apart)
        blocks = lyapunov(drift)
        # A positive solution for a positive source proves mean-square stability.
        probe = _solve(blocks, reverse, np.tile(eye.ravel(), (modes, 1))).reshape(modes, n, n)
        np.linalg.cholesky(probe)
        # With no drift the system is singular, but rounding in the rates can lend it a huge solution.
        if np.abs(probe).max() * np.abs(reverse).max() > 1e14:
            return None
        cov = _solve(blocks, reverse, source.reshape(modes, -1)).reshape(modes, n, n)
    except np.linalg.LinAlgError:
        return None
    return (mean, (cov + cov.mT) / 2) if np.isfinite(cov).all() else None


def memory(rates: Floats, drift: Floats) -> float:
    """A time after which mode and state have forgotten their start to rounding; infinite if unknown."""
    modes, n, _ = drift.shape
    if modes * n * n > _DENSE_UNKNOWNS or not reachable(rates).all():
        return np.inf
    # Two paths that share their modes and noise draw together at half the rate of the second moment.
    system = np.kron(rates.T, np.eye(n * n)).reshape(modes, n * n, modes, n * n)
    system[np.arange(modes), :, np.arange(modes), :] += lyapunov(drift)
    state = -np.linalg.eigvals(system.reshape(modes * n * n, -1)).real.max() / 2
    slowest = np.sort(-np.linalg.eigvals(rates).real)[1:].min(initial=state)
    return float(80 / slowest) if slowest > 0 else np.inf


def lyapunov(drift: Floats) -> Floats:
    """Per mode, the matrix of X ↦ A X + X Aᵀ."""
    eye = np.eye(drift.shape[-1])
    both = drift[:, :, None, :, None] * eye[:, None] + eye[:, None, :, None] * drift[:, None, :, None]
    return np.asarray(both.reshape(len(drift), eye.size, eye.size))


def _solve(blocks: Floats, reverse: Floats, source: Floats) -> Floats:
    """Solve blocks_i x_i + Σ_j reverse_ij x_j + source_i = 0."""
    modes, size = source.shape
    if modes * size <= _DENSE_UNKNOWNS:
        system = reverse[:, None, :, None] * np.eye(size)[:, None]
        system[np.arange(modes), :, np.arange(modes), :] += blocks
        return np.asarray(
            np.linalg.solve(system.reshape(modes * size, -1), -source.ravel()), np.float64
        ).reshape(modes, size)
    from scipy.sparse.linalg import LinearOperator, gmres

    exits = np.diag(reverse)
    inverse = np.linalg.inv(blocks + exits[:, None, None] * np.eye(size))

    def within_modes(x: Floats) -> Floats:
        return np.asarray(inverse @ x[..., None]).ravel()

    def balance(x: Floats) -> Floats:
        return x + within_modes((reverse - np.diag(exits)) @ x.reshape(modes, size))

    operator = LinearOperator((source.size, source.size), balance, dtype=np.float64)
    x, failed = gmres(operator, -within_modes(source), rtol=1e-11, restart=150, maxiter=4)
    # Fast switching makes x far larger than the right-hand side, and rounding then bars the tolerance.
    if failed and not np.abs(balance(x) + within_modes(source)).max() <= 1e-12 * np.abs(x).max():
        raise np.linalg.LinAlgError("the moments do not settle")
    return np.asarray(x).reshape(modes, size)
