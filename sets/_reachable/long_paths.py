"""Paths of up to thousands of steps toward an equilibrium.

Each path comes from a sparse QP, whose computing time grows only linearly with the number of steps.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.checks import Array
from ..._core.limits import MAX_LONG_PATH_STEPS
from ..._core.linalg import without_rounding_errors
from ..._core.tolerances import (
    LAYER,
    PATH_MARGIN,
    RELAXATION,
    SETPOINT_SHRINK,
    SLIGHT_WEIGHT,
)
from .._plant import Model, Weights, positive_definite, riccati
from .._polytope import solve_sparse
from .terminal import ends_at_equilibrium

_LENGTHS = tuple(MAX_LONG_PATH_STEPS // 2**power for power in (6, 4, 2, 1, 0))
"""The path lengths that are tried in turn. The shortest, and so the cheapest, comes first."""

_END_WEIGHT = 100.0
"""The terminal cost of a path is this many times the LQR's cost.

The large cost takes the place of a terminal condition. The end of the path is checked afterwards.
"""

_MARGIN_STEPS = 100
"""The margin to the constraints grows for this many steps of a path, and then stays constant."""


class LongPath(NamedTuple):
    """A path in scaled coordinates, with one row per step.

    A simulation has confirmed that the path keeps the constraints.
    """

    states: Array
    inputs: Array
    gain: Array
    """The feedback gain on the deviation from the path, which keeps rounding errors small."""
    remaining: Array
    """For each step, the cost of the path from that step to its end."""


def long_path(
    model: Model, weights: Weights, state: Array, arrived: Callable[[Array], bool]
) -> LongPath | None:
    """Return a path from a scaled state to a state for which `arrived` is true.

    The path minimises the quadratic cost of its deviations from an equilibrium, which the QP also
    chooses. The result is None if a violation cannot be avoided, or if no path that is tried
    arrives.
    """
    if (model.X.H @ state - model.X.h).max(initial=0.0) > RELAXATION:
        return None
    Q = positive_definite(weights.Q)
    R = weights.R
    K, P = riccati(model, Q, R)
    # Each attempt to find a path has a number of steps, a flag for a terminal equality, and a
    # weight on the states.
    if ends_at_equilibrium(model):
        # The controller's own plans end at an equilibrium, so the path may have to end there too.
        attempts = list(product(_LENGTHS, (False, True), [Q]))
    else:
        attempts = [(steps, False, Q) for steps in _LENGTHS]
        # The last attempt weights only the inputs and the final state. Its path is then not drawn
        # toward the equilibrium before the end.
        attempts.append((MAX_LONG_PATH_STEPS, False, 0 * Q))
    for steps, terminal_equality, state_weight in attempts:
        # If no path keeps a margin, the state constraints are slightly relaxed instead.
        for margin in (PATH_MARGIN, -PATH_MARGIN / _MARGIN_STEPS):
            status, states, inputs = _solved(
                model, (state_weight, R, P), state, steps, margin, terminal_equality
            )
            path = _simulated(model, K, states, inputs) if "Solved" in status else None
            if path is not None:
                break
        if path is None:
            if "PrimalInfeasible" in status and not terminal_equality:
                return None
            continue
        states, inputs = path
        if arrived(states[-1]):
            dx = states[:-1] - states[-1]
            du = inputs - inputs[-1]
            costs = (dx @ Q * dx).sum(axis=1) + (du @ R * du).sum(axis=1)
            return LongPath(states, inputs, K, np.cumsum(costs[::-1])[::-1])
    return None


def _solved(
    model: Model,
    weights: tuple[Array, ...],
    state: Array,
    steps: int,
    margin: float,
    terminal_equality: bool,
) -> tuple[str, Array, Array]:
    """Solve the QP for a path, and return Clarabel's status, the states and the inputs.

    The variables are the deviations of the states and of the inputs from an equilibrium, and that
    equilibrium's coordinates θ. A negative `margin` relaxes the state constraints.
    """
    n, m = model.B.shape
    X, U = model.X, model.U
    Q, R, P = weights
    theta_size = model.Mx.shape[1]
    kron = sparse.kron
    per_step = sparse.eye_array(steps)
    # The next four matrices select from the path's states. `last` selects the final state if there
    # is a terminal equality, and nothing otherwise.
    first = np.eye(1, steps + 1)
    now = sparse.eye_array(steps, steps + 1, k=0)
    following = sparse.eye_array(steps, steps + 1, k=1)
    last = np.eye(1 if terminal_equality else 0, steps + 1, steps)
    ones = np.ones((steps, 1))
    stack: Any = sparse.block_array  # SciPy's type stubs do not allow blocks of mixed types
    rows = stack(
        [
            [kron(first, np.eye(n)), None, model.Mx],
            [kron(following, np.eye(n)) - kron(now, model.A), -kron(per_step, model.B), None],
            [kron(last, np.eye(n)), None, None],
            [kron(following, X.H), None, kron(ones, without_rounding_errors(X.H @ model.Mx))],
            [None, kron(per_step, U.H), kron(ones, without_rounding_errors(U.H @ model.Mu))],
            [None, None, sparse.csr_array(model.theta_H)],
        ],
        format="csc",
    )
    rows.eliminate_zeros()
    if margin > 0:
        # The margin grows from zero, because a state on a bound cannot keep a margin at once.
        margins = margin * np.arange(steps).clip(max=_MARGIN_STEPS)[:, None]
    else:
        margins = margin * (_MARGIN_STEPS * ones)
    equalities = n * (steps + 1 + len(last))
    limits = np.concatenate(
        [
            state,
            np.zeros(equalities - n),
            (X.h - margins).ravel(),
            (U.h - margins.clip(0)).ravel(),
            SETPOINT_SHRINK * model.theta_h,
        ]
    )
    cost = sparse.block_diag(
        [
            kron(per_step, Q),
            _END_WEIGHT * P,
            kron(per_step, R),
            SLIGHT_WEIGHT * np.abs(Q).max() * np.eye(theta_size),
        ]
    )
    scaled_cost = cost / max(np.abs(Q).max(), np.abs(R).max()) / steps
    status, solution = solve_sparse(scaled_cost, np.zeros(rows.shape[1]), rows, limits, equalities)
    states, inputs, theta = np.split(solution, np.cumsum([n * (steps + 1), m * steps]))
    states = np.vstack([state, states.reshape(-1, n)[1:] + model.Mx @ theta])
    return status, states, inputs.reshape(-1, m) + model.Mu @ theta


def _simulated(model: Model, K: Array, states: Array, inputs: Array) -> tuple[Array, Array] | None:
    """Follow a planned path with the feedback K, and return the resulting states and inputs.

    Return None if they violate a constraint.
    """
    real = states.copy()
    applied = inputs.copy()
    for step, (planned_state, planned_input) in enumerate(zip(states, inputs, strict=False)):
        applied[step] = planned_input + K @ (real[step] - planned_state)
        real[step + 1] = model.A @ real[step] + model.B @ applied[step]
    state_excess = (real[1:] @ model.X.H.T - model.X.h).max(initial=0.0)
    input_excess = (applied @ model.U.H.T - model.U.h).max(initial=0.0)
    return (real, applied) if state_excess <= RELAXATION / 2 and input_excess <= LAYER else None
