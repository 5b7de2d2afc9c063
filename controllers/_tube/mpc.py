"""The layered MPC under a bounded disturbance."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import InvalidArgumentError, OutsideDomainError
from ..._core.immutable import frozen
from ...sets import Plant, Polytope
from ...sets._plant import model_of
from ...sets._reachable import domain_of, tube_for
from ...sets._uncertain import Uncertainty, against, warn_of_unguarded_starts
from .._estimators import Estimator
from .._layered import LayeredMPC
from .._margins import Margin
from .._mpc import MPC
from .._qp import Query, least_violation
from .._safety import NONLINEAR, NominalStates
from .._solvers import Prediction, Solution
from .._surroundings import read_env
from .approach import Approach

_REASON = (
    "it is not known to reach an equilibrium whatever the disturbance does. Within an episode, "
    "this follows a disturbance outside W, a changed input, or a change of row in a batch"
)


class TubeMPC(MPC):
    """u = v + K(x − z), where `LayeredMPC` steers the nominal z by v within tightened constraints.

    For every sequence of disturbances in W, no constraint is violated, z converges to the
    setpoint, and `|x − z|` stays within `radius`. A setpoint outside `nominal_plant.equilibria` is
    replaced by the T-nearest one. K is the LQR that takes the least share of the constraints.

    That holds if each input is applied as it is, and each episode keeps its row of a batch. A state
    that does not follow from the last one starts a new episode, with z = x.

    With explicit sets, a state outside the nominal domain is first taken into it, in the fewest
    steps that can be guaranteed.

    Args:
        plant: The plant.
        horizon: N, the steps of a prediction.
        disturbance: The set W of the disturbances that are added to the next state.
        uncertainty: In place of W, the levels of load, noise and mismatch, as in the environment.
            If they leave no room, the error says which levels do.
        Q: The weight on states: a scalar, a diagonal or a matrix. By default 1/range².
        R: The weight on inputs, likewise. By default 0.01/range².
        T: The weight on the distance from the artificial equilibrium to the setpoint. By default
            1000·Q.
        solver: "daqp", or "ecos" for the same problems as cvxpy formulations.
        on_infeasible: Outside its domain the controller raises `OutsideDomainError` with "raise".
            With "recover" it warns, and returns the admissible input that violates least.
        representation: "auto" takes explicit sets if the plant has at most three states and they
            converge within 1,000 vertices. "explicit" or "implicit" overrides that choice.
        observe: Whether the "state" or only the "output" is measured.
        estimator: An `Estimator` of your own, which finds the state from the measurement.
        margin: What plans keep free before the bounds on states and outputs. A number is a share
            of the room to each, and a dict gives distances by name. The bounds are then soft, so a
            state outside the domain is steered back, whatever `on_infeasible` says.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        disturbance: Polytope | None = None,
        *,
        uncertainty: Mapping[str, Any] | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        solver: str = "daqp",
        on_infeasible: str = "raise",
        representation: str = "auto",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
    ) -> None:
        super().__init__(plant, Q, R, T, on_infeasible, observe, estimator, margin)
        if (disturbance is None) == (uncertainty is None):
            raise InvalidArgumentError(
                "disturbance is missing: give the set W to TubeMPC or to the environment"
                if disturbance is None
                else "disturbance and uncertainty both say how the plant differs from the model"
            )
        if disturbance is None:
            levels = Uncertainty.of(model_of(plant), uncertainty)
            plant, disturbance = against(plant, levels, self._if_tube)
            self._model = model_of(self._margins.narrowed(plant))
            self._weights = self._physical_weights.scaled(self._model)
        model, weights = self._model, self._physical_weights
        self._tube = tube_for(model, disturbance)
        self._nominal = LayeredMPC(
            self._tube.nominal, horizon, Q=weights.Q, R=weights.R, T=weights.T, solver=solver,
            representation=representation,
        )  # fmt: skip
        self._horizon = self._nominal.horizon
        # The two controllers run the same episodes, so they share one memory.
        self._memory, self._narrowed = self._nominal._memory, self._tube.nominal
        self._build_pipeline(observe)
        self._way_back = self._way_back_for(model_of(plant), disturbance)
        self._states, self._approach = NominalStates(model, self._tube, self._memory), None
        if self._nominal.sets and domain_of(model).robust_set(disturbance) is not None:
            self._approach = Approach(model, disturbance, self._nominal.sets[-1])

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """The controller for an environment's disturbance or uncertainty.

        Args:
            env: A single or vector environment of this package, with a linear true plant.
            **overrides: Further arguments of the constructor, or replacements for its settings.
        """
        if read_env(env, "dynamics") is not None and "disturbance" not in overrides:
            raise InvalidArgumentError(NONLINEAR)
        given = {"uncertainty": None} if overrides.get("disturbance") is not None else {}
        tube = super().from_env(env, **given | overrides)
        if not given and (levels := read_env(env, "uncertainty")):
            model = model_of(tube.plant)
            warn_of_unguarded_starts(model, Uncertainty.of(model, levels), tube.covers, "TubeMPC")
        return tube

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
        """Whether the nominal layers are "explicit" or "implicit"."""
        return self._nominal.representation

    def _if_tube(self, plant: Plant, W: Polytope) -> tuple[Plant, Polytope]:
        tube_for(model_of(self._margins.narrowed(plant)), W)
        return plant, W

    def _make_way_back(self) -> None:
        """It has to wait until the disturbance is known."""

    def _decide(self, query: Query, episode: int) -> Solution:
        states, episodes = query.state[None], np.array([episode])
        nominal = self._states.recall(states, episodes)
        predict = partial(self._predict, query, nominal[0])
        try:
            planned = self._nominal._decide(Query.of(nominal[0], query.reference), episode)
        except OutsideDomainError:
            self._states.forget(episodes)
            applied, _ = self._entering(query)
            self._refuse_far_setpoint(query)
            return Solution(applied, predict, layer=len(self._nominal.sets))
        inputs = self._states.advance(states, episodes, nominal, planned.input[None])
        return Solution(inputs[0], predict, layer=planned.layer)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        nominal = self._states.recall(queries.state, episodes)
        inputs, found = self._nominal._inputs(Query.of(nominal, queries.reference), episodes)
        inputs[found] = self._states.advance(
            queries.state[found], episodes[found], nominal[found], inputs[found]
        )
        return inputs, found

    def _covers(self, query: Query) -> bool:
        near = self._approach is not None and self._approach.steps(query.state) > 0
        return near or self._nominal._covers(query)

    def _least_violation(self, state: Array) -> Array:
        return least_violation(self._model, self._horizon, state)

    def _predict(self, query: Query, nominal: Array) -> Prediction:
        """Without further disturbance. Outside the nominal domain the cost counts steps to it."""
        step, states, cost = self._model.physical.step, [query.state], 0.0
        inputs: list[Array] = []
        while len(inputs) < self._horizon and not self._nominal._covers(Query.of(nominal, nominal)):
            applied, steps = self._entering(Query.of(states[-1], query.reference))
            cost = cost or float(steps)
            inputs.append(applied)
            states.append(nominal := step(states[-1], applied))
        if left := self._horizon - len(inputs):
            with self._memory.unchanged():
                solution = self._nominal._decide(Query.of(nominal, query.reference), 0)
            plan = solution.predict()
            cost = cost or plan.cost
            for planned in [solution.input, *plan.inputs[1:left]]:
                inputs.append(planned + self._states.feedback(states[-1], nominal))
                states.append(step(states[-1], inputs[-1]))
                nominal = step(nominal, planned)
        return Prediction(np.array(inputs), self._model.x.inward(np.array(states)), cost)

    def _entering(self, query: Query) -> tuple[Array, int]:
        """The input toward the nominal domain, and the most steps that it takes to get there."""
        if self._approach is None or not (steps := self._approach.steps(query.state)):
            raise self._outside(query, _REASON)
        wanted = self._model.u.centre + self.gain @ (query.state - self._model.x.centre)
        return self._approach.input(query.state, wanted, steps), steps
