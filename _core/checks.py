"""Checks of arguments.

Each function returns the value in a standard form. If the value is not valid, the function raises
an `InvalidArgumentError` that names the argument and the cause.
"""

from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InvalidArgumentError
from .immutable import read_only
from .text import short_repr
from .tolerances import RANK

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_array(name: str, value: Any, *, infinite: bool = False) -> Array:
    """Return a new float array without NaN. Infinities are allowed only if `infinite` is true."""
    array = _as_floats(name, value)
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InvalidArgumentError(f"{name} must be finite, but contains NaN")
        if not infinite:
            raise InvalidArgumentError(f"{name} must be finite, but contains an infinite value")
    return array


def _as_floats(name: str, value: Any) -> Array:
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "fiubO" or value is None:
            raise TypeError
        return raw.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InvalidArgumentError(
            f"{name} must be real numbers in rows of equal length, got {short_repr(value)}"
        ) from None


def as_vector(name: str, value: Any, size: int) -> Array:
    """Return a finite vector of the given size. If the size is 1, a scalar is accepted too."""
    array = as_array(name, value)
    if array.shape != (size,) and not (size == 1 and array.ndim == 0):
        raise InvalidArgumentError(f"{name} must have shape ({size},), got {array.shape}")
    return array.reshape(size)


def as_readings(name: str, value: Any) -> Array:
    """Return measurements as a new float array, in which NaN marks a missing reading.

    None among the values becomes NaN. Infinite values are refused.
    """
    readings = _as_floats(name, value)
    if np.isinf(readings).any():
        raise InvalidArgumentError(f"{name} must be finite, but contains an infinite value")
    return readings


def as_rows(name: str, value: Any, size: int) -> tuple[Array, bool]:
    """Return one vector or a batch of vectors as rows, and whether a single vector was given."""
    array = as_array(name, value)
    if array.ndim == 0 and size == 1:
        array = array.reshape(1)
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise InvalidArgumentError(
            f"{name} must have shape ({size},) or (count, {size}), got {array.shape}"
        )
    return np.atleast_2d(array), array.ndim == 1


def as_actions(value: Any, shape: tuple[int, ...]) -> Array:
    """Return finite actions of the given shape. A last axis of length 1 may be left out."""
    ready = isinstance(value, np.ndarray) and value.shape == shape and value.dtype.kind == "f"
    if ready and np.isfinite(value).all():  # for speed, the usual case skips the other checks
        actions: Array = value.astype(np.float64, copy=False)
        return actions
    actions = as_array("action", value)
    if actions.shape != shape and (*actions.shape, 1) != shape:
        raise InvalidArgumentError(f"action must have shape {shape}, got {actions.shape}")
    return actions.reshape(shape)


def as_matrix(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if array.ndim != 2:
        raise InvalidArgumentError(f"{name} must be a matrix, got shape {array.shape}")
    return array


def as_weight(name: str, value: ArrayLike, size: int, *, definite: bool = True) -> Array:
    """Return a read-only, symmetric weight matrix, given as a scalar, a diagonal or a matrix.

    The matrix must be positive definite, or positive semidefinite if `definite` is false.
    """
    weight = as_array(name, value)
    if weight.ndim == 0:
        weight = weight * np.eye(size)
    elif weight.shape == (size,):
        weight = np.diag(weight)
    if weight.shape != (size, size):
        raise InvalidArgumentError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}), "
            f"got {weight.shape}"
        )
    # Symmetry and definiteness are tested on the matrix scaled to a unit diagonal, so that units do
    # not matter.
    root = np.sqrt(np.abs(np.diag(weight)))
    root[root == 0] = 1.0
    normalised = weight / np.outer(root, root)
    if np.abs(normalised - normalised.T).max() > RANK:
        raise InvalidArgumentError(f"{name} must be symmetric")
    smallest = np.linalg.eigvalsh(normalised)[0]
    if smallest < (RANK if definite else -RANK):
        raise InvalidArgumentError(
            f"{name} must be positive {'definite' if definite else 'semidefinite'}, but has "
            f"the eigenvalue {np.linalg.eigvalsh(weight)[0]:.3g}"
        )
    return read_only((weight + weight.T) / 2)


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InvalidArgumentError(f"{name} must be an integer, got {short_repr(value)}")
    count = int(value)
    if count < least:
        raise InvalidArgumentError(f"{name} must be at least {least}, got {short_repr(count)}")
    if most is not None and count > most:
        raise InvalidArgumentError(f"{name} must be at most {most}, got {short_repr(count)}")
    return count


def as_number(name: str, value: Any, least: float, most: float = np.inf) -> float:
    number = np.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # an integer may be too large for a float
            number = float(value)
    if not (np.isfinite(number) and least <= number <= most):
        bounds = f"from {least:g} to {most:g}" if np.isfinite(most) else f"of at least {least:g}"
        raise InvalidArgumentError(
            f"{name} must be a finite number {bounds}, got {short_repr(value)}"
        )
    return number


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InvalidArgumentError(f"{name} must be one of {listed}, got {short_repr(value)}")
    return value


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidArgumentError(f"{name} must be a bool, got {short_repr(value)}")
    return bool(value)
