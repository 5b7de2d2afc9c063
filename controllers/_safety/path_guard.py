"""The guard for plants without explicit sets whose predictions end at an equilibrium."""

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
    """A guard for which an action is safe if a path leads from the next state to X_s.

    The first length of path that is tried is enough for a sample of states near the boundary of
    S_∞. Longer paths are tried only for a state that has no safe action otherwise. After a step,
    the remainder of the path shows that the new state has a safe action too.
    """

    def __init__(self, model: Model, memory: Memory) -> None:
        self._model = model
        shortest = ImplicitDomain(model).starts.ample_depth - 1
        self._paths = PathSolvers(model, shortest, partial(filter_problem, model, given=True))
        self._nearest = PathSolvers(model, shortest, partial(filter_problem, model))
        self._plans = memory.column()
        self._continuity = Continuity(model, ON_PLAN)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        model = self._model
        queries = Query.of(states, actions)
        kept = next(iter(self._paths))
        nearest = next(iter(self._nearest))
        changed, solutions = kept_or_nearest(kept, nearest, queries)
        inputs = np.empty(actions.shape)
        lost = np.zeros(len(states), dtype=bool)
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
        """Return whether the action must change, and a plan that shows the next state to be safe.

        The plan is None if the state has no safe action.
        """
        remainder = self._remainder_of_last_plan(query, episode)
        for paths, nearest, steps in zip(
            self._paths, self._nearest, self._paths.depths, strict=True
        ):
            kept = paths.solve(query)
            if (solution := kept or nearest.solve(query, careful=True)) is not None:
                self._plans[episode] = solution
                return kept is None, solution
            if remainder is not None and len(remainder.inputs) == steps + 1:
                # The remainder of the last plan is feasible at this length, but the feasible set
                # was too narrow for the solver to find.
                solution = Solution.of(remainder)
                self._plans[episode] = solution
                return True, solution
        self._plans[episode] = None
        # A state on the boundary of S_∞ may have a safe action only under relaxed constraints.
        for nearest in self._nearest:
            if nearest.solve(query.relaxed(RELAXATION)) is None:
                continue
            if (found := nearest.solve_leniently(query)) is not None:
                return True, found
        return True, None

    def _remainder_of_last_plan(self, query: Query, episode: int) -> Prediction | None:
        """Return the episode's last plan shifted by one step, or None if the state has left it."""
        model = self._model
        if (solution := self._plans[episode]) is None:
            return None
        last = solution.predict()
        if not self._continuity.follows(query.state, model.x.to_physical(last.states[1])):
            return None
        inputs = np.vstack([last.inputs[1:], model.u.to_physical(model.Mu @ last.theta)])
        states = np.vstack([last.states[1:], last.states[-1]])
        return Prediction(inputs, states, last.cost, last.theta)


def kept_or_nearest(
    kept: ActiveSetSolver, nearest: ActiveSetSolver, queries: Query
) -> tuple[Mask, list[Solution | None]]:
    """Return a mask of the rows whose action must change, and a solution or None for each row.

    The solver `kept` looks for a plan that begins with the given action. For the rows that have no
    such plan, the solver `nearest` looks for the nearest safe action.
    """
    solutions = kept.solve_each(queries, np.arange(len(queries)))
    changed = np.array([solution is None for solution in solutions], dtype=bool)
    rows = np.flatnonzero(changed)
    for row, solution in zip(rows.tolist(), nearest.solve_each(queries[rows], rows), strict=True):
        solutions[row] = solution
    return changed, solutions
