"""The settings of an offset-free controller, and the checks of those that a user gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array, as_array, as_count, as_number, as_weight
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_LONG_PATH_STEPS, MAX_MAGNITUDE
from ..._core.linalg import matrix_root
from ...sets._plant import Model
from ...sets._uncertain import measured_rows
from .._estimators import Noise
from .._margins import LARGEST_SHARE, named_margins, row_margins
from .._qp import Regulator

LONGEST_HORIZON = 100
"""The most steps whose inputs an offset-free MPC optimises. It bounds the size of the QP."""


class Tuning(NamedTuple):
    """All settings of an offset-free controller. `OffsetFreeMPC` documents each field."""

    horizon: int
    tail_steps: int
    output_weights: Array
    """The weight on the outputs' errors, as a matrix. A tuning's other weights are vectors."""
    move_weights: Array
    input_weights: Array
    state_weights: Array
    sensor_noise: Array
    input_noise: Array
    process_noise: Array
    load: Array
    model_error: Array
    drift: float
    margin: Array
    """The margin of each inequality of the scaled X. All other fields are in the user's units."""
    input_reserve: float

    @property
    def noise(self) -> Noise:
        """The fields that the Kalman filter needs."""
        return Noise(*(getattr(self, name) for name in Noise._fields))

    def overridden(self, fixed: Mapping[str, Any]) -> "Tuning":
        """Return this tuning with the fields in `fixed` replaced. A NaN keeps the old margin."""
        margin = fixed.get("margin", self.margin)
        margin = np.where(np.isnan(margin), self.margin, margin)
        return self._replace(**{**fixed, "margin": margin})

    def errors(self, model: Model) -> Array:
        """Return the matrix E for which ‖Ee‖² is the cost of the outputs' physical errors e.

        Only tracked outputs count.
        """
        tracked = model.quantities.tracked
        weights = self.output_weights[np.ix_(tracked, tracked)]
        return matrix_root(weights) @ np.eye(len(tracked))[tracked]

    def regulator(self, model: Model, summed: Array | None = None) -> Regulator:
        """Return the LQR for these weights, in scaled coordinates.

        With `summed`, the LQR's state also has the running sums of summed·x, with the weight 1.
        """
        outputs = self.errors(model) @ model.quantities.C * model.x.scale
        on_states = outputs.T @ outputs + np.diag(self.state_weights * model.x.scale**2)
        on_inputs = np.diag(self.input_weights * model.u.scale**2)
        on_sums = np.eye(0 if summed is None else len(summed))
        Q = block_diag(on_states, on_inputs, on_sums)
        R = np.diag(self.move_weights * model.u.scale**2)
        return Regulator.of(model, Q, R, summed)

    def as_dict(self, model: Model) -> dict[str, Any]:
        """Return the fields in JSON types, in the form that the controllers' constructors take."""
        weights = self.output_weights
        is_diagonal = np.count_nonzero(weights) == np.count_nonzero(np.diag(weights))
        if is_diagonal:
            weights = np.diag(weights)
        fields = self._asdict() | {"output_weights": weights}
        plain = {name: np.asarray(value).tolist() for name, value in fields.items()}
        return plain | {"margin": named_margins(model, self.margin)}


def checked_settings(model: Model, observe: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the settings that a user has given, and return them as fields of a `Tuning`.

    Settings that are None are left out of the result. The margin is NaN for each bound that a dict
    of margins does not name.
    """
    sensors = len(measured_rows(model, observe))
    outputs = len(model.quantities.C)
    # `positive` and `non_negative` give the number of entries of each setting that is a vector.
    positive = {
        "move_weights": model.m,
        "load": model.m,
        "model_error": model.order,
    }
    non_negative = {
        "sensor_noise": sensors,
        "input_weights": model.m,
        "state_weights": model.n,
        "input_noise": model.m,
        "process_noise": model.order,
    }
    shape_advice = {
        "sensor_noise": (
            f". It has an entry for each measurement, and observe is {observe!r}. If you reuse a "
            "tuning, pass the observe that it was made with"
        )
    }
    longest = {"horizon": LONGEST_HORIZON, "tail_steps": 4 * MAX_LONG_PATH_STEPS}
    fields: dict[str, Any] = {}
    for name, value in given.items():
        if value is None:
            continue
        if name in longest:
            fields[name] = as_count(name, value, 1, longest[name])
        elif name == "output_weights":
            fields[name] = _output_weights(model, as_weight(name, value, outputs, definite=False))
        elif name == "margin":
            fields[name] = row_margins(model, value, unnamed=np.nan)
        elif name == "input_reserve":
            fields[name] = as_number(name, value, 0.0, LARGEST_SHARE)
        elif name == "drift":
            fields[name] = _sizes(name, value, 1, allows_zero=False).item()
        else:
            size = (positive | non_negative)[name]
            padded = _padded(model, name, value)
            advice = shape_advice.get(name, "")
            fields[name] = _sizes(name, padded, size, name in non_negative, advice)
    return fields


def _output_weights(model: Model, weights: Array) -> Array:
    if not np.diag(weights)[model.quantities.tracked].any():
        raise InvalidArgumentError("output_weights must weigh some output that has a setpoint")
    _require_moderate("output_weights", weights)
    return weights


def _padded(model: Model, name: str, value: Any) -> Any:
    """Return `state_weights` for the user's states, extended by zeros to the whole state.

    Any other setting, and weights of any other shape, are returned unchanged.
    """
    shown = model.quantities.shown
    if name != "state_weights" or as_array(name, value).shape not in ((), (shown,)):
        return value
    return np.pad(np.broadcast_to(as_array(name, value), shown), (0, model.n - shown))


def _sizes(name: str, value: Any, size: int, allows_zero: bool, advice: str = "") -> Array:
    """Check that `value` is one magnitude or `size` magnitudes, and return it as a vector.

    `advice` is added to the error for a wrong shape.
    """
    array = as_array(name, value)
    if array.shape not in ((), (size,)):
        raise InvalidArgumentError(
            f"{name} must be one number or have shape ({size},), got {array.shape}{advice}"
        )
    if (array < 0).any() or (not allows_zero and (array == 0).any()):
        least = "not be negative" if allows_zero else "be positive"
        raise InvalidArgumentError(f"{name} must {least}, got {array.min():g}")
    _require_moderate(name, array)
    return np.broadcast_to(array, size).copy()


def _require_moderate(name: str, values: Array) -> None:
    if values.max() > MAX_MAGNITUDE**2:
        raise InvalidArgumentError(f"{name} is too large to compute with, got {values.max():g}")
