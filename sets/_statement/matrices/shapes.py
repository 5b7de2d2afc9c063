"""Checks the matrices of a plant, and gives them their shapes."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ...._core.checks import Array, as_array, as_matrix
from ...._core.errors import InvalidArgumentError
from ...._core.limits import MAX_INPUTS, MAX_OUTPUTS, MAX_STATES


def as_dynamics(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """Returns A and B as checked matrices of matching shapes.

    Scalars are accepted for a plant with one state, and a flat B for a plant with one input.
    """
    A, B = as_array("A", A), as_array("B", B)
    if A.size == 1 and A.ndim < 2:
        A = A.reshape(1, 1)
    A = as_matrix("A", A)
    n = len(A)
    if A.shape != (n, n) or not n:
        raise InvalidArgumentError(f"A must be square, got shape {A.shape}")
    if B.ndim < 2 and (B.size == n or n == 1):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n or not B.size:
        raise InvalidArgumentError(f"B must have shape ({n}, inputs) to match A, got {B.shape}")
    if n > MAX_STATES or B.shape[1] > MAX_INPUTS:
        raise InvalidArgumentError(
            f"A and B have {n} states and {B.shape[1]} inputs; the limits are {MAX_STATES} and "
            f"{MAX_INPUTS}"
        )
    return A, B


def as_columns(name: str, value: ArrayLike, size: int) -> Array:
    """Returns a checked matrix with `size` columns.

    A flat list becomes one row, or one column if `size` is 1.
    """
    matrix = as_array(name, value)
    if matrix.ndim < 2 and (matrix.size == size or size == 1):
        matrix = matrix.reshape(-1, size)
    if matrix.ndim != 2 or matrix.shape[1] != size or not matrix.size:
        raise InvalidArgumentError(f"{name} must have shape (rows, {size}), got {matrix.shape}")
    return matrix


def as_output_matrix(C: ArrayLike, n: int) -> Array:
    """Returns C as a checked matrix for a plant with `n` states."""
    matrix = as_columns("C", C, n)
    if len(matrix) > MAX_OUTPUTS:
        raise InvalidArgumentError(f"C has {len(matrix)} rows; the limit is {MAX_OUTPUTS} outputs")
    return matrix


def output_matrix(C: ArrayLike | None, D: ArrayLike | None) -> ArrayLike | None:
    """Returns C if the outputs y = Cx + Du depend on the state alone, and otherwise None.

    A D that is not zero also causes a warning.
    """
    if C is None or not np.size(C):
        return None
    if D is not None and as_array("D", D).any():
        warnings.warn("D is not zero, so C is left out: outputs must be y = Cx", stacklevel=4)
        return None
    return C
