"""The layered MPC under a bounded disturbance."""

import numpy as np
from numpy.typing import ArrayLike

from ..sets import BudgetError, InvalidArgumentError, Plant, Polytope
from ..sets._budget import Budget
from ..sets._checks import Array, Indices, Mask, frozen
from ..sets._domain import robust_set
from ..sets._progress import progress
from ..sets._step import eroded, overshoot, scaled_disturbance, step_back
from ..sets._tolerances import CONVERGED, MAX_SET_STEPS
from ..sets._tube import tube_for
from ._base import MPC
from ._errors import OutsideDomainError
from ._guard import SetGuard
from ._layered import LayeredMPC
from ._layers import Nest
from ._nominal import NominalStates
from ._program import parameters
from ._recover import at_equilibrium, least_violation
from ._standard import Solution

_REASON = (
    "it is not known to reach an equilibrium whatever the disturbance does. Within an episode, "
    "this follows a disturbance outside W, a changed input, or a change of row in a batch"
)


class TubeMPC(MPC):
    """u = v + K(x − z), where `LayeredMPC` steers the nominal z by v within tightened constraints.

    For every sequence of disturbances in W, no constraint is violated, z converges to the
    setpoint, and |x − z| stays within `radius`. A setpoint outside `nominal_plant.equilibria` is
    replaced by the T-nearest one. K is the LQR that takes the least share of the constraints.

    That holds if each input is applied as it is, and each episode keeps its row of a batch. A state
    that does not follow from the last one starts a new episode, with z = x.

    With explicit sets, a state outside the nominal domain is first taken into it, in the fewest
    steps that can be guaranteed. The other arguments are those of `LayeredMPC`.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        disturbance: Polytope,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        solver: str = "daqp",
        on_infeasible: str = "raise",
        representation: str = "auto",
    ) -> None:
        super().__init__(plant, Q, R, T, on_infeasible)
        if disturbance is None:
            raise InvalidArgumentError(
                "disturbance is missing: give the set W to TubeMPC or to the environment"
            )
        self._tube, weights = tube_for(plant, disturbance), self._physical_weights
        self._nominal = LayeredMPC(
            self._tube.nominal, horizon, Q=weights.Q, R=weights.R, T=weights.T, solver=solver,
            representation=representation,
        )  # fmt: skip
        self._horizon, self._states = self._nominal.horizon, NominalStates(plant, self._tube)
        self._approach = None
        if self._nominal.sets and robust_set(plant, disturbance) is not None:
            self._approach = _Approach(plant, disturbance, self._nominal.sets[-1])

    @property
    def radius(self) -> Array:
        """For each state, the most by which it differs from the nominal one."""
        return frozen(np.abs(self._tube.errors.bounds).max(axis=0))

    @property
    def gain(self) -> Array:
        """K, in physical units."""
        return self._tube.gain

    @property
    def nominal_plant(self) -> Plant:
        """The plant with the tightened constraints."""
        return self._tube.nominal

    @property
    def representation(self) -> str:
        """Of the nominal layers: "explicit" or "implicit"."""
        return self._nominal.representation

    def reset(self) -> None:
        self._nominal.reset()
        self._states.forget()

    def _forget(self, slots: Indices) -> None:
        self._nominal._forget(slots)
        self._states.forget(slots)

    def _input(self, p: Array, slot: int) -> Array:
        state, slots = p[None, : self._n], np.array([slot])
        nominal = self._states.recall(state, slots)[0]
        try:
            planned = self._nominal._answer(np.concatenate((nominal[0], p[self._n :])), slot)
        except OutsideDomainError:
            self._states.forget(slots)
            return self._entering(p)[0]
        first: Array = self._states.advance(state, slots, nominal, planned[None])[0]
        return first

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        states = P[:, : self._n]
        nominal = self._states.recall(states, slots)[0]
        inputs, found = self._nominal._inputs(np.hstack([nominal, P[:, self._n :]]), slots)
        inputs[found] = self._states.advance(
            states[found], slots[found], nominal[found], inputs[found]
        )
        return inputs, found

    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        """Without further disturbance. Outside the nominal domain the cost counts steps to it."""
        plant, n = self._plant, self._n
        states = [p[:n]]
        inputs: list[Array] = []
        nominal = self._states.recall(p[None, :n], np.zeros(1, np.intp))[0][0]
        cost, layer = None, len(self._nominal.sets)
        while len(inputs) < self._horizon and not self._nominal.covers(nominal):
            applied, steps = self._entering(parameters(states[-1], p[n:-2]))
            cost = cost or float(steps)
            inputs.append(applied)
            states.append(nominal := plant.A @ states[-1] + plant.B @ applied)
        if len(inputs) < self._horizon:
            plan = self._nominal.plan(nominal, p[n:-2])
            if cost is None:
                cost, layer = plan.cost, plan.layer or 0
            error = states[-1] - nominal
            for planned, following in zip(
                plan.inputs[: self._horizon - len(inputs)], plan.states[1:], strict=False
            ):
                inputs.append(planned + self.gain @ error)
                error = (plant.A + plant.B @ self.gain) @ error
                states.append(following + error)
        return Solution(
            np.array(inputs), plant._scaled.x.inward(np.array(states)), cost or 0.0
        ), layer

    def _covers(self, p: Array) -> bool:
        return self._nominal._covers(p) or bool(self._approach and self._approach.steps(p))

    def _recovery(self, state: Array) -> Array:
        return least_violation(self._plant, self._horizon, at_equilibrium(self._plant), state)

    def _entering(self, p: Array) -> tuple[Array, int]:
        """The input toward the nominal domain, and the most steps that it takes to get there."""
        if self._approach is None or not (steps := self._approach.steps(p)):
            raise self._outside(p, _REASON)
        model, state = self._plant._scaled, p[: self._n]
        return self._approach.input(
            state, model.u.centre + self.gain @ (state - model.x.centre), steps
        ), steps


class _Approach:
    """R_0 is the nominal domain, and R_{i+1} reaches R_i in one step whatever the disturbance."""

    def __init__(self, plant: Plant, disturbance: Polytope, first: Polytope) -> None:
        self._plant, self._W = plant, scaled_disturbance(plant._scaled, disturbance)
        key = ("approach", self._W.H.tobytes(), self._W.h.tobytes())
        self._sets = plant._once(key, lambda: self._grown(plant._scaled.x.set_inward(first)))
        self._nest = Nest(plant, self._sets[1:] or self._sets)
        self._guards: dict[int, SetGuard] = {}

    def steps(self, p: Array) -> int:
        """The least i ≥ 1 with the state in R_i, or 0 if there is none."""
        index = self._nest.index(p) + 1
        return index if index < len(self._sets) else 0

    def input(self, state: Array, wanted: Array, steps: int) -> Array:
        """The input nearest to `wanted` that leads into R_{steps − 1}."""
        plant = self._plant
        if steps not in self._guards:
            self._guards[steps] = SetGuard(plant, eroded(self._sets[steps - 1], self._W))
        action = plant._saturated(plant._action_axes.inward(wanted)[:, None]).T
        return plant._action_axes.outward(self._guards[steps].correct(state[None], action)[0][0])

    def _grown(self, first: Polytope) -> list[Polytope]:
        sets, budget = [first], Budget(self._plant.n_states)
        with progress("robust controllable sets") as report:
            while len(sets) <= MAX_SET_STEPS:
                try:
                    following = step_back(self._plant._scaled, sets[-1], self._W)
                except BudgetError:
                    break
                if not budget.admits(len(following._geometry.points)):
                    break
                if overshoot(following, sets[-1]) <= CONVERGED:
                    break
                sets.append(following)
                report(f"step {len(sets)}")
        return sets
