"""One step of the plant, with its term of Φ and its check of X."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..sets import Plant
from ..sets._checks import Array, Mask
from ..sets._linalg import row_norms
from ..sets._tolerances import VIOLATION


class Dynamics:
    """Steps a table with one episode per column, or a single column.

    The rows are any disturbance, 1, the action, the state, the setpoint and its steady input. In
    this order the step's operands, the observation and the target are each one slice.
    """

    def __init__(self, plant: Plant, weights: Array, disturbed: bool) -> None:
        n, m = self._n, self._m = plant.n_states, plant.n_inputs
        ends = np.cumsum([0, n * disturbed, 1, m, n, n, m]).tolist()
        self._disturbance, one, self._action, self.state = map(slice, ends[:4], ends[1:5])
        self.observation, self.target = slice(ends[3], ends[5]), slice(ends[4], ends[6])
        self._operands = slice(ends[4])
        self._weights = None if (weights == 1).all() else weights
        self._across, self._middle = _slabs(plant)

        pick, axes = np.eye(ends[4]), plant._action_axes
        inputs = axes.scale[:, None] * pick[self._action] + axes.centre[:, None] * pick[one]
        following = plant.A @ pick[self.state] + plant.B @ inputs
        if disturbed:
            following += pick[self._disturbance]
        self._map = np.vstack(
            [following, inputs, self._across @ following - self._middle * pick[one]]
        )

    def blank(self, count: int) -> Array:
        return np.ones((self.target.stop, count))

    def advance(
        self, table: Array, actions: Array, disturbances: Array | None
    ) -> tuple[Array, Any, Any]:
        """Apply saturated actions. Returns the inputs, the terms of Φ, and whether X was left.

        For a single column the last two are a float and a bool.
        """
        n, both = self._n, self._n + self._m
        table[self._action] = actions
        if disturbances is not None:
            table[self._disturbance] = disturbances
        result = self._map @ table[self._operands]
        table[self.state] = result[:n]
        inputs = result[n:both].copy()
        gaps = result[:both]
        gaps -= table[self.target]
        if self._weights is not None:
            np.multiply(gaps.T, self._weights, gaps.T)
        sizes: Any = np.abs(result, result)
        largest: Callable[[Any], Any] = _largest_of_rows
        if table.ndim == 1:  # on a few numbers Python is quicker than NumPy
            sizes, largest = sizes.tolist(), max
        return inputs, largest(sizes[:n]) + largest(sizes[n:both]), largest(sizes[both:]) > 1.0

    def outside(self, states: Array) -> Mask:
        return np.asarray(np.abs(self._across @ states - self._middle).max(axis=0) > 1.0)


def _largest_of_rows(rows: Array) -> Array:
    largest: Array = rows[0]
    for index in range(1, len(rows)):
        np.maximum(largest, rows[index], out=largest)
    return largest


def _slabs(plant: Plant) -> tuple[Array, Array]:
    """X and its tolerance as |across·x − middle| ≤ 1, which takes one row for opposite facets."""
    X, axes = plant.state_set.minimal(), plant._state_axes
    units = row_norms(X.H * axes.scale)
    H, upper = X.H / units[:, None], X.h / units + VIOLATION
    lower = H @ axes.centre - 2 * np.abs(H) @ axes.scale  # well beyond X, for a facet on its own
    kept: dict[bytes, int] = {}
    for index, row in enumerate(H):
        partner = kept.get((0.0 - row).tobytes())
        if partner is None:
            kept[(row + 0.0).tobytes()] = index
        else:
            lower[partner] = -upper[index]
    rows = list(kept.values())
    half = (upper - lower)[rows, None] / 2
    return H[rows] / half, (upper + lower)[rows, None] / 2 / half
