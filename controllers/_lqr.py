"""The saturated linear-quadratic regulator."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask
from .._core.errors import NumericalError
from .._core.immutable import frozen
from ..sets._plant import NearestEquilibrium, Plant, Weights, model_of, riccati, steady_inputs
from ._base import Controller
from ._estimators import Estimator
from ._pipeline import Aim, EquilibriumAim
from ._qp import Query


class LQR(Controller):
    """u = u* + K(x − x*), saturated to U. It ignores X, so it has no guarantee and no domain.

    Args:
        plant: The plant.
        Q: The weight on states: a scalar, a diagonal or a matrix. By default 1/range².
        R: The weight on inputs, likewise. By default 0.01/range².
        T: A setpoint that is no equilibrium is replaced by the nearest one in this weight.
        observe: Whether the "state" or only the "output" is measured.
        estimator: An `Estimator` of your own, which finds the state from the measurement.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        observe: str = "state",
        estimator: Estimator | None = None,
    ) -> None:
        self._weights = Weights.of(model_of(plant), Q, R, T)
        super().__init__(plant, observe=observe, estimator=estimator)
        weights = self._weights.scaled(self._model)
        self._nearest = NearestEquilibrium(self._model, weights.T)
        K = riccati(self._model, weights.Q, weights.R)[0]
        self._gain = frozen(self._model.u.scale[:, None] * K / self._model.x.scale)

    @property
    def gain(self) -> Array:
        """K, in physical units."""
        return self._gain

    def _make_aim(self) -> Aim:
        return EquilibriumAim(self._model, self._weights.T)

    def _input(self, query: Query, episode: int) -> Array:
        try:
            target = self._nearest(query.reference)
        except NumericalError:
            self._refuse_far_setpoint(query)
            raise
        wanted = steady_inputs(self._model, target) + (query.state - target) @ self._gain.T
        return self._model.region.admissible(wanted)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        return self._input(queries, 0), np.ones(len(queries), dtype=bool)
