"""The matrices of a plant: their shapes, their discretisation, and other libraries' systems."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from ..._core.checks import Array, as_array, as_matrix, as_number
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_INPUTS, MAX_OUTPUTS, MAX_STATES
from ..._core.tolerances import SAME_NUMBER


def as_dynamics(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """Matrices of matching shapes. Scalars serve for one state, and a flat B for one input."""
    A, B = as_array("A", A), as_array("B", B)
    A = as_matrix("A", A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A)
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
    """A matrix with `size` columns. A flat list is one row, or for size one a column."""
    matrix = as_array(name, value)
    if matrix.ndim < 2 and (matrix.size == size or size == 1):
        matrix = matrix.reshape(-1, size)
    if matrix.ndim != 2 or matrix.shape[1] != size or not matrix.size:
        raise InvalidArgumentError(f"{name} must have shape (rows, {size}), got {matrix.shape}")
    return matrix


def as_output_matrix(C: ArrayLike, n: int) -> Array:
    """C for a plant with `n` states."""
    matrix = as_columns("C", C, n)
    if len(matrix) > MAX_OUTPUTS:
        raise InvalidArgumentError(f"C has {len(matrix)} rows; the limit is {MAX_OUTPUTS} outputs")
    return matrix


def as_period(dt: Any) -> float:
    period = as_number("dt", dt, 0.0)
    if not period:
        raise InvalidArgumentError("dt must be positive, got 0")
    return period


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """What ẋ = Ax + Bu does in the time `dt` while u is constant."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        # Unit columns keep the size of B from costing the exponential any accuracy.
        units = np.where(B.any(axis=0), np.abs(B).max(axis=0), 1.0)
        generator = np.vstack([np.hstack([A, B / units]), np.zeros((m, n + m))]) * as_period(dt)
        held = expm(generator)[:n] * np.r_[np.ones(n), units]
    if not np.isfinite(held).all():
        raise InvalidArgumentError(f"dt = {dt:g} is too long for A: the exponential overflows")
    return held[:, :n], held[:, n:]


def output_matrix(C: ArrayLike | None, D: ArrayLike | None) -> ArrayLike | None:
    """C, if the outputs y = Cx + Du depend on the state alone."""
    if C is None or not np.size(C):
        return None
    if D is not None and as_array("D", D).any():
        warnings.warn("D is not zero, so C is left out: outputs must be y = Cx", stacklevel=4)
        return None
    return C


def system_matrices(system: Any, dt: float | None) -> tuple[Array, Array, ArrayLike | None]:
    """The discrete A, B and C of a python-control or SciPy state-space object."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InvalidArgumentError(
            "system must be a state-space object of python-control or SciPy, got "
            f"{type(system).__name__}. For a transfer function, use Plant.from_problem"
        )
    A, B = as_dynamics(system.A, system.B)
    continuous, period = time_base(system, dt)
    if continuous and period is not None:
        A, B = zero_order_hold(A, B, period)
    return A, B, output_matrix(system.C, system.D)


def time_base(system: Any, dt: float | None) -> tuple[bool, float | None]:
    """Whether another library's system is continuous, and the sampling period if there is one."""
    from scipy.signal import lti

    period = None if dt is None else as_period(dt)
    # SciPy marks continuous time with None. For python-control that means "either", and 0 marks it.
    if isinstance(system, lti) or system.dt == 0:
        if period is None:
            raise InvalidArgumentError("system is continuous, so give the sampling period dt")
        return True, period
    if system.dt is None:
        raise InvalidArgumentError(
            "system does not say whether it is continuous: make it with dt=0 or with its period"
        )
    if system.dt is True:
        return False, period
    if period and abs(period - system.dt) > SAME_NUMBER * period:
        raise InvalidArgumentError(
            f"system is discrete with the period {system.dt:g}, but dt is {period:g}"
        )
    return False, float(system.dt)


def system_keys(system: Any, dt: float | None, delay: ArrayLike | None) -> dict[str, Any]:
    """A system of python-control or SciPy, as the keys of a plant file."""
    if hasattr(system, "to_tf") and not hasattr(system, "A") and not hasattr(system, "ninputs"):
        fraction = system.to_tf()  # SciPy's have one input, and one denominator for all outputs
        paths = [[(num, fraction.den)] for num in np.atleast_2d(fraction.num)]
    elif hasattr(system, "num"):
        paths = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    elif hasattr(system, "A") and hasattr(system, "dt"):
        paths = []
    else:
        raise InvalidArgumentError(
            "system must be a transfer function or a state-space object of python-control or "
            f"SciPy, got {type(system).__name__}"
        )
    keys = dict(zip(("continuous", "dt"), time_base(system, dt), strict=True))
    if not paths:
        if delay is not None:
            raise InvalidArgumentError("delay is for transfer functions; use input_delay")
        return keys | {name: getattr(system, name) for name in "ABCD"}
    shape, delays = (len(paths), len(paths[0])), as_array("delay", 0 if delay is None else delay)
    if delays.shape not in ((), shape):
        raise InvalidArgumentError(
            f"delay must be one number or have shape {shape}, got {delays.shape}"
        )
    rows = zip(paths, np.broadcast_to(delays, shape), strict=True)
    transfer = [
        [{"num": num, "den": den, "delay": late} for (num, den), late in zip(*row, strict=True)]
        for row in rows
    ]
    return keys | {"transfer": transfer}
