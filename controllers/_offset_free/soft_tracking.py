"""The law of `OffsetFreeMPC`: MPC for tracking on an estimate, with softened constraints."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.linalg import laguerre, root, split, trajectory
from ..._core.machine import one_blas_thread
from ...sets._plant import Model, decay_steps, steady_inputs
from ...sets._polytope import drawn
from ...sets._reachable import setpoint_sampler
from ...sets._uncertain import MARGIN, Uncertainty, jump_effects
from .._qp import Program, Query
from .._solvers import CachedSolver
from .law import Knobs, Regulator, error_rows, rows_on_lags

_SLACK_WEIGHT, _OFFSET_WEIGHT = 300.0, 30.0
"""Of a softened constraint beside the offset, and of that beside the cost of a whole move."""

_FIRMER = 100.0
"""A plan may count on leaving X sooner than on inputs that it will not get."""

_LEAST_GIVE = 0.02
_TAIL_FUNCTIONS, _TAIL_CHECKS, _LONGEST = 4, 24, 1500


class SoftTracking:
    notes = 0

    def __init__(
        self, model: Model, effect: Array, levels: Uncertainty, knobs: Knobs, horizon: int
    ) -> None:
        self._solver = CachedSolver(soft_tracking_problem(model, effect, levels, knobs, horizon))

    def inputs(self, estimates: Array, last: Array, setpoints: Array, notes: Array) -> Array:
        queries = Query.of(np.hstack([estimates, last]), setpoints)
        if len(queries) == 1 and (solution := self._solver.solve(queries[0])):
            return solution.input[None]
        with one_blas_thread:
            inputs, found = self._solver.solve_batch(queries, np.arange(len(queries)))
        for row in np.flatnonzero(~found).tolist():
            solution = self._solver.solve(queries[row], careful=True)
            # Only rounding can leave it without one, very far outside the constraints.
            inputs[row] = solution.input if solution else self._solver.unconstrained(queries[row])
        return inputs


def soft_tracking_problem(
    model: Model, effect: Array, levels: Uncertainty, knobs: Knobs, horizon: int
) -> Program:
    """min (the LQR's cost around a rest of the disturbed model) + ‖y_s − y*‖² + ‖slacks‖².

    The query's state is the scaled (x, d, last input). Each change of the input is the LQR's plus
    a term c, which is free for `horizon` steps and then fades along Laguerre functions. All
    constraints but those on the first input are backed off, and softened by a slack.
    """
    (n, m), errors = model.B.shape, error_rows(model)
    lqr, move = Regulator.of(model, knobs, errors[:0]), model.motion.steps
    length = min(horizon + max(3 * move, decay_steps(lqr.A + lqr.B @ lqr.K, 2.0)), _LONGEST)
    sizes = [(horizon + _TAIL_FUNCTIONS) * m, model.Mx.shape[1], length.bit_length(), 1]
    query = Query.symbolic(n + effect.shape[1] + m, len(errors), sum(sizes))
    c, theta, slacks, input_slack = np.split(np.eye(sum(sizes), len(query)), np.cumsum(sizes[:-1]))
    x, d, last = np.split(query.state.T, [n, n + effect.shape[1]])
    one, rests = query.p.T[[Query.ONE]], np.vstack([model.Mx, model.Mu])

    rest = rests @ theta + np.linalg.pinv(np.hstack([np.eye(n) - model.A, -model.B])) @ effect @ d
    start = np.vstack([x, last]) - rest
    path = {step: rest + each for step, each in _deviations(lqr, start, c, horizon, length, move)}
    first = path[1][n:]

    X_h, U_h = _backed_off(model, levels, knobs.caution**0.4)
    # Rows share a slack. One of 1 gives each its back-off back, so none below that violates any.
    give = np.maximum(model.X.h - X_h, _LEAST_GIVE * model.X.h)[:, None]
    limits = [model.U.H @ first - model.U.h[:, None] * one]
    for step, pair in [*path.items(), (length, rest)]:
        limits.append(
            model.X.H @ pair[:n] - X_h[:, None] * one - give * slacks[step.bit_length() - 1]
        )
        if step > 1:
            limits.append(model.U.H @ pair[n:] - U_h[:, None] * one - input_slack)

    # K is optimal, so the cost is that of the first deviation and of what c adds.
    fading = trajectory(*_laguerre_system(move), length - horizon)[..., 0]
    overlaps = block_diag(np.eye(horizon), fading.T @ fading)
    by_outputs, unseen, _ = split(errors @ model.Mx, np.abs(errors).max())
    moves = rests @ by_outputs
    offset = _OFFSET_WEIGHT * max(np.abs(moves.T @ lqr.P @ moves).max(), 1.0)
    cost = [
        root(lqr.P) @ start,
        np.kron(root(overlaps), root(lqr.R + lqr.B.T @ lqr.P @ lqr.B)) @ c,
        offset**0.5 * (errors @ rest[:n] - query.reference.T),
        (rests @ unseen).T @ rest,  # of rests with equal outputs, the central
        (_SLACK_WEIGHT * offset) ** 0.5 * np.vstack([slacks, _FIRMER * input_slack]),
    ]
    states = np.vstack([x, path[1][:n]])
    return Program(sum(sizes), np.vstack(cost), np.vstack(limits), first, m, states, theta)


def _laguerre_system(move: int) -> tuple[Array, Array]:
    """The matrix that advances the Laguerre functions by a step, and their first values."""
    first, shift = laguerre(_TAIL_FUNCTIONS, move)
    return shift.T, first[:, None]


def _deviations(
    lqr: Regulator, start: Array, c: Array, horizon: int, length: int, move: int
) -> Iterator[tuple[int, Array]]:
    """The predicted (x, last input) less the rest: at each free step, and then ever more rarely."""
    (size, m), loop, deviation = lqr.B.shape, lqr.A + lqr.B @ lqr.K, start
    for step in range(horizon):
        deviation = loop @ deviation + lqr.B @ c[step * m : (step + 1) * m]
        yield step + 1, deviation
    # From here on, the deviation and the coefficients of the functions move on their own.
    advance, values = (np.kron(each.T, np.eye(m)) for each in _laguerre_system(move))
    tail = block_diag(loop, advance)
    tail[:size, size:] = lqr.B @ values
    whole = np.vstack([deviation, c[horizon * m :]])
    later = np.unique(np.geomspace(1, length - 1, _TAIL_CHECKS).astype(int))
    for before, step in pairwise([horizon, *later[later > horizon].tolist()]):
        whole = np.linalg.matrix_power(tail, step - before) @ whole
        yield step, whole[:size]


def _backed_off(model: Model, levels: Uncertainty, caution: float) -> tuple[Array, Array]:
    """The right sides of X and U, drawn in as far as the levels ask and the setpoints allow."""
    wanted = (
        levels.load + levels.mismatch + 3 * levels.noise + 0.1 * bool(levels.models or levels.delay)
    )
    states = drawn(setpoint_sampler(model), 500, 0)
    inputs = model.u.inward(steady_inputs(model, states))
    loads = np.abs(model.U.H) @ (levels.loads(model) / model.u.scale)
    on_states = (model.x.inward(states) @ model.X.H.T).max(axis=0)
    on_inputs = ((inputs @ model.U.H.T).max(axis=0) + loads) / (1 - levels.mismatch)
    X_h, U_h = (
        np.maximum((1 - caution * wanted) * h, np.clip(used, 0.3 * h, (1 - 0.9 * MARGIN) * h))
        for h, used in ((model.X.h, on_states), (model.U.h, on_inputs))
    )
    jumps = min(caution, 1.0) * jump_effects(model, levels)
    X_h = np.minimum(X_h, np.maximum((1 - 0.9 * MARGIN) * model.X.h - jumps, 0.0))
    return np.where(rows_on_lags(model), X_h, model.X.h), U_h
