"""Reads the systems of python-control and SciPy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._core.checks import Array, as_array
from ...._core.errors import InvalidArgumentError
from ...._core.tolerances import SAME_NUMBER
from .sampling import as_period, zero_order_hold
from .shapes import as_dynamics, output_matrix


def system_matrices(system: Any, dt: float | None) -> tuple[Array, Array, ArrayLike | None]:
    """Returns the discrete A, B and C of a state-space object of python-control or SciPy."""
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
    """Returns whether another library's system is continuous, and the sampling period or None."""
    from scipy.signal import lti

    period = None if dt is None else as_period(dt)
    # SciPy marks continuous time by dt=None. In python-control, dt=0 marks continuous time, and
    # dt=None leaves the choice open.
    if isinstance(system, lti) or system.dt == 0:
        if period is None:
            raise InvalidArgumentError("system is continuous, so give the sampling period dt")
        return True, period
    if system.dt is None:
        raise InvalidArgumentError(
            "system does not say whether it is continuous: make it with dt=0 or with its period"
        )
    if system.dt is True:  # The system is discrete, and does not state its period.
        return False, period
    if period and abs(period - system.dt) > SAME_NUMBER * period:
        raise InvalidArgumentError(
            f"system is discrete with the period {system.dt:g}, but dt is {period:g}"
        )
    return False, float(system.dt)


def system_keys(system: Any, dt: float | None, delay: ArrayLike | None) -> dict[str, Any]:
    """Returns the keys of a plant file that describe a system of python-control or SciPy."""
    if hasattr(system, "to_tf") and not hasattr(system, "A") and not hasattr(system, "ninputs"):
        # A transfer function of SciPy has one input, and one denominator for all outputs.
        fraction = system.to_tf()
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
    continuous, period = time_base(system, dt)
    keys: dict[str, Any] = {"continuous": continuous, "dt": period}
    if not paths:
        if delay is not None:
            raise InvalidArgumentError("delay is for transfer functions; use input_delay")
        return keys | {name: getattr(system, name) for name in "ABCD"}
    shape = (len(paths), len(paths[0]))
    delays = as_array("delay", 0 if delay is None else delay)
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
