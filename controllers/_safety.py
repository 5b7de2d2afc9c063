"""Which guard the safety filter uses, and the guards for plants without explicit sets."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..sets import Plant, Polytope
from ..sets._checks import Array, Mask
from ..sets._domain import chosen_sets, rays, robust_set
from ..sets._robust import robust_invariant_set
from ..sets._step import eroded, scaled_disturbance
from ..sets._tolerances import LAYER, RELAXATION
from ..sets._tube import Tube, tube_for
from ._follow import Ladder
from ._guard import SetGuard
from ._nominal import NominalStates
from ._problems import filter_problem
from ._program import parameters
from ._recover import at_equilibrium, least_violation
from ._solver import relaxed
from ._standard import Solution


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
        self._plans: dict[int, tuple[int, Solution]] = {}

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        plant, safe = self._plant, actions.copy()
        changed, lost = np.zeros((2, len(states)), dtype=bool)
        for row, p in enumerate(parameters(states, actions)):
            changed[row], plan = self._plan(p, row)
            if plan is None:
                lost[row], steps = True, self._paths.depths[0]
                applied = least_violation(plant, steps, at_equilibrium(plant), states[row])
            else:
                applied = plan.inputs[0]
            if changed[row]:
                safe[row] = plant._action_axes.inward(applied).clip(-1.0, 1.0)
        return safe, changed, lost

    def forget(self, slots: Mask | None = None) -> None:
        """A plan is used only from the state that it leads to, so none needs forgetting."""

    def _plan(self, p: Array, row: int) -> tuple[bool, Solution | None]:
        """Whether the action must change, and the plan that shows the next state to be safe."""
        model, (rung, last) = self._plant._scaled, self._plans.pop(row, (-1, None))
        if last is None or np.abs(last.states[1] - model.x.inward(p[: model.n])).max() > LAYER:
            rung = -1
        for index, (paths, nearest) in enumerate(zip(self._paths, self._nearest, strict=True)):
            kept = paths.solve(p)
            plan = kept or nearest.solve(p, careful=True)
            if plan is None and last is not None and index == rung:
                plan = self._rest_of(last)  # the room was too narrow for the solver to find
            if plan is not None:
                self._plans[row] = index, plan
                return kept is None, plan
        for nearest in self._nearest:  # for a state on the very edge
            if nearest.solve(relaxed(p, RELAXATION)) and (plan := nearest.solve_leniently(p)):
                return True, plan
        return True, None

    def _rest_of(self, plan: Solution) -> Solution:
        model = self._plant._scaled
        assert plan.theta is not None
        return plan._replace(
            inputs=np.vstack([plan.inputs[1:], model.u.outward(model.Mu @ plan.theta)]),
            states=np.vstack([plan.states[1:], plan.states[-1]]),
        )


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
