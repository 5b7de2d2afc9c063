"""The paper's problems in cvxpy, solved by ECOS. This readable version checks the fast solvers.

States and inputs are in scaled coordinates. The weights are scaled to match, so costs are
unchanged.
"""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy
import numpy as np

from ..._core.checks import Array
from ..._core.linalg import matrix_root
from ..._core.machine import raise_if_ecos_was_interrupted
from ..._core.tolerances import REFERENCE_ACCURACIES, REFERENCE_FEASIBLE
from ...sets import Polytope
from ...sets._plant import Model, Weights, riccati
from ...sets._reachable import ends_at_equilibrium, scaled_tracking_set
from .._qp import Query, redundant_input_cost, trap_margin
from .solver import Prediction, Solution, Solver

cp: Any = cvxpy  # The type hints of cvxpy are incomplete.


class _Formulation:
    """The part that all problems share: the dynamics, x_j in X and u_j in U (4.3 to 4.6)."""

    def __init__(self, model: Model, N: int, weights: Weights) -> None:
        self.unit = max(np.abs(weight).max() for weight in (weights.Q, weights.R, weights.T)) ** 0.5
        self.state = cp.Parameter(model.n)
        self.setpoint = cp.Parameter(model.n)
        self.relaxation = cp.Parameter(nonneg=True)
        self.x = cp.Variable((model.n, N + 1))
        self.u = cp.Variable((model.m, N))
        x, u = self.x, self.u
        self.constraints = [
            x[:, 0] == self.state,
            x[:, 1:] == model.A @ x[:, :N] + model.B @ u,
            self.inside(x[:, :N], model.X),
            self.inside(u, model.U),
        ]
        self.problem: Any = None
        self.tie_break: Any = None
        self.gaps: list[tuple[Any, Any]] = []
        self.tail: list[Any] = []

    def inside(self, columns: Any, region: Polytope) -> Any:
        return region.H @ columns <= region.h[:, None] + self.relaxation

    def minimise(self, terms: list[Any], constraints: list[Any]) -> Any:
        """Return the problem that minimises the sum of squares of `terms`.

        The objective is the root of that sum, scaled to be near 1, because ECOS is most accurate in
        this form.
        """
        stacked = cp.hstack([cp.vec(term, order="F") for term in terms])
        return cp.Problem(cp.Minimize(cp.norm(stacked / self.unit)), self.constraints + constraints)


class _Reference(Solver):
    """The base class of the solvers that use cvxpy."""

    bisections = 5

    _write: Callable[..., None]
    """Adds a subclass's cost and constraints. It also gets the constructor's `details`."""

    def __init__(self, model: Model, horizon: int, weights: Weights, *details: Any) -> None:
        self._model = model
        self._horizon = horizon
        self._weights = weights
        self._details = details
        self.outputs = model.m
        self._written: _Formulation | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_written": None}

    def formulation(self, query: Query) -> _Formulation:
        """Return the cvxpy problem with its parameters set to a query. It is built only once."""
        if self._written is None:
            self._written = _Formulation(self._model, self._horizon, self._weights)
            self._write(self._written, *self._details)
        axes = self._model.x
        written = self._written
        written.state.value = axes.to_scaled(query.state)
        written.setpoint.value = axes.to_scaled(query.reference)
        written.relaxation.value = query.p[Query.RELAXATION]
        return written

    def solve(self, query: Query, *, careful: bool = False) -> Solution | None:
        written = self.formulation(query)
        if not _solved(written.problem, self._model):
            return None
        cost = float(written.problem.objective.value * written.unit) ** 2
        inputs, states = written.u.value, written.x.value
        if written.tie_break is not None:
            for gap, optimal in written.gaps:
                optimal.value = gap.value
            if _solved(written.tie_break, self._model):
                inputs, states = written.u.value, written.x.value
        return Solution.of(Prediction(self._model.u.to_physical(inputs.T), states.T, cost))

    def _to_equilibrium(self, f: _Formulation) -> tuple[Any, Any, list[Any], list[Any]]:
        """Return new variables x_s and u_s, the terms of the cost, and the constraints.

        The cost is that of MPC for tracking, and the constraints make (x_s, u_s) a steady state.
        """
        model = self._model
        N = self._horizon
        x_s, u_s = cp.Variable((model.n, 1)), cp.Variable((model.m, 1))
        every_step = np.ones((1, N))
        cost = [
            matrix_root(self._weights.Q) @ (f.x[:, :N] - x_s @ every_step),
            matrix_root(self._weights.R) @ (f.u - u_s @ every_step),
            matrix_root(self._weights.T) @ (x_s[:, 0] - f.setpoint),
        ]
        rows, offset = redundant_input_cost(self._model, self._weights)
        if len(rows):
            cost.append(rows @ u_s[:, 0] + offset)
        return x_s, u_s, cost, [x_s == model.A @ x_s + model.B @ u_s]


