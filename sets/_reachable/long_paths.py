"""Paths of thousands of steps toward an equilibrium, from a sparse QP of linear cost."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.checks import Array
from ..._core.limits import MAX_LONG_PATH_STEPS
from ..._core.linalg import cleaned
from ..._core.tolerances import (
    LAYER,
    PATH_MARGIN,
    RELAXATION,
    SETPOINT_SHRINK,
    SLIGHT_WEIGHT,
)
from .._plant import Model, Weights, definite, riccati
from .._polytope import solve_sparse
from .invariant import ends_at_rest

_LENGTHS = tuple(MAX_LONG_PATH_STEPS // 2**power for power in (6, 4, 2, 1, 0))
_END_WEIGHT = 100.0
"""Times the LQR's cost. It stands in for a terminal constraint, which is checked afterwards."""

_MARGIN_STEPS = 100


class LongPath(NamedTuple):
    """Scaled, with one row per step. It has been simulated, and keeps to the constraints."""

    states: Array
    inputs: Array
    gain: Array
    """Feedback on the distance from the path, which keeps rounding from growing."""
    remaining: Array
    """The cost from each step on."""


def long_path(
    model: Model, weights: Weights, state: Array, arrived: Callable[[Array], bool]
) -> LongPath | None:
    """From a scaled state to one that has `arrived`, by the least quadratic cost around some rest.

    None if a violation cannot be avoided, or if no path of the longest length arrives.
    """
    if (model.X.H @ state - model.X.h).max(initial=0.0) > RELAXATION:
        return None
    Q, R = definite(weights.Q), weights.R
    K, P = riccati(model, Q, R)
    if ends_at_rest(model):  # what has `arrived` there must be able to stop at once
        attempts = list(product(_LENGTHS, (False, True), [Q]))
    else:  # the last one charges only for inputs and the end, so it never swings back to a rest
        attempts = [*product(_LENGTHS, [False], [Q]), (MAX_LONG_PATH_STEPS, False, 0 * Q)]
    for steps, exact, on_states in attempts:
        for margin in (PATH_MARGIN, -PATH_MARGIN / _MARGIN_STEPS):
            status, states, inputs = _solved(model, (on_states, R, P), state, steps, margin, exact)
            path = _simulated(model, K, states, inputs) if "Solved" in status else None
            if path is not None:
                break
        if path is None and "PrimalInfeasible" in status and not exact:
            return None
        if path is not None and arrived(path[0][-1]):
            states, inputs = path[0][:-1] - path[0][-1], path[1] - path[1][-1]
            costs = (states @ Q * states).sum(axis=1) + (inputs @ R * inputs).sum(axis=1)
            return LongPath(*path, K, np.cumsum(costs[::-1])[::-1])
    return None


def _solved(
    model: Model, weights: tuple[Array, ...], state: Array, steps: int, margin: float, exact: bool
) -> tuple[str, Array, Array]:
    """Clarabel's status, and the states and inputs. The variables are their deviations, and θ."""
    (n, m), count, (Q, R, P) = model.B.shape, model.Mx.shape[1], weights
    X, U, kron, each = model.X, model.U, sparse.kron, sparse.eye_array(steps)
    now, following = (sparse.eye_array(steps, steps + 1, k=k) for k in (0, 1))
    stack: Any = sparse.block_array  # its stubs know no mixed blocks
    every = np.ones((steps, 1))
    rows = stack(
        [
            [kron(np.eye(1, steps + 1), np.eye(n)), None, model.Mx],
            [kron(following, np.eye(n)) - kron(now, model.A), -kron(each, model.B), None],
            [kron(np.eye(int(exact), steps + 1, steps), np.eye(n)), None, None],
            [kron(following, X.H), None, kron(every, cleaned(X.H @ model.Mx))],
            [None, kron(each, U.H), kron(every, cleaned(U.H @ model.Mu))],
            [None, None, sparse.csr_array(model.theta_H)],
        ],
        format="csc",
    )
    rows.eliminate_zeros()
    # Each step keeps a little more room, as a state that rides a bound has none at first.
    spare = margin * (
        np.arange(steps).clip(max=_MARGIN_STEPS)[:, None] if margin > 0 else _MARGIN_STEPS * every
    )
    room = (X.h - spare).ravel(), (U.h - spare.clip(0)).ravel(), SETPOINT_SHRINK * model.theta_h
    cost = sparse.block_diag(
        [
            kron(each, Q),
            _END_WEIGHT * P,
            kron(each, R),
            SLIGHT_WEIGHT * np.abs(Q).max() * np.eye(count),
        ]
    )
    equal = n * (steps + 1 + exact)
    status, solution = solve_sparse(
        cost / max(np.abs(Q).max(), np.abs(R).max()) / steps,
        np.zeros(rows.shape[1]),
        rows,
        np.concatenate([state, np.zeros(equal - n), *room]),
        equal,
    )
    states, inputs, theta = np.split(solution, np.cumsum([n * (steps + 1), m * steps]))
    states = np.vstack([state, states.reshape(-1, n)[1:] + model.Mx @ theta])
    return status, states, inputs.reshape(-1, m) + model.Mu @ theta


def _simulated(model: Model, K: Array, states: Array, inputs: Array) -> tuple[Array, Array] | None:
    """What following a solution really does, if that keeps to the constraints."""
    real, applied = states.copy(), inputs.copy()
    for step, (planned, push) in enumerate(zip(states, inputs, strict=False)):
        applied[step] = push + K @ (real[step] - planned)
        real[step + 1] = model.A @ real[step] + model.B @ applied[step]
    on_states = (real[1:] @ model.X.H.T - model.X.h).max(initial=0.0)
    on_inputs = (applied @ model.U.H.T - model.U.h).max(initial=0.0)
    return (real, applied) if on_states <= RELAXATION / 2 and on_inputs <= LAYER else None
