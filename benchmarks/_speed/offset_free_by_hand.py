"""Offset-free MPC for a stable plant, as an expert would write it on a bare solver.

This rival shares no code with the controllers. It checks nothing, and knows only bounds on the
inputs and on their changes.
"""

from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..._core.checks import Array

_MOVES, _POINTS = 6, 30
"""Both are spread over the response on a logarithmic scale."""

_RESPONSE_SHARE = 0.03
"""Of the whole response: about the time in which the loop is to answer, beyond its dead time."""


class Process(NamedTuple):
    """x⁺ = Ax + Bu and y = Cx, as deviations from an operating point."""

    A: Array
    B: Array
    C: Array
    idle_input: Array
    idle_output: Array
    lowest: Array
    highest: Array
    rate: Array
    """The bounds of the inputs themselves, and the largest change of each in a step."""

    @property
    def gain(self) -> Array:
        return np.asarray(self.C @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.B))


class OffsetFreeByHand:
    """Dynamic matrix control, on a Kalman filter that finds a constant load on each input.

    It minimises the squared errors at some points of the whole response, plus those of a few moves.
    One warm-started model is kept, whose bounds alone change. The plant must start at its
    operating point.
    """

    def __init__(self, process: Process) -> None:
        # Within, inputs and outputs are deviations in units of their ranges.
        self._span = process.highest - process.lowest
        self._idle = process.idle_input
        ranges = np.abs(process.gain) @ self._span
        A, B, C = process.A, process.B * self._span, process.C / ranges[:, None]
        (n, m), p = B.shape, len(C)
        steps = n + int(-3 / np.log(np.abs(np.linalg.eigvals(A)).max()))
        response_time = 1 + n / m + _RESPONSE_SHARE * steps

        # Everything is a matrix on (x, load, last input, outputs, 1). The outputs are the
        # measurement for the filter, and the setpoint for the plan.
        x, load, last, given, one = np.split(np.eye(n + 2 * m + p + 1), np.cumsum([n, m, m, p]))
        outputs = (given - process.idle_output[:, None] * one) / ranges[:, None]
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

        # DAQP solves for the distance from the unconstrained moves, which needs no linear term.
        moves = -np.linalg.solve(cost, effects.T @ errors)
        sums = np.kron(np.tri(len(starts)), np.eye(m))
        self._unconstrained = np.vstack([moves, sums @ moves + np.tile(last, (len(starts), 1))])
        self._first = slice(len(moves), len(moves) + m)
        largest = np.minimum(np.tile(process.rate / self._span, len(starts)) * lengths, 1.0)
        bounds = (np.array([process.lowest, process.highest]) - self._idle) / self._span
        self._lower, self._upper = np.hstack([[-largest, largest], np.tile(bounds, len(starts))])
        self._solver = daqp.Model()
        self._solver.setup(cost, None, sums, self._upper, self._lower)
        self._estimate, self._last, self._one = np.zeros(n + m), np.zeros(m), np.ones(1)

    def control(self, measurement: Array, setpoint: Array) -> Array:
        last, one = self._last, self._one
        self._estimate = self._filter.dot(np.concatenate((self._estimate, last, measurement, one)))
        values = self._unconstrained.dot(np.concatenate((self._estimate, last, setpoint, one)))
        self._solver.update(bupper=self._upper - values, blower=self._lower - values)
        self._last = values[self._first] + self._solver.solve()[0][: len(last)]
        return self._idle + self._span * self._last


def _kalman_gain(A: Array, B: Array, C: Array, response_time: float) -> Array:
    """For the state above the loads, which drift so that they are found in about that time."""
    n, m = B.shape
    A = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    C = np.pad(C, ((0, 0), (0, m)))
    drift = block_diag(np.zeros((n, n)), np.eye(m) / response_time**2)
    P = solve_discrete_are(A.T, C.T, drift, np.eye(len(C)))
    return np.asarray(np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T)


def _responses(A: Array, B: Array, C: Array, steps: int) -> tuple[Array, Array]:
    """By step: the outputs for each state at the start, and for each input held from then on."""
    rows = [C]
    for _ in range(steps):
        rows.append(rows[-1].dot(A))
    free = np.array(rows)
    pulses = free @ B
    return free, pulses.cumsum(axis=0) - pulses
