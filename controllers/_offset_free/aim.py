"""Where an offset-free law is heading, and whether it will reach its setpoint."""

from typing import Protocol

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.linalg import largest_entry
from ..._core.tolerances import SHORTFALL
from ...sets._plant import Model
from .._estimators import KalmanFilter
from .._margins import input_bounds, state_bounds
from .._memory import Memory
from .._pipeline import StallWatch, Status
from .._qp import Query
from .._response import step_response
from .._solvers import CachedSolver
from .soft_tracking import target_problem
from .tuning import Tuning

_STEADY_CHECKS, _STEADY_SHARE = 4, 0.1
"""A shortfall is the distance from the target to the setpoint. It is reported only after it has
varied by at most the share `_STEADY_SHARE` of its size over `_STEADY_CHECKS` checks."""


class Targets(Protocol):
    """Finds the equilibria that a law is heading for.

    A target is described by one vector: first its outputs minus the setpoint, and then by how much
    it exceeds each inequality of X and of U.
    """

    def of(self, query: Query, episode: int) -> Array | None:
        """Return the target for a single query, or None if no target was found."""

    def of_each(self, queries: Query, episodes: Indices) -> Array:
        """Return a row with the target of each query. The row is NaN if no target was found."""


class LinearTargets:
    """Finds the targets of a linear model by solving `target_problem`."""

    def __init__(self, model: Model, effect: Array, tuning: Tuning) -> None:
        self._inputs = model.m
        self._solver = CachedSolver(target_problem(model, effect, tuning))

    def of(self, query: Query, episode: int) -> Array | None:
        solution = self._solver.solve(query) or self._solver.solve(query, careful=True)
        return None if solution is None else solution.watched

    def of_each(self, queries: Query, episodes: Indices) -> Array:
        values, found = self._solver.solve_batch(queries, episodes)
        return np.where(found[:, None], values[:, self._inputs :], np.nan)


class DisturbedAim:
    """An aim whose references are outputs, for a law that estimates lasting disturbances.

    The target is the equilibrium nearest to the setpoint that the estimated disturbances allow.
    During a transition, a wrong gain looks like a large load, and under that load the setpoint may
    seem unreachable for a while. So a gap between the target and the setpoint is reported only once
    it is steady.
    """

    takes_states = False
    checks_at_switch = False
    stall_advice = (
        "The plant may be far from its model, so try larger move_weights. If the sensor is "
        "noisy, give its sensor_noise"
    )

    def __init__(
        self,
        model: Model,
        kalman: KalmanFilter,
        tuning: Tuning,
        memory: Memory,
        targets: Targets,
    ) -> None:
        self._model = model
        self._kalman = kalman
        self._tuning = tuning
        ranges = step_response(model).ranges
        self._weighted = model.quantities.tracked & (np.diag(tuning.output_weights) > 0)
        self._per_range = self._weighted / np.where(ranges > 0, ranges, np.inf)
        self._targets = targets
        self._shortfalls = memory.column(np.full(_STEADY_CHECKS, np.nan))
        """The distance from target to setpoint at each episode's last checks, in half-ranges,
        latest first."""

    def stall_watch(self, memory: Memory) -> StallWatch:
        from_sensors = self._model.quantities.C @ np.linalg.pinv(self._kalman.rows)
        noise = np.abs(from_sensors) @ self._tuning.sensor_noise
        return StallWatch(self._model, memory, self._tuning.tail_steps, noise, self._weighted)

    def reference(self, outputs: Array) -> Array:
        free = np.isnan(outputs)
        if (free & self._model.quantities.tracked).any():
            raise InvalidArgumentError(
                "output_setpoint must give one value for each tracked output"
            )
        return np.where(free, 0.0, outputs)

    def status(self, query: Query, outputs: Array | None, episode: int) -> Status:
        model = self._model
        target = self._targets.of(query, episode)
        if target is None:
            raise NumericalError("could not find the equilibrium nearest to the setpoint")
        offsets, excess = np.split(target, [len(query.reference)])
        on_target = bool(np.abs(offsets * self._per_range).max() <= SHORTFALL)
        bounds = state_bounds(model) + input_bounds(model)
        touched = [
            bound for bound, amount in zip(bounds, excess, strict=True) if amount > -SHORTFALL
        ]
        limits = () if on_target else tuple(dict.fromkeys(map(str, touched)))
        estimate = query.state[: model.quantities.shown].copy()
        return Status(query.reference + offsets, limits, estimate, on_target)

    def may_miss_setpoint(self, query: Query, outputs: Array | None) -> bool:
        target = self._targets.of(query, 0)
        if target is None:
            return True
        offsets = target[: len(self._per_range)]
        if largest_entry(np.abs(offsets * self._per_range)) > SHORTFALL:
            return True
        self._shortfalls[0] = np.nan
        return False

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        model = self._model
        setpoints = queries.reference
        errors = model.quantities.outputs(queries.state[:, : model.n]) - setpoints
        away = np.abs(errors * self._per_range).max(axis=1) > SHORTFALL
        self._shortfalls[episodes[~away]] = np.nan
        rows = np.flatnonzero(away)
        if not len(rows):
            return rows
        return np.asarray(rows[self._has_steady_shortfall(queries[rows], episodes[rows])])

    def _has_steady_shortfall(self, queries: Query, episodes: Indices) -> Mask:
        """Record each target's distance from its setpoint. Return where a steady gap remains."""
        offsets = self._targets.of_each(queries, episodes)[:, : len(self._per_range)]
        latest = np.nan_to_num(np.abs(offsets * self._per_range).max(axis=1))
        shortfalls = np.c_[latest, self._shortfalls[episodes][:, :-1]]
        self._shortfalls[episodes] = shortfalls
        steady = np.ptp(shortfalls, axis=1) <= _STEADY_SHARE * latest
        return np.asarray(steady & (latest > SHORTFALL))
