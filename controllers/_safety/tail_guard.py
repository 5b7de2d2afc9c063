"""The guards for plants whose predictions end in a tail, or that need no guard."""

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.tolerances import LAYER
from ...sets._plant import Model, Weights
from ...sets._reachable import usual_horizon, usual_tail
from .._memory import Memory
from .._qp import Query, least_violation, tail_filter_problem
from .._solvers import ActiveSetSolver
from .path_guard import kept_or_nearest
from .replay import Replay


class NoGuard:
    """Without a bound on any state and without an unstable mode, every action is safe."""

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        return actions, np.zeros(len(states), dtype=bool), np.zeros(len(states), dtype=bool)


class TailGuard:
    """An action is safe if a prediction from the next state keeps to the constraints for ever.

    Where no action has one that the short problem finds, a long path leads to a state that has.
    """

    def __init__(self, model: Model, memory: Memory) -> None:
        self._model, self._steps = model, usual_horizon(model)
        self._given, self._nearest = (
            ActiveSetSolver(tail_filter_problem(model, self._steps, usual_tail(model), given=given))
            for given in (True, False)
        )
        self._replay = Replay(model, Weights.of(model).scaled(model), memory)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        queries, safe, lost = Query.of(states, actions), actions.copy(), np.zeros(len(states), bool)
        changed, solutions = kept_or_nearest(self._given, self._nearest, queries)
        for row in np.flatnonzero(changed).tolist():
            solution = solutions[row]
            applied = self._on_the_edge(queries[row], row) if solution is None else solution.input
            if applied is None:
                lost[row], applied = True, least_violation(self._model, self._steps, states[row])
            safe[row] = self._model.region.action(applied)
        return safe, changed, lost

    def _on_the_edge(self, query: Query, episode: int) -> Array | None:
        if (solution := self._nearest.solve(query.relaxed(LAYER))) is not None:
            return solution.input
        place = self._replay.place(query.state, episode)
        if place is None:
            path = self._replay.path(
                query.state, lambda end: self._nearest.feasible(Query.of(end, query.reference))
            )
            place = None if path is None else (path, 0)
        return None if place is None else self._replay.follow(*place, query.state, episode)
