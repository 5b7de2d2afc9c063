"""The gain and the cost matrix of the LQR, from the discrete Riccati equation."""

import numpy as np
from scipy.linalg import (
    solve_discrete_are,
    solve_triangular,
)

from .checks import Array
from .linalg import spectral_radius
from .tolerances import RICCATI, ROUNDING, STABLE

_MAX_STATES_FOR_SCIPY = 24
"""Up to this many states, SciPy solves a Riccati equation in a few milliseconds.

For more states, the structure-preserving doubling algorithm is quicker, and is tried first.
"""

_MAX_DOUBLINGS = int(-np.log2(STABLE))
"""The most times that a Riccati iteration or a stability test doubles the steps that it covers.

The doublings reach about 1 / `STABLE` steps. A closed loop that has not decayed by then is too slow
to count as stable.
"""


def lqr_gain(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
    """Return the LQR's gain K, for u = Kx, and its cost matrix P.

    The result is None if no gain is found that makes the loop stable.
    """
    if len(A) > _MAX_STATES_FOR_SCIPY and (found := _lqr_by_doubling(A, B, Q, R)) is not None:
        return found
    size = np.abs(R).max()
    try:
        P = solve_discrete_are(A, B, Q / size, R / size) * size
        K = _greedy_gain(A, B, R, P)
        return (K, (P + P.T) / 2) if spectral_radius(A + B @ K) < 1 - STABLE else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def _greedy_gain(A: Array, B: Array, R: Array, P: Array) -> Array:
    """Return the gain that minimises uᵀRu plus the cost xᵀPx of the next state."""
    return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), float)


def _lqr_by_doubling(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
    """Return the LQR's K and P by the doubling algorithm, or None if they fail verification.

    This is many times quicker than SciPy's QZ method. It fails if Q puts no weight on an unstable
    mode, and it may fail if R is very small.
    """
    with np.errstate(all="ignore"):  # a diverging iteration overflows, and then fails the checks
        try:
            P = _infinite_horizon_cost(A, np.linalg.solve(np.linalg.cholesky(R), B.T), Q)
            K = _greedy_gain(A, B, R, P)
        except np.linalg.LinAlgError:
            return None
        loop = A + B @ K
        residual = Q + K.T @ R @ K + loop.T @ P @ loop - P
        return (K, P) if _negligible(residual, P) and _decays(loop) else None


def _infinite_horizon_cost(A: Array, G_factor: Array, Q: Array) -> Array:
    """Return the limit of the LQR's cost matrices for horizons of 1, 2, 4, … steps.

    This is the structure-preserving doubling algorithm. It updates a matrix G, which starts as
    BR⁻¹Bᵀ and is stored as G_factorᵀ·G_factor. The factor has few rows in the first iterations,
    which saves time.
    """
    P = Q
    for _ in range(_MAX_DOUBLINGS):
        cholesky = np.linalg.cholesky(np.eye(len(G_factor)) + G_factor @ P @ G_factor.T)
        weighted_factor = solve_triangular(cholesky, G_factor, lower=True, check_finite=False)
        later_cost = P @ A
        closed_loop = A - weighted_factor.T @ (weighted_factor @ later_cost)
        growth = later_cost.T @ closed_loop
        P = P + (growth + growth.T) / 2
        if _negligible(growth, P) or not np.isfinite(P).all():
            break
        G_factor = np.vstack([G_factor, weighted_factor @ A.T])
        if len(G_factor) > len(A):
            G_factor = np.asarray(np.linalg.qr(G_factor, "r"))
        A = A @ closed_loop
    return P


def _negligible(change: Array, P: Array) -> bool:
    """Return whether a change of the cost matrix P is negligible, in any units of the states."""
    sizes = np.sqrt(np.abs(np.diag(P)))
    sizes = np.maximum(sizes, ROUNDING * sizes.max())
    return bool((np.abs(change) <= RICCATI * np.outer(sizes, sizes)).all())


def _decays(loop: Array) -> bool:
    """Return whether some power of the matrix `loop` halves every ‖x‖∞, which proves stability."""
    for _ in range(_MAX_DOUBLINGS):
        if np.abs(loop).sum(axis=1).max() <= 0.5:
            return True
        loop = loop @ loop
    return False
