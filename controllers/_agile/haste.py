"""A weight on the states under which late errors cost more than early ones. It is all scaled.

A sum of squared errors hardly counts an error that is small but lasts. So its loop may creep to the
setpoint with idle inputs: near a slow zero, or where more outputs are weighed than inputs can steer
at once. If each step is also charged for the cost that remains after it, an error at step k is
counted k more times. Modes that the errors do not show are left alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.linalg import lqr_gain, summed_cost, trajectory
from ..._core.tolerances import RANK
from ...sets._plant import Model, decay_steps

_SETTLED = 0.02
"""An error below this share of the first one does not count as late."""

_QUICK = 8.0
"""A loop whose errors come on average within so many steps is not hastened."""

_GROWTH = 4.0
"""Each round also multiplies the weight by this, in case the price of inputs slows the loop."""

_LEAST_CHANGE = 0.03
"""A round that changes the mean time by a smaller share is futile, as under long dead time."""

_DEAREST = 2.0
"""A quicker loop may swing wider, until its summed error is this many times the plain loop's."""

_ROUNDS = 8

_STARTS_AT_ONCE = 8
"""This bounds the memory that a plant with many outputs takes."""


class Prices(NamedTuple):
    """What a step costs beside its errors: ‖x‖²_Q + ‖u‖²_R + ‖on_moves·Δu‖²."""

    Q: Array
    R: Array
    on_moves: Array


class _Response(NamedTuple):
    """Of the optimal loop without constraints."""

    loop: Array
    summed_error: float
    mean_time: float
    """The mean of the steps, each weighted by the error that has not settled."""


def hastened(model: Model, errors: Array, prices: Prices) -> Array:
    """The weight Q that charges for errors·x, after as many rounds as the loop needs.

    That loop is linear, so the result does not depend on the size of a move.
    """
    Q: Array = errors.T @ errors
    starts = _starts(model, errors)
    if (plain := _response(model, errors, starts, Q, prices)) is None:
        return Q
    last = plain
    for _ in range(_ROUNDS):
        if last.mean_time <= _QUICK:
            break
        heavier = _GROWTH * (Q + 2 / last.mean_time * summed_cost(last.loop, Q))
        response = _response(model, errors, starts, heavier, prices)
        if response is None or response.summed_error > _DEAREST * plain.summed_error:
            break
        if abs(response.mean_time / last.mean_time - 1) < _LEAST_CHANGE:
            break
        Q = heavier
        last = response
    return Q


def _starts(model: Model, errors: Array) -> Array:
    """As columns, states whose errors span all errors, and are at most of unit length.

    They are equilibria as far as those go. The others are the least states with their errors.
    """
    of_rests, sizes, directions = np.linalg.svd(errors @ model.Mx)
    count = np.count_nonzero(sizes > RANK**0.5 * np.abs(errors).max())
    rests = model.Mx @ directions[:count].T / sizes[:count]
    others = np.linalg.pinv(errors) @ of_rests[:, count:]
    return np.hstack([rests, others])


def _response(
    model: Model, errors: Array, starts: Array, Q: Array, prices: Prices
) -> _Response | None:
    if (gain := _gain(model, Q, prices)) is None:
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
    """Of the first input of the best plan. As in the MPC, only later changes of it are charged."""
    n, m = model.n, model.m
    A = block_diag(model.A, np.eye(m))
    A[:n, n:] = model.B
    stage = block_diag(Q + prices.Q, prices.R)
    found = lqr_gain(A, np.eye(n + m, m, -n), stage, np.diag(prices.on_moves**2))
    if found is None:
        return None
    _, P = found
    return np.asarray(-np.linalg.solve(P[n:, n:], P[n:, :n]))
