"""What an MPC or a filter does at a state from which its margins cannot be kept."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import SAME_ACTION
from ...sets._plant import Axes, Model, NearestEquilibrium, Weights
from .._margins import Margins
from .._memory import Memory
from .._qp import (
    Program,
    Query,
    least_violation,
    margin_feasibility_problem,
    tracking_recovery_problem,
)
from .._solvers import ActiveSetSolver, Prediction, Solution
from .set_guard import Guard


class SubsetGuard:
    """A guard that can be called for a subset of the episodes.

    `memory` must be the memory that the guard was built on, and nothing else may use it.
    """

    def __init__(self, guard: Guard, memory: Memory) -> None:
        self._guard = guard
        self.memory = memory

    def correct(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask, Mask]:
        with self.memory.restricted_to(episodes):
            return self._guard.correct(states, actions)


class SoftBounds:
    """Solves a QP with soft bounds on the states, and then guards the plant's true bounds.

    The QP steers out of the margins as quickly as it can, but its horizon is limited. The guard
    makes sure that a recoverable state stays recoverable.
    """

    def __init__(self, model: Model, program: Program, guard: SubsetGuard) -> None:
        self._model = model
        self._solver = ActiveSetSolver(program)
        self._guard = guard

    def solve(self, query: Query, episode: int) -> Solution:
        """Return the solution for one query, with its first input corrected by the guard."""
        region = self._model.region
        solution = self._solver.solve(query) or self._last_resort(query)
        action = region.saturated(region.inputs.to_scaled(solution.input[None]))
        safe, _ = self._guarded(query.state[None], action, np.array([episode]))
        return replace(solution, input=region.inputs.to_physical(safe[0]))

    def correct(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask]:
        """Return the safe actions, and a mask of the rows that have no safe action.

        The reference of the QP must be an action.
        """
        region = self._model.region
        queries = Query.of(states, actions)
        solutions = zip(self._solver.solve_each(queries, episodes), queries, strict=True)
        inputs = np.array([(found or self._last_resort(query)).input for found, query in solutions])
        steering = region.saturated(region.inputs.to_scaled(inputs))
        alike = np.abs(steering - actions).max(axis=1, keepdims=True) <= SAME_ACTION
        return self._guarded(states, np.where(alike, actions, steering), episodes)

    def _guarded(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask]:
        """Return the guard's actions, and a mask of the rows that have no safe action.

        Such a row keeps its given action, which the QP with soft bounds found to be the best.
        """
        safe, _, lost = self._guard.correct(states, actions, episodes)
        return np.where(lost[:, None], actions, safe), lost

    def _last_resort(self, query: Query) -> Solution:
        """Return a solution for a query on which the first attempt at the soft-bound QP failed.

        The QP always has a solution, but for an unstable plant far outside X it is hard to find. If
        a careful solve fails too, the input of least violation is used.
        """
        if (solution := self._solver.solve(query, careful=True)) is not None:
            return solution
        model = self._model
        applied = least_violation(model, len(model.ranks), query.state)
        states = np.array([query.state, model.physical.step(query.state, applied)])
        return Solution.of(Prediction(applied[None], model.x.to_scaled(states), np.inf))


class MarginRecovery:
    """Steers the state of an MPC out of the margins, toward the MPC's own target.

    It solves MPC for tracking with soft bounds. `axes` are the scaled coordinates in which the MPC
    gives its predictions.
    """

    def __init__(
        self,
        margins: Margins,
        weights: Weights,
        targets: NearestEquilibrium,
        guard: SubsetGuard,
        axes: Axes,
    ) -> None:
        model = self._model = margins.model
        self._soft = SoftBounds(
            model, tracking_recovery_problem(margins, weights.scaled(model)), guard
        )
        self._targets = targets
        self._axes = axes

    def solve(self, query: Query, episode: int, horizon: int) -> Solution:
        solution = self._soft.solve(Query.of(query.state, self._targets(query.reference)), episode)
        return replace(solution, predict=partial(self._first_steps, solution, horizon))

    def _first_steps(self, solution: Solution, horizon: int) -> Prediction:
        """Return `horizon` steps of a plan. A shorter plan continues with its steady input."""
        model = self._model
        plan = solution.predict()
        states, inputs = list(model.x.to_physical(plan.states)), list(plan.inputs)
        steady = inputs[-1] if plan.theta is None else model.u.to_physical(model.Mu @ plan.theta)
        while len(inputs) < horizon:
            inputs.append(steady)
            states.append(model.physical.step(states[-1], steady))
        scaled = self._axes.to_scaled(np.array(states[: horizon + 1]))
        return Prediction(np.array(inputs[:horizon]), scaled, plan.cost)


class MarginGuard:
    """A guard that keeps the margins, and uses soft bounds where they cannot be kept.

    `guard` is the guard of the plant with the narrowed bounds. If it `searches` for paths, it takes
    a long time to find that no path exists. So a short QP first rules out the states that are sure
    to enter a margin.
    """

    def __init__(
        self, margins: Margins, guard: SubsetGuard, soft: SoftBounds, *, searches: bool
    ) -> None:
        self._margins = margins
        self._guard = guard
        self._soft = soft
        self._keeping = ActiveSetSolver(margin_feasibility_problem(margins)) if searches else None

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        outside = self._margins.entered_by(states)
        if self._keeping is not None and len(rows := np.flatnonzero(~outside)):
            plans = self._keeping.solve_each(Query.of(states[rows], actions[rows]), rows)
            outside[rows] = [plan is None for plan in plans]
        safe = actions.copy()
        changed = outside.copy()
        lost = outside.copy()
        if len(rows := np.flatnonzero(~outside)):
            corrected = self._guard.correct(states[rows], actions[rows], rows)
            safe[rows], changed[rows], lost[rows] = corrected
        if len(rows := np.flatnonzero(lost)):
            safe[rows], lost[rows] = self._soft.correct(states[rows], actions[rows], rows)
            changed[rows] = (safe[rows] != actions[rows]).any(axis=1)
        return safe, changed, lost
