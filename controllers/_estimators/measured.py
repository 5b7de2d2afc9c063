"""The observer of a plant whose states are all measured."""

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ...sets._plant import Model, to_whole_states


class MeasuredState:
    """Takes the measurement as the state, and adds the past inputs to it.

    A missing reading is replaced by the model's prediction.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.sensors = model.quantities.shown
        self.size = model.n

    def begin(
        self, measurements: Array, before: Array, is_steady: bool, episodes: Indices
    ) -> Array:
        if np.isnan(measurements).any():
            raise InvalidArgumentError(
                "state must be finite at the first step, but contains NaN. Later, a NaN skips "
                "that reading"
            )
        model = self._model
        states = to_whole_states(model, measurements)
        past = before[:, model.quantities.past]
        np.copyto(states[:, model.order :], past, where=~np.isnan(past))
        return states

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        states = self._model.physical.step(last, applied)
        np.copyto(states[..., : self.sensors], measurements, where=~np.isnan(measurements))
        return states
