"""A user's measurements, setpoints and observations, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, as_readings, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ...sets._plant import Model, as_outputs

_FLOAT = np.dtype(np.float64)
_NUMBERS = {float, int, np.float64}


def as_measurement(name: str, value: Any, sizes: tuple[int, ...]) -> Array:
    """A vector of the first size, or of another of them. A NaN is a missing reading."""
    if (quick := _finite_vector(value, sizes[0])) is not None:
        return quick
    readings = as_readings(name, value)
    size = len(readings) if readings.ndim == 1 and len(readings) in sizes else sizes[0]
    as_vector(name, np.zeros(readings.shape), size)
    return readings.reshape(size)


def as_applied(value: Any, size: int) -> Array:
    quick = _finite_vector(value, size)
    return as_vector("applied", value, size) if quick is None else quick


def as_output_setpoint(name: str, value: Any, model: Model) -> Array:
    """One value for each output. A NaN leaves that output free."""
    size = len(model.quantities.C)
    if (quick := _finite_vector(value, size)) is not None:
        return quick
    rows, single = as_outputs(name, value, model)
    if not single:
        raise InvalidArgumentError(f"{name} must have shape ({size},), got {rows.shape}")
    return np.asarray(rows[0])


class Observations(NamedTuple):
    """The two halves of an environment's observations, as rows."""

    shown: Array
    setpoints: Array
    single: bool
    """Whether there was just one, and no batch."""
    complete: bool
    """Whether no reading is missing."""

    @staticmethod
    def of(value: Any, half: int) -> "Observations":
        if _is_finite_batch(value, 2 * half):
            return Observations(value[:, :half], value[:, half:], single=False, complete=True)
        rows = as_readings("observation", value)
        if rows.shape[1:] != (2 * half,):
            as_rows("observation", np.zeros(rows.shape), 2 * half)
        single, rows = rows.ndim == 1, np.atleast_2d(rows)
        missing = np.isnan(rows)
        if missing[:, half:].any():
            raise InvalidArgumentError("observation must be finite, but its setpoint contains NaN")
        return Observations(rows[:, :half], rows[:, half:], single, not missing.any())


def _is_finite_batch(value: Any, size: int) -> bool:
    usual = type(value) is np.ndarray and value.dtype is _FLOAT and value.shape[1:] == (size,)
    return usual and bool(np.isfinite(value).all())


def _finite_vector(value: Any, size: int) -> Array | None:
    """The usual argument, at the least cost. On a few numbers Python is quicker than NumPy."""
    if type(value) is list and _NUMBERS.issuperset(map(type, value)):
        value = np.array(value)
    if type(value) is not np.ndarray or value.shape != (size,):
        return None
    if value.dtype is not _FLOAT:
        if value.dtype.kind not in "fi":
            return None
        value = value.astype(_FLOAT)
    return value if math.isfinite(sum(value.tolist())) else None
