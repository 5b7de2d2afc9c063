"""The LQR with integral action that `OffsetFreeMPC` is compared with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.linalg import pinv_and_null_spaces
from ..._core.tolerances import RANK
from ...sets._plant import Plant
from .._qp import Query
from .base import OffsetFree


class LQI(OffsetFree):
    """An LQR on the estimated state and on the sums of the outputs' errors.

    For anti-windup, the sums are frozen while they would drive a saturated input further. The
    controller has the same Kalman filter, weights and search for a tuning as `OffsetFreeMPC`. Its
    integral time is the `tail_steps` of the tuning.
    """

    _unsearched = "steady_margin", "transient_margin", "reserve"

    def __init__(
        self, plant: Plant, *, observe: str = "state", uncertainty: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(plant, observe, None, uncertainty, {"margin": 0.0})

    def _make_law(self) -> None:
        model = self._model
        tuning = self._tuning
        errors = tuning.errors(model)
        outputs = errors @ model.quantities.C * model.x.scale
        size = np.abs(outputs).max()
        # A combination of errors is summed only if some equilibrium can make it zero. Any other sum
        # would grow for ever.
        directions, values, _ = np.linalg.svd(outputs @ model.Mx, full_matrices=False)
        self._summed = directions[:, values > RANK * size].T @ outputs / tuning.tail_steps
        to_theta = pinv_and_null_spaces(outputs @ model.Mx, size)[0] @ errors
        self._to_equilibrium = np.vstack([model.Mx, model.Mu]) @ to_theta
        self._central = model.quantities.outputs(model.x.centre)
        gain = tuning.regulator(model, self._summed).K
        self._on_deviations, self._on_sums = np.hsplit(gain, [model.n + model.m])
        self._sums = self._memory.column(np.zeros(len(self._summed)))

    def _input(self, query: Query, episode: int) -> Array:
        return self._as_a_batch_of_one(query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        model = self._model
        U = model.U
        sums = self._sums[episodes]
        states = model.x.to_scaled(queries.state[:, : model.n])
        last = model.u.to_scaled(queries.state[:, -model.m :])
        targets = (queries.reference - self._central) @ self._to_equilibrium.T
        deviations = np.hstack([states, last]) - targets
        inputs = last + deviations @ self._on_deviations.T + sums @ self._on_sums.T

        additions = deviations[:, : model.n] @ self._summed.T
        excess = np.maximum(inputs @ U.H.T - U.h, 0.0)
        toward_bounds = additions @ self._on_sums.T @ U.H.T
        winds_up = (excess * toward_bounds).sum(axis=1, keepdims=True) > 0
        self._sums[episodes] = sums + additions * ~winds_up
        admissible = model.region.admissible(model.u.to_physical(inputs))
        return admissible, np.ones(len(inputs), dtype=bool)
