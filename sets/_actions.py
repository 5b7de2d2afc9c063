"""Actions as the environments and the safety filter take them in."""

from typing import Any

import numpy as np

from ._checks import Array, as_actions
from ._plant import Plant

_FLOAT = np.dtype(np.float64)


def saturated_actions(plant: Plant, value: Any, shape: tuple[int, ...]) -> Array:
    """One action, or one per row: checked, and saturated to U. It may be `value` itself."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
        actions: Array = value if value.dtype is _FLOAT else value.astype(_FLOAT)
        if plant._action_set is None and _within_one(actions):
            return actions
    rows = as_actions(value, shape).reshape(-1, shape[-1])
    return plant._saturated(rows.T).T.reshape(shape)


def _within_one(actions: Array) -> bool:
    """False for NaN too. On a few numbers Python is quicker than NumPy."""
    if actions.ndim == 1:
        return all([-1.0 <= each <= 1.0 for each in actions.tolist()])
    return bool(
        np.maximum.reduce(actions, None) <= 1.0 and np.minimum.reduce(actions, None) >= -1.0
    )
