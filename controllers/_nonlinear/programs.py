"""The two QPs of a linearised prediction: one for the target, and one for the plan.

Both are in scaled coordinates, and are solved for a batch. So arrays have a leading axis for the
episodes. A *pair* is a state followed by an input.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.least_distance import LeastDistance
from ..._core.linalg import matrix_root, row_norms
from ..._core.tolerances import CENTRING, SOLVER
from ...sets._plant import Model
from .._margins import slack_units, state_bound_rows, steady_rows
from .._offset_free import STATE_SLACK, Tuning, price_of_a_half_range

_STEADY_PRICE = 1e3
"""The factor on the residual of the target's equilibrium condition, where an output error of a
half-range has at most the factor 1. It is large, so that the condition is almost a hard
constraint."""

_RATE_SLACK_UNIT = 0.01
"""A slack of 1 widens a rate limit by only this share, which makes the limit almost hard."""


class Linearised(NamedTuple):
    """The nonlinear equations, linearised at `pairs`, each of which is a state and an input.

    For a pair z near `pairs`, the next state is following + slopes·(z − pairs).
    """

    pairs: Array
    following: Array
    slopes: Array


class TargetProgram:
    """Finds the equilibrium nearest to the setpoint, among those that keep the margins."""

    def __init__(self, model: Model, tuning: Tuning) -> None:
        n, m = model.n, model.m
        X, U = model.X, model.U
        self._n = n
        self._errors = tuning.errors(model)
        self._outputs = np.pad(model.quantities.C * model.x.scale, ((0, 0), (0, m)))
        self._size = price_of_a_half_range(model, self._errors) ** 0.5
        self.rows = np.vstack([np.pad(X.H, ((0, 0), (0, m))), np.pad(U.H, ((0, 0), (n, 0)))])
        self.limits = np.r_[X.h - tuning.margin, U.h]
        """A scaled target z = (x, u) must satisfy rows·z ≤ limits, which stands for X with its
        margins and for U."""

    def solve(self, near: Linearised, setpoints: Array) -> tuple[Array, Array]:
        """Return the target of each episode, and by how much that target misses the setpoint.

        A target is a scaled state followed by its steady input. Its miss is the square root of its
        cost, and is 1 for an error of a half-range in the output that costs most.
        `setpoints` are physical outputs, minus the outputs of the central equilibrium.
        """
        count, size = near.pairs.shape
        change_slopes = near.slopes - np.eye(self._n, size)
        state_change = near.following - near.pairs[:, : self._n]
        # On a slow plant, the state changes little in one step even far from an equilibrium. So
        # each row of that change is divided by its norm.
        weights = _STEADY_PRICE / np.linalg.norm(change_slopes, axis=2, keepdims=True).clip(SOLVER)
        errors = self._errors / self._size
        on_outputs = np.broadcast_to(errors @ self._outputs, (count, len(errors), size))
        centring = np.broadcast_to(CENTRING**0.5 * np.eye(size), (count, size, size))
        cost = np.concatenate([weights * change_slopes, on_outputs, centring], axis=1)
        offsets = (near.pairs @ self._outputs.T - setpoints) @ errors.T
        residuals = np.hstack([weights[..., 0] * state_change, offsets, np.zeros((count, size))])
        rows = np.broadcast_to(self.rows, (count, *self.rows.shape))
        room = self.limits - near.pairs @ self.rows.T
        changes = least_squares_within(cost, residuals, rows, room)
        remaining = residuals + (cost @ changes[..., None])[..., 0]
        misses = np.linalg.norm(remaining[:, :-size], axis=1)  # without the rows of `centring`
        return near.pairs + changes, misses


class PlanProgram:
    """Finds the plan that minimises Σ (stage costs) + (the LQR's terminal cost) + ‖slacks‖².

    The stage costs are those of the tuning. They measure outputs from their setpoints, and states
    and inputs from the target. The variables are the inputs and the slacks. Step 1 has one slack,
    steps 2 and 3 share the next slack, steps 4 to 7 the next, and so on.
    """

    def __init__(self, model: Model, tuning: Tuning) -> None:
        n, m = model.B.shape
        X = model.X
        steps = tuning.horizon
        self._model = model
        self.steps = steps
        self._errors = tuning.errors(model)
        self._outputs = self._errors @ model.quantities.C * model.x.scale
        self._on_states = np.diag(tuning.state_weights**0.5 * model.x.scale)[: model.order]
        self._on_inputs = np.tile(tuning.input_weights**0.5 * model.u.scale, steps)
        self._on_moves = np.tile(tuning.move_weights**0.5 * model.u.scale, steps)
        self._at_the_end = matrix_root(tuning.regulator(model).P)

        groups = np.array([step.bit_length() - 1 for step in range(1, steps + 1)])
        self._slacks = int(groups[-1]) + 1 if len(X.h) else 0
        price = STATE_SLACK * price_of_a_half_range(model, self._errors)
        self._on_slacks = np.sqrt(price * np.bincount(groups))[: self._slacks]
        units = np.where(
            state_bound_rows(model), slack_units(model, tuning.margin), _RATE_SLACK_UNIT * X.h
        )
        self._widening = np.kron(groups[:, None] == np.arange(self._slacks), units[:, None])
        stronger = steady_rows(model) * tuning.input_reserve / (1 - tuning.input_reserve)
        self._stronger = stronger[:, None]
        """Bounds that equilibria can come near have thin margins. A plan approaches such a bound as
        if the plant were stronger than its model by this share."""
        self._state_limits = np.tile(X.h - tuning.margin, steps)
        self._input_rows = np.kron(np.eye(steps), model.U.H)
        self._input_limits = np.tile(model.U.h, steps)
        self._moves = np.eye(steps * m) - np.eye(steps * m, k=-m)
        self._n, self._m = n, m

    def solve(
        self,
        near: Linearised,
        starts: Array,
        before: Array,
        targets: Array,
        feedforward: Array,
        setpoints: Array,
    ) -> tuple[Array, Array, Array]:
        """Return the states x_0 … x_N, the inputs and the cost of each episode's plan.

        Args:
            near: The equations, linearised at each step of the previous plan.
            starts: The present states.
            before: The inputs of the last step.
            targets: The equilibria that the plans head for, each as (x, u).
            feedforward: The transition that the feedforward plans, as (x, u) for each step. The
                cost charges only deviations from that transition.
            setpoints: The physical outputs to reach, minus the outputs of the central equilibrium.
        """
        count = len(starts)
        n, m = self._n, self._m
        steps = self.steps
        states = self._states(near, starts)
        cost = self._cost(states, before, targets, feedforward, setpoints)
        size = steps * m + self._slacks
        cost_rows = np.zeros((count, cost.shape[1] + self._slacks, size))
        cost_rows[:, : cost.shape[1], : steps * m] = cost[..., :-1]
        cost_rows[:, cost.shape[1] :, steps * m :] = np.diag(self._on_slacks)
        residuals = np.pad(cost[..., -1], ((0, 0), (0, self._slacks)))

        values = self._model.X.H @ states
        bounded = values[:, 1:] + self._stronger * (values[:, 1:] - values[:, :1])
        bounded = bounded.reshape(count, -1, steps * m + 1)
        soft = bounded.shape[1]
        rows = np.zeros((count, soft + len(self._input_rows), size))
        rows[:, :soft, : steps * m] = bounded[..., :-1]
        rows[:, :soft, steps * m :] = -self._widening
        rows[:, soft:, : steps * m] = self._input_rows
        room = np.hstack(
            [self._state_limits - bounded[..., -1], np.tile(self._input_limits, (count, 1))]
        )
        solution = least_squares_within(cost_rows, residuals, rows, room)
        inputs = solution[:, : steps * m]
        planned = states @ np.c_[inputs, np.ones(count)][:, None, :, None]
        remaining = (cost_rows @ solution[..., None])[..., 0] + residuals
        costs = (remaining**2).sum(axis=1)
        return planned.reshape(count, -1, n), inputs.reshape(count, steps, m), costs

    def _states(self, near: Linearised, starts: Array) -> Array:
        """Return each predicted state as a matrix that acts on (inputs, 1), by episode and step."""
        n, m = self._n, self._m
        steps = self.steps
        states = np.zeros((len(starts), steps + 1, n, steps * m + 1))
        states[:, 0, :, -1] = starts
        states[:, 1:, :, -1] = near.following - (near.slopes @ near.pairs[..., None])[..., 0]
        for step in range(steps):
            states[:, step + 1, :, step * m : (step + 1) * m] = near.slopes[:, step, :, n:]
            states[:, step + 1] += near.slopes[:, step, :, :n] @ states[:, step]
        return states

    def _cost(
        self, states: Array, before: Array, targets: Array, feedforward: Array, setpoints: Array
    ) -> Array:
        """Return for each episode the matrix M for which ‖M·(inputs, 1)‖² is the plan's cost."""
        count = len(states)
        n, m = self._n, self._m
        steps = self.steps
        width = steps * m + 1
        inputs = np.tile(np.eye(steps * m, width), (count, 1, 1))
        inputs[..., -1] = -feedforward[:, 1:, n:].reshape(count, -1)
        moves = self._moves @ inputs
        moves[:, :m, -1] -= before - feedforward[:, 0, n:]
        inputs[..., -1] -= np.tile(targets[:, n:], steps)
        deviations = states[:, 1:].copy()
        deviations[..., -1] -= feedforward[:, 1:, :n]
        errors = self._outputs @ deviations[:, :-1]
        errors[..., -1] -= (setpoints @ self._errors.T)[:, None]
        deviations[..., -1] -= targets[:, None, :n]
        parts = [
            errors.reshape(count, -1, width),
            (self._on_states @ deviations[:, :-1]).reshape(count, -1, width),
            self._on_inputs[:-m, None] * inputs[:, :-m],
            self._on_moves[:, None] * moves,
            self._at_the_end @ np.concatenate([deviations[:, -1], inputs[:, -m:]], axis=1),
        ]
        return np.concatenate(parts, axis=1)


def least_squares_within(cost: Array, residuals: Array, rows: Array, room: Array) -> Array:
    """Return for each episode the z that minimises ‖cost·z + residuals‖ subject to rows·z ≤ room.

    If the solver finds no solution, as may happen far outside the constraints, the result is the
    unconstrained minimiser. If the problem's numbers overflow, the result is NaN.
    """
    size = cost.shape[2]
    whole = np.concatenate([cost, residuals[..., None]], axis=2)
    triangle = np.asarray(np.linalg.qr(whole, mode="r"))
    inverse = np.linalg.inv(triangle[:, :size, :size])
    best = -(inverse @ triangle[:, :size, size:])[..., 0]
    room_left = room - (rows @ best[..., None])[..., 0]
    violates = room_left.min(axis=1, initial=0.0) < -SOLVER
    for episode in np.flatnonzero(violates).tolist():
        if not np.isfinite(room_left[episode] @ room_left[episode]):
            best[episode] = np.nan
            continue
        whitened = rows[episode] @ inverse[episode]
        unit = row_norms(whitened).max()
        found = LeastDistance(whitened / unit).solve(None, room_left[episode], careful=True)
        if found is not None:
            best[episode] += inverse[episode] @ found.point / unit
    return np.asarray(best)
