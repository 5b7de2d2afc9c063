"""Further QPs of `AgileMPC`, for transitions that are too far for its usual short problem.

An integrator can travel any distance if it has enough time. A plan that suits its usual transitions
does not look far enough ahead to brake from a high speed. A plan that does look so far is sluggish
on usual transitions. So there is a series of QPs. Each is made for transitions that take four times
as long as those of the QP before it, and is built when it is first needed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ...sets._plant import Index, Model, for_longer_transitions
from .._qp import Program, Query
from .._solvers import CachedSolver, Prediction, Solution
from .short_problems import whole_transition_problem

_DURATION_FACTORS = 4, 16, 64
"""Each factor gives one QP, made for transitions that take this many times as long as usual."""

_TOO_FAR = 3.0
"""A transition is too far for a problem if some state must travel more than this many times as far
as in the transitions that the problem was made for."""


class _FarProblem(NamedTuple):
    """The QP for transitions of one duration, with the model that is scaled for them."""

    model: Model
    solver: CachedSolver


class FarTransitions:
    """A series of QPs for ever longer transitions. `first` is the usual QP.

    Every solution keeps the constraints for ever, so the controller may change the QP at any step.
    Every QP reports the same measure of the remaining error as `first`, so that progress can be
    compared across the QPs.
    """

    def __init__(self, model: Model, steps: int, index: Index, first: Program) -> None:
        assert first.watched is not None
        self._watched = first.watched[:, first.variables :]
        self._model = model
        self._steps = steps
        self._index = index
        self._problems: dict[int, _FarProblem | None] = {}

    def needed(self, queries: Query) -> Mask:
        """Return for each query whether its transition is too far for the usual short problem."""
        return _is_too_far(self._model, queries)

    def solve(self, query: Query) -> Solution | None:
        """Solve the QP of the shortest range that covers the transition and has a solution.

        If there is no such QP, the QPs for shorter transitions are tried, longest range first. The
        result is None if none has a solution.
        """
        too_short: list[_FarProblem] = []
        shorter = self._model
        for factor in _DURATION_FACTORS:
            problem = self._problem(factor, shorter)
            if problem is None:
                break
            if _is_too_far(problem.model, query):
                too_short.append(problem)
            elif (solution := problem.solver.solve(query)) is not None:
                return self._in_first_coordinates(solution, problem, query)
            shorter = problem.model
        for problem in reversed(too_short):
            if (solution := problem.solver.solve(query)) is not None:
                return self._in_first_coordinates(solution, problem, query)
        return None

    def _problem(self, factor: int, shorter: Model) -> _FarProblem | None:
        """Return the QP for transitions that take `factor` times as long as usual.

        The result is None if that QP cannot be built, or if `shorter`, the model of the next
        shorter range, already covers all distances.
        """
        if factor not in self._problems:
            self._problems[factor] = (
                self._build_problem(factor) if shorter.motion.cut_short else None
            )
        return self._problems[factor]

    def _build_problem(self, factor: int) -> _FarProblem | None:
        """Build the QP for transitions that take `factor` times as long as usual.

        The result is None if its closed loop is too slow to be computed or stored.
        """
        try:
            model = for_longer_transitions(self._model, factor)
            short = whole_transition_problem(
                model, self._steps, self._index.over_the_whole_range(model)
            )
        except (BudgetError, InvalidArgumentError, NumericalError):
            return None
        return _FarProblem(model, CachedSolver(short.program))

    def _in_first_coordinates(
        self, solution: Solution, problem: _FarProblem, query: Query
    ) -> Solution:
        """Return `solution` with the scaling and the error measure of the usual short problem."""

        def predict() -> Prediction:
            plan = solution.predict()
            physical = problem.model.x.to_physical(plan.states)
            return plan._replace(states=self._model.x.to_scaled(physical))

        return replace(solution, predict=predict, watched=self._watched @ query.p)


def _is_too_far(model: Model, queries: Query) -> Mask:
    distances: Array = np.abs(queries.state - queries.reference)
    return np.asarray((distances > _TOO_FAR * model.motion.x).any(axis=-1))
