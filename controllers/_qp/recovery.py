"""Inputs for states from which the constraints cannot be met, or can only just be met."""

import numpy as np
from scipy.optimize import linprog

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.tolerances import EDGE, RELAXATION, SAME_COST
from ...sets._plant import Model
from ...sets._polytope import Polytope, vertex_mean
from .program import Horizon
from .query import Query

_LARGEST_CHANGE = 10 * RELAXATION
"""`deepest_near` changes a scaled input by at most this much, since it only repairs rounding."""


def least_violation(
    model: Model, steps: int, state: Array, terminal: Polytope | None = None
) -> Array:
    """Return the admissible physical input that violates the constraints least.

    Three linear programs minimise, in this order of priority, the violation of X at the next step,
    the largest violation at the later steps, and the violation of the terminal set by the last
    state. `terminal` is a scaled set of states, or of pairs (x, θ). By default it is X_s.
    """
    horizon = Horizon(model, steps, model.Mx.shape[1] + 3)
    last = np.vstack([horizon.x[-1], horizon.variable(model.Mx.shape[1])])
    if terminal is None:
        gap = np.hstack([np.eye(model.n), -model.Mx])
        H = np.vstack([gap, -gap, model.theta_H @ np.eye(len(last))[model.n :]])
        terminal = Polytope(H, np.r_[np.zeros(2 * model.n), model.theta_h])
    next_step, later, end = (horizon.variable(1) for _ in range(3))
    for step, (x, u) in enumerate(zip(horizon.x[1:], horizon.u, strict=True)):
        horizon.bound(model.X.H @ x - (later if step else next_step), model.X.h)
        horizon.inside(u, model.U)
    horizon.bound(terminal.H @ last[: terminal.dimension] - end, terminal.h)
    size = horizon.variables
    limits = np.vstack(horizon.limits)
    p = Query.of(state, state).p
    ranges: list[tuple[float | None, float | None]] = [(None, None)] * (size - 3)
    ranges += [(0.0, None)] * 3
    point = None
    for index in range(size - 3, size):
        cost = np.eye(1, size, index)[0]
        result = linprog(cost, limits[:, :size], -limits[:, size:] @ p, bounds=ranges)
        if result.x is None:  # Far outside X, the prediction of an unstable plant can overflow.
            break
        point = result.x
        ranges[index] = (0.0, point[index] * (1 + SAME_COST))
    if point is None:
        raise NumericalError("the state is too far outside X to rank the inputs")
    first = horizon.physical(model.u, horizon.u[0]) @ np.r_[point, p]
    return model.region.admissible(first)


def deepest_near(model: Model, safe: Polytope, state: Array, applied: Array) -> Array:
    """Return the physical input close to `applied` that leads deepest into the scaled set `safe`.

    On the boundary of S_∞, the safe inputs span less than any solver's tolerance, and an error
    grows from step to step. So the variables of this linear program are in units of the tiny
    distance `EDGE`.
    """
    u = model.u.to_scaled(applied)
    U = model.U
    depths = np.maximum(safe.h - safe.H @ vertex_mean(safe), EDGE)
    rows = safe.H / depths[:, None]
    following = model.A @ model.x.to_scaled(state) + model.B @ u
    excess = (safe.H @ following - safe.h) / depths
    # The variables are the change of the input, and the most by which the next state exceeds any
    # inequality of the set `safe`.
    result = linprog(
        np.eye(model.m + 1)[-1],
        np.block([[rows @ model.B, -np.ones((len(rows), 1))], [U.H, np.zeros((len(U.h), 1))]]),
        np.r_[-excess, U.h - U.H @ u] / EDGE,
        bounds=[(-_LARGEST_CHANGE / EDGE, _LARGEST_CHANGE / EDGE)] * model.m + [(None, None)],
    )
    return applied if result.x is None else model.u.to_physical(u + EDGE * result.x[:-1])
