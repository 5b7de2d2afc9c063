"""Maximal admissible invariant sets of linear loops, by Gilbert and Tan's recursion."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..._core.checks import Array, as_array, as_number, as_vector
from ..._core.errors import BudgetError, InvalidArgumentError
from ..._core.limits import MAX_STATES
from ..._core.linalg import (
    pinv_and_null_spaces,
    row_norms,
    spectral_radius,
    without_rounding_errors,
)
from ..._core.progress import progress
from ..._core.text import format_vector
from ..._core.tolerances import INTERIOR, MARGINAL, SET, SETPOINT_SHRINK
from .._plant import (
    Model,
    Plant,
    Weights,
    checked_steady_inputs,
    model_of,
    riccati,
)
from .._polytope import Polytope, as_any_polytope, as_polytope, irredundant_rows, is_implied

_MAX_STEPS = 5000
"""`maximal_invariant` raises `BudgetError` after this many steps, because it may never end."""

_MAX_ROWS = 6000
"""`maximal_invariant` raises `BudgetError` beyond this many inequalities, which slow every step."""


def maximal_invariant_set(
    A: ArrayLike, state_set: Polytope, disturbance: Polytope | None = None
) -> Polytope:
    """Return the states from which x⁺ = Ax + w stays in `state_set` for ever, for all w in W.

    The result is empty if there is no such state. For a plant under the feedback u = Kx, pass A +
    BK as `A`, and add the inequalities that keep Kx in U to `state_set`.

    Args:
        A: The matrix of the closed loop. It must be stable or marginally stable.
        state_set: The constraints on the state, which may be unbounded. The loop's equilibrium must
            not lie on their boundary. That equilibrium is the origin, or for a stable loop with a
            disturbance, the steady state under the middle of W.
        disturbance: The bounded set W of the disturbances that are added to the next state. By
            default there is no disturbance.
    """
    loop = as_loop(A)
    n = len(loop)
    as_any_polytope("state_set", state_set, n)
    if (radius := spectral_radius(loop)) > 1 + MARGINAL:
        raise InvalidArgumentError(f"A must not be unstable: its spectral radius is {radius:.6g}")
    stable = radius < 1 - MARGINAL
    W = None
    equilibrium = np.zeros(n)
    if disturbance is not None:
        W = as_polytope("disturbance", disturbance, n)
        if stable:
            middle = W.vertices.mean(axis=0) if W._box is None else W.bounds.mean(axis=0)
            W = W - middle
            equilibrium = np.linalg.solve(np.eye(n) - loop, middle)
    nothing = Polytope.from_vertices(np.zeros((0, n)))
    # If w stays at the middle of W, a stable loop takes every state to `equilibrium`. So no state
    # can stay in a set that excludes this equilibrium.
    if state_set._rows is None or (stable and not state_set.contains(equilibrium)):
        return nothing
    H, h = state_set._rows
    room = h - H @ equilibrium
    if (room <= SET * (np.abs(h) + np.abs(H) @ np.abs(equilibrium))).any():
        raise InvalidArgumentError(
            f"state_set must hold the loop's equilibrium {format_vector(equilibrium)} strictly "
            "inside, or the invariant set need not be finitely determined"
        )
    if W is not None and not stable and not W.contains(equilibrium):
        raise InvalidArgumentError("disturbance must contain the origin unless A is stable")
    H, h = maximal_invariant(loop, H, room, W)
    if (h < 0).any():
        return nothing
    region = Polytope(H, h + H @ equilibrium)
    region._set(_guess=equilibrium)
    return region


def as_loop(A: ArrayLike) -> Array:
    """Check a user's matrix A of a closed loop, and return it as a square array."""
    loop = as_array("A", A)
    if loop.size == 1 and loop.ndim < 2:
        loop = loop.reshape(1, 1)
    if loop.ndim != 2 or loop.shape[0] != loop.shape[1] or not 0 < len(loop) <= MAX_STATES:
        raise InvalidArgumentError(
            f"A must be square with 1 to {MAX_STATES} rows, got shape {loop.shape}"
        )
    return loop


def lqr_invariant_set(
    plant: Plant,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    setpoint: ArrayLike | None = None,
) -> Polytope:
    """Return the states from which the LQR u = u* + K(x − x*) never violates a constraint.

    Args:
        plant: The plant that the LQR controls.
        Q: The LQR's weight on the states, as a scalar, a diagonal or a matrix. The default depends
            on the plant, as docs/background/defaults.md explains.
        R: The LQR's weight on the inputs, as a scalar, a diagonal or a matrix. The default depends
            on the plant, as docs/background/defaults.md explains.
        setpoint: The equilibrium x*. Both x* and its steady input u* must lie strictly inside the
            constraints. The default is the origin.
    """
    model = model_of(plant)
    weights = Weights.of(model, Q, R).scaled(model)
    state = np.zeros(model.n) if setpoint is None else as_vector("setpoint", setpoint, model.n)
    steady_input = checked_steady_inputs(model, "setpoint", state[None])[0]
    K = riccati(model, weights.Q, weights.R)[0]
    region = scaled_lqr_set(model, K, model.x.to_scaled(state), model.u.to_scaled(steady_input))
    return model.x.set_to_physical(region)


