"""The bounds, the active sets and the solutions of least-distance problems."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import Array

NO_BOUND = 1e30
"""The number that DAQP takes for an infinite bound."""

Signs = NDArray[np.int8]
"""An active set, as a sign per constraint: 1 at its upper bound, −1 at its lower, or else 0."""


class Nearest(NamedTuple):
    """The solution of a least-distance problem: the feasible point nearest to the origin."""

    point: Array
    multipliers: Array
    """Each constraint's multiplier: positive at its upper bound, and negative at its lower one."""

    @property
    def signs(self) -> Signs:
        return np.sign(self.multipliers).astype(np.int8)


def excess_over_bounds(values: Array | float, lower: Array, upper: Array) -> Array:
    """Return by how much each value is outside its bounds. The result is negative inside them."""
    return np.maximum(values - upper, lower - values)
