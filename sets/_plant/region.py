"""The task region: the ranges over which a task takes place.

It says what an action of 1 means, and what Φ, violations and disturbances are measured against.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array, as_actions
from ..._core.errors import NumericalError
from ..._core.least_distance import nearest_in
from ..._core.limits import MAX_BOUND
from ..._core.tolerances import ROUNDING
from .._polytope import Polytope

EXACT = "exact_observation"
"""The key of `info` that environments fill, and filters read, where observations are rounded."""

_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True)
class Axes:
    """The change of coordinates value = centre + scale · scaled value."""

    centre: Array
    scale: Array

    def inward(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def outward(self, values: Array) -> Array:
        return values * self.scale + self.centre

    def set_inward(self, region: Polytope) -> Polytope:
        return region._mapped(1 / self.scale, -self.centre / self.scale)

    def set_outward(self, region: Polytope) -> Polytope:
        return region._mapped(self.scale, self.centre)

    def weight_inward(self, weight: Array) -> Array:
        return weight * np.outer(self.scale, self.scale)


def box_axes(region: Polytope) -> Axes:
    """The coordinates in which a set's bounding box is [−1, 1]."""
    lower, upper = region.bounds
    return Axes((lower + upper) / 2, (upper - lower) / 2)


@dataclass(frozen=True)
class Region:
    """Boxes of states and of inputs, as the coordinates in which each is [−1, 1].

    An action is an input in the coordinates `inputs`. Arrays hold one action, or one per row.
    """

    states: Axes
    inputs: Axes
    allowed: Polytope | None
    """U in action coordinates, or None if that is a box."""
    lowest: Array
    highest: Array
    """The box around U, in action coordinates. It reaches beyond ±1 where the inputs may."""

    @staticmethod
    def around(X: Polytope, U: Polytope) -> "Region":
        """For bounded constraints."""
        return Region.of(box_axes(X), U.bounds, U)

    @staticmethod
    def of(states: Axes, inputs: Array, U: Polytope) -> "Region":
        """`inputs` has the rows `lower, upper`, which lie within the bounds of U."""
        axes, minimal = box_axes(Polytope.from_bounds(*inputs)), U.minimal() if len(U.h) else U
        beyond = axes.inward(U.bounds).clip(-MAX_BOUND, MAX_BOUND)
        lowest, highest = np.where(U.bounds == inputs, [[-1.0], [1.0]], beyond)
        allowed = None if minimal._box is not None else axes.set_inward(minimal)
        return Region(states, axes, allowed, lowest, highest)

    def action(self, inputs: Array) -> Array:
        return self.clipped(self.inputs.inward(inputs))

    def clipped(self, actions: Array) -> Array:
        return np.minimum(np.maximum(actions, self.lowest), self.highest)

    def saturated(self, actions: Array) -> Array:
        """Clipped, then moved to the nearest action that lies in U."""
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
        """Physical inputs, saturated as their actions would be."""
        return self.inputs.outward(self.saturated(self.inputs.inward(inputs)))

    def checked(self, value: Any, shape: tuple[int, ...]) -> Array:
        """A user's actions, checked and saturated. The result may be `value` itself."""
        if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
            actions: Array = value if value.dtype is _FLOAT else value.astype(_FLOAT)
            if self.allowed is None and _within_one(actions):
                return actions
        return self.saturated(as_actions(value, shape))


def _within_one(actions: Array) -> bool:
    """False for NaN too. On a few numbers Python is quicker than NumPy."""
    if actions.ndim == 1:
        for each in actions.tolist():  # noqa: SIM110  `all` takes twice as long
            if not -1.0 <= each <= 1.0:
                return False
        return True
    return bool(
        np.maximum.reduce(actions, None) <= 1.0 and np.minimum.reduce(actions, None) >= -1.0
    )
