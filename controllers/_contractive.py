"""The contractive MPC of Limon, Alamo and Camacho (2005), as Anderson et al. summarise it."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask, as_count
from .._core.errors import BudgetError
from .._core.limits import MAX_EXPLICIT_STATES, MAX_HORIZON, MAX_SET_STEPS, MAX_VERTICES
from .._core.linalg import largest_entry
from .._core.tolerances import CONTRACTIVE_SHRINK, INTERIOR, LAYER, RELAXATION, SET
from ..sets._plant import Model, NearestEquilibrium, Plant, riccati, steady_inputs
from ..sets._polytope import Polytope, growth_to_contain
from ..sets._reachable import scaled_lqr_set, step_back
from ._estimators import Estimator
from ._margins import Margin
from ._mpc import MPC
from ._qp import Query, least_violation, regulation_problem
from ._solvers import Solution, StandardForm, TerminalSolver


class ContractiveMPC(MPC):
    """A standard MPC with the LQR's terminal cost, whose terminal set shrinks at each step.

    Ω_0 is the maximal invariant set of the LQR around the setpoint, and Ω_{i+1} holds the states
    that can reach Ω_i in one step. If Ω_i is the smallest of these sets that contains the state,
    the terminal set is Ω_{i−N}, or Ω_0 if i ≤ N. The next state then lies in Ω_{i−1}.

    A new setpoint needs new sets. They are computed in the step in which the setpoint changes,
    until a set contains the state. Setpoints are restricted to X_s shrunk by the factor 0.999.

    Args:
        plant: The plant to control. It must have at most three states, past inputs included, and a
            bound on every state and input.
        horizon: The number N of steps that the controller plans ahead.
        Q: The weight on the states, as a scalar, a diagonal or a matrix. The default follows from
            the plant's output weights if it has any, and otherwise from its bounds or its motion.
            See docs/background/defaults.md.
        R: The weight on the inputs, as a scalar, a diagonal or a matrix. The default follows from
            the plant's bounds or its motion. See docs/background/defaults.md.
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

    _share = CONTRACTIVE_SHRINK

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        on_infeasible: str = "raise",
        observe: str = "state",
        estimator: Estimator | None = None,
        margin: Margin | None = None,
    ) -> None:
        super().__init__(plant, Q, R, None, on_infeasible, observe, estimator, margin)
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        if self._n > MAX_EXPLICIT_STATES:
            raise BudgetError(
                f"ContractiveMPC needs explicit sets, which are limited to {MAX_EXPLICIT_STATES} "
                f"states; the plant has {self._n}"
            )
        model = self._model
        if not model.bounded:
            raise BudgetError("ContractiveMPC needs explicit sets, and so a bound on everything")
        self._gain, P = riccati(model, self._weights.Q, self._weights.R)
        self._form = StandardForm(regulation_problem(model, self._horizon, self._weights, P))
        self._nearest = NearestEquilibrium(model, self._weights.T, CONTRACTIVE_SHRINK)
        self._central = self._chain(model.x.centre)
        self._chains = self._memory.column()

    def _decide(self, query: Query, episode: int) -> Solution:
        chain = self._chains[episode]
        if chain is None or chain.setpoint != query.reference.tolist():
            chain = self._chains[episode] = self._shared_chain(query.reference)
        if (index := chain.index(query.state)) is not None:
            first = max(0, index - self._horizon)
            # If rounding makes the problem infeasible, the next larger terminal set is tried.
            for terminal in range(first, min(first + 2, len(chain.sets))):
                solver = self._ending_in(chain, terminal)
                solution = solver.solve_leniently(Query.of(query.state, chain.reference))
                if solution is not None:
                    solution.layer = terminal
                    return solution
        raise self._outside(
            query, f"it is in none of the {len(chain.sets)} sets that lead to the setpoint"
        )

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """Answer the rows whose state lies in the LQR's invariant set around the setpoint.

        In that set the LQR keeps every constraint, so its input is optimal.
        """
        model = self._model
        found = np.zeros(len(queries), dtype=bool)
        points = model.x.to_scaled(queries.state)
        targets = np.zeros((len(queries), self._n + self._m))
        setpoints = queries.reference.tolist()
        for row, chain in enumerate(self._chains[episodes]):
            if chain is not None and chain.setpoint == setpoints[row]:
                found[row] = chain.excess(0, points[row]) < 0
                targets[row] = chain.reference
        x_s, u_s = np.hsplit(targets, [self._n])
        feedback = (points - model.x.to_scaled(x_s)) @ self._gain.T * model.u.scale
        return u_s + feedback, found

    def _covers(self, query: Query) -> bool:
        return self._central.index(query.state) is not None

    def _least_violation(self, state: Array) -> Array:
        self._central.index(state)  # This call computes the sets that are still missing.
        return least_violation(self._model, self._horizon, state, self._central.sets[-1])

    def _shared_chain(self, setpoint: Array) -> "_Chain":
        """Return a setpoint's nested terminal sets. Episodes with equal setpoints share them."""
        wanted = setpoint.tolist()
        running: list[_Chain] = [chain for chain in self._chains.entries if chain is not None]
        for chain in running:
            if chain.setpoint == wanted:
                return chain
        return self._chain(setpoint)

    def _chain(self, setpoint: Array) -> "_Chain":
        """Return new nested terminal sets for a setpoint. Only the innermost is computed so far."""
        model = self._model
        state = self._nearest(setpoint)
        u_s = steady_inputs(model, state)
        if (model.U.H @ model.u.to_scaled(u_s) - model.U.h).max() > -INTERIOR:
            # With redundant inputs, the steady input of least norm may lie on the boundary of U.
            # Take another steady input that lies a little inside U.
            outer = model.x.to_physical(model.x.to_scaled(state) / CONTRACTIVE_SHRINK)
            u_s = model.u.to_physical(
                CONTRACTIVE_SHRINK * model.u.to_scaled(steady_inputs(model, outer))
            )
        first = scaled_lqr_set(model, self._gain, model.x.to_scaled(state), model.u.to_scaled(u_s))
        return _Chain(model, setpoint, np.r_[state, u_s], first)

    def _ending_in(self, chain: "_Chain", terminal: int) -> TerminalSolver:
        """Return the solver whose terminal set is `chain.sets[terminal]`.

        The chain keeps the last such solver for reuse.
        """
        if chain.solver is None or chain.solver[0] != terminal:
            region = chain.sets[terminal]
            rows = region.H @ self._form.states[-self._n :]
            chain.solver = terminal, TerminalSolver(self._form, rows, region.h)
        return chain.solver[1]


