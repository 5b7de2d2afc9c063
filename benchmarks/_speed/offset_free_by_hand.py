"""Offset-free MPC for a stable plant, written as direct calls of the QP solver DAQP.

`OffsetFreeMPC` is timed against this controller. It is written for speed, and shares no code with
the package's controllers. It checks nothing, and its only constraints are bounds on the inputs and
rate limits.
"""

from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..._core.checks import Array

_MOVES = 6
"""The most input moves in a plan.

The moves are spaced logarithmically over the first half of the plant's step response.
"""

_POINTS = 30
"""The most steps at which the cost counts the errors. They are spaced logarithmically over the
whole step response."""

_RESPONSE_SHARE = 0.03
"""The loop's intended response time beyond its dead time, as a share of the step response's length.
"""


class Process(NamedTuple):
    """The model x⁺ = Ax + Bu, y = Cx, in deviations from an operating point, with input bounds."""

    A: Array
    B: Array
    C: Array
    operating_input: Array
    """The input at the operating point."""
    operating_output: Array
    """The output at the operating point."""
    lowest: Array
    """The lower bound of each input, as a physical value and not as a deviation."""
    highest: Array
    """The upper bound of each input, as a physical value and not as a deviation."""
    rate: Array
    """The rate limit of each input."""

    @property
    def gain(self) -> Array:
        """The steady-state gain from the inputs to the outputs."""
        return np.asarray(self.C @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.B))


class OffsetFreeByHand:
    """Dynamic matrix control, with a Kalman filter that estimates a constant load on each input.

    The cost is the sum of the squared errors at some steps of the response, plus the weighted
    squares of a few input moves. One warm-started solver is kept, and only its bounds change from
    step to step. The plant must start at its operating point.
    """

    def __init__(self, process: Process) -> None:
        # Inside this class, inputs and outputs are deviations in units of their ranges.
        self._span = process.highest - process.lowest
        self._operating_input = process.operating_input
        ranges = np.abs(process.gain) @ self._span
        A, B, C = process.A, process.B * self._span, process.C / ranges[:, None]
        n, m = B.shape
        p = len(C)
        # The step response lasts for three of the slowest time constants, plus n steps for dead
        # time.
        steps = n + int(-3 / np.log(np.abs(np.linalg.eigvals(A)).max()))
        response_time = 1 + n / m + _RESPONSE_SHARE * steps

        # Each quantity below is a matrix. Its product with the vector (x, load, last input,
        # outputs, 1) is the value of the quantity. For the Kalman filter the outputs are the
        # measurement, and for the plan they are the setpoint.
        x, load, last, given, one = np.split(np.eye(n + 2 * m + p + 1), np.cumsum([n, m, m, p]))
        outputs = (given - process.operating_output[:, None] * one) / ranges[:, None]
        expected = np.vstack([A @ x + B @ (last + load), load])
        gain = _kalman_gain(A, B, C, response_time)
        self._filter = expected + gain @ (outputs - C @ expected[:n])

        free, forced = _responses(A, B, C, steps)
        points = np.unique(np.geomspace(1, steps, _POINTS).astype(int))
        starts = np.unique(np.geomspace(1, steps / 2, _MOVES).astype(int)) - 1
        lengths = np.repeat(np.diff(starts, prepend=-1), m)
        weights = np.sqrt(np.diff(points, prepend=0))[:, None, None]
        errors = weights * (free[points] @ x + forced[points] @ (last + load) - outputs)
        errors = errors.reshape(len(points) * p, -1)
        by_move = [weights * forced[(points - start).clip(0)] for start in starts]
        effects = np.concatenate(by_move, axis=2).reshape(len(errors), -1)
        move_price = (response_time**2 / steps) ** 2
        cost = effects.T @ effects + np.diag(move_price / lengths)

        # DAQP solves for the distance from the unconstrained input moves, so its cost has no
        # linear term.
        moves = -np.linalg.solve(cost, effects.T @ errors)
        sums = np.kron(np.tri(len(starts)), np.eye(m))
        self._unconstrained = np.vstack([moves, sums @ moves + np.tile(last, (len(starts), 1))])
        self._first = slice(len(moves), len(moves) + m)
        largest = np.minimum(np.tile(process.rate / self._span, len(starts)) * lengths, 1.0)
        bounds = (np.array([process.lowest, process.highest]) - self._operating_input) / self._span
        self._lower, self._upper = np.hstack([[-largest, largest], np.tile(bounds, len(starts))])
        self._solver = daqp.Model()
        self._solver.setup(cost, None, sums, self._upper, self._lower)
        self._estimate = np.zeros(n + m)
        self._last = np.zeros(m)
        self._one = np.ones(1)

    def control(self, measurement: Array, setpoint: Array) -> Array:
        last = self._last
        one = self._one
        self._estimate = self._filter.dot(np.concatenate((self._estimate, last, measurement, one)))
        values = self._unconstrained.dot(np.concatenate((self._estimate, last, setpoint, one)))
        self._solver.update(bupper=self._upper - values, blower=self._lower - values)
        self._last = values[self._first] + self._solver.solve()[0][: len(last)]
        return self._operating_input + self._span * self._last


def _kalman_gain(A: Array, B: Array, C: Array, response_time: float) -> Array:
    """Return the Kalman gain for the state followed by the loads.

    The assumed drift of the loads is chosen so that they are estimated in about `response_time`
    steps.
    """
    n, m = B.shape
    A = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    C = np.pad(C, ((0, 0), (0, m)))
    drift = block_diag(np.zeros((n, n)), np.eye(m) / response_time**2)
    P = solve_discrete_are(A.T, C.T, drift, np.eye(len(C)))
    return np.asarray(np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T)


def _responses(A: Array, B: Array, C: Array, steps: int) -> tuple[Array, Array]:
    """Return the free response and the step response of the outputs, each indexed by step.

    The free response has a column for each initial state, and the step response a column for each
    input.
    """
    rows = [C]
    for _ in range(steps):
        rows.append(rows[-1].dot(A))
    free = np.array(rows)
    pulses = free @ B
    return free, pulses.cumsum(axis=0) - pulses
