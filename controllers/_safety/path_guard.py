"""The guard for plants without explicit sets."""

from functools import partial

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.tolerances import ON_PLAN, RELAXATION
from ...sets._plant import Model
from ...sets._reachable import ImplicitDomain
from .._continuity import Continuity
from .._memory import Memory
from .._qp import Query, filter_problem, least_violation
from .._solvers import ActiveSetSolver, PathSolvers, Prediction, Solution


class PathGuard:
    """An action is safe if a path leads from the next state to X_s.

    Paths are as long as it takes to get near the edge of S_∞ on sampled rays, and longer only for
    a state that has no safe action otherwise. What remains of a path is one for the next step.
    """

    def __init__(self, model: Model, memory: Memory) -> None:
        self._model, shortest = model, ImplicitDomain(model).starts.ample_depth - 1
        self._paths = PathSolvers(model, shortest, partial(filter_problem, model, given=True))
        self._nearest = PathSolvers(model, shortest, partial(filter_problem, model))
        self._plans = memory.column()
        self._continuity = Continuity(model, ON_PLAN)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        model, queries = self._model, Query.of(states, actions)
        kept, nearest = next(iter(self._paths)), next(iter(self._nearest))
        changed, solutions = kept_or_nearest(kept, nearest, queries)
        inputs, lost = np.empty(actions.shape), np.zeros(len(states), dtype=bool)
        for row, solution in enumerate(solutions):
            if solution is None:
                changed[row], solution = self._by_longer_paths(queries[row], row)
            else:
                self._plans[row] = solution
            if solution is None:
                lost[row] = True
                inputs[row] = least_violation(model, self._paths.depths[0], states[row])
            else:
                inputs[row] = solution.input
        return np.where(changed[:, None], model.region.action(inputs), actions), changed, lost

    def _by_longer_paths(self, query: Query, episode: int) -> tuple[bool, Solution | None]:
        """Whether the action must change, and the plan that shows the next state to be safe."""
        rest = self._rest_of_last_plan(query, episode)
        for paths, nearest, steps in zip(
            self._paths, self._nearest, self._paths.depths, strict=True
        ):
            kept = paths.solve(query)
            if (solution := kept or nearest.solve(query, careful=True)) is not None:
                self._plans[episode] = solution
                return kept is None, solution
            if rest is not None and len(rest.inputs) == steps + 1:
                # The room was too narrow for the solver to find.
                self._plans[episode] = solution = Solution.of(rest)
                return True, solution
        self._plans[episode] = None
        for nearest in self._nearest:  # for a state on the very edge
            if nearest.solve(query.relaxed(RELAXATION)) and (
                found := nearest.solve_leniently(query)
            ):
                return True, found
        return True, None

    def _rest_of_last_plan(self, query: Query, episode: int) -> Prediction | None:
        model, solution = self._model, self._plans[episode]
        last = solution and solution.predict()
        if last is None or not self._continuity.follows(
            query.state, model.x.outward(last.states[1])
        ):
            return None
        inputs = np.vstack([last.inputs[1:], model.u.outward(model.Mu @ last.theta)])
        return Prediction(
            inputs, np.vstack([last.states[1:], last.states[-1]]), last.cost, last.theta
        )


def kept_or_nearest(
    kept: ActiveSetSolver, nearest: ActiveSetSolver, queries: Query
) -> tuple[Mask, list[Solution | None]]:
    """The rows whose action has no solution, and for each row its own or the nearest action's."""
    solutions = kept.solve_each(queries, np.arange(len(queries)))
    changed = np.array([solution is None for solution in solutions], dtype=bool)
    rows = np.flatnonzero(changed)
    for row, solution in zip(rows.tolist(), nearest.solve_each(queries[rows], rows), strict=True):
        solutions[row] = solution
    return changed, solutions