class _Chain:
    """The nested, scaled terminal sets around one setpoint, each computed when it is needed.

    The first set is the LQR's maximal invariant set. Each further set holds the states that can
    reach the previous set in one step.
    """

    def __init__(self, model: Model, setpoint: Array, reference: Array, first: Polytope) -> None:
        self.setpoint = setpoint.tolist()
        self.reference = reference
        self.sets = [first]
        self.solver: tuple[int, TerminalSolver] | None = None
        self._model = model
        self._complete = False

    def index(self, state: Array) -> int | None:
        """Return the index of the first set that contains a physical state, or None."""
        point = self._model.x.to_scaled(state)
        sets = self.sets
        for index in range(MAX_SET_STEPS + 1):
            if index == len(sets) and not self._grow():
                break
            if self.excess(index, point) <= LAYER:
                return index
        return len(sets) - 1 if self.excess(-1, point) <= RELAXATION else None

    def excess(self, index: int, point: Array) -> float:
        """Return how far a scaled state lies outside `sets[index]`. Inside, it is negative."""
        region = self.sets[index]
        return largest_entry(region.H.dot(point) - region.h)

    def _grow(self) -> bool:
        """Append the next set. Return False if the sets have converged or become too complex."""
        if not self._complete:
            following = step_back(self._model, self.sets[-1])
            self._complete = len(following.H) > MAX_VERTICES
            self._complete |= growth_to_contain(following, self.sets[-1]) <= SET
            if not self._complete:
                self.sets.append(following)
        return not self._complete
