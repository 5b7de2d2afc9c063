"""The nearest action that keeps the next state in a control invariant set."""

import numpy as np

from ..sets import Plant, Polytope
from ..sets._checks import Array, Mask
from ..sets._tolerances import FEASIBLE, LAYER
from ._few_inputs import Interval, Polygon
from ._problems import distance_to_action
from ._program import Horizon, parameters
from ._recover import deepest_near, least_violation, within
from ._solver import FastSolver

_PIECE = 2**15
"""Numbers that stay in the processor's cache."""

_FEW = 4
"""Up to this many corrections in the plane, the solver is quicker than the batched method."""


class SetGuard:
    """Guards a scaled set. Actions are rows, already saturated to U.

    A corrected action aims a hair inside the set. On the very boundary an unstable plant has no
    input to spare against rounding.
    """

    def __init__(self, plant: Plant, safe: Polytope, inset: float = 0.0) -> None:
        """An action that leads within the share `inset` of the edge is corrected too."""
        self._plant, self._safe = plant, safe
        safe = Polytope(safe.H, safe.h - inset * np.abs(safe.h))
        model, actions = plant._scaled, plant._action_axes
        horizon = Horizon(plant, 1, references=model.m)
        horizon.inside(horizon.u[0], model.U, hard=True)
        horizon.bound(safe.H @ horizon.x[1], safe.h - LAYER * np.abs(safe.h))
        self._solver = FastSolver(horizon.program([distance_to_action(horizon)]))
        on_state = safe.H @ model.A / model.x.scale
        on_input = safe.H @ model.B / model.u.scale
        offset = on_input @ (actions.centre - model.u.centre) - on_state @ model.x.centre - safe.h
        # Rows act on the column (1, state, action).
        self._excess = np.c_[offset, on_state, on_input * actions.scale]
        aim = self._excess.copy()
        aim[:, 0] += np.abs(safe.h) * LAYER
        U = actions.set_inward(plant.input_set.minimal())
        aim = np.vstack([aim, np.c_[-U.h, np.zeros((len(U.h), model.n)), U.H]])
        self._interval = Interval(aim) if model.m == 1 else None
        self._polygon = Polygon(aim, len(U.h)) if model.m == 2 else None

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """The safe actions, which rows were changed, and which rows have no safe action."""
        count, n = states.shape
        P = np.empty((self._excess.shape[1], count))
        P[0], P[1 : n + 1], P[n + 1 :] = 1.0, states.T, actions.T
        changed, lost = np.empty(count, dtype=bool), np.zeros(count, dtype=bool)
        width = max(_PIECE // len(self._excess), 64)
        for start in range(0, count, width):
            part = slice(start, start + width)
            np.greater(np.maximum.reduce(self._excess @ P[:, part]), FEASIBLE, changed[part])
        rows = changed.nonzero()[0]
        if not len(rows):
            return actions, changed, lost
        safe = P[n + 1 :]
        if batched := self._interval or (self._polygon if len(rows) > _FEW else None):
            found = np.empty(len(rows), dtype=bool)
            for start in range(0, len(rows), 4 * width):
                part = slice(start, start + 4 * width)
                points, found[part] = batched(P.take(rows[part], 1))
                for index, values in enumerate(points.clip(-1.0, 1.0)):
                    safe[index][rows[part]] = values
            rows = rows[~found]
        if len(rows):
            inputs, lost[rows] = self._solve(states[rows], actions[rows])
            safe[:, rows] = self._plant._action_axes.inward(inputs).T.clip(-1.0, 1.0)
        return safe.T, changed, lost

    def _solve(self, states: Array, actions: Array) -> tuple[Array, Mask]:
        """The physical inputs by the QP solver, and which rows have no safe one."""
        plant, P = self._plant, parameters(states, actions)
        if len(P) == 1 and (first := self._solver.first_input(P[0])) is not None:
            inputs, found = first[None], np.ones(1, dtype=bool)
        else:
            inputs, found = self._solver.first_inputs(P, plant.n_inputs)
        lost = np.zeros(len(P), dtype=bool)
        for row in (~found).nonzero()[0]:
            solution = self._solver.solve_leniently(P[row])
            if solution is None:
                lost[row] = True
                terminal = within(self._safe.H, self._safe.h)
                inputs[row] = least_violation(plant, 1, terminal, states[row])
            elif solution.relaxation:
                inputs[row] = deepest_near(plant, self._safe, states[row], solution.inputs[0])
            else:
                inputs[row] = solution.inputs[0]
        return inputs, lost

    def forget(self, slots: Mask | None = None) -> None:
        """This guard has no memory."""
