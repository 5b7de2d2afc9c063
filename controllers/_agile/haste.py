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
from ...sets._plant import Index, Model, decay_steps

_SETTLED = 0.02
"""An error below this share of the step does not count as late."""

_QUICK = 8.0
"""A loop whose errors come on average within so many steps is not hastened."""

_LEAST_GAIN = 0.03
"""A round must lower the product of the index and the mean time by this share."""

_DEAREST = 1.5
"""A hastened loop's index is at most this many times that of the plain loop."""

_ROUNDS = 12


class Prices(NamedTuple):
    """What a step costs beside its errors: ‖x‖²_Q + ‖u‖²_R + ‖on_moves·Δu‖²."""

    Q: Array
    R: Array
    on_moves: Array


class _Response(NamedTuple):
    """Of the optimal loop without constraints, to steps of the setpoint."""

    loop: Array
    score: float
    """The sum of the index's terms."""
    mean_time: float
    """The mean of the steps, each weighted by the error that has not settled."""

    @property
    def weighted(self) -> float:
        """About the sum of the errors, each times its step."""
        return self.score * self.mean_time


def hastened(model: Model, index: Index, Q: Array, prices: Prices) -> Array:
    """The weight Q on the errors, after as many rounds as pay.

    The loop is linear, so the result does not depend on the size of a move.
    """
    moves = _moves(model, index)
    if not moves.size or (plain := _response(model, index, moves, Q, prices)) is None:
        return Q
    last = plain
    for _ in range(_ROUNDS):
        if last.mean_time <= _QUICK:
            break
        heavier = Q + 2 / last.mean_time * summed_cost(last.loop, Q)
        response = _response(model, index, moves, heavier, prices)
        if response is None or response.score > _DEAREST * plain.score:
            break
        if response.weighted > (1 - _LEAST_GAIN) * last.weighted:
            break
        Q, last = heavier, response
    return Q


def _moves(model: Model, index: Index) -> Array:
    """As columns, pairs (x, u) whose errors are an orthonormal basis of all errors.

    They are equilibria as far as those go. The others are the least states with their errors.
    """
    errors = index.rows * model.x.scale
    of_rests, sizes, directions = np.linalg.svd(errors @ model.Mx)
    count = np.count_nonzero(sizes > RANK**0.5 * np.abs(errors).max())
    rests = np.vstack([model.Mx, model.Mu]) @ directions[:count].T / sizes[:count]
    others = np.linalg.pinv(errors) @ of_rests[:, count:]
    return np.hstack([rests, np.pad(others, ((0, model.m), (0, 0)))])


def _response(
    model: Model, index: Index, moves: Array, Q: Array, prices: Prices
) -> _Response | None:
    if (gain := _gain(model, Q, prices)) is None:
        return None
    loop = model.A + model.B @ gain
    states = trajectory(loop, moves[: model.n], decay_steps(loop, 6.0))
    inputs = np.concatenate([[moves[model.n :]], gain @ states])
    charged = np.diff(inputs, axis=0) if index.on_moves else inputs[1:]
    errors = np.abs(index.rows * model.x.scale @ states).max(axis=1).sum(axis=1)
    efforts = np.abs((index.inputs * model.u.scale)[:, None] * charged).max(axis=1)
    unsettled = np.maximum(errors - _SETTLED * errors[0], 0.0)
    mean_time = np.average(np.arange(1, len(errors) + 1), weights=unsettled)
    return _Response(loop, errors[1:].sum() + efforts.sum(), float(mean_time))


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
