"""The law of `LQI`."""

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import split
from ..._core.tolerances import RANK
from ...sets._plant import Model
from .law import Knobs, Regulator, error_rows


class IntegralAction:
    """An LQR on the state and the sums of the outputs' errors, which rest while u saturates."""

    def __init__(self, model: Model, knobs: Knobs) -> None:
        errors = error_rows(model)
        size = np.abs(errors).max()
        directions, values, _ = np.linalg.svd(errors @ model.Mx, full_matrices=False)
        self._summed = directions[:, values > RANK * size].T @ errors
        self._model, self.notes = model, len(self._summed)
        self._rest = np.vstack([model.Mx, model.Mu]) @ split(errors @ model.Mx, size)[0]
        on_sums = (knobs.caution * model.motion.steps) ** -2.0
        gain = Regulator.of(model, knobs, self._summed, on_sums).K
        self._on_deviations, self._on_sums = np.hsplit(gain, [model.n + model.m])

    def inputs(self, estimates: Array, last: Array, setpoints: Array, notes: Array) -> Array:
        n, U = self._model.n, self._model.U
        deviations = np.hstack([estimates[:, :n], last]) - setpoints @ self._rest.T
        inputs: Array = last + deviations @ self._on_deviations.T + notes @ self._on_sums.T
        additions = deviations[:, :n] @ self._summed.T
        excess = np.maximum(inputs @ U.H.T - U.h, 0.0)
        winding = (excess * (additions @ self._on_sums.T @ U.H.T)).sum(axis=1, keepdims=True) > 0
        notes += additions * ~winding
        return inputs
