"""The task region, which holds the ranges of the states and inputs of a task.

The region defines which input an action of 1 stands for. It also gives the units in which Φ,
violations and disturbances are measured.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array, as_actions
from ..._core.errors import NumericalError
from ..._core.least_distance import nearest_in
from ..._core.limits import MAX_BOUND
from ..._core.tolerances import ROUNDING, SET
from .._polytope import Polytope

EXACT = "exact_observation"
"""The key of `info` under which an environment stores an observation before it is rounded.

Safety filters read the observation from there.
"""

_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True)
class Axes:
    """The change of coordinates: physical value = centre + scale · scaled value."""

    centre: Array
    scale: Array

    def to_scaled(self, values: Array) -> Array:
        """Returns physical values in scaled coordinates."""
        return (values - self.centre) / self.scale

    def to_physical(self, values: Array) -> Array:
        """Returns scaled values in physical units."""
        return values * self.scale + self.centre

    def set_to_scaled(self, region: Polytope) -> Polytope:
        """Returns a physical polytope in scaled coordinates."""
        return region._mapped(1 / self.scale, -self.centre / self.scale)

    def set_to_physical(self, region: Polytope) -> Polytope:
        """Returns a scaled polytope in physical units."""
        return region._mapped(self.scale, self.centre)

    def weight_to_scaled(self, weight: Array) -> Array:
        """Returns a physical weight in scaled coordinates, so that costs stay the same."""
        return weight * np.outer(self.scale, self.scale)


def box_axes(region: Polytope) -> Axes:
    """Returns the coordinates in which a set's bounding box runs from −1 to 1 along each axis."""
    lower, upper = region.bounds
    return Axes((lower + upper) / 2, (upper - lower) / 2)


@dataclass(frozen=True)
class Region:
    """The ranges of states and of inputs, each given as the axes in which it runs from −1 to 1.

    An action is an input in the coordinates `inputs`. Arrays hold one action, or one in each row.
    """

    states: Axes
    inputs: Axes
    allowed: Polytope | None
    """U in the coordinates of actions, or None if U is a box."""
    lowest: Array
    highest: Array
    """`lowest` and `highest` are the bounding box of U, in the coordinates of actions.

    The box reaches beyond ±1 where U is wider than the range of the actions.
    """

    @staticmethod
    def around(X: Polytope, U: Polytope) -> "Region":
        """Returns the region whose ranges are the bounding boxes of the bounded sets X and U."""
        return Region.of(box_axes(X), U.bounds, U)

    @staticmethod
    def of(states: Axes, inputs: Array, U: Polytope) -> "Region":
        """Returns the region with the given ranges of states and of inputs.

        `inputs` has the rows `lower, upper`, which lie within the bounds of U.
        """
        axes = box_axes(Polytope.from_bounds(*inputs))
        minimal = U.minimal() if len(U.h) else U
        beyond = axes.to_scaled(U.bounds).clip(-MAX_BOUND, MAX_BOUND)
        lowest, highest = np.where(U.bounds == inputs, [[-1.0], [1.0]], beyond)
        allowed = None if minimal._box is not None else axes.set_to_scaled(minimal)
        return Region(states, axes, allowed, lowest, highest)

    def action(self, inputs: Array) -> Array:
        """Returns the actions for physical inputs, clipped to the bounding box of U."""
        return self.clipped(self.inputs.to_scaled(inputs))

    def clipped(self, actions: Array) -> Array:
        """Returns the actions, clipped to the bounding box of U."""
        return np.minimum(np.maximum(actions, self.lowest), self.highest)

    def saturated(self, actions: Array) -> Array:
        """Returns the actions, first clipped and then moved to the nearest actions in U."""
        actions = self.clipped(actions)
        if (allowed := self.allowed) is not None:
            rows = np.atleast_2d(actions)
            for row in np.flatnonzero((rows @ allowed.H.T - allowed.h).max(axis=1) > ROUNDING):
                nearest = nearest_in(allowed.H, allowed.h, rows[row])
                if nearest is None:
                    raise NumericalError("could not saturate an action to the input set")
                rows[row] = nearest
        return actions

    def admissible(self, inputs: Array) -> Array:
        """Returns physical inputs moved into U, exactly as `saturated` moves their actions."""
        return self.inputs.to_physical(self.saturated(self.inputs.to_scaled(inputs)))

    def admissible_between(self, inputs: Array, lower: Array, upper: Array) -> Array:
        """Returns the nearest physical inputs in U that lie between `lower` and `upper`.

        The three arguments have the same shape, and `inputs` must lie between the other two. An
        input stays as it is if it lies in U, if U is a box, or if there is no such input in U.
        """
        if (allowed := self.allowed) is None:
            return inputs
        result = inputs.copy()
        rows, lower, upper = np.atleast_2d(result, lower, upper)
        actions = self.inputs.to_scaled(rows)
        axes = np.eye(rows.shape[1])
        H = np.vstack([allowed.H, axes, -axes])
        for row in np.flatnonzero((actions @ allowed.H.T - allowed.h).max(axis=1) > SET):
            h = np.r_[
                allowed.h, self.inputs.to_scaled(upper[row]), -self.inputs.to_scaled(lower[row])
            ]
            finite = np.isfinite(h)
            if (nearest := nearest_in(H[finite], h[finite], actions[row])) is not None:
                rows[row] = self.inputs.to_physical(nearest).clip(lower[row], upper[row])
        return result

    def checked(self, value: Any, shape: tuple[int, ...]) -> Array:
        """Returns a user's actions, checked and moved into U. The result may be `value` itself."""
        if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
            actions: Array = value if value.dtype is _FLOAT else value.astype(_FLOAT)
            if self.allowed is None and _within_one(actions):
                return actions
        return self.saturated(as_actions(value, shape))


def _within_one(actions: Array) -> bool:
    """Returns whether all actions lie between −1 and 1. An action of NaN does not.

    A single action is tested in a Python loop, which is quicker than NumPy on a few numbers.
    """
    if actions.ndim == 1:
        for each in actions.tolist():  # noqa: SIM110  `all` takes twice as long
            if not -1.0 <= each <= 1.0:
                return False
        return True
    return bool(
        np.maximum.reduce(actions, None) <= 1.0 and np.minimum.reduce(actions, None) >= -1.0
    )
