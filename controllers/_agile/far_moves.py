"""Further short problems, for moves beyond the range that the first one was made for.

An integrator can travel as far as it is given time for. A plan that suits its usual moves cannot
look far enough ahead to brake from a high speed, and one that can is sluggish on usual moves. So
there is a ladder of problems. Each rung is made when it is first needed, for moves that take four
times as long as those of the rung below.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ...sets._plant import Index, Model, for_longer_moves
from .._qp import Program, Query
from .._solvers import CachedSolver, Prediction, Solution
from .short_problems import far_sighted

_PATIENCE = 4, 16, 64

_BEYOND = 3.0
"""A move is beyond a rung if some state has this many times as far to go as in its moves."""


class _Rung(NamedTuple):
    model: Model
    solver: CachedSolver


class FarMoves:
    """Every solution keeps the constraints for ever, so rungs may take turns at any step."""

    def __init__(self, model: Model, steps: int, index: Index, first: Program) -> None:
        """Every rung reports the value V of the `first` short problem."""
        assert first.watched is not None
        self._watched = first.watched[:, first.variables :]
        self._model, self._steps, self._index = model, steps, index
        self._rungs: dict[int, _Rung | None] = {}

    def needed(self, queries: Query) -> Mask:
        """Whether a move is beyond the first short problem, or which rows are."""
        return _beyond(self._model, queries)

    def solve(self, query: Query) -> Solution | None:
        """By the lowest rung that the move is not beyond and that has a solution.

        If there is none, the lower rungs are tried.
        """
        too_low: list[_Rung] = []
        below = self._model
        for patience in _PATIENCE:
            if (rung := self._rung(patience, below)) is None:
                break
            if _beyond(rung.model, query):
                too_low.append(rung)
            elif (solution := rung.solver.solve(query)) is not None:
                return self._as_the_first(solution, rung, query)
            below = rung.model
        for rung in reversed(too_low):
            if (solution := rung.solver.solve(query)) is not None:
                return self._as_the_first(solution, rung, query)
        return None

    def _rung(self, patience: int, below: Model) -> _Rung | None:
        if patience not in self._rungs:
            self._rungs[patience] = self._made(patience) if below.motion.cut_short else None
        return self._rungs[patience]

    def _made(self, patience: int) -> _Rung | None:
        """None if its loop is too slow to be found or stored."""
        try:
            model = for_longer_moves(self._model, patience)
            problem = far_sighted(model, self._steps, self._index.over_the_whole_range(model))
        except (BudgetError, InvalidArgumentError, NumericalError):
            return None
        return _Rung(model, CachedSolver(problem.program))

    def _as_the_first(self, solution: Solution, rung: _Rung, query: Query) -> Solution:
        def predict() -> Prediction:
            plan = solution.predict()
            return plan._replace(states=self._model.x.inward(rung.model.x.outward(plan.states)))

        return replace(solution, predict=predict, watched=self._watched @ query.p)


def _beyond(model: Model, queries: Query) -> Mask:
    distances: Array = np.abs(queries.state - queries.reference)
    return np.asarray((distances > _BEYOND * model.motion.x).any(axis=-1))
