"""Checks of the measurements, setpoints and observations that a user passes to a controller."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, as_readings, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_PREVIEW
from ...sets._plant import Model, as_outputs

_FLOAT = np.dtype(np.float64)
_NUMBERS = {float, int, np.float64}


def as_measurement(name: str, value: Any, sizes: tuple[int, ...], outputs: int) -> Array:
    """Return a measurement as a vector of one of the `sizes`. A NaN is a missing reading.

    If the measurement has another size, the error message asks for the first of the `sizes`. If
    that other size is `outputs`, the plant's number of outputs, it also suggests observe="output".
    """
    if (quick := _finite_vector(value, sizes[0])) is not None:
        return quick
    readings = as_readings(name, value)
    if outputs not in sizes and readings.ndim <= 1 and readings.size == outputs:
        raise InvalidArgumentError(
            f"{name} must have shape ({sizes[0]},), got {readings.shape}. If you measure only the "
            'outputs, make the controller with observe="output"'
        )
    size = len(readings) if readings.ndim == 1 and len(readings) in sizes else sizes[0]
    as_vector(name, np.zeros(readings.shape), size)  # checks only the shape, since NaN is allowed
    return readings.reshape(size)


def as_applied(value: Any, size: int) -> Array:
    """Return the argument `applied` as a finite vector of inputs."""
    quick = _finite_vector(value, size)
    return as_vector("applied", value, size) if quick is None else quick


def as_output_setpoint(name: str, value: Any, model: Model) -> Array:
    """Return a setpoint as a vector of outputs, with NaN for each output that has no setpoint."""
    size = len(model.quantities.C)
    if (quick := _finite_vector(value, size)) is not None:
        return quick
    rows = as_outputs(name, value, model)[0]
    return np.asarray(rows[0])


def has_rows(setpoint: Any) -> bool:
    """Return whether a setpoint includes a preview, which means that it has a row for each step."""
    if isinstance(setpoint, np.ndarray):
        return setpoint.ndim == 2
    if isinstance(setpoint, list | tuple):
        return _is_nested(setpoint)
    return hasattr(setpoint, "__array__") and np.ndim(setpoint) == 2


def _is_nested(values: list[Any] | tuple[Any, ...]) -> bool:
    return len(values) > 0 and type(values[0]) is not float and np.iterable(values[0])


def as_setpoint_rows(name: str, value: Any, model: Model, setpoints_are_outputs: bool) -> Array:
    """Return the present setpoint and at most `MAX_PREVIEW` coming setpoints, as rows."""
    size = len(model.quantities.C) if setpoints_are_outputs else model.n
    if _is_finite_batch(value, size):
        rows = value
    elif setpoints_are_outputs:
        rows = as_outputs(name, value, model)[0]
    else:
        rows = as_rows(name, value, size)[0]
    if not len(rows):
        raise InvalidArgumentError(f"{name} must have at least one row")
    return np.asarray(rows[: 1 + MAX_PREVIEW])


class Observations(NamedTuple):
    """An environment's observations, split into parts. Each array has a row for each episode."""

    shown: Array
    """The measured states or outputs."""
    preview: Array
    """The present setpoint and then any coming setpoints, indexed by episode and step."""
    single: bool
    """Whether the caller gave a single observation and not a batch."""
    complete: bool
    """Whether all readings are present, so that `shown` contains no NaN."""

    @property
    def setpoints(self) -> Array:
        """The present setpoint of each episode."""
        return self.preview[:, 0]

    @staticmethod
    def of(value: Any, size: int, preview: int) -> "Observations":
        """Check one observation or a batch, and return its parts.

        The measurement and each setpoint have `size` entries. An observation holds either `preview`
        coming setpoints or none.
        """
        width = (2 + preview) * size
        if _is_finite_batch(value, width):
            return Observations._split(value, size, single=False, complete=True)
        rows = as_readings("observation", value)
        if rows.ndim not in (1, 2) or rows.shape[-1] not in (width, 2 * size):
            raise _wrong_shape(rows.shape, size, preview)
        single = rows.ndim == 1
        rows = np.atleast_2d(rows)
        missing = np.isnan(rows)
        if missing[:, size:].any():
            raise InvalidArgumentError("observation must be finite, but its setpoint contains NaN")
        return Observations._split(rows, size, single=single, complete=not missing.any())

    @staticmethod
    def _split(rows: Array, size: int, *, single: bool, complete: bool) -> "Observations":
        preview = rows[:, size:].reshape(len(rows), rows.shape[1] // size - 1, size)
        return Observations(rows[:, :size], preview, single, complete)


def _wrong_shape(shape: tuple[int, ...], size: int, preview: int) -> InvalidArgumentError:
    width = (2 + preview) * size
    message = f"observation must have shape ({width},) or (count, {width}), got {shape}"
    if shape and shape[-1] > 2 * size and shape[-1] % size == 0:
        message += ". If it holds a preview, make the policy for that environment, as by from_env"
    return InvalidArgumentError(message)


def _is_finite_batch(value: Any, size: int) -> bool:
    """Return whether `value` is already a finite float64 array with `size` columns."""
    usual = type(value) is np.ndarray and value.dtype is _FLOAT and value.shape[1:] == (size,)
    return usual and bool(np.isfinite(value).all())


def _finite_vector(value: Any, size: int) -> Array | None:
    """Return `value` as a float64 vector, or None if it needs the full checks.

    This is the fast path for a list or array of `size` finite numbers. On a few numbers, Python is
    quicker than NumPy.
    """
    if type(value) is list and _NUMBERS.issuperset(map(type, value)):
        value = np.array(value)
    if type(value) is not np.ndarray or value.shape != (size,):
        return None
    if value.dtype is not _FLOAT:
        if value.dtype.kind not in "fi":
            return None
        value = value.astype(_FLOAT)
    return value if math.isfinite(sum(value.tolist())) else None
