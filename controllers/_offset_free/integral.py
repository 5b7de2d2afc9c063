"""The LQR with integral action that `OffsetFreeMPC` is compared with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.linalg import split
from ..._core.tolerances import RANK
from ...sets._plant import Plant
from .._qp import Query
from .base import OffsetFree


class LQI(OffsetFree):
    """An LQR on the estimated state and on the sums of the outputs' errors.

    The sums rest while they would drive a saturated input further. It has the filter, the weights
    and the search of `OffsetFreeMPC`, and its integral time is their `tail_steps`.
    """

    _unsearched = "steady_margin", "passing_margin", "reserve"

    def __init__(
        self, plant: Plant, *, observe: str = "state", uncertainty: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(plant, observe, None, uncertainty, {"margin": 0.0})

    def _make_law(self) -> None:
        model, tuning = self._model, self._tuning
        errors = tuning.errors(model)
        outputs = errors @ model.quantities.C * model.x.scale
        size = np.abs(outputs).max()
        # Only those mixes of the errors can be summed that some equilibrium makes zero.
        directions, values, _ = np.linalg.svd(outputs @ model.Mx, full_matrices=False)
        self._summed = directions[:, values > RANK * size].T @ outputs / tuning.tail_steps
        to_theta = split(outputs @ model.Mx, size)[0] @ errors
        self._rest = np.vstack([model.Mx, model.Mu]) @ to_theta
        self._central = model.quantities.outputs(model.x.centre)
        gain = tuning.regulator(model, self._summed).K
        self._on_deviations, self._on_sums = np.hsplit(gain, [model.n + model.m])
        self._sums = self._memory.column(np.zeros(len(self._summed)))

    def _input(self, query: Query, episode: int) -> Array:
        return self._as_a_batch_of_one(query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        model, U, sums = self._model, self._model.U, self._sums[episodes]
        states = model.x.inward(queries.state[:, : model.n])
        last = model.u.inward(queries.state[:, -model.m :])
        deviations = np.hstack([states, last]) - (queries.reference - self._central) @ self._rest.T
        inputs = last + deviations @ self._on_deviations.T + sums @ self._on_sums.T

        additions = deviations[:, : model.n] @ self._summed.T
        excess = np.maximum(inputs @ U.H.T - U.h, 0.0)
        winding = (excess * (additions @ self._on_sums.T @ U.H.T)).sum(axis=1, keepdims=True) > 0
        self._sums[episodes] = sums + additions * ~winding
        return model.region.admissible(model.u.outward(inputs)), np.ones(len(inputs), dtype=bool)
