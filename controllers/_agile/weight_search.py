"""The search for the weights under which MPC for tracking scores the least Φ in simulation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.closed_loop import ClosedLoop
from ..._core.errors import BudgetError, InvalidArgumentError
from ..._core.linalg import matrix_root
from ..._core.progress import progress
from ..._core.search import Search
from ..._core.tolerances import LEAST_VALUE
from ...sets._plant import Index, IndexProgram, Model, Weights, riccati, steady_inputs
from ...sets._polytope import draw_points
from ...sets._reachable import setpoint_sampler
from .._qp import Horizon, Program, Query, tracking_problem
from .._solvers import CachedSolver, Solution

_GRID = (("equality", 1, (0.1,)), ("invariant", 1, (0.1, 1)), ("invariant", 10, (0.1, 1, 10)))
"""Each entry has a terminal condition, the factor on R in the terminal LQR, and the factors on R
that are tried in the stage cost. A heavier R in the terminal LQR gives a larger terminal set, and a
terminal cost that makes plans brake early."""

_OFFSETS = (100, 3000)
"""The multiples of Q that are tried as T."""

_LEAST_PRICE = 1e-3
"""The least factor on the error of a state or an input, relative to the highest such factor. It
keeps Q and R positive definite."""

_TRANSITIONS = 6
"""The number of transitions on which each candidate is simulated."""

_TRANSITION_STEPS = (120, 480, 1920)
"""The limits on the steps of a simulated transition. The next limit is tried if the best candidate
has not settled, because a trial that is shorter than a transition rewards standing still."""


def best_tracking_problem(model: Model, steps: int, wanted: Index) -> tuple[Program, int]:
    """Return the tracking QP whose weights score the least Φ, and its longest settling in steps."""
    index = IndexProgram(model, wanted, 1)
    with progress("tuning") as report:
        candidates = list(_candidates(model, steps, index))
        for length in _TRANSITION_STEPS:
            report(f"transitions of {length} steps")
            trials = [_Trial(model, program, index, length) for program in candidates]
            search = Search(_Trial.scores, report)
            search.try_each(trials)
            if search.best.settling < length:
                break
    return search.best.program, search.best.settling


def _candidates(model: Model, steps: int, index: IndexProgram) -> Iterator[Program]:
    """Yield MPC for tracking for each tuning in `_GRID` whose terminal set can be computed."""
    prices = np.diag(index.gauge) * np.repeat(index.cost[-2:], [model.n, model.m])
    Q, R = (np.diag(part**2) for part in np.split(prices.clip(_LEAST_PRICE), [model.n]))
    blank = Horizon(model, steps, model.Mx.shape[1])
    for terminal, terminal_factor, stage_factors in _GRID:
        ending = Weights(Q, terminal_factor * R, Q)
        try:
            P = riccati(model, ending.Q, ending.R)[1]
            error = blank.x[0] - blank.scaled(model.x, blank.reference)
            watched = matrix_root(P / np.abs(P).max()) @ error
            for stage_factor, offset in product(stage_factors, _OFFSETS):
                weights = Weights(Q, stage_factor * R, offset * Q)
                program = tracking_problem(model, steps, weights, terminal, ending)
                yield replace(program, watched=watched)
        except (BudgetError, InvalidArgumentError):
            if terminal == "equality":
                raise


class _Trial:
    """Scores a QP on transitions between fixed random setpoints, of at most `length` steps each."""

    def __init__(self, model: Model, program: Program, index: IndexProgram, length: int) -> None:
        self._model = model
        self._index = index
        self._length = length
        self.program = program
        self.settling = length
        """The most steps that a transition took. It is `length` until `scores` has finished."""

    def scores(self) -> Iterator[float]:
        """Yield the sum of Φ's terms after each transition, or infinity if a QP fails."""
        solver = CachedSolver(self.program)

        def policy(query: Query, running: Indices) -> tuple[Solution | None, dict[int, str]]:
            solution = solver.solve(query)
            faults = {0: "no solution"} if solution is None else {}
            return solution, faults

        state, *setpoints = draw_points(setpoint_sampler(self._model), 1 + _TRANSITIONS, 0)
        total = 0.0
        settling = 1
        for setpoint in setpoints:
            transition = _Transition(self._model, state, setpoint)
            loop = ClosedLoop(transition, policy)
            loop.run(self._length)
            if loop.faults:
                yield np.inf
                return
            total += transition.cost(self._index)
            settling = max(settling, transition.settling())
            state = transition.states[-1]
            yield total
        self.settling = settling


class _Transition:
    """An episode of the model from a state to a setpoint, which ends on arrival."""

    def __init__(self, model: Model, state: Array, setpoint: Array) -> None:
        self._model = model
        self._setpoint = setpoint
        self.states = [state]
        self._inputs: list[Array] = []
        self._values: list[float] = []

    def start(self) -> Query:
        return Query.of(self.states[0], self._setpoint)

    def advance(self, solution: Solution, running: Indices) -> tuple[Query, list[int]]:
        state = self._model.physical.step(self.states[-1], solution.input)
        value = float(np.abs(solution.watched).max())
        self.states.append(state)
        self._inputs.append(solution.input.copy())
        self._values.append(value)
        ended = [0] if value <= LEAST_VALUE else []
        return Query.of(state, self._setpoint), ended

    def cost(self, index: IndexProgram) -> float:
        """Return the sum of Φ's terms over the episode."""
        model = self._model
        state_gaps = np.array(self.states[1:]) - self._setpoint
        input_gaps = np.array(self._inputs) - steady_inputs(model, self._setpoint)
        scales = np.r_[model.x.scale, model.u.scale]
        errors = np.abs(np.c_[state_gaps, input_gaps]) / scales * np.diag(index.gauge)
        sums = [part.max(axis=1).sum() for part in np.hsplit(errors, [model.n])]
        return float(index.cost[-2:] @ sums)

    def settling(self) -> int:
        """Return the number of steps at which the error was above 1% of its first value."""
        return sum(value > self._values[0] / 100 for value in self._values)
