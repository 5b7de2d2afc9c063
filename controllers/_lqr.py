"""The saturated linear-quadratic regulator."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask
from .._core.errors import NumericalError
from .._core.immutable import read_only
from ..sets._plant import NearestEquilibrium, Plant, Weights, model_of, riccati, steady_inputs
from ._base import Controller
from ._estimators import Estimator
from ._pipeline import Aim, EquilibriumAim
from ._qp import Query


class LQR(Controller):
    """The linear-quadratic regulator u = u* + K(x − x*), with the input saturated to U.

    It ignores the state constraints X, so it gives no guarantee and has no `covers` method.

    Args:
        plant: The plant to control.
        Q: The weight on the states, as a scalar, a diagonal or a matrix. The default follows from
            the plant's output weights if it has any, and otherwise from its bounds or its motion.
            See docs/background/defaults.md.
        R: The weight on the inputs, as a scalar, a diagonal or a matrix. The default follows from
            the plant's bounds or its motion. See docs/background/defaults.md.
        T: The weight on the distance from an equilibrium to the setpoint. A setpoint that is not an
            equilibrium is replaced by the equilibrium that is nearest in this weight.
        observe: "state" if the state is measured, or "output" if only the outputs are measured.
        estimator: An `Estimator` of your own, which computes the state from the measurement.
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
        self._gain = read_only(self._model.u.scale[:, None] * K / self._model.x.scale)

    @property
    def gain(self) -> Array:
        """The feedback gain K, in physical units."""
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
