"""MPC for tracking."""

import numpy as np
from numpy.typing import ArrayLike

from ..sets import BudgetError, Plant
from ..sets._checks import Array, Indices, Mask, as_choice, as_count
from ..sets._domain import extreme_states
from ..sets._invariant import scaled_tracking_set
from ..sets._lqr import Weights, riccati
from ..sets._progress import progress
from ..sets._tolerances import MAX_HORIZON
from ._base import MPC
from ._problems import tracking_problem
from ._program import parameters
from ._recover import at_equilibrium, least_violation, within
from ._reference import TrackingReference
from ._solver import FastSolver, Solver
from ._standard import Solution

SOLVERS = ("daqp", "ecos")


def tracking_solver(
    plant: Plant, horizon: int, weights: Weights, terminal: str, solver: str = "daqp"
) -> Solver:
    if solver == "ecos":
        return TrackingReference(plant, horizon, weights, terminal)
    return FastSolver(tracking_problem(plant, horizon, weights, terminal))


class TrackingMPC(MPC):
    """min Σ ‖x_j − x_s‖²_Q + ‖u_j − u_s‖²_R + ‖x_s − x*‖²_T over inputs and an equilibrium x_s.

    No constraint involves the setpoint x*, so no change of it costs feasibility. A setpoint that
    is no equilibrium leads to the T-nearest one.

    - `terminal="invariant"` adds ‖x_N − x_s‖²_P and ends in the LQR's invariant set for tracking,
      which holds x_s to 0.99 of the equilibria.
    - `terminal="equality"` ends at x_N = x_s, and has the domain S_N.

    Without a `horizon` it takes the shortest whose domain covers S_∞. `from_env` passes the
    environment's short horizon; `from_env(env, horizon=None)` gives the covering one. Where S_∞
    is not explicit, that is the shortest that covers every start of the environment.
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
    ) -> None:
        super().__init__(plant, Q, R, T, on_infeasible)
        self._terminal = as_choice("terminal", terminal, ("invariant", "equality"))
        as_choice("solver", solver, SOLVERS)
        if terminal == "invariant":
            self._gain = riccati(plant._scaled, self._weights.Q, self._weights.R)[0]
        if horizon is None:
            key = self._gain.tobytes() if terminal == "invariant" else None
            horizon = plant._once(("covering horizon", key), self._covering_horizon)
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        if terminal == "equality":
            self._require_mobility()
        self._solver = tracking_solver(plant, self._horizon, self._weights, terminal, solver)

    def reset(self) -> None:
        self._solver.forget()

    def _input(self, p: Array, slot: int) -> Array:
        found = self._solver.recall(p)
        if found is None:
            found = self._solver.first_input(p)
        return self._plan(p)[0].inputs[0] if found is None else found

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        return self._solver.first_inputs(P, self._m)

    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        solution = self._solver.solve_leniently(p)
        if solution is None:
            raise self._outside(p, f"it cannot reach the terminal set in {self._horizon} steps")
        return solution, None

    def _covers(self, p: Array) -> bool:
        return self._solver.feasible(p)

    def _recovery(self, state: Array) -> Array:
        plant = self._plant
        if self._terminal == "equality":
            return least_violation(plant, self._horizon, at_equilibrium(plant), state)
        terminal = within(*scaled_tracking_set(plant, self._gain))
        return least_violation(plant, self._horizon, terminal, state)

    def _covering_horizon(self) -> int:
        """The domains are convex and grow with the horizon, so bisect on the extreme states."""
        plant = self._plant
        states = extreme_states(plant)
        open_queries = parameters(states, np.broadcast_to(plant._scaled.x.centre, states.shape))
        short = plant._scaled.moving_horizon - 1 if self._terminal == "equality" else 0
        enough = None
        with progress("covering horizon") as report:
            while enough is None or enough - short > 1:
                if short >= MAX_HORIZON:
                    raise BudgetError(
                        f"no horizon up to {MAX_HORIZON} covers S_∞; give horizon explicitly"
                    )
                trial = (short + enough) // 2 if enough else min(2 * short + 1, MAX_HORIZON)
                report(f"trying {trial}")
                solver = tracking_solver(plant, trial, self._weights, self._terminal)
                for index, p in enumerate(open_queries):
                    if not solver.feasible(p):
                        short, open_queries = trial, open_queries[index:]
                        break
                else:
                    enough = trial
        return enough
