"""Linear algebra: ranks and null spaces, infinite sums of matrix powers, and the LQR."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import (
    matrix_balance,
    null_space,
    schur,
    solve_discrete_are,
    solve_discrete_lyapunov,
    solve_triangular,
    toeplitz,
)

from .checks import Array
from .tolerances import MARGINAL, RANK, RICCATI, ROUNDING, STABLE

_MAX_STATES_FOR_SCIPY = 24
"""Up to this many states, SciPy solves a Riccati equation in a few milliseconds.

For more states, the structure-preserving doubling algorithm is quicker, and is tried first.
"""

_MAX_DOUBLINGS = int(-np.log2(STABLE))
"""The most times that a Riccati iteration or a stability test doubles the steps that it covers.

The doublings reach about 1 / `STABLE` steps. A closed loop that has not decayed by then is too slow
to count as stable.
"""


def pinv_and_null_spaces(matrix: Array, size: float | None = None) -> tuple[Array, Array, Array]:
    """Return the pseudo-inverse, a basis of the null space, and a basis of the left null space.

    The basis vectors are columns. A singular value counts as zero if it is at most `RANK` times
    `size`. By default, `size` is the largest singular value.
    """
    rows, columns = matrix.shape
    if not matrix.size:
        return np.zeros((columns, rows)), np.eye(columns), np.eye(rows)
    left, values, right = np.linalg.svd(matrix)
    threshold = RANK * (values[0] if size is None else size)
    rank = int((values > threshold).sum())
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    return inverse, without_rounding_errors(right[rank:].T), without_rounding_errors(left[:, rank:])


def without_rounding_errors(matrix: Array, size: float | Array = 1.0) -> Array:
    """Return a copy in which entries that are only rounding errors, relative to `size`, are 0."""
    return np.where(np.abs(matrix) <= ROUNDING * size, 0.0, matrix)


def matrix_root(weight: Array) -> Array:
    """Return a matrix F with ‖Fx‖² = xᵀ·weight·x, for a positive semidefinite weight."""
    scale = np.sqrt(np.diag(weight).clip(0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    result: Array = (vectors * np.sqrt(values.clip(0))).T * scale
    return result


def largest_entry(vector: Array) -> float:
    """Return the largest entry. On a short vector, this is several times quicker than `max`."""
    value: float = vector.item(vector.argmax())
    return value


def row_norms(matrix: Array) -> Array:
    norms: Array = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return norms


def reachable_ranks(A: Array, B: Array) -> tuple[list[int], Array]:
    """Return the dimensions of the subspaces that inputs reach in 1, 2, … steps, and a basis.

    The list ends when the subspace stops growing. The basis is orthonormal, and its columns are in
    the order in which they are reached. The method is the controllability staircase form, which
    stays accurate where the powers of A lose precision.
    """
    basis = np.zeros((len(A), 0))
    norms = row_norms(B.T)
    block = B[:, norms > 0] / norms[norms > 0]
    size = 1.0
    ranks: list[int] = []
    size_of_A = float(np.linalg.norm(A, 2))
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):  # the second projection removes the rounding errors of the first
            block = block - basis @ (basis.T @ block)
        left, values, _ = np.linalg.svd(block, full_matrices=False)
        # Rounding errors can suggest more new directions than the space has left.
        missing = len(A) - basis.shape[1]
        new = left[:, values > RANK * size][:, :missing]
        if new.size:
            basis = np.hstack([basis, new])
            ranks.append(basis.shape[1])
        block = A @ new
        size = size_of_A
    return ranks, basis


def unreachable_modes(A: Array, B: Array) -> Array:
    """Return row vectors r that span the modes that are neither stable nor controllable.

    No input affects these modes: r·AᵏB = 0 for every k.
    """
    reached = reachable_ranks(A, B)[1]
    if reached.shape[1] == len(A):
        return np.zeros((0, len(A)))
    unreached = null_space(reached.T) if B.any() else np.eye(len(A))

    def is_not_stable(real: float, imaginary: float) -> Any:
        return np.hypot(real, imaginary) > 1 - MARGINAL

    sorted_schur: Any = schur  # SciPy's type stubs do not allow a function as `sort`
    _, vectors, count = sorted_schur(unreached.T @ A.T @ unreached, sort=is_not_stable)
    rows: Array = (unreached @ vectors[:, :count]).T
    return rows


def trajectory(loop: Array, start: Array, steps: int) -> Array:
    """Return the first `steps` of the matrices start, loop·start, loop²·start, …, stacked."""
    states = start[None]
    power = loop  # the loop to the power len(states)
    while len(states) < steps:
        earlier = states[: steps - len(states)]
        states = np.concatenate([states, power @ earlier])
        power = power @ power
    return states


def summed_cost(loop: Array, stage: Array) -> Array:
    """Return the P for which xᵀPx sums the costs xᵀ·stage·x of the stable system x⁺ = loop·x."""
    balanced, (units, _) = matrix_balance(loop, permute=False, separate=True)
    squares = np.outer(units, units)
    P = solve_discrete_lyapunov(balanced.T, stage * squares, method="bilinear") / squares
    return np.asarray((P + P.T) / 2)


def summed_products(left: Array, middle: Array, right: Array) -> Array:
    """Return the sum of leftᵏ·middle·rightᵏ over all k ≥ 0, for stable `left` and `right`.

    Each iteration doubles the number of terms in the sum.
    """
    total = middle
    while np.abs(left).max(initial=0.0) * np.abs(right).max(initial=0.0) > ROUNDING**2:
        total = total + left @ total @ right
        left = left @ left
        right = right @ right
    return total


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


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


def laguerre(count: int, steps: int) -> tuple[Array, Array]:
    """Return `first` and `shift`, which generate `count` discrete Laguerre functions.

    The values of the functions at step k are first·shiftᵏ. They fade within about `steps` steps.
    """
    pole = np.exp(-2.0 * count / max(steps, count))
    first = (-pole) ** np.arange(count)
    above = np.triu(toeplitz(np.r_[0.0, first[:-1]]), 1)
    return first, pole * np.eye(count) + (1 - pole**2) * above


def central_jacobian(function: Callable[[Array], Array], point: Array, nudges: Array) -> Array:
    """Return the Jacobian of a function by central differences, with the step sizes `nudges`.

    If `point` holds several points as rows, the result holds one Jacobian for each row.
    """
    columns = [function(point + nudge) - function(point - nudge) for nudge in np.diag(nudges)]
    return np.asarray(np.stack(columns, axis=-1) / (2 * nudges))
