"""The QPs of the MPCs and the safety filter. Weights and sets are in scaled coordinates."""

from itertools import pairwise

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import matrix_root, summed_cost
from ..._core.tolerances import EDGE, PATH_MARGIN, RANK, SLIGHT_WEIGHT
from ...sets import Polytope
from ...sets._plant import Model, Weights, riccati, steady_law
from ...sets._reachable import Tail, scaled_tracking_set
from .program import Horizon, Program

_LARGEST_INPUT = 10.0
"""The safety filter plans an input without a bound to at most this many times its usual size."""


def tracking_problem(
    model: Model, steps: int, weights: Weights, terminal: str, ending: Weights | None = None
) -> Program:
    """Return the QP of MPC for tracking: min Σ ‖x_j − x_s‖²_Q + ‖u_j − u_s‖²_R + ‖x_s − x*‖²_T.

    This is the paper's Section 3. If `terminal` is "equality", the plan ends at x_N = x_s.
    Otherwise it ends in the invariant set for tracking, with the terminal cost ‖x_N − x_s‖²_P. That
    set and P belong to the LQR for the weights `ending`, which are `weights` by default.
    """
    horizon = Horizon(model, steps, model.Mx.shape[1])
    horizon.admissible()
    theta, cost = to_equilibrium(horizon, weights)
    x_s = model.Mx @ theta
    x_N = horizon.x[-1]
    if terminal == "equality":
        horizon.bound(model.theta_H @ theta, model.theta_h * (1 - trap_margin(model)))
        return horizon.program(cost, equal=x_N - x_s)
    ending = ending or weights
    K, P = riccati(model, ending.Q, ending.R)
    H, h = scaled_tracking_set(model, K)
    horizon.within(H, h, np.vstack([x_N, theta]))
    return horizon.program([*cost, matrix_root(P) @ (x_N - x_s)])


def tail_problem(
    model: Model, steps: int, weights: Weights, on_moves: Array, tail: Tail
) -> Program:
    """Return the QP of MPC for tracking whose prediction ends in a tail, with the tail's cost.

    Each input move Δu also costs ‖diag(on_moves)·Δu‖², so that the inputs do not oscillate.
    """
    horizon = Horizon(model, steps, model.Mx.shape[1] + len(tail.loop) - model.n)
    horizon.admissible()
    theta, cost = to_equilibrium(horizon, weights)
    return horizon.program([*cost, *along_tail(horizon, theta, tail, weights, on_moves)])


def along_tail(
    horizon: Horizon, theta: Array, tail: Tail, weights: Weights, on_moves: Array
) -> list[Array]:
    """Require that the prediction can continue along a tail, and return terms of the cost.

    The terms are the cost of each input move within the horizon, and the whole cost of the tail.
    """
    model = horizon.model
    deviation = into_tail(horizon, theta, tail)
    W = np.diag(on_moves)
    inputs = [*horizon.u, model.Mu @ theta + tail.gain @ deviation]
    cost = [W @ (following - u) for u, following in pairwise(inputs)]
    states = np.eye(model.n, len(tail.loop))
    changes = W @ (tail.gain @ tail.loop - tail.gain)
    stage = (
        states.T @ weights.Q @ states + tail.gain.T @ weights.R @ tail.gain + changes.T @ changes
    )
    return [*cost, matrix_root(summed_cost(tail.loop, stage)) @ deviation]


def tail_filter_problem(model: Model, steps: int, tail: Tail, *, given: bool) -> Program:
    """Return the QP for the safe action that is nearest to the wanted action, using a tail.

    An action is safe if a plan of `steps` further steps and then `tail` keep the constraints. If
    `given` is true, the action is fixed to the wanted action, and the QP only searches for the
    plan.
    """
    horizon = Horizon(model, steps + 1, model.Mx.shape[1] + len(tail.loop) - model.n, model.m)
    horizon.admissible(PATH_MARGIN)
    # An input without a bound could keep a state admissible by growing for ever. So each input
    # that the solver chooses gets an artificial bound wherever it has no real bound.
    directions = np.vstack([-np.eye(model.m), np.eye(model.m)])
    unbounded = directions[np.isinf(model.physical.U.bounds).ravel()]
    chosen_inputs = horizon.u[1:] if given else horizon.u
    for u in chosen_inputs:
        horizon.bound(unbounded @ u, np.full(len(unbounded), _LARGEST_INPUT))
    theta = horizon.variable(model.Mx.shape[1])
    return _filter(horizon, theta, into_tail(horizon, theta, tail), None, given)


