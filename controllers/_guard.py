"""The nearest action that keeps the next state in a control invariant set."""

import numpy as np

from ..sets import Plant, Polytope, controllable_sets
from ..sets._checks import Array, Mask
from ..sets._tolerances import FEASIBLE, LAYER
from ._program import Horizon, parameters
from ._recover import least_violation, within
from ._solver import FastSolver


def distance_to_action(horizon: Horizon) -> Array:
    """The first input's action minus the reference action."""
    axes = horizon.plant._action_axes
    first = horizon.physical_inputs()[: len(axes.scale)]
    return (first - horizon.constant(axes.centre)) / axes.scale[:, None] - horizon.reference


def guard_for(plant: Plant, disturbance: Polytope | None = None) -> "SetGuard":
    """The safety filter's guard."""
    return SetGuard(plant, controllable_sets(plant)._scaled[-1])


class SetGuard:
    """Guards a scaled set. Actions are rows, already saturated to U.

    A corrected action aims a hair inside the set. On the very boundary an unstable plant has no
    input to spare against rounding.
    """

    def __init__(self, plant: Plant, safe: Polytope) -> None:
        self._plant, self._safe = plant, safe
        model, actions = plant._scaled, plant._action_axes
        horizon = Horizon(plant, 1, references=model.m)
        horizon.inside(horizon.u[0], model.U, hard=True)
        horizon.bound(safe.H @ horizon.x[1], safe.h * (1 - LAYER))
        self._solver = FastSolver(horizon.program([distance_to_action(horizon)]))
        on_state = safe.H @ model.A / model.x.scale
        on_input = safe.H @ model.B / model.u.scale
        offset = on_input @ (actions.centre - model.u.centre) - on_state @ model.x.centre - safe.h
        self._excess = np.c_[on_state, on_input * actions.scale, offset, np.zeros(len(offset))]

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """The safe actions, which rows were changed, and which rows have no safe action."""
        plant, P = self._plant, parameters(states, actions)
        changed = np.empty(len(P), dtype=bool)
        for start in range(0, len(P), 512):  # pieces that stay in the processor's cache
            part = slice(start, start + 512)
            np.greater((self._excess @ P[part].T).max(axis=0), FEASIBLE, out=changed[part])
        lost = np.zeros(len(P), dtype=bool)
        rows = changed.nonzero()[0]
        if not len(rows):
            return actions, changed, lost
        P = P[rows]
        if len(rows) == 1 and (first := self._solver.first_input(P[0])) is not None:
            inputs, found = first[None], np.ones(1, dtype=bool)
        else:
            inputs, found = self._solver.first_inputs(P, plant.n_inputs)
        for index in (~found).nonzero()[0]:
            solution = self._solver.solve_leniently(P[index])
            if solution is None:
                lost[rows[index]] = True
                terminal = within(self._safe.H, self._safe.h)
                inputs[index] = least_violation(plant, 1, terminal, states[rows[index]])
            else:
                inputs[index] = solution.inputs[0]
        actions = actions.copy()
        actions[rows] = plant._action_axes.inward(inputs).clip(-1.0, 1.0)
        return actions, changed, lost

    def forget(self, slots: Mask | None = None) -> None:
        """This guard has no memory."""
