"""The base classes of the MPCs, with `plan`, `covers` and the handling of infeasible states."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask, as_choice
from .._core.errors import OutsideDomainError, OutsideDomainWarning
from .._core.text import format_vector
from .._core.tolerances import RELAXATION, SET
from ..sets import InvalidArgumentError, NumericalError, Plant, Polytope
from ..sets._plant import (
    Model,
    NearestEquilibrium,
    Weights,
    as_states,
    broken_bound,
    model_of,
    slow_horizon_warning,
)
from ._base import Controller
from ._estimators import Estimator
from ._margins import Margin, Margins
from ._pipeline import Aim, EquilibriumAim
from ._plan import Plan, plan_for
from ._qp import Query, least_violation
from ._safety import MarginRecovery, subset_guard
from ._solvers import Solution, Solver

__all__ = ["MPC", "NO_ROOM", "OneProblemMPC"]

NO_ROOM = (
    "every equilibrium of the plant lies on a constraint, so some setpoints may be out of reach"
)


class MPC(Controller, ABC):
    """A controller that plans. Both `control` and `plan` get their solution from `_decide`.

    `_model` is the plant with its bounds tightened by the margins, so a subclass need not know
    about margins. If `_decide` cannot keep the margins, a problem with soft bounds steers the state
    back.
    """

    _horizon: int
    _warns_of_slow_horizon = True
    """Whether a terminal equality limits the speed, so that a short horizon deserves a warning."""
    _share = 1.0
    """The controller's targets are restricted to X_s shrunk by this factor."""

    def __init__(
        self,
        plant: Plant,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        on_infeasible: str = "raise",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
    ) -> None:
        self._physical_weights = Weights.of(model_of(plant), Q, R, T)
        self._margins = Margins(model_of(plant), margin)
        self._narrowed = self._margins.narrowed(plant)
        super().__init__(plant, observe=observe, estimator=estimator)
        self._model = model_of(self._narrowed)
        self._weights = self._physical_weights.scaled(self._model)
        self._recovers = as_choice("on_infeasible", on_infeasible, ("raise", "recover")) != "raise"
        self._lowest, self._highest = plant.input_set.bounds
        self._pinned = None
        if not self._model.has_room:
            self._pinned = self._pinned_inputs()
            if self._model.task.has_ranges:
                warnings.warn(NO_ROOM, stacklevel=3)
        self._margin_recovery = self._make_margin_recovery()

    @cached_property
    def margin(self) -> dict[str, float]:
        """For each bound on a state or an output, the distance that plans keep free."""
        return self._margins.by_name()

    @property
    def horizon(self) -> int:
        """The number N of steps that the controller plans ahead."""
        return self._horizon

    def plan(self, state: ArrayLike, setpoint: ArrayLike) -> Plan:
        """Return the optimal prediction, without changing what the controller remembers.

        For a state outside the domain, this method raises `OutsideDomainError`, unless the
        controller has a margin.

        Args:
            state: The measured state, or the measured outputs, in the form that `control` takes.
            setpoint: The setpoint, with or without a preview, in the form that `control` takes.
        """
        return plan_for(self, self._solution, self._clipped, state, setpoint)

    def covers(self, states: ArrayLike) -> Any:
        """Return whether a state is in the domain: a bool, or an array of bools for many states.

        With a margin, the domain consists of the states from which the margin can be kept.

        Args:
            states: One state, or one state per row.
        """
        rows, single = as_states("states", states, self._model)
        with self._memory:
            inside = np.array([self._covers(query) for query in Query.of(rows, rows)], dtype=bool)
        return bool(inside[0]) if single else inside

    @abstractmethod
    def _decide(self, query: Query, episode: int) -> Solution:
        """Return the solution to apply, or raise `OutsideDomainError`."""

    @abstractmethod
    def _covers(self, query: Query) -> bool:
        """Whether the state of the query is in the domain."""

    @abstractmethod
    def _least_violation(self, state: Array) -> Array:
        """Return the physical input to apply at a state outside the domain."""

    def _make_aim(self) -> Aim:
        narrowed = model_of(self._narrowed)
        return EquilibriumAim(self._margins.model, self._physical_weights.T, self._share, narrowed)

    def _make_margin_recovery(self) -> MarginRecovery | None:
        return self._margin_recovery_for(self._margins.model, None)

    def _margin_recovery_for(
        self, guarded: Model, disturbance: Polytope | None
    ) -> MarginRecovery | None:
        """Return the controller that steers a state out of the margins, or None without margins.

        That controller keeps the constraints of the model `guarded` under the disturbance, wherever
        that is possible.
        """
        if not self._margins:
            return None
        guard = subset_guard(guarded, disturbance, "auto", self._memory)
        narrowed = model_of(self._narrowed)
        weights = self._physical_weights
        targets = NearestEquilibrium(narrowed, weights.scaled(narrowed).T, self._share)
        return MarginRecovery(self._margins, weights, targets, guard, self._model.x)

    def _solution(self, query: Query, episode: int) -> Solution:
        """Return the solution of `_decide`, or use soft bounds if the margins cannot be kept."""
        if self._margin_recovery is None:
            return self._decide(query, episode)
        if not self._margins.entered_by(query.state):
            try:
                return self._decide(query, episode)
            except (OutsideDomainError, NumericalError):
                self._refuse_far_setpoint(query)
        return self._margin_recovery.solve(query, episode, self._horizon)

    def _input(self, query: Query, episode: int) -> Array:
        try:
            solution = self._solution(query, episode)
            return solution.input if solution.unconstrained else self._clipped(solution.input)
        except (OutsideDomainError, NumericalError) as error:
            self._refuse_far_setpoint(query)
            # An estimate may lie outside the domain although the true state lies inside. So a
            # controller that estimates always recovers.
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
            # An input that lies on a bound at every equilibrium can leave that value in one
            # direction only, so no later input could undo a rounding error of the solver. Remove
            # such errors here.
            slight = np.abs(clipped - self._pinned) <= RELAXATION * self._model.u.scale
            clipped = np.where(slight, self._pinned, clipped)
        return clipped

    def _pinned_inputs(self) -> Array:
        """Return, for each input, the bound on which it lies at every equilibrium, or else NaN."""
        centre = self._model.u.centre
        near = SET * self._model.u.scale
        sides = self._lowest, self._highest
        return np.select([np.abs(centre - side) <= near for side in sides], sides, np.nan)

    def _outside(self, query: Query, reason: str) -> OutsideDomainError:
        """Return the error for a state outside the domain.

        Its message gives `reason`, unless the state violates a bound. Then it names that bound.
        """
        model = self._model
        slack = RELAXATION * model.x.scale
        if broken := broken_bound(model.physical, model.quantities, query.state, slack):
            reason = f'{broken}. With on_infeasible="recover" it is steered back as well as can be'
        state = format_vector(query.state[: model.quantities.shown])
        name = type(self).__name__
        return OutsideDomainError(f"state {state} is outside the domain of {name}: {reason}")

    def _require_mobility(self) -> None:
        """Raise an error if a terminal equality would keep the artificial equilibrium from moving.

        Warn if some setpoints may be out of reach, or if transitions would be very slow.
        """
        if not self._model.controllable:
            raise InvalidArgumentError(
                "a terminal equality needs a controllable plant, and this one is only stabilisable"
            )
        if self._horizon < (least := self._model.shortest_horizon):
            raise InvalidArgumentError(
                f"horizon {self._horizon} is too short to move this plant between equilibria, so "
                f"it would never reach a new setpoint; use at least {least}"
            )
        if not self._model.has_room:
            warnings.warn(NO_ROOM, stacklevel=3)
        elif self._warns_of_slow_horizon and (
            slow := slow_horizon_warning(self._model, self._horizon)
        ):
            warnings.warn(slow, stacklevel=3)


class OneProblemMPC(MPC):
    """An MPC that solves the same QP at every step.

    A subclass sets `_horizon` and `_solver`. It writes its QP with `_model` and with `_weights`,
    which holds Q, R and T. Both are in scaled coordinates.
    """

    _solver: Solver

    def _decide(self, query: Query, episode: int) -> Solution:
        solution = self._solver.solve_leniently(query)
        if solution is None:
            raise self._outside(query, self._why_infeasible())
        return solution

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        return self._solver.solve_batch(queries, episodes)

    def _covers(self, query: Query) -> bool:
        return self._solver.feasible(query)

    def _least_violation(self, state: Array) -> Array:
        return least_violation(self._model, self._horizon, state)

    def _why_infeasible(self) -> str:
        return f"no plan of {self._horizon} steps meets its constraints"