def into_tail(horizon: Horizon, theta: Array, tail: Tail) -> Array:
    """Require that the prediction can continue along a tail, and return the tail's first state.

    That state consists of x_N − x_s and the free coefficients of the tail.
    """
    model = horizon.model
    free = horizon.variable(len(tail.loop) - model.n)
    deviation = np.vstack([horizon.x[-1] - model.Mx @ theta, free])
    horizon.within(tail.H, tail.h, np.vstack([deviation, theta]))
    return deviation


def path_problem(model: Model, steps: int, weights: Weights, *, ends: bool = True) -> Program:
    """Return a QP with the cost of MPC for tracking, to find a path or to follow a path.

    If `ends` is true, the plan ends at x_N = x_s, and the constraints have tiny margins against
    rounding. Otherwise the caller adds the terminal condition.
    """
    horizon = Horizon(model, steps, model.Mx.shape[1])
    horizon.admissible(PATH_MARGIN if ends else 0.0)
    theta, cost = to_equilibrium(horizon, weights)
    return horizon.program(cost, theta=theta, equal=terminal_gap(horizon, theta) if ends else None)


def filter_problem(model: Model, steps: int, *, given: bool = False) -> Program:
    """Return the QP for the safe action nearest to the wanted action, the query's reference.

    An action is safe if a path of `steps` steps leads from the next state to X_s. A small multiple
    of the path's cost makes the minimiser unique. If `given` is true, the action is fixed to the
    wanted action, and the QP only searches for the path.
    """
    horizon = Horizon(model, steps + 1, model.Mx.shape[1], references=model.m)
    horizon.admissible(PATH_MARGIN)
    theta = horizon.variable(model.Mx.shape[1])
    return _filter(horizon, theta, theta[:0], terminal_gap(horizon, theta), given)


def _filter(horizon: Horizon, theta: Array, end: Array, gap: Array | None, given: bool) -> Program:
    """Add the cost to a safety filter's prediction, and return the QP.

    The square of the expression `end` is added to the cost of the path, and the expression `gap`
    must be zero. If `given` is true, the first action must equal the wanted action.
    """
    model = horizon.model
    change = distance_to_action(horizon)
    unit = Weights(np.eye(model.n), np.eye(model.m), np.eye(model.n))
    path = np.vstack([*stage_costs(horizon, unit, model.Mx @ theta, model.Mu @ theta), theta, end])
    if given:
        equal = change if gap is None else np.vstack([gap, change])
        return horizon.program([path], theta=theta, equal=equal)
    slight = (SLIGHT_WEIGHT / (horizon.steps - 1)) ** 0.5 * path
    return horizon.program([change, slight], theta=theta, equal=gap)


def guard_problem(model: Model, safe: Polytope) -> Program:
    """Return the QP for the action nearest to the wanted one that leads just inside `safe`."""
    horizon = Horizon(model, 1, references=model.m)
    horizon.inside(horizon.u[0], model.U, hard=True)
    horizon.bound(safe.H @ horizon.x[1], safe.h - EDGE * np.abs(safe.h))
    return horizon.program([distance_to_action(horizon)])


def distance_to_action(horizon: Horizon) -> Array:
    """Return the plan's first action minus the wanted action, which is the query's reference."""
    first = horizon.physical(horizon.model.u, horizon.u[0])
    return horizon.scaled(horizon.model.region.inputs, first) - horizon.reference


def terminal_gap(horizon: Horizon, theta: Array) -> Array:
    """Require that the equilibrium θ is admissible, and return the expression x_N − x_s.

    Against rounding, the equilibrium keeps a tiny margin of N times `PATH_MARGIN`.
    """
    model = horizon.model
    spare = horizon.relaxable_margin(PATH_MARGIN * horizon.steps)
    horizon.bound(model.theta_H @ theta + spare, model.theta_h)
    gap: Array = horizon.x[-1] - model.Mx @ theta
    return gap


