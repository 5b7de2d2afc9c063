"""A state weight under which late errors cost more than early errors, in scaled coordinates.

A sum of squared errors hardly counts an error that is small but lasts long. So the optimal loop may
creep to the setpoint while the inputs are hardly used. This happens near a slow zero, or where more
outputs are weighted than the inputs can steer at once. The remedy is to charge each step also for
the cost that remains after it, so that an error at step k is counted k more times. Modes that do
not appear in the errors get no weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.linalg import summed_cost, trajectory
from ..._core.lqr import lqr_gain
from ..._core.tolerances import RANK
from ...sets._plant import Model, decay_steps

_SETTLED = 0.02
"""An error below this share of the initial error does not count as late."""

_QUICK = 8.0
"""A loop is quick enough if the mean of its step numbers, weighted by their errors, is at most
this."""

_GROWTH = 4.0
"""Each time that late errors get more weight, the whole state weight is also multiplied by this
factor, in case the price of the inputs is what slows the loop."""

_LEAST_CHANGE = 0.03
"""If a higher state weight changes the mean time of the errors by less than this share, the weight
is raised no further. That happens under a long dead time."""

_MOST_ERROR_GROWTH = 2.0
"""A quicker loop may have larger errors. A higher state weight is rejected if the summed error
exceeds this multiple of the summed error under the original weight."""

_ROUNDS = 8
"""The most times that the state weight is raised to make the loop quicker."""

_STARTS_AT_ONCE = 8
"""The number of starts that are simulated together. It bounds the memory that a plant with many
outputs needs."""


class Prices(NamedTuple):
    """The cost of a step apart from its errors, which is ‖x‖²_Q + ‖u‖²_R + ‖on_moves·Δu‖²."""

    Q: Array
    R: Array
    on_moves: Array


class _Response(NamedTuple):
    """How the optimal loop without constraints responds to initial errors."""

    loop: Array
    """The matrix of the closed loop."""
    summed_error: float
    mean_time: float
    """The mean error time: the mean of the step numbers, each weighted by the part of its error
    that exceeds the `_SETTLED` share of the initial error."""


def weight_on_late_errors(model: Model, errors: Array, prices: Prices) -> Array:
    """Return a weight Q that charges for errors·x, raised repeatedly until the loop is quick.

    The simulated loop is linear, so the result does not depend on the size of a transition.
    """
    Q: Array = errors.T @ errors
    starts = _starts(model, errors)
    plain = _response(model, errors, starts, Q, prices)
    if plain is None:
        return Q
    last = plain
    for _ in range(_ROUNDS):
        if last.mean_time <= _QUICK:
            break
        heavier = _GROWTH * (Q + 2 / last.mean_time * summed_cost(last.loop, Q))
        response = _response(model, errors, starts, heavier, prices)
        if response is None or response.summed_error > _MOST_ERROR_GROWTH * plain.summed_error:
            break
        if abs(response.mean_time / last.mean_time - 1) < _LEAST_CHANGE:
            break
        Q = heavier
        last = response
    return Q


def _starts(model: Model, errors: Array) -> Array:
    """Return initial states, as columns, whose errors span all possible errors.

    Each error has at most unit length. As many of the states as possible are equilibria. Each other
    state is the smallest state that has its error.
    """
    error_directions, sizes, directions = np.linalg.svd(errors @ model.Mx)
    count = np.count_nonzero(sizes > RANK**0.5 * np.abs(errors).max())
    equilibria = model.Mx @ directions[:count].T / sizes[:count]
    others = np.linalg.pinv(errors) @ error_directions[:, count:]
    return np.hstack([equilibria, others])


def _response(
    model: Model, errors: Array, starts: Array, Q: Array, prices: Prices
) -> _Response | None:
    """Return the response of the optimal loop for the weight Q, or None if no LQR is found."""
    gain = _gain(model, Q, prices)
    if gain is None:
        return None
    loop = model.A + model.B @ gain
    steps = decay_steps(loop, 6.0)
    sizes = np.zeros(steps)
    for first in range(0, starts.shape[1], _STARTS_AT_ONCE):
        states = trajectory(loop, starts[:, first : first + _STARTS_AT_ONCE], steps)
        sizes += np.abs(errors @ states).max(axis=1).sum(axis=1)
    unsettled = np.maximum(sizes - _SETTLED * sizes[0], 0.0)
    mean_time = np.average(np.arange(1, len(sizes) + 1), weights=unsettled)
    return _Response(loop, sizes.sum(), float(mean_time))


def _gain(model: Model, Q: Array, prices: Prices) -> Array | None:
    """Return the gain from the state to the first input of the best plan, or None without an LQR.

    As in the MPC, the input move into the first step is free, and only later moves are charged.
    """
    n, m = model.n, model.m
    A = block_diag(model.A, np.eye(m))
    A[:n, n:] = model.B
    stage = block_diag(Q + prices.Q, prices.R)
    found = lqr_gain(A, np.eye(n + m, m, -n), stage, np.diag(prices.on_moves**2))
    if found is None:
        return None
    _, P = found
    return np.asarray(-np.linalg.solve(P[n:, n:], P[n:, :n]))
