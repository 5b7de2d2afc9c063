"""MPC for tracking, which stays feasible when the setpoint changes."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, as_choice, as_count
from .._core.errors import BudgetError
from .._core.limits import MAX_COVERING_INPUTS, MAX_HORIZON
from .._core.linalg import matrix_root
from .._core.progress import progress
from .._core.tolerances import SETPOINT_SHRINK
from ..sets import Plant, Polytope
from ..sets._plant import default_horizon, model_of, riccati
from ..sets._reachable import domain_of, scaled_tracking_set, usual_horizon
from ._environment import read_env
from ._estimators import Estimator
from ._margins import Margin
from ._mpc import OneProblemMPC
from ._pipeline import SetpointFilter
from ._qp import Query, Regulator, least_violation, tracking_problem
from ._solvers import ActiveSetSolver, backend


class TrackingMPC(OneProblemMPC):
    """MPC for tracking, which optimises the inputs together with an artificial equilibrium x_s.

    It minimises Σ ‖x_j − x_s‖²_Q + ‖u_j − u_s‖²_R + ‖x_s − x*‖²_T. No constraint involves the
    setpoint x*, so a change of the setpoint never makes the problem infeasible. If the setpoint is
    not an equilibrium, the state goes to the equilibrium that is nearest in the weight T. With a
    preview, the controller takes each new setpoint early, by about the response time of the LQR
    with the weights Q and R.

    Args:
        plant: The plant to control.
        horizon: The number N of steps that the controller plans ahead. None takes the covering
            horizon, which is the shortest horizon whose domain contains S_∞. Without explicit sets,
            that domain must contain the environment's ordinary starts instead. `from_env` passes
            the environment's short horizon.
        terminal: The terminal condition. With "invariant", plans end in the LQR's invariant set for
            tracking, and the cost gains the term ‖x_N − x_s‖²_P. That set keeps x_s a little inside
            X_s: for a task without ranges, within X_s shrunk by the factor 0.99.
            With "equality", plans end at x_N = x_s, and the domain is S_N.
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
        horizon: int | None = None,
        *,
        terminal: str = "invariant",
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        solver: str = "daqp",
        on_infeasible: str = "raise",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
    ) -> None:
        self._terminal = as_choice("terminal", terminal, ("invariant", "equality"))
        if terminal == "invariant" and not model_of(plant).task.has_ranges:
            self._share = SETPOINT_SHRINK
        super().__init__(plant, Q, R, T, on_infeasible, observe, estimator, margin)
        model = self._model
        solvers = backend(solver)
        if terminal == "invariant":
            self._gain = riccati(model, self._weights.Q, self._weights.R)[0]
        if horizon is None:
            key = self._gain.tobytes() if terminal == "invariant" else None
            horizon = model.cached(("covering horizon", key), self._covering_horizon)
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        if terminal == "equality":
            self._require_mobility()
        self._solver = solvers.tracking(model, self._horizon, self._weights, terminal)

    @cached_property
    def _lookahead(self) -> SetpointFilter:  # type: ignore[override]
        model = self._model
        weights = self._weights
        K, P = riccati(model, weights.Q, weights.R)
        lqr = Regulator(model.A, model.B, K, P, weights.R)
        steady_references = model.x.scale[:, None] * model.Mx
        errors = matrix_root(weights.T) / model.x.scale
        return SetpointFilter(
            model, lqr, model.Mx, model.Mu, steady_references, errors, model.quantities.C
        )

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Build the controller for an environment, as `Controller.from_env` does.

        An environment's default horizon may be shorter than a long dead time. A terminal equality
        needs a horizon that spans the dead time, so with `terminal="equality"` the default horizon
        is lengthened.

        Args:
            env: A single or vector environment of this package.
            **overrides: Further arguments of the constructor, or replacements for the environment's
                settings.
        """
        if overrides.get("terminal") == "equality":
            model = model_of(read_env(env, "plant"))
            if read_env(env, "horizon") == usual_horizon(model):
                overrides.setdefault("horizon", default_horizon(model))
        return super().from_env(env, **overrides)

    def _why_infeasible(self) -> str:
        return f"it cannot reach the terminal set in {self._horizon} steps"

    def _least_violation(self, state: Array) -> Array:
        terminal = None
        if self._terminal == "invariant":
            terminal = Polytope(*scaled_tracking_set(self._model, self._gain))
        return least_violation(self._model, self._horizon, state, terminal)

    def _covering_horizon(self) -> int:
        """Return the shortest horizon whose domain contains every start of an environment.

        The domain is convex, so only the extreme starts are tested. The domain grows with the
        horizon, so the search doubles the horizon until it is long enough, and then bisects.
        """
        model = self._model
        states = domain_of(model).extreme_states()
        uncovered = list(Query.of(states, np.broadcast_to(model.x.centre, states.shape)))
        too_short = model.shortest_horizon - 1 if self._terminal == "equality" else 0
        enough = None
        longest = MAX_HORIZON
        if model.task.has_ranges:
            longest = min(longest, MAX_COVERING_INPUTS // model.m)
        with progress("covering horizon") as report:
            while enough is None or enough - too_short > 1:
                if too_short >= longest:
                    raise BudgetError(
                        f"no horizon up to {longest} covers every start; give horizon explicitly"
                    )
                trial = (too_short + enough) // 2 if enough else min(2 * too_short + 1, longest)
                report(f"trying {trial}")
                solver = ActiveSetSolver(
                    tracking_problem(model, trial, self._weights, self._terminal)
                )
                for index, query in enumerate(uncovered):
                    if not solver.feasible(query):
                        too_short = trial
                        uncovered = uncovered[index:]
                        break
                else:
                    enough = trial
        return enough
