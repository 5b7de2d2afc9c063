"""The guard that keeps the next state in an explicit control invariant set."""

from typing import Protocol

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.tolerances import EDGE, FEASIBLE
from ...sets import Polytope
from ...sets._plant import Model
from .._qp import Query, deepest_near, guard_problem, least_violation
from .._solvers import CachedSolver
from .few_inputs import Interval, Polygon

_PIECE = 2**15
"""A batch is tested in parts of about this many numbers, which fit in the processor's cache."""

_FEW = 4
"""With two inputs, the QP solver corrects up to this many actions faster than `Polygon` does."""


class Guard(Protocol):
    """The part of a safety filter that finds the nearest safe actions."""

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """Return the safe actions, which rows were changed, and which have no safe action.

        Row i belongs to episode i. The given actions must already be saturated to U.
        """


class SetGuard:
    """A guard that keeps the next state in the scaled set `safe`.

    A corrected action aims slightly inside the set, because on the boundary an unstable plant has
    no input left to correct a rounding error. The set is first shrunk by the share `inset`, so
    actions that lead that close to its boundary are corrected too.
    """

    def __init__(self, model: Model, safe: Polytope, inset: float = 0.0) -> None:
        self._model = model
        self._safe = safe
        safe = Polytope(safe.H, safe.h - inset * np.abs(safe.h))
        actions = model.region.inputs
        self._solver = CachedSolver(guard_problem(model, safe))
        on_state = safe.H @ model.A / model.x.scale
        on_input = safe.H @ model.B / model.u.scale
        offset = on_input @ (actions.centre - model.u.centre) - on_state @ model.x.centre - safe.h
        # `_excess`·(1, state, action) is how far the next state exceeds each row of the set.
        self._excess = np.c_[offset, on_state, on_input * actions.scale]
        tightened = self._excess.copy()
        tightened[:, 0] += np.abs(safe.h) * EDGE
        U = actions.set_to_scaled(model.physical.U.minimal())
        tightened = np.vstack([tightened, np.c_[-U.h, np.zeros((len(U.h), model.n)), U.H]])
        self._interval = Interval(tightened) if model.m == 1 else None
        self._polygon = Polygon(tightened, len(U.h)) if model.m == 2 else None

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """Return the safe actions, which rows were changed, and which have no safe action."""
        count, n = states.shape
        P = np.empty((self._excess.shape[1], count))
        P[0] = 1.0
        P[1 : n + 1] = states.T
        P[n + 1 :] = actions.T
        changed = np.empty(count, dtype=bool)
        lost = np.zeros(count, dtype=bool)
        width = max(_PIECE // len(self._excess), 64)
        for start in range(0, count, width):
            part = slice(start, start + width)
            np.greater(np.maximum.reduce(self._excess @ P[:, part]), FEASIBLE, changed[part])
        rows = changed.nonzero()[0]
        if not len(rows):
            return actions, changed, lost
        safe = P[n + 1 :]
        # With one or two inputs, a projection of the whole batch corrects most rows. The QP solver
        # corrects the remaining rows.
        if batched := self._interval or (self._polygon if len(rows) > _FEW else None):
            found = np.empty(len(rows), dtype=bool)
            for start in range(0, len(rows), 4 * width):
                part = slice(start, start + 4 * width)
                points, found[part] = batched(P.take(rows[part], 1))
                for index, values in enumerate(self._model.region.clipped(points.T).T):
                    safe[index][rows[part]] = values
            rows = rows[~found]
        if len(rows):
            inputs, lost[rows] = self._solve(states[rows], actions[rows])
            safe[:, rows] = self._model.region.action(inputs).T
        return safe.T, changed, lost

    def safe_inputs(self, states: Array, inputs: Array) -> Array:
        """Return the nearest safe physical input for each row of states and physical inputs."""
        region = self._model.region
        wanted = region.saturated(region.inputs.to_scaled(inputs))
        return region.inputs.to_physical(self.correct(states, wanted)[0])

    def _solve(self, states: Array, actions: Array) -> tuple[Array, Mask]:
        """Return the QP solver's physical inputs, and a mask of the rows with no safe input."""
        model = self._model
        queries = Query.of(states, actions)
        inputs = np.empty(actions.shape)
        lost = np.zeros(len(states), dtype=bool)
        found = lost.copy()
        if len(states) > 1:
            inputs, found = self._solver.solve_batch(queries, np.arange(len(states)))
        for row in (~found).nonzero()[0].tolist():
            solution = self._solver.solve_leniently(queries[row])
            if solution is None:
                lost[row] = True
                inputs[row] = least_violation(model, 1, states[row], self._safe)
            elif solution.relaxation:
                inputs[row] = deepest_near(model, self._safe, states[row], solution.input)
            else:
                inputs[row] = solution.input
        return inputs, lost
