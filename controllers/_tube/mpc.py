"""The layered MPC under a bounded disturbance."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import InvalidArgumentError, OutsideDomainError
from ..._core.immutable import read_only
from ...sets import Plant, Polytope
from ...sets._plant import model_of
from ...sets._reachable import domain_of, tube_for
from ...sets._uncertain import Uncertainty, build_robust, warn_of_unguarded_starts
from .._environment import read_env
from .._estimators import Estimator
from .._layered import LayeredMPC
from .._margins import Margin
from .._mpc import MPC
from .._qp import Query, least_violation
from .._safety import NONLINEAR, NominalStates
from .._solvers import Prediction, Solution
from .approach import Approach

_REASON = (
    "it is not known to reach an equilibrium whatever the disturbance does. Within an episode, "
    "this follows a disturbance outside W, a changed input, or a change of row in a batch"
)


class TubeMPC(MPC):
    """The layered MPC for a plant with a bounded additive disturbance.

    It applies u = v + K(x − z). A `LayeredMPC` steers the nominal state z by the nominal input v,
    within tightened constraints. K is the gain, from a fixed family of LQRs, whose tube takes the
    least share of the constraints.

    For every sequence of disturbances in W, no constraint is violated, z converges to the setpoint,
    and `|x − z|` stays within `radius`. A setpoint outside `nominal_plant.equilibria` is replaced
    by the point of that set that is nearest in the weight T.

    This guarantee holds if every input is applied unchanged, and every episode keeps its row in a
    batch. A state that cannot have followed from the previous state starts a new episode, with
    z = x.

    With explicit sets, a state outside the nominal domain is first steered into that domain, in the
    fewest steps that can be guaranteed.

    Args:
        plant: The plant to control.
        horizon: The number N of steps that the controller plans ahead.
        disturbance: The set W of the disturbances that are added to the next state. Give either
            `disturbance` or `uncertainty`.
        uncertainty: The levels of load, noise and mismatch, with the keys of
            docs/reference/environments.md. If the levels are too high for a tube to fit, the error
            says which levels would fit.
        Q: The weight on the states, as a scalar, a diagonal or a matrix. The default follows from
            the plant's output weights if it has any, and otherwise from its bounds or its motion.
            See docs/background/defaults.md.
        R: The weight on the inputs, as a scalar, a diagonal or a matrix. The default follows from
            the plant's bounds or its motion. See docs/background/defaults.md.
        T: The weight on the distance from the artificial equilibrium to the setpoint. The default
            is at least 1000·Q. See docs/background/defaults.md.
        solver: "daqp" is the fast QP solver. "ecos" solves the same problems as they are written in
            cvxpy, which is slower and serves as a check.
        on_infeasible: What happens at a state outside the domain. With "raise", the controller
            raises `OutsideDomainError`. With "recover", it warns and returns the admissible input
            that violates the constraints least. With `observe="output"` or an `estimator`, it
            always recovers and does not warn.
        representation: "explicit" computes the sets as polytopes, and "implicit" searches for paths
            to an equilibrium instead. "auto" takes explicit sets for a controllable plant with at
            most three states and a bound on every state and input, if the sets converge within
            1,000 vertices. It always takes implicit sets for a plant with dead time, rate limits, a
            transfer matrix or a nonzero operating point, and for a stated problem with a bound that
            is far beyond its reach.
        observe: "state" if the state is measured, or "output" if only the outputs are measured.
        estimator: An `Estimator` of your own, which computes the state from the measurement.
        margin: The distance that plans keep free before the bounds on states and outputs. A number
            is a share of the room to each bound, and a dict gives distances by the name of a state
            or an output. With a margin the bounds are soft, so a state outside the domain is
            steered back, whatever `on_infeasible` says.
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
            plant, disturbance = build_robust(plant, levels, self._require_tube)
            self._model = model_of(self._margins.narrowed(plant))
            self._weights = self._physical_weights.scaled(self._model)
        model = self._model
        weights = self._physical_weights
        self._tube = tube_for(model, disturbance)
        self._nominal = LayeredMPC(
            self._tube.nominal, horizon, Q=weights.Q, R=weights.R, T=weights.T, solver=solver,
            representation=representation,
        )  # fmt: skip
        self._horizon = self._nominal.horizon
        # This controller and its nominal `LayeredMPC` run the same episodes, so they share one
        # memory.
        self._memory = self._nominal._memory
        self._narrowed = self._tube.nominal
        self._build_pipeline(observe)
        self._margin_recovery = self._margin_recovery_for(model_of(plant), disturbance)
        self._states = NominalStates(model, self._tube, self._memory)
        self._approach = None
        if self._nominal.sets and domain_of(model).robust_set(disturbance) is not None:
            self._approach = Approach(model, disturbance, self._nominal.sets[-1])

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Build the controller for an environment and its disturbance or uncertainty.

        Args:
            env: A single or vector environment of this package, with a linear true plant.
            **overrides: Further arguments of the constructor, or replacements for the environment's
                settings.
        """
        if read_env(env, "dynamics") is not None and "disturbance" not in overrides:
            raise InvalidArgumentError(NONLINEAR)
        has_own_disturbance = overrides.get("disturbance") is not None
        if has_own_disturbance:
            overrides.setdefault("uncertainty", None)
        tube = super().from_env(env, **overrides)
        if not has_own_disturbance and (levels := read_env(env, "uncertainty")):
            model = model_of(tube.plant)
            warn_of_unguarded_starts(model, Uncertainty.of(model, levels), tube.covers, "TubeMPC")
        return tube

    @property
    def radius(self) -> Array:
        """For each entry of the state, the largest possible distance from the nominal state."""
        return read_only(np.abs(self._tube.errors.bounds).max(axis=0))

    @property
    def gain(self) -> Array:
        """The gain K, in physical units, of the feedback on the distance from the nominal state."""
        return self._tube.gain

    @property
    def nominal_plant(self) -> Plant:
        """The plant whose constraints are tightened by the tube. The nominal state keeps them."""
        return self._tube.nominal

    @property
    def representation(self) -> str:
        """Whether the layers of the MPC for the nominal state are "explicit" or "implicit"."""
        return self._nominal.representation

    def _require_tube(self, plant: Plant, W: Polytope) -> tuple[Plant, Polytope]:
        """Return the arguments unchanged, or raise an error if no tube for W fits the plant."""
        tube_for(model_of(self._margins.narrowed(plant)), W)
        return plant, W

    def _make_margin_recovery(self) -> None:
        """Return None, because steering out of the margins needs the disturbance.

        `__init__` builds the controller for that purpose once the disturbance is known.
        """

    def _decide(self, query: Query, episode: int) -> Solution:
        states = query.state[None]
        episodes = np.array([episode])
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
        """Return the prediction for the case that no further disturbance acts.

        For a state outside the domain of the nominal MPC, the cost is the guaranteed number of
        steps to that domain.
        """
        step = self._model.physical.step
        states = [query.state]
        cost = 0.0
        inputs: list[Array] = []
        while len(inputs) < self._horizon and not self._nominal._covers(Query.of(nominal, nominal)):
            applied, steps = self._entering(Query.of(states[-1], query.reference))
            if not cost:
                cost = float(steps)
            inputs.append(applied)
            nominal = step(states[-1], applied)
            states.append(nominal)
        if left := self._horizon - len(inputs):
            with self._memory.restored_afterwards():
                solution = self._nominal._decide(Query.of(nominal, query.reference), 0)
            plan = solution.predict()
            if not cost:
                cost = plan.cost
            for planned in [solution.input, *plan.inputs[1:left]]:
                inputs.append(planned + self._states.feedback(states[-1], nominal))
                states.append(step(states[-1], inputs[-1]))
                nominal = step(nominal, planned)
        return Prediction(np.array(inputs), self._model.x.to_scaled(np.array(states)), cost)

    def _entering(self, query: Query) -> tuple[Array, int]:
        """Return the input toward the nominal MPC's domain, and the most steps to reach it."""
        if self._approach is None or not (steps := self._approach.steps(query.state)):
            raise self._outside(query, _REASON)
        wanted = self._model.u.centre + self.gain @ (query.state - self._model.x.centre)
        return self._approach.input(query.state, wanted, steps), steps
