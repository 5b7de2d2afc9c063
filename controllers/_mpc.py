"""What every MPC shares: its plan, its domain, and the answer to a state outside it."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, as_choice
from .._core.errors import OutsideDomainError, OutsideDomainWarning
from .._core.text import show
from .._core.tolerances import RELAXATION, SET
from ..sets import InvalidArgumentError, NumericalError, Plant
from ..sets._plant import Weights, as_states, broken_bound, crawl, model_of
from ._base import Controller
from ._estimators import Estimator
from ._pipeline import Aim, EquilibriumAim
from ._plan import Plan, planned
from ._qp import Query
from ._solvers import Solution

__all__ = ["MPC", "NO_ROOM"]

NO_ROOM = (
    "every equilibrium of the plant lies on a constraint, so some setpoints may be out of reach"
)


class MPC(Controller, ABC):
    """A controller that plans. Its whole decision is `_decide`, for `control` and `plan` alike."""

    _horizon: int
    _crawls = True
    """Whether a terminal equality sets the pace of the controller."""
    _share = 1.0
    """Of the equilibria, which its targets keep to."""

    def __init__(
        self,
        plant: Plant,
        Q: ArrayLike | None,
        R: ArrayLike | None,
        T: ArrayLike | None,
        on_infeasible: str,
        observe: str,
        estimator: Estimator | None,
    ) -> None:
        self._physical_weights = Weights.of(model_of(plant), Q, R, T)
        super().__init__(plant, observe=observe, estimator=estimator)
        self._weights = self._physical_weights.scaled(self._model)
        self._recovers = as_choice("on_infeasible", on_infeasible, ("raise", "recover")) != "raise"
        self._lowest, self._highest = plant.input_set.bounds
        self._pinned = None
        if not self._model.has_room:
            self._pinned = self._bounds_at_rest()
            if self._model.task.is_stated:
                warnings.warn(NO_ROOM, stacklevel=3)

    @property
    def horizon(self) -> int:
        """N, the steps of a prediction."""
        return self._horizon

    def plan(self, state: ArrayLike, setpoint: ArrayLike) -> Plan:
        """The optimal prediction. It changes no memory, and raises outside the domain.

        Args:
            state: As for `control`.
            setpoint: As for `control`.
        """
        return planned(self, self._decide, self._clipped, state, setpoint)

    def covers(self, states: ArrayLike) -> Any:
        """Whether a state is in the domain (a bool), or which rows are (an array of bools).

        Args:
            states: One state, or one per row.
        """
        rows, single = as_states("states", states, self._model)
        with self._memory:
            inside = np.array([self._covers(query) for query in Query.of(rows, rows)], dtype=bool)
        return bool(inside[0]) if single else inside

    @abstractmethod
    def _decide(self, query: Query, episode: int) -> Solution:
        """The solution to apply, or `OutsideDomainError`."""

    @abstractmethod
    def _covers(self, query: Query) -> bool: ...

    @abstractmethod
    def _least_violation(self, state: Array) -> Array:
        """The input for a state outside the domain."""

    def _make_aim(self) -> Aim:
        return EquilibriumAim(self._model, self._physical_weights.T, self._share)

    def _input(self, query: Query, episode: int) -> Array:
        try:
            solution = self._decide(query, episode)
            return solution.input if solution.unconstrained else self._clipped(solution.input)
        except (OutsideDomainError, NumericalError) as error:
            self._refuse_far_setpoint(query)
            # An estimate may lie outside the domain though the state does not.
            estimated = self._pipeline.estimates
            if isinstance(error, NumericalError) or not (self._recovers or estimated):
                raise
        if not estimated:
            warnings.warn(
                f"{type(self).__name__} is outside its domain, and returns the admissible input "
                "that violates least",
                OutsideDomainWarning,
                stacklevel=3,
            )
        return self._clipped(self._least_violation(query.state))

    def _clipped(self, inputs: Array) -> Array:
        clipped: Array = np.minimum(np.maximum(inputs, self._lowest), self._highest)
        if self._pinned is not None:
            # No later input could undo a push that is only the solver's rounding.
            slight = np.abs(clipped - self._pinned) <= RELAXATION * self._model.u.scale
            clipped = np.where(slight, self._pinned, clipped)
        return clipped

    def _bounds_at_rest(self) -> Array:
        """For each input, the bound on which it lies at every equilibrium, or NaN."""
        centre, near = self._model.u.centre, SET * self._model.u.scale
        sides = self._lowest, self._highest
        return np.select([np.abs(centre - side) <= near for side in sides], sides, np.nan)

    def _outside(self, query: Query, reason: str) -> OutsideDomainError:
        model, slack = self._model, RELAXATION * self._model.x.scale
        if broken := broken_bound(model.physical, model.quantities, query.state, slack):
            reason = f'{broken}. With on_infeasible="recover" it is steered back as well as can be'
        state, name = show(query.state[: model.quantities.shown]), type(self).__name__
        return OutsideDomainError(f"state {state} is outside the domain of {name}: {reason}")

    def _require_mobility(self) -> None:
        """Refuse a terminal equality under which the artificial equilibrium could never move."""
        if not self._model.controllable:
            raise InvalidArgumentError(
                "a terminal equality needs a controllable plant, and this one is only stabilisable"
            )
        if self._horizon < (least := self._model.moving_horizon):
            raise InvalidArgumentError(
                f"horizon {self._horizon} is too short to move this plant between equilibria, so "
                f"it would never reach a new setpoint; use at least {least}"
            )
        if not self._model.has_room:
            warnings.warn(NO_ROOM, stacklevel=3)
        elif self._crawls and (slow := crawl(self._model, self._horizon)):
            warnings.warn(slow, stacklevel=3)
