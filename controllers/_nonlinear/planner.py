"""Successive linearisation: each iteration linearises along the last plan, and finds a new plan.

A *pair* is a state followed by an input. All sizes here are in scaled coordinates, in which a
half-range is about 1.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import SETTLED_PLAN, SHORTFALL
from ...sets._plant import Axes, Model, WholeStep
from .._memory import Memory
from .._offset_free import Tuning
from .._qp import Query
from .disturbances import Forecast
from .programs import Linearised, PlanProgram, TargetProgram

_MOST_PASSES = 10
"""The most times that a plan is linearised and solved in one step of the closed loop. It bounds the
computing time of a step."""

_MOST_EXACT_PASSES = 100
"""The most linearisations in `NonlinearMPC.plan`, which iterates until the plan no longer
changes."""

_SMALL_CHANGE = 0.02
"""If an iteration changes the scaled plan by less than this, the error of the linearisation is not
checked."""

_ACCURATE = 0.01
"""A plan is applied once its linearisation agrees with the equations to within this scaled error at
every step. The next step starts from that plan, so the optimisation continues while the plant
moves."""

_TRUSTED = 0.1
"""An iteration moves the plan only so far toward the QP's solution that the scaled error of the
linearisation stays below this value. If even the least of the `_SHARES` has a larger error, that
share is taken."""

_SHARES = 1.0, 0.5, 0.25, 0.1
"""The shares of the step from the last plan to the QP's solution that are tried in turn, until the
error of the linearisation is below `_TRUSTED`."""

_UNDONE = 0.5
"""An iteration that would undo more than this share of the previous change of the plan may be in a
cycle. Cycles occur, for example, where an input acts through its square. Each such iteration halves
its own change and all later changes of this step."""

_CLEARLY_NEARER = 0.5
"""A second search replaces the target only if its miss is below this share of the target's miss. So
two searches that find the same equilibrium, each to its own accuracy, do not alternate."""

_BEYOND_BOUNDS = 0.1
"""Predicted states are clipped to this distance outside their bounds before the equations are
evaluated, because the equations may be undefined farther out."""


class Plans(NamedTuple):
    """The plans of a batch, in scaled coordinates, with a leading axis for the episodes."""

    states: Array
    inputs: Array
    costs: Array


class Planner:
    """Finds plans by successive linearisation, from each episode's last plan and target."""

    def __init__(self, model: Model, step: WholeStep, tuning: Tuning, memory: Memory) -> None:
        self._model = model
        self._step = step
        self._plan = PlanProgram(model, tuning)
        self.target = TargetProgram(model, tuning)
        self._axes = Axes(
            np.r_[model.x.centre, model.u.centre], np.r_[model.x.scale, model.u.scale]
        )
        self._lowest, self._highest = np.hstack(
            [model.X.bounds + np.array([[-_BEYOND_BOUNDS], [_BEYOND_BOUNDS]]), model.U.bounds]
        )
        self._central = model.quantities.outputs(model.x.centre)
        self._pairs = memory.column(np.full((tuning.horizon + 1, model.n + model.m), np.nan))
        """Each episode's scaled (x, u) at every step of its plan, followed by that of its
        target."""

    def targets(self, episodes: Indices) -> Array:
        """Return each episode's latest target, as a scaled equilibrium (x, u).

        If the second search has just replaced a target, only the next plan will head for it.
        """
        return np.asarray(self._pairs[episodes][:, -1])

    def plans(
        self, queries: Query, forecast: Forecast, episodes: Indices, *, exact: bool = False
    ) -> Plans:
        """Return a plan for each query, and store the plans as the starts for the next step.

        Each plan is linearised and solved again until it agrees with the nonlinear equations. With
        `exact`, the iterations go on until the plan no longer changes.
        """
        model = self._model
        n, m = model.n, model.m
        starts = model.x.to_scaled(queries.state[:, :n])
        steps = self._plan.steps
        before = model.u.to_scaled(queries.state[:, -m:])
        setpoints = queries.reference - self._central

        pairs = self._pairs.rows(episodes)
        # An episode starts afresh if it has no last plan, or if any part of that plan diverged.
        new = ~np.isfinite(pairs).all(axis=(1, 2))
        pairs[new] = np.hstack([starts, before])[new, None]
        pairs[:, 0, :n] = starts
        plans = Plans(
            np.empty((len(pairs), steps + 1, n)),
            np.empty((len(pairs), steps, m)),
            np.empty(len(pairs)),
        )
        rows = np.arange(len(pairs))  # the episodes that need another iteration
        damping = np.ones(len(pairs))
        taken = np.zeros_like(pairs)  # how the last iteration changed each episode's plan
        misses = np.zeros(len(pairs))  # by how much each episode's target misses its setpoint
        for _ in range(_MOST_EXACT_PASSES if exact else _MOST_PASSES):
            near = self._linearised(pairs[rows], forecast.of(rows))
            at_target = Linearised(*(each[:, -1] for each in near))
            targets, misses[rows] = self.target.solve(at_target, setpoints[rows])
            along = Linearised(*(each[:, :-1] for each in near))
            feedforward = forecast.feedforward[rows]
            states, inputs, costs = self._plan.solve(
                along, starts[rows], before[rows], targets, feedforward, setpoints[rows]
            )
            planned = np.concatenate([states[:, :-1], inputs], axis=2)
            changes = np.concatenate([planned, targets[:, None]], axis=1) - pairs[rows]
            cycling = rows[_undoes(changes, taken[rows])]
            damping[cycling] /= 2
            damped = damping[rows, None, None] * changes
            shares, errors = self._trusted_shares(near, pairs[rows], damped, forecast.of(rows))
            taken[rows] = shares[:, None, None] * damped
            pairs[rows] += taken[rows]
            plans.states[rows] = states
            plans.costs[rows] = costs
            plans.inputs[rows] = pairs[rows, :-1, n:]
            if exact:
                rows = rows[np.abs(changes).max(axis=(1, 2)) > SETTLED_PLAN]
            else:
                rows = rows[(shares < 1) | (errors > _ACCURATE)]
            if not len(rows):
                break

        # A target that misses its setpoint may be only a local optimum. That happens, for example,
        # if an iteration overshoots to a negative level of a tank, where the outflow has no slope.
        if len(rows := np.flatnonzero(misses > SHORTFALL)):
            others, other_misses = self._targets_from(
                pairs[rows, -2], forecast.of(rows), setpoints[rows]
            )
            is_nearer = other_misses < _CLEARLY_NEARER * misses[rows]
            pairs[rows[is_nearer], -1] = others[is_nearer]

        # The next step starts from this plan, shifted by one step.
        pairs[:, : steps - 1] = pairs[:, 1:steps].copy()
        pairs[:, steps - 1, :n] = plans.states[:, -1]
        self._pairs[episodes] = pairs
        return plans

    def _targets_from(
        self, guesses: Array, forecast: Forecast, setpoints: Array
    ) -> tuple[Array, Array]:
        """Search for each target from a guess of its pair (x, u), and return it with its miss.

        The miss is infinite where the search did not settle.
        """
        forecast = forecast.for_the_target()
        # The pairs have the form of plans of one step, whose state `_inside` does not clip.
        pairs = guesses[:, None].clip(self._lowest, self._highest)
        misses = np.full(len(pairs), np.inf)
        rows = np.arange(len(pairs))  # the episodes that need another iteration
        for _ in range(_MOST_PASSES):
            near = self._linearised(pairs[rows], forecast.of(rows))
            at_target = Linearised(*(each[:, 0] for each in near))
            targets, linear_misses = self.target.solve(at_target, setpoints[rows])
            changes = targets[:, None] - pairs[rows]
            shares, _ = self._trusted_shares(near, pairs[rows], changes, forecast.of(rows))
            pairs[rows] += shares[:, None, None] * changes
            has_settled = np.abs(changes).max(axis=(1, 2)) <= _SMALL_CHANGE
            misses[rows[has_settled]] = linear_misses[has_settled]
            rows = rows[~has_settled]
            if not len(rows):
                break
        return pairs[:, 0], misses

    def _trusted_shares(
        self, near: Linearised, pairs: Array, changes: Array, forecast: Forecast
    ) -> tuple[Array, Array]:
        """Return what share of `changes` each plan takes, and the linearisation's error there."""
        shares = np.ones(len(pairs))
        errors = np.zeros(len(pairs))
        rows = np.flatnonzero(np.abs(changes).max(axis=(1, 2)) > _SMALL_CHANGE)
        for share in _SHARES:
            if not len(rows):
                break
            tried = self._inside(pairs[rows] + share * changes[rows])
            following = self._step.predicted(self._physical(tried, forecast.arriving[rows]))
            linear_changes = (near.slopes[rows] @ (tried - near.pairs[rows])[..., None])[..., 0]
            by_equations = self._scaled(following, forecast.pushes[rows])
            gaps = by_equations - near.following[rows] - linear_changes
            shares[rows] = share
            errors[rows] = np.abs(gaps).max(axis=(1, 2))
            rows = rows[errors[rows] > _TRUSTED]
        return shares, errors

    def _linearised(self, pairs: Array, forecast: Forecast) -> Linearised:
        inside = self._inside(pairs)
        following, slopes = self._step.linearised(self._physical(inside, forecast.arriving))
        slopes *= self._axes.scale / self._model.x.scale[:, None]
        following = self._scaled(following, forecast.pushes)
        return Linearised(inside, following, slopes.reshape(*following.shape, -1))

    def _inside(self, pairs: Array) -> Array:
        """Return each (x, u) clipped to U and to a slightly widened X. The first state is kept."""
        inside = pairs.clip(self._lowest, self._highest)
        inside[:, 0, : self._model.n] = pairs[:, 0, : self._model.n]
        return np.asarray(inside)

    def _physical(self, pairs: Array, arriving: Array) -> Array:
        """Return the physical arguments of the equations, with a row for each episode and step."""
        arguments = np.concatenate([self._axes.to_physical(pairs), arriving], axis=2)
        return arguments.reshape(-1, arguments.shape[2])

    def _scaled(self, following: Array, pushes: Array) -> Array:
        """Return the equations' results as scaled states by episode and step, plus the pushes."""
        by_episode = self._model.x.to_scaled(following).reshape(len(pushes), -1, self._model.n)
        return by_episode + pushes


def _undoes(changes: Array, taken: Array) -> Mask:
    """Return for each episode whether `changes` would undo much of the last change, `taken`."""
    back = -(changes * taken).sum(axis=(1, 2))
    return np.asarray(back > _UNDONE * (taken**2).sum(axis=(1, 2)))
