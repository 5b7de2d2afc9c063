"""What an MPC or a filter does at a state from which its margins cannot be kept."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import SAME_ACTION
from ...sets._plant import Axes, Model, NearestEquilibrium, Weights
from .._margins import Margins
from .._memory import Memory
from .._qp import Program, Query, keeping_problem, least_violation, tracking_way_back
from .._solvers import ActiveSetSolver, Prediction, Solution
from .set_guard import Guard


class GuardOfSome:
    """A guard that is asked about some of the episodes only. It is built on a memory of its own."""

    def __init__(self, guard: Guard, memory: Memory) -> None:
        self._guard, self.memory = guard, memory

    def correct(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask, Mask]:
        with self.memory.only(episodes):
            return self._guard.correct(states, actions)


class SoftBounds:
    """Solves a program whose bounds on states are soft, and guards the plant's true bounds.

    The program steers back as quickly as it can, but sees only so far. The guard makes sure that a
    state which can be saved stays so.
    """

    def __init__(self, model: Model, program: Program, guard: GuardOfSome) -> None:
        self._model, self._solver, self._guard = model, ActiveSetSolver(program), guard

    def solve(self, query: Query, episode: int) -> Solution:
        """The guarded solution of one query."""
        region = self._model.region
        solution = self._solver.solve(query) or self._last_resort(query)
        action = region.saturated(region.inputs.inward(solution.input[None]))
        safe, _ = self._guarded(query.state[None], action, np.array([episode]))
        return replace(solution, input=region.inputs.outward(safe[0]))

    def correct(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask]:
        """For a program whose reference is an action: the safe actions, and who has none."""
        region, queries = self._model.region, Query.of(states, actions)
        solutions = zip(self._solver.solve_each(queries, episodes), queries, strict=True)
        inputs = np.array([(found or self._last_resort(query)).input for found, query in solutions])
        steering = region.saturated(region.inputs.inward(inputs))
        alike = np.abs(steering - actions).max(axis=1, keepdims=True) <= SAME_ACTION
        return self._guarded(states, np.where(alike, actions, steering), episodes)

    def _guarded(self, states: Array, actions: Array, episodes: Indices) -> tuple[Array, Mask]:
        """Where the guard has no safe action, the program's is the best that there is."""
        safe, _, lost = self._guard.correct(states, actions, episodes)
        return np.where(lost[:, None], actions, safe), lost

    def _last_resort(self, query: Query) -> Solution:
        """The program has a solution, but far outside X an unstable plant makes it hard to find."""
        if (solution := self._solver.solve(query, careful=True)) is not None:
            return solution
        model = self._model
        applied = least_violation(model, len(model.ranks), query.state)
        states = np.array([query.state, model.physical.step(query.state, applied)])
        return Solution.of(Prediction(applied[None], model.x.inward(states), np.inf))


class WayBack:
    """For an MPC: soft bounds on the way to the target that it would head for itself.

    `axes` is the scale of that MPC's predictions.
    """

    def __init__(
        self,
        margins: Margins,
        weights: Weights,
        targets: NearestEquilibrium,
        guard: GuardOfSome,
        axes: Axes,
    ) -> None:
        model = self._model = margins.model
        self._soft = SoftBounds(model, tracking_way_back(margins, weights.scaled(model)), guard)
        self._targets, self._axes = targets, axes

    def solve(self, query: Query, episode: int, horizon: int) -> Solution:
        solution = self._soft.solve(Query.of(query.state, self._targets(query.reference)), episode)
        return replace(solution, predict=partial(self._first_steps, solution, horizon))

    def _first_steps(self, solution: Solution, horizon: int) -> Prediction:
        """A plan that is shorter than the horizon goes on with its steady input."""
        model, plan = self._model, solution.predict()
        states, inputs = list(model.x.outward(plan.states)), list(plan.inputs)
        steady = inputs[-1] if plan.theta is None else model.u.outward(model.Mu @ plan.theta)
        while len(inputs) < horizon:
            inputs.append(steady)
            states.append(model.physical.step(states[-1], steady))
        scaled = self._axes.inward(np.array(states[: horizon + 1]))
        return Prediction(np.array(inputs[:horizon]), scaled, plan.cost)


class MarginGuard:
    """The guard of the narrowed plant, and soft bounds wherever that has no safe action.

    A guard that `searches` for paths takes long to find that there is none. So a short problem
    first rules out the states that are sure to enter a margin.
    """

    def __init__(
        self, margins: Margins, guard: GuardOfSome, soft: SoftBounds, *, searches: bool
    ) -> None:
        self._margins, self._guard, self._soft = margins, guard, soft
        self._keeping = ActiveSetSolver(keeping_problem(margins)) if searches else None

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        outside = self._margins.entered_by(states)
        if self._keeping is not None and len(rows := np.flatnonzero(~outside)):
            plans = self._keeping.solve_each(Query.of(states[rows], actions[rows]), rows)
            outside[rows] = [plan is None for plan in plans]
        safe, changed, lost = actions.copy(), outside.copy(), outside.copy()
        if len(rows := np.flatnonzero(~outside)):
            corrected = self._guard.correct(states[rows], actions[rows], rows)
            safe[rows], changed[rows], lost[rows] = corrected
        if len(rows := np.flatnonzero(lost)):
            safe[rows], lost[rows] = self._soft.correct(states[rows], actions[rows], rows)
            changed[rows] = (safe[rows] != actions[rows]).any(axis=1)
        return safe, changed, lost
