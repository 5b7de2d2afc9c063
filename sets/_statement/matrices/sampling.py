"""Checks a sampling period, and discretises continuous dynamics with it."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from ...._core.checks import Array, as_number
from ...._core.errors import InvalidArgumentError


def as_period(dt: Any) -> float:
    period = as_number("dt", dt, 0.0)
    if not period:
        raise InvalidArgumentError("dt must be positive, got 0")
    return period


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Returns the discrete A and B of ẋ = Ax + Bu, if u is constant during each period `dt`."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        # The columns of B are scaled to size 1, so that their sizes cost the exponential no
        # accuracy.
        units = np.where(B.any(axis=0), np.abs(B).max(axis=0), 1.0)
        generator = np.vstack([np.hstack([A, B / units]), np.zeros((m, n + m))]) * as_period(dt)
        held = expm(generator)[:n] * np.r_[np.ones(n), units]
    if not np.isfinite(held).all():
        raise InvalidArgumentError(f"dt = {dt:g} is too long for A: the exponential overflows")
    return held[:, :n], held[:, n:]