def layer_problem(
    model: Model, steps: int, weights: Weights, target: Polytope, holding: Polytope
) -> Program:
    """Return the QP of a layer: min Σ d_Q(x_j, target) + d_R(u_j, holding), with x_N in `target`.

    This is the paper's (4.12), where `target` is S_kN, `holding` is Ψ(S_kN), and d_Q and d_R are
    squared distances to a set in the weights Q and R. Among the minimisers, the plan with the least
    Σ ‖u_j‖²_R is taken. The variables are the inputs, and the differences between each state or
    input and a point of its set. The term of x_0 is constant, so it is left out.
    """
    # If `holding` is all of U, the distance of every admissible input from it is zero.
    charges_inputs = holding is not model.U
    gap_variables = (steps - 1) * model.n
    if charges_inputs:
        gap_variables += steps * model.m
    horizon = Horizon(model, steps, gap_variables)
    horizon.admissible()  # (4.5) and (4.6)
    horizon.inside(horizon.x[-1], target)  # (4.9)
    terms = [(x, target, weights.Q) for x in horizon.x[1:-1]]
    if charges_inputs:
        terms += [(u, holding, weights.R) for u in horizon.u]
    cost = []
    for value, region, weight in terms:
        gap = horizon.variable(len(value))
        horizon.inside(value - gap, region)  # (4.7) and (4.8)
        cost.append(matrix_root(weight) @ gap)  # (4.1)
    origin = horizon.constant(model.u.to_scaled(np.zeros(model.m)))
    return horizon.program(cost, tie=[matrix_root(weights.R) @ (u - origin) for u in horizon.u])


def regulation_problem(model: Model, steps: int, weights: Weights, P: Array) -> Program:
    """Return the QP of a standard MPC: min Σ ‖x_j − x*‖²_Q + ‖u_j − u*‖²_R + ‖x_N − x*‖²_P.

    The reference of its query is (x*, u*). The caller adds the terminal set.
    """
    horizon = Horizon(model, steps, references=model.n + model.m)
    horizon.admissible()
    x_s = horizon.scaled(model.x, horizon.reference[: model.n])
    u_s = horizon.scaled(model.u, horizon.reference[model.n :])
    return horizon.program(
        [*stage_costs(horizon, weights, x_s, u_s), matrix_root(P) @ (horizon.x[-1] - x_s)]
    )


def to_equilibrium(horizon: Horizon, weights: Weights) -> tuple[Array, list[Array]]:
    """Return a new variable θ for the artificial equilibrium, and the cost of MPC for tracking."""
    model = horizon.model
    theta = horizon.variable(model.Mx.shape[1])
    x_s, u_s = model.Mx @ theta, model.Mu @ theta
    rows, offset = redundant_input_cost(horizon.model, weights)
    input_cost = rows @ u_s + horizon.constant(offset)
    offset_cost = matrix_root(weights.T) @ (x_s - horizon.scaled(model.x, horizon.reference))
    return theta, [*stage_costs(horizon, weights, x_s, u_s), input_cost, offset_cost]


def redundant_input_cost(model: Model, weights: Weights) -> tuple[Array, Array]:
    """Return `(rows, offset)` of a small cost ‖rows·u_s + offset‖² for redundant inputs.

    The cost acts on the part of u_s that B ignores, and has no rows if there is no such part. It
    makes the minimiser unique, by preferring the steady input of least norm.
    """
    axes = model.u
    free = steady_law(model).free.T
    rows = free * (SLIGHT_WEIGHT * np.abs(weights.R).max()) ** 0.5 / axes.scale.max()
    return rows * axes.scale, rows @ axes.centre


def stage_costs(horizon: Horizon, weights: Weights, x_s: Array, u_s: Array) -> list[Array]:
    """Return the terms ‖x_j − x_s‖²_Q and ‖u_j − u_s‖²_R for j < N, before they are squared."""
    Q, R = matrix_root(weights.Q), matrix_root(weights.R)
    return [Q @ (x - x_s) for x in horizon.x[:-1]] + [R @ (u - u_s) for u in horizon.u]


def trap_margin(model: Model) -> float:
    """Return the share by which X_s is shrunk for the artificial equilibrium.

    The share is zero unless A has a real eigenvalue above 1. On the boundary of such a plant's X_s,
    no input may be left to correct a rounding error.
    """
    values = np.linalg.eigvals(model.A)
    return EDGE if ((np.abs(values.imag) < RANK) & (values.real > 1 + RANK)).any() else 0.0
