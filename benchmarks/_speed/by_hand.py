"""MPC for tracking with the terminal equality, written as direct calls of a QP solver.

`TrackingMPC` is timed against the classes here. They are written for speed, and share no code with
the controllers. They check nothing, and need X and U to be boxes.
"""

from typing import Any

import daqp
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

from ..._core.checks import Array
from ...sets._plant import Model, Weights

_EQUALITY = 5
"""DAQP's code for an equality constraint."""


class DaqpByHand:
    """MPC for tracking as a condensed QP for the solver DAQP.

    The variables are corrections to the inputs of an LQR, and θ.

    One warm-started solver is kept, and only its bounds change from step to step.
    """

    def __init__(self, model: Model, horizon: int, weights: Weights) -> None:
        A, B = model.A, model.B
        n, m = B.shape
        N = horizon
        P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
        K = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)

        # Each quantity below is a matrix. Its product with the vector (corrections to the LQR, θ,
        # physical state, physical setpoint, 1) is the value of the quantity.
        sizes = [N * m, model.Mx.shape[1], n, n]
        corrections, theta, *given, one = np.split(np.eye(sum(sizes) + 1), np.cumsum(sizes))
        x, setpoint = (
            (each - model.x.centre[:, None] * one) / model.x.scale[:, None] for each in given
        )
        equilibrium = np.vstack([model.Mx, model.Mu]) @ theta
        x_s = equilibrium[:n]
        pairs = []  # the state above the input, for each step
        for correction in np.split(corrections, N):
            pairs.append(np.vstack([x, K @ x + correction]))
            x = np.hstack([A, B]) @ pairs[-1]
        errors = np.vstack([*(pair - equilibrium for pair in pairs), x_s - setpoint])
        cost = errors.T @ block_diag(*[weights.Q, weights.R] * N, weights.T) @ errors
        # The first state is given, so it has no constraint. The last n rows are x_N = x_s.
        rows = np.vstack([*pairs, equilibrium, x - x_s])[n:]
        self._lower, self._upper = np.pad(_boxes(model, N + 1)[:, n:], ((0, 0), (0, n)))
        first_input = model.u.scale[:, None] * pairs[0][n:] + model.u.centre[:, None] * one

        # DAQP solves for the distance from the unconstrained optimum, so its cost has no linear
        # term.
        count = sum(sizes[:2])
        unconstrained = -np.linalg.solve(cost[:count, :count], cost[:count, count:])
        at_optimum = np.vstack([unconstrained, np.eye(2 * n + 1)])
        self._rows = rows @ at_optimum
        self._input = first_input @ at_optimum
        self._by_solution = first_input[:, :count].copy()
        self._one = np.ones(1)
        senses = np.repeat([0, _EQUALITY], [len(rows) - n, n]).astype(np.intc)
        self._solver = daqp.Model()
        self._solver.setup(
            cost[:count, :count], None, rows[:, :count], self._upper, self._lower, senses
        )

    def control(self, state: Array, setpoint: Array) -> Any:
        given = np.concatenate((state, setpoint, self._one))
        values = self._rows.dot(given)
        self._solver.update(bupper=self._upper - values, blower=self._lower - values)
        return self._input.dot(given) + self._by_solution.dot(self._solver.solve()[0])


class OsqpByHand:
    """MPC for tracking as a sparse, warm-started QP for the solver OSQP.

    The variables are the state and the input of each step, and then θ.
    """

    def __init__(self, model: Model, horizon: int, weights: Weights, accuracy: float) -> None:
        import osqp

        n, m = model.B.shape
        N = horizon
        self._model = model
        variables = np.eye(N * (n + m) + model.Mx.shape[1])
        pairs = np.split(variables[: N * (n + m)], N)
        equilibrium = np.vstack([model.Mx, model.Mu]) @ variables[N * (n + m) :]
        x_s = equilibrium[:n]
        errors = np.vstack([*(pair - equilibrium for pair in pairs), x_s])
        cost = errors.T @ block_diag(*[weights.Q, weights.R] * N, weights.T) @ errors
        following = np.vstack([pair[:n] for pair in [*pairs[1:], equilibrium]])
        dynamics = np.vstack([np.hstack([model.A, model.B]) @ pair for pair in pairs]) - following
        self._bounds = np.pad(_boxes(model, N + 1), ((0, 0), (0, N * n)))
        self._pull = -x_s.T @ weights.T  # maps the setpoint to the linear term of the cost
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(np.triu(cost)), np.zeros(len(cost)),
            sparse.csc_matrix(np.vstack([*pairs, equilibrium, dynamics])), *self._bounds,
            eps_abs=accuracy, eps_rel=accuracy, verbose=False,
        )  # fmt: skip

    def control(self, state: Array, setpoint: Array) -> Any:
        model = self._model
        lower, upper = self._bounds
        lower[: model.n] = upper[: model.n] = model.x.to_scaled(state)
        self._solver.update(q=self._pull.dot(model.x.to_scaled(setpoint)), l=lower, u=upper)
        solution = self._solver.solve(raise_error=False).x
        return model.u.to_physical(solution[model.n : model.n + model.m])


def _boxes(model: Model, count: int) -> Array:
    """Return the lower and the upper bounds of `count` pairs (x, u), as two rows."""
    return np.tile(np.hstack([model.X.bounds, model.U.bounds]), count)
