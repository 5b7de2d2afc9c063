"""Which guard the safety filter uses, and the guards for plants without explicit sets."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..sets import Plant, Polytope
from ..sets._checks import Array, Mask
from ..sets._domain import chosen_sets, rays, robust_set
from ..sets._robust import robust_invariant_set
from ..sets._step import eroded, scaled_disturbance
from ..sets._tolerances import RELAXATION
from ..sets._tube import Tube, tube_for
from ._follow import Ladder
from ._guard import SetGuard
from ._nominal import NominalStates
from ._problems import filter_problem
from ._program import parameters
from ._recover import at_equilibrium, least_violation
from ._solver import relaxed


class Guard(Protocol):
    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """The safe actions, which rows were changed, and which rows have no safe action."""

    def forget(self, slots: Mask | None = None) -> None:
        """Some rows, or all, begin a new episode."""


class Safety(NamedTuple):
    guard: Guard
    representation: str
    exact: bool


def guard_for(plant: Plant, disturbance: Polytope | None = None) -> Guard:
    return safety_for(plant, disturbance, "auto").guard


def safety_for(plant: Plant, disturbance: Polytope | None, representation: str) -> Safety:
    sequence = chosen_sets(plant, representation)
    if disturbance is None:
        if sequence is None:
            return Safety(PathGuard(plant), "implicit", False)
        return Safety(SetGuard(plant, sequence._scaled[-1]), "explicit", sequence.status == "exact")
    if representation == "explicit" or (sequence and robust_set(plant, disturbance) is not None):
        held = robust_invariant_set(plant, disturbance)
        safe = eroded(held._scaled, scaled_disturbance(plant._scaled, disturbance))
        return Safety(SetGuard(plant, safe), "explicit", held.status == "exact")
    tube = tube_for(plant, disturbance)
    inner = safety_for(tube.nominal, None, representation)
    return Safety(TubeGuard(plant, tube, inner.guard), inner.representation, False)


class PathGuard:
    """An action is safe if a path leads from the next state to X_s.

    Paths are as long as it takes to get near the edge of S_∞ on sampled rays, and longer only for
    a state that has no safe action otherwise. What remains of a path is one for the next step.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant, shortest = plant, rays(plant).ample_depth - 1
        self._paths = Ladder(plant, shortest, partial(filter_problem, plant, given=True))
        self._nearest = Ladder(plant, shortest, partial(filter_problem, plant))

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        plant, safe = self._plant, actions.copy()
        changed, lost = np.zeros((2, len(states)), dtype=bool)
        for row, p in enumerate(parameters(states, actions)):
            changed[row], applied = self._correction(p)
            if changed[row]:
                if applied is None:
                    lost[row], steps = True, self._paths.depths[0]
                    applied = least_violation(plant, steps, at_equilibrium(plant), states[row])
                safe[row] = plant._action_axes.inward(applied).clip(-1.0, 1.0)
        return safe, changed, lost

    def forget(self, slots: Mask | None = None) -> None:
        """This guard has no memory."""

    def _correction(self, p: Array) -> tuple[bool, Array | None]:
        """Whether the action must change, and the physical input to apply if there is one."""
        for paths, nearest in zip(self._paths, self._nearest, strict=True):
            if paths.solve(p) is not None:
                return False, None
            if (solution := nearest.solve(p, careful=True)) is not None:
                return True, solution.inputs[0]
        for nearest in self._nearest:  # for a state on the very edge
            if nearest.solve(relaxed(p, RELAXATION)) and (solution := nearest.solve_leniently(p)):
                return True, solution.inputs[0]
        return True, None


class TubeGuard:
    """Guards the nominal state of a tube. The action may use the room that the feedback leaves."""

    def __init__(self, plant: Plant, tube: Tube, inner: Guard) -> None:
        self._plant, self._nominal, self._inner = plant, tube.nominal, inner
        self._states = NominalStates(plant, tube)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        outer, inner = self._plant._action_axes, self._nominal._action_axes
        slots = np.arange(len(states))
        nominal = self._states.recall(states, slots)[0]
        wanted = inner.inward(outer.outward(actions) - self._states.feedback(states, nominal))
        allowed = self._nominal._saturated(wanted.T).T
        planned, changed, lost = self._inner.correct(nominal, allowed)
        changed = changed | (allowed != wanted).any(axis=1)
        inputs = self._states.advance(states, slots, nominal, inner.outward(planned))
        self._states.forget(slots[lost])
        return (
            np.where(changed[:, None], outer.inward(inputs).clip(-1.0, 1.0), actions),
            changed,
            lost,
        )

    def forget(self, slots: Mask | None = None) -> None:
        self._states.forget(None if slots is None else np.flatnonzero(slots))
