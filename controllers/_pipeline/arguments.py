"""A user's measurements, setpoints and observations, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, as_readings, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ...sets._plant import Model, as_outputs


def as_measurement(name: str, value: Any, sizes: tuple[int, ...]) -> Array:
    """A vector of the first size, or of another of them. A NaN is a missing reading."""
    if (quick := _finite_vector(value, sizes[0])) is not None:
        return quick
    readings = as_readings(name, value)
    size = len(readings) if readings.ndim == 1 and len(readings) in sizes else sizes[0]
    as_vector(name, np.zeros(readings.shape), size)
    return readings.reshape(size)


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

    @staticmethod
    def of(value: Any, half: int) -> "Observations":
        rows = as_readings("observation", value)
        if rows.shape[1:] != (2 * half,):
            as_rows("observation", np.zeros(rows.shape), 2 * half)
        single, rows = rows.ndim == 1, np.atleast_2d(rows)
        if np.isnan(rows[:, half:]).any():
            raise InvalidArgumentError("observation must be finite, but its setpoint contains NaN")
        return Observations(rows[:, :half], rows[:, half:], single)


def _finite_vector(value: Any, size: int) -> Array | None:
    """The usual argument, at the least cost. On a few numbers Python is quicker than NumPy."""
    if type(value) is list and all(type(each) in (float, int) for each in value):
        value = np.array(value)
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype.kind in "fi":
        vector = value.astype(np.float64, copy=False)
        return vector if math.isfinite(sum(vector.tolist())) else None
    return None