def scaled_lqr_set(model: Model, K: Array, state: Array, held: Array) -> Polytope:
    """Return the scaled invariant set of the feedback K around the equilibrium `state`.

    `held` is the steady input of that equilibrium. All arguments are in scaled coordinates.
    """
    X, U = model.X, model.U
    room = np.r_[X.h - X.H @ state, U.h - U.H @ held]
    if room.min(initial=1.0) <= SET:
        raise InvalidArgumentError(
            f"setpoint {format_vector(model.x.to_physical(state))} or its input lies on a "
            "constraint, so its invariant set is not finitely determined"
        )
    H, h = maximal_invariant(model.A + model.B @ K, np.vstack([X.H, U.H @ K]), room)
    region = Polytope(H, h + H @ state)
    region._set(_guess=state)
    return region


def tracking_invariant_set(
    plant: Plant,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    shrink: float = SETPOINT_SHRINK,
) -> Polytope:
    """Return the invariant set for tracking, as a flat set of triples (x, x_s, u_s).

    From each triple, the LQR u = u_s + K(x − x_s) never violates a constraint. The pair (x_s, u_s)
    is an equilibrium with its steady input. The projection of the set onto x is the paper's Ω_t.

    Args:
        plant: The plant that the LQR controls.
        Q: The LQR's weight on the states, as a scalar, a diagonal or a matrix. The default depends
            on the plant, as docs/background/defaults.md explains.
        R: The LQR's weight on the inputs, as a scalar, a diagonal or a matrix. The default depends
            on the plant, as docs/background/defaults.md explains.
        shrink: The factor by which the set of the equilibria (x_s, u_s) is shrunk about the central
            equilibrium. It must be below 1, so that finitely many inequalities describe the result.
    """
    model = model_of(plant)
    weights = Weights.of(model, Q, R).scaled(model)
    K = riccati(model, weights.Q, weights.R)[0]
    H, h = exact_tracking_set(model, K, as_number("shrink", shrink, INTERIOR, 1 - INTERIOR))
    M = np.vstack([model.Mx, model.Mu])
    steady = np.hstack([np.zeros((len(M) - M.shape[1], model.n)), pinv_and_null_spaces(M)[2].T])
    H = np.vstack([H @ block_diag(np.eye(model.n), M.T), steady, -steady])
    region = Polytope(H, np.r_[h, np.zeros(2 * len(steady))])
    region._set(_magnitude=1.0)
    x, u = model.x, model.u
    return region._mapped(np.r_[x.scale, x.scale, u.scale], np.r_[x.centre, x.centre, u.centre])


def exact_tracking_set(model: Model, K: Array, shrink: float) -> tuple[Array, Array]:
    """Return H and h of the maximal invariant set for tracking, on the scaled vector (x, θ)."""

    def compute() -> tuple[Array, Array]:
        X, U = model.X, model.U
        count = model.Mx.shape[1]
        if not model.has_room:
            raise InvalidArgumentError(
                "every equilibrium of the plant lies on a constraint, so there is no invariant "
                "set for tracking"
            )
        # In the coordinates (x − x_s, θ), the deviation follows the LQR's loop and θ is constant.
        rows = np.block(
            [
                [np.zeros((len(model.theta_H), model.n)), model.theta_H],
                [X.H, X.H @ model.Mx],
                [U.H @ K, U.H @ model.Mu],
            ]
        )
        loop = block_diag(model.A + model.B @ K, np.eye(count))
        H, h = maximal_invariant(loop, rows, np.r_[shrink * model.theta_h, X.h, U.h])
        # Change the coordinates from (x − x_s, θ) to (x, θ).
        H[:, model.n :] -= H[:, : model.n] @ model.Mx
        norms = row_norms(H)
        return without_rounding_errors(H / norms[:, None]), h / norms

    return model.cached(("tracking set", K.tobytes(), shrink), compute)


def maximal_invariant(
    loop: Array, H: Array, h: Array, disturbance: Polytope | None = None
) -> tuple[Array, Array]:
    """Return the inequalities of the set from which z⁺ = loop·z + w satisfies Hz ≤ h for ever.

    All entries of h must be positive, and W must contain zero. An inequality is dropped only with a
    proof that the others imply it. So a failed proof cannot make the set too large.
    """
    newest = H / h[:, None]
    rows = newest
    with progress("invariant set") as report:
        for step in range(_MAX_STEPS):
            room = np.ones(len(newest))
            if disturbance is not None:
                room -= disturbance._support(newest)
                if (room < -SET).any():  # the disturbance causes a violation even from z = 0
                    return np.zeros((1, len(loop))), -np.ones(1)
            newest = newest @ loop
            if newest[room <= SET].any():
                raise InvalidArgumentError(
                    "disturbance is too large: it leaves the invariant set no interior"
                )
            newest = newest / np.maximum(room, SET)[:, None]
            # If a constraint is redundant at one step, it is redundant at all later steps too.
            newest = newest[[not is_implied(rows, row) for row in newest]]
            if not len(newest):
                break
            rows = np.vstack([rows, newest])
            report(f"step {step}, {len(rows)} rows")
            if len(rows) > _MAX_ROWS:
                break
        if len(newest):
            raise BudgetError(
                f"the invariant set is not determined after {step + 1} steps and {len(rows)} "
                "rows; a faster loop (for an LQR, larger Q or smaller R) needs fewer"
            )
    kept = irredundant_rows(rows)
    norms = row_norms(rows[kept])
    return rows[kept] / norms[:, None], 1 / norms
