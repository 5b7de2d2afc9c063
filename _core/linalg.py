"""Linear algebra: ranks and null spaces, sums of matrix powers, and Jacobians."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import (
    matrix_balance,
    null_space,
    schur,
    solve_discrete_lyapunov,
)

from .checks import Array
from .tolerances import MARGINAL, RANK, ROUNDING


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


def balanced_with_units(A: Array) -> tuple[Array, Array]:
    """Return A in other units of the states, and those units.

    The units are powers of 2 with which each row of the result has about the norm of its column.
    """
    # SciPy also casts the units to integers that are not used here, which overflows for huge units.
    with np.errstate(invalid="ignore"):
        balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
    return np.asarray(balanced, float), np.asarray(units, float)


def summed_cost(loop: Array, stage: Array) -> Array:
    """Return the P for which xᵀPx sums the costs xᵀ·stage·x of the stable system x⁺ = loop·x."""
    balanced, units = balanced_with_units(loop)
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


def central_jacobian(function: Callable[[Array], Array], point: Array, nudges: Array) -> Array:
    """Return the Jacobian of a function by central differences, with the step sizes `nudges`.

    If `point` holds several points as rows, the result holds one Jacobian for each row.
    """
    columns = [function(point + nudge) - function(point - nudge) for nudge in np.diag(nudges)]
    return np.asarray(np.stack(columns, axis=-1) / (2 * nudges))
