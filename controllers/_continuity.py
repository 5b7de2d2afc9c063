"""The one answer to the question "is this the state that I predicted?"."""

from typing import Any

import numpy as np

from .._core.checks import Array
from ..sets import Polytope
from ..sets._plant import Model

__all__ = ["Continuity"]


class Continuity:
    """Tells whether what was remembered of the last step still applies.

    A state may miss its prediction by a scaled `tolerance`, beyond any push from the scaled set
    `disturbance`. States are physical. For one state the answers are flags, and for one per row
    they are masks. A remembered state of NaN matches nothing.
    """

    def __init__(self, model: Model, tolerance: float, disturbance: Polytope | None = None) -> None:
        self._scale, self._tolerance = model.x.scale, tolerance
        self._pushes = None
        if disturbance is not None:
            self._pushes = (disturbance.H / model.x.scale).T, disturbance.h

    def follows(self, state: Array, predicted: Array) -> Any:
        """Whether the state is the one that the last step was to lead to."""
        return self._miss(state, predicted) <= self._tolerance

    def steps(self, state: Array, last: Array, predicted: Array) -> tuple[Any, Any]:
        """Whether the state has advanced to its prediction, and whether it is still the last one.

        If it is close to both, the nearer counts. The prediction wins a tie.
        """
        miss = self._miss(state, predicted)
        move = self._distance(state, last)
        advanced = (miss <= move) & (miss <= self._tolerance)
        stayed = (move < miss) & (move <= self._tolerance)
        return advanced, stayed

    def _miss(self, state: Array, predicted: Array) -> Any:
        if self._pushes is None:
            return self._distance(state, predicted)
        normals, limits = self._pushes
        return np.maximum.reduce((state - predicted).dot(normals) - limits, axis=-1)

    def _distance(self, state: Array, other: Array) -> Any:
        return np.maximum.reduce(np.abs(state - other) / self._scale, axis=-1)
