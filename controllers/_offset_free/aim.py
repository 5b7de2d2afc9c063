"""Where an offset-free law is heading, and whether it will get to its setpoint."""

from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.tolerances import SHORTFALL
from ...sets._plant import Model
from .._estimators import KalmanFilter
from .._margins import input_bounds, state_bounds
from .._memory import Memory
from .._pipeline import Status
from .._qp import Query
from .._response import step_response
from .._solvers import CachedSolver
from .soft_tracking import target_problem
from .tuning import Tuning

_CHECKS_PER_MOVE, _SHORTEST_INTERVAL = 6, 10

_STEADY_CHECKS, _STEADY_SHARE = 4, 0.1
"""A shortfall is real once it has varied by no more than this share over so many checks."""

_WINDOW, _LEAST_GAIN = 9, 0.1
"""The error has stopped shrinking if its median over so many checks gains less than this share."""

_SETTLED = 0.01
"""A smaller error, in half-ranges, is none. Neither is one within thrice the sensor's noise."""


class DisturbedAim:
    """A reference is outputs. The target is the nearest that the estimated disturbance allows.

    During a move, a wrong gain looks like a large load, under which the setpoint may seem out of
    reach for a while. So a shortfall counts only once it is steady.
    """

    takes_states = False

    def __init__(self, model: Model, kalman: KalmanFilter, tuning: Tuning, memory: Memory) -> None:
        self._model, self._effect, self._tuning = model, kalman.effect, tuning
        response, quantities = step_response(model), model.quantities
        self.interval = max(
            (tuning.tail_steps + response.dead_steps) // _CHECKS_PER_MOVE, _SHORTEST_INTERVAL
        )
        self._per_range = quantities.tracked / response.ranges
        noise = np.abs(quantities.C @ np.linalg.pinv(kalman.rows)) @ tuning.sensor_noise
        self._settled = np.maximum(_SETTLED * response.ranges, 3 * noise)
        # Of each episode's checks since its setpoint changed, latest first.
        self._setpoints = memory.column(np.full(len(quantities.C), np.nan))
        self._shortfalls = memory.column(np.full(_STEADY_CHECKS, np.nan))
        self._errors = memory.column(np.full(2 * _WINDOW, np.nan))

    def reference(self, outputs: Array) -> Array:
        free = np.isnan(outputs)
        if (free & self._model.quantities.tracked).any():
            raise InvalidArgumentError(
                "output_setpoint must give one value for each tracked output"
            )
        return np.where(free, 0.0, outputs)

    def status(self, query: Query, outputs: Array | None) -> Status:
        model = self._model
        solution = self._target.solve(query) or self._target.solve(query, careful=True)
        if solution is None:
            raise NumericalError("could not find the equilibrium nearest to the setpoint")
        offsets, excess = np.split(solution.watched, [len(query.reference)])
        on_target = bool(np.abs(offsets * self._per_range).max() <= SHORTFALL)
        bounds = state_bounds(model) + input_bounds(model)
        touched = [bound for bound, by in zip(bounds, excess, strict=True) if by > -SHORTFALL]
        limits = () if on_target else tuple(dict.fromkeys(map(str, touched)))
        estimate = query.state[: model.quantities.shown].copy()
        return Status(query.reference + offsets, limits, estimate, on_target)

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        model, setpoints = self._model, queries.reference
        errors = model.quantities.outputs(queries.state[:, : model.n]) - setpoints
        errors = np.abs(errors * model.quantities.tracked)
        changed = episodes[(setpoints != self._setpoints[episodes]).any(axis=1)]
        if len(changed):
            self._shortfalls[changed] = self._errors[changed] = np.nan
            self._setpoints[episodes] = setpoints
        self._errors.entries[episodes, 1:] = self._errors.entries[episodes, :-1]
        self._errors.entries[episodes, 0] = (errors / self._settled).max(axis=1)
        rows = np.flatnonzero((errors * self._per_range).max(axis=1) > SHORTFALL)
        if not len(rows):
            return rows
        short = self._is_short(queries[rows], episodes[rows])
        return np.asarray(rows[short | self._has_stalled(episodes[rows])])

    def _is_short(self, queries: Query, episodes: Indices) -> Mask:
        values, found = self._target.solve_batch(queries, episodes)
        offsets = values[:, self._model.m :][:, : len(self._per_range)]
        latest = np.abs(offsets * self._per_range).max(axis=1) * found
        shortfalls = self._shortfalls[episodes] = np.c_[latest, self._shortfalls[episodes][:, :-1]]
        steady = np.ptp(shortfalls, axis=1) <= _STEADY_SHARE * latest
        return np.asarray(steady & (latest > SHORTFALL))

    def _has_stalled(self, episodes: Indices) -> Mask:
        windows = np.sort(self._errors[episodes].reshape(-1, 2, _WINDOW), axis=2)
        recent, earlier = windows[:, :, _WINDOW // 2].T
        full = ~np.isnan(self._errors.entries[episodes, -1])
        return np.asarray(
            full & (recent > 1) & (earlier - recent < np.minimum(_LEAST_GAIN * recent, 1))
        )

    @cached_property
    def _target(self) -> CachedSolver:
        return CachedSolver(target_problem(self._model, self._effect, self._tuning))
