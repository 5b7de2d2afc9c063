"""Programs whose terminal constraint changes from step to step, around one whitened cost.

A `Program` has fixed matrices, and only its query varies. Here the matrix itself varies: a point of
a path multiplies the variable λ, and a contractive set has rows of its own. Writing a program for
each would whiten the same cost again at every step. So the part that stays is a program, and the
rows that vary are appended to its standard form.
"""

from functools import partial

import numpy as np

from ..._core.checks import Array
from ..._core.least_distance import NO_BOUND, LeastDistance
from ...sets._plant import Model, Weights
from .._qp import Query, path_problem
from .solver import Prediction, Solution, Solver
from .standard import StandardForm


class TerminalSolver(Solver):
    """A standard form under further constraints rows·(w, p) + column·λ ≤ h.

    The first `equal` of them are equalities. The variable λ exists if `column` does, and costs λ².
    """

    def __init__(
        self, form: StandardForm, rows: Array, h: Array, equal: int = 0, column: Array | None = None
    ) -> None:
        self._form, self._h, self._equal = form, h, equal
        self._offsets, known = rows[:, form.size :], len(form.M)
        M = np.zeros((known + len(h), form.size + (column is not None)))
        M[:known, : form.size], M[known:, : form.size] = form.M, rows[:, : form.size]
        if column is not None:
            M[known:, -1] = column / form.unit
        self._solver = LeastDistance(M)

    def solve(self, query: Query, *, careful: bool = False) -> Solution | None:
        form, p, slack = self._form, query.p, query.p[Query.RELAXATION]
        if (bounds := form.bounds(p)) is None:
            return None
        (lower, upper), room = bounds, self._h - self._offsets @ p
        least = np.full(len(room), -NO_BOUND)
        least[: self._equal] = room[: self._equal] - slack
        found = self._solver.solve(
            np.concatenate([lower, least]), np.concatenate([upper, room + slack]), careful=careful
        )
        if found is None:
            return None
        applied = form.applied.dot(np.concatenate((found.point[: form.size], p)))
        return Solution(applied[: form.first], partial(_prediction, form, found.point, p))


def _prediction(form: StandardForm, point: Array, p: Array) -> Prediction:
    plan, added = form.prediction(point[: form.size], p), point[form.size :]
    return plan._replace(cost=plan.cost + float(added @ added) / form.unit**2)


class Join:
    """MPC for tracking with the end x_N = x_s + λ·offset, at the further cost λ²·remaining.

    With 0 ≤ λ ≤ 1 and x_s in λ·p_L + (1 − λ)·X_s, the end lies between the path's point and X_s,
    and that cost is the cost of following the path from there, scaled by λ.
    """

    def __init__(self, model: Model, horizon: int, weights: Weights) -> None:
        self._model = model
        form = self._form = StandardForm(path_problem(model, horizon, weights, ends=False))
        gap = form.states[-model.n :] - model.Mx @ form.theta
        self._rows = np.vstack([gap, model.theta_H @ form.theta, np.zeros((2, gap.shape[1]))])
        self._h = np.r_[np.zeros(model.n), model.theta_h, 1.0, 0.0]

    def __call__(self, offset: Array, theta: Array, remaining: float) -> Solver:
        model = self._model
        column = np.concatenate([-offset, model.theta_h - model.theta_H @ theta, (1.0, -1.0)])
        return TerminalSolver(self._form, self._rows, self._h, model.n, column / remaining**0.5)
