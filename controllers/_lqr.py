"""The saturated linear-quadratic regulator."""

import numpy as np
from numpy.typing import ArrayLike

from ..sets import NumericalError, Plant, lqr
from ..sets._checks import Array, Indices, Mask, frozen
from ..sets._linalg import root
from ..sets._nearest import nearest_in
from ..sets._tolerances import SET
from ._base import Controller


class Targets:
    """Takes setpoints to the T-nearest admissible equilibria, within a share of their set."""

    def __init__(self, plant: Plant, T: Array, share: float = 1.0) -> None:
        """`T` is in scaled coordinates."""
        self._plant, self._weigh = plant, root(T) / np.abs(root(T)).max()
        held = plant._scaled_equilibria
        self._H, self._h = held.H, held.h * share
        self._weighted = held.H @ np.linalg.inv(self._weigh)

    def __call__(self, setpoints: Array) -> tuple[Array, Array]:
        """The equilibrium states and inputs for rows of setpoints, in physical units."""
        axes = self._plant._scaled.x
        scaled = axes.inward(setpoints)
        for row in np.flatnonzero((scaled @ self._H.T - self._h).max(axis=1) > SET):
            nearest = nearest_in(self._weighted, self._h, self._weigh @ scaled[row])
            if nearest is None:
                raise NumericalError("could not find the equilibrium nearest to a setpoint")
            setpoints = setpoints.copy()
            setpoints[row] = axes.outward(np.linalg.solve(self._weigh, nearest))
        return setpoints, self._plant._steady_inputs(setpoints.T).T


class LQR(Controller):
    """u = u* + K(x − x*), saturated to U. It ignores X, so it has no guarantee and no domain.

    A setpoint that is no equilibrium is replaced by the T-nearest one.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
    ) -> None:
        super().__init__(plant, Q, R, T)
        self._gain = frozen(lqr(plant, Q, R)[0])
        self._targets = Targets(plant, self._weights.T)

    @property
    def gain(self) -> Array:
        """K, in physical units."""
        return self._gain

    def _input(self, p: Array, slot: int) -> Array:
        first: Array = self._laws(p[None])[0]
        return first

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        return self._laws(P), np.ones(len(P), dtype=bool)

    def _laws(self, P: Array) -> Array:
        n, axes = self._n, self._plant._action_axes
        states, inputs = self._targets(P[:, n : 2 * n])
        wanted = axes.inward(inputs + (P[:, :n] - states) @ self._gain.T)
        return axes.outward(self._plant._saturated(wanted.T).T)
