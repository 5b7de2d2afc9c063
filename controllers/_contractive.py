"""The contractive MPC of Limon, Alamo and Camacho (2005), as Anderson et al. summarise it."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask, as_count
from .._core.errors import BudgetError
from .._core.limits import MAX_EXPLICIT_STATES, MAX_HORIZON, MAX_SET_STEPS, MAX_VERTICES
from .._core.linalg import largest
from .._core.tolerances import CONTRACTIVE_SHRINK, INTERIOR, LAYER, RELAXATION, SET
from ..sets._plant import Model, NearestEquilibrium, Plant, riccati, steady_inputs
from ..sets._polytope import Polytope, overshoot
from ..sets._reachable import scaled_lqr_set, step_back
from ._estimators import Estimator
from ._margins import Margin
from ._mpc import MPC
from ._qp import Query, least_violation, regulation_problem
from ._solvers import Solution, StandardForm, TerminalSolver


class ContractiveMPC(MPC):
    """Standard MPC with the LQR's terminal cost, whose terminal set moves inward each step.

    Ω_0 is the LQR's maximal invariant set around the setpoint, and Ω_{i+1} = predecessor(Ω_i).
    From a state whose first set is Ω_i, the terminal set is Ω_{i−N}, or Ω_0 if i ≤ N. The next
    state's first set is then Ω_{i−1}. A new setpoint needs new sets, which are computed during
    that step, as far out as the state. Setpoints are held to 0.999 of X_s.

    Args:
        plant: A plant of at most three states.
        horizon: N, the steps of a prediction.
        Q: The weight on states: a scalar, a diagonal or a matrix. By default 1/range².
        R: The weight on inputs, likewise. By default 0.01/range².
        on_infeasible: Outside its domain the controller raises `OutsideDomainError` with "raise".
            With "recover" it warns, and returns the admissible input that violates least.
        observe: Whether the "state" or only the "output" is measured.
        estimator: An `Estimator` of your own, which finds the state from the measurement.
        margin: What plans keep free before the bounds on states and outputs. A number is a share
            of the room to each, and a dict gives distances by name. The bounds are then soft, so a
            state outside the domain is steered back, whatever `on_infeasible` says.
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
        self._central, self._chains = self._chain(model.x.centre), self._memory.column()

    def _decide(self, query: Query, episode: int) -> Solution:
        chain = self._chains[episode]
        if chain is None or chain.setpoint != query.reference.tolist():
            chain = self._chains[episode] = self._shared_chain(query.reference)
        if (index := chain.index(query.state)) is not None:
            first = max(0, index - self._horizon)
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
        """In Ω_0 the LQR keeps to every constraint, so its input is the optimum."""
        model, found = self._model, np.zeros(len(queries), dtype=bool)
        points, targets = model.x.inward(queries.state), np.zeros((len(queries), self._n + self._m))
        setpoints = queries.reference.tolist()
        for row, chain in enumerate(self._chains[episodes]):
            if chain is not None and chain.setpoint == setpoints[row]:
                found[row], targets[row] = chain.excess(0, points[row]) < 0, chain.reference
        states, held = np.hsplit(targets, [self._n])
        return held + (points - model.x.inward(states)) @ self._gain.T * model.u.scale, found

    def _covers(self, query: Query) -> bool:
        return self._central.index(query.state) is not None

    def _least_violation(self, state: Array) -> Array:
        self._central.index(state)  # grows the sets
        return least_violation(self._model, self._horizon, state, self._central.sets[-1])

    def _shared_chain(self, setpoint: Array) -> "_Chain":
        """The episodes of a batch that have the same setpoint use the same sets."""
        running = (chain for chain in self._chains.entries if chain is not None)
        wanted = setpoint.tolist()
        return next((each for each in running if each.setpoint == wanted), None) or self._chain(
            setpoint
        )

    def _chain(self, setpoint: Array) -> "_Chain":
        model, state = self._model, self._nearest(setpoint)
        held = steady_inputs(model, state)
        if (model.U.H @ model.u.inward(held) - model.U.h).max() > -INTERIOR:
            # Of redundant inputs, the least may lie on the edge of U. Take one a little inside.
            outer = model.x.outward(model.x.inward(state) / CONTRACTIVE_SHRINK)
            held = model.u.outward(CONTRACTIVE_SHRINK * model.u.inward(steady_inputs(model, outer)))
        first = scaled_lqr_set(model, self._gain, model.x.inward(state), model.u.inward(held))
        return _Chain(model, setpoint, np.r_[state, held], first)

    def _ending_in(self, chain: "_Chain", terminal: int) -> TerminalSolver:
        if chain.solver is None or chain.solver[0] != terminal:
            region = chain.sets[terminal]
            rows = region.H @ self._form.states[-self._n :]
            chain.solver = terminal, TerminalSolver(self._form, rows, region.h)
        return chain.solver[1]


class _Chain:
    """The sets around one setpoint, grown on demand."""

    def __init__(self, model: Model, setpoint: Array, reference: Array, first: Polytope) -> None:
        self.setpoint, self.reference, self.sets = setpoint.tolist(), reference, [first]
        self.solver: tuple[int, TerminalSolver] | None = None
        self._model, self._complete = model, False

    def index(self, state: Array) -> int | None:
        """Of the first set that holds a state."""
        point, sets = self._model.x.inward(state), self.sets
        for index in range(MAX_SET_STEPS + 1):
            if index == len(sets) and not self._grow():
                break
            if self.excess(index, point) <= LAYER:
                return index
        return len(sets) - 1 if self.excess(-1, point) <= RELAXATION else None

    def excess(self, index: int, point: Array) -> float:
        """By how much a scaled state lies outside a set."""
        region = self.sets[index]
        return largest(region.H.dot(point) - region.h)

    def _grow(self) -> bool:
        if not self._complete:
            following = step_back(self._model, self.sets[-1])
            self._complete = len(following.H) > MAX_VERTICES
            self._complete |= overshoot(following, self.sets[-1]) <= SET
            if not self._complete:
                self.sets.append(following)
        return not self._complete
