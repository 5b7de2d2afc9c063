"""The QPs that steer back from a state at which the margins cannot be kept.

These QPs have soft bounds on the states, so they always have a solution. Their goals, in order of
importance, are to keep the true bounds, to use little of the margins, to end at an equilibrium
outside the margins, and to follow the setpoint or the agent's action.

All prices in this module share one unit: an equilibrium that is a half-range from the setpoint
costs about 1.
"""

import numpy as np
from scipy.linalg import schur, solve_discrete_lyapunov

from ..._core.checks import Array
from ..._core.linalg import matrix_root
from ..._core.tolerances import CLEARLY_OUTSIDE, MARGINAL, SLIGHT_WEIGHT
from ...sets._plant import Model, Weights, default_horizon, riccati
from .._margins import Margins, slack_units, state_bound_rows
from .problems import distance_to_action, stage_costs, to_equilibrium
from .program import Horizon, Program

_MARGIN_PRICE = 100.0
"""The cost of one step that uses up a whole margin. It far outweighs missing the setpoint."""

_BOUND_PRICE = 1e4
"""The price of the largest violation of a true bound. It far outweighs the use of a margin."""

_TERMINAL_PRICE = 1.0
"""The cost of a plan that ends a half-range from its equilibrium, per step of the plan."""

_PULL_PRICE = 0.1
"""The cost of one step at which the state is a half-range from the setpoint.

An output with an inverse response must go deeper into a margin before it can leave the margin.
Without this cost, plans postpone that motion. Under a wrong model they postpone it for ever.
"""

_ACTION_PRICE = 0.01
"""The cost of changing an agent's action by 1.

It is low, because the agent may push toward the bound again at every step.
"""

_INPUT_RESERVE = 0.1
"""The share of the room to each input bound that an unstable plant's equilibrium keeps free."""

_FURTHER_INPUTS = 100
"""A QP that steers out of the margins plans beyond the default horizon.

The further steps add at most this many input variables, which keeps the QP small.
"""


def tracking_recovery_problem(margins: Margins, weights: Weights) -> Program:
    """Return the QP of MPC for tracking with soft state bounds and a soft terminal equality."""
    horizon = _soft_horizon(margins, margins.model.n)
    theta, cost = to_equilibrium(horizon, weights)
    unit = max(np.abs(weight).max() for weight in (weights.Q, weights.R, weights.T)) ** 0.5
    setpoint = horizon.scaled(margins.model.x, horizon.reference)
    pull = matrix_root(weights.T)
    cost += [_PULL_PRICE**0.5 * pull @ (x - setpoint) for x in horizon.x[1:]]
    terminal_cost = _soft_terminal_equality(horizon, margins, theta)
    return horizon.program([np.vstack(cost) / unit, terminal_cost], theta=theta)


def filter_recovery_problem(margins: Margins) -> Program:
    """Return the QP for the action nearest to the wanted action, under soft state bounds."""
    model = margins.model
    horizon = _soft_horizon(margins, model.m)
    theta = horizon.variable(model.Mx.shape[1])
    unit = Weights(np.eye(model.n), np.eye(model.m), np.eye(model.n))
    path = np.vstack([*stage_costs(horizon, unit, model.Mx @ theta, model.Mu @ theta), theta])
    slight = (SLIGHT_WEIGHT / horizon.steps) ** 0.5 * path
    action_cost = _ACTION_PRICE**0.5 * np.vstack([distance_to_action(horizon), slight])
    terminal_cost = _soft_terminal_equality(horizon, margins, theta)
    return horizon.program([action_cost, terminal_cost], theta=theta)


def margin_feasibility_problem(margins: Margins) -> Program:
    """Return a QP that tests whether the margins can be kept for a limited number of steps.

    It is infeasible if every input sequence enters a margin by more than the tolerance
    `CLEARLY_OUTSIDE`.
    """
    model = margins.model
    horizon = Horizon(model, _steps(model), references=model.m)
    for x, u in zip(horizon.x[1:], horizon.u, strict=True):
        horizon.inside(u, model.U, margin=-CLEARLY_OUTSIDE)
        horizon.inside(x, model.X, margin=margins.rows - CLEARLY_OUTSIDE)
    return horizon.program([*horizon.x[1:], *horizon.u])


def _steps(model: Model) -> int:
    """Return the horizon for keeping or leaving margins: the default plus up to two transitions."""
    return default_horizon(model) + min(2 * model.motion.steps, _FURTHER_INPUTS // model.m)


def _soft_horizon(margins: Margins, references: int) -> Horizon:
    """Return a prediction in which the margins and the true state bounds are soft.

    Each step has its own slack for the margins, so that an unavoidable overshoot does not make
    later overshoots free. All steps share one slack for the true bounds.
    """
    model = margins.model
    steps = _steps(model)
    horizon = Horizon(model, steps, model.Mx.shape[1] + steps + 1, references)
    units = (slack_units(model, margins.rows) * state_bound_rows(model))[:, None]
    beyond = units * horizon.slack(_BOUND_PRICE)
    for x, u in zip(horizon.x[1:], horizon.u, strict=True):
        horizon.inside(u, model.U)
        horizon.inside(x, model.X, margin=margins.rows, slack=units * horizon.slack(_MARGIN_PRICE))
        horizon.inside(x, model.X, slack=beyond)
    return horizon


def _soft_terminal_equality(horizon: Horizon, margins: Margins, theta: Array) -> Array:
    """Keep the equilibrium θ out of the margins, and return the cost of not ending at it.

    To avoid a margin, an unstable plant must not go to a state that only the full input can hold.
    So the equilibrium of such a plant keeps a reserve of input. Using up that reserve costs as much
    as using up a margin.
    """
    model = horizon.model
    x_s = model.Mx @ theta
    effort = _stabilising_effort(model)
    reserve = _INPUT_RESERVE * model.U.h.clip(0) if len(effort) else 0.0
    horizon.inside(x_s, model.X, margin=margins.rows)
    horizon.inside(model.Mu @ theta, model.U, margin=reserve)
    P = riccati(model, np.eye(model.n), np.eye(model.m))[1]
    on_every_mode = matrix_root(_TERMINAL_PRICE * horizon.steps * P / np.abs(P).max())
    on_unstable_modes = _MARGIN_PRICE**0.5 / _INPUT_RESERVE * effort
    return np.asarray(np.vstack([on_every_mode, on_unstable_modes]) @ (horizon.x[-1] - x_s))


def _stabilising_effort(model: Model) -> Array:
    """Return rows such that ‖rows·x‖² is the least Σ ‖u_j‖² that keeps the state x from diverging.

    There is one row for each unstable mode.
    """
    unstable = 1 + MARGINAL**0.5
    T, Z, count = schur(model.A.T, sort=lambda real, imag: np.hypot(real, imag) > unstable)
    if not count:
        return np.zeros((0, model.n))
    modes = Z[:, :count].T
    backward = np.linalg.inv(T[:count, :count].T)
    pushes = backward @ modes @ model.B
    gramian = solve_discrete_lyapunov(backward, pushes @ pushes.T)
    return np.asarray(matrix_root(np.linalg.pinv(gramian, hermitian=True).astype(float)) @ modes)