class TrackingReference(_Reference):
    """MPC for tracking in cvxpy, with a terminal equality or the invariant set for tracking.

    With the terminal equality, these are the paper's equations 3.1 to 3.7.
    """

    def _write(self, f: _Formulation, terminal: str) -> None:
        model = self._model
        N = self._horizon
        Q, R = self._weights.Q, self._weights.R
        x_s, u_s, cost, constraints = self._to_equilibrium(f)
        if terminal == "equality":
            share = 1 - trap_margin(self._model)
            constraints += [f.inside(x_s, share * model.X), f.inside(u_s, share * model.U)]
            constraints += [f.x[:, N:] == x_s]
        else:
            K, P = riccati(model, Q, R)
            theta = model.Mx.T @ x_s + model.Mu.T @ u_s
            invariant = Polytope(*scaled_tracking_set(self._model, K))
            constraints += [f.inside(cp.vstack([f.x[:, N:], theta]), invariant)]
            cost += [matrix_root(P) @ (f.x[:, N:] - x_s)]
        f.problem = f.minimise(cost, constraints)


class LayerReference(_Reference):
    """The problem of a layer outside S_N in cvxpy, as in the paper's equations 4.2 to 4.10.

    The cost of the first state is constant, so it is left out.
    """

    def _write(self, f: _Formulation, target: Polytope, holding: Polytope) -> None:
        model = self._model
        N = self._horizon
        Q, R = self._weights.Q, self._weights.R
        u_a = cp.Variable((model.m, N))
        gaps = [(f.u - u_a, R)]
        constraints = [f.inside(u_a, holding), f.inside(f.x[:, N:], target)]
        if N > 1:
            x_a = cp.Variable((model.n, N - 1))
            gaps += [(f.x[:, 1:N] - x_a, Q)]
            constraints += [f.inside(x_a, target)]
        f.problem = f.minimise([matrix_root(weight) @ gap for gap, weight in gaps], constraints)

        # The `gaps` lead from the states and inputs to their sets. The cost is strictly convex in
        # them, so all minimisers have the same gaps. A second problem fixes the gaps, and minimises
        # the inputs.
        f.gaps = [(gap, cp.Parameter(gap.shape)) for gap, _ in gaps]
        same_gaps = [cp.abs(gap - optimal) <= REFERENCE_FEASIBLE / 100 for gap, optimal in f.gaps]
        origin = np.tile(model.u.to_scaled(np.zeros(model.m))[:, None], N)
        f.tie_break = f.minimise([matrix_root(R) @ (f.u - origin)], constraints + same_gaps)


class JoinReference(_Reference):
    """The problem that follows a long path, in cvxpy. `Join` is its fast version.

    The plan ends between a point of a path and X_s, and pays for the remainder of the path.
    """

    def __call__(self, offset: Array, theta: Array, remaining: float) -> Solver:
        self._tail = offset, theta, remaining
        return self

    def formulation(self, query: Query) -> _Formulation:
        written = super().formulation(query)
        model = self._model
        offset, theta, remaining = self._tail
        values = (offset, model.Mx @ theta, model.Mu @ theta, np.array([remaining**0.5]))
        for parameter, value in zip(written.tail, values, strict=True):
            parameter.value = value[:, None]
        return written

    def _write(self, f: _Formulation) -> None:
        model = self._model
        N = self._horizon
        x_s, u_s, cost, constraints = self._to_equilibrium(f)
        f.tail = [cp.Parameter((size, 1)) for size in (model.n, model.n, model.m, 1)]
        offset, x_end, u_end, weight = f.tail
        share = cp.Variable(nonneg=True)
        constraints += [share <= 1, f.x[:, N:] == x_s + share * offset]
        for own, end, region in ((x_s, x_end, model.X), (u_s, u_end, model.U)):
            room = (1 - share) * region.h[:, None] + f.relaxation
            constraints += [region.H @ (own - share * end) <= room]
        f.problem = f.minimise([*cost, share * weight], constraints)


def _solved(problem: Any, model: Model) -> bool:
    """Solve a problem, and return whether the solution is optimal and meets every constraint."""
    attempts = [
        {"solver": cp.ECOS}
        | dict.fromkeys(("abstol", "reltol", "feastol"), accuracy)
        | dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), REFERENCE_FEASIBLE)
        for accuracy in REFERENCE_ACCURACIES
    ]
    if not ends_at_equilibrium(model):  # ECOS can stall on the nearly parallel rows of a long tail.
        attempts.append({"solver": cp.CLARABEL, "tol_feas": REFERENCE_ACCURACIES[-1]})
    for settings in attempts:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**settings)
        except cp.SolverError:
            continue
        finally:
            raise_if_ecos_was_interrupted()
        if problem.status == cp.INFEASIBLE:
            return False
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and all(
            np.max(constraint.violation()) <= REFERENCE_FEASIBLE
            for constraint in problem.constraints
        ):
            return True
    return False
