"""The state of running episodes: starts, reset options and setpoint switches."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..sets import InvalidArgumentError
from ..sets._checks import Array, Indices, Mask, as_count, as_rows, as_vector, show
from ._random import Keys
from ._task import NEVER, Task

_OPTIONS = ("state", "setpoint", "output", "schedule")
NONE = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Schedule:
    """Given setpoints. `steps` ends with one that never comes."""

    steps: Keys
    targets: Array


@dataclass(frozen=True)
class Options:
    """Checked reset options, as columns. Targets are setpoints above their steady inputs."""

    states: Array | None = None
    targets: Array | None = None
    schedule: Schedule | None = None

    @staticmethod
    def parse(task: Task, options: Mapping[str, Any] | None, count: int) -> "Options":
        if options is None:
            return Options()
        if not isinstance(options, Mapping):
            raise InvalidArgumentError(f"options must be a dict, got {type(options).__name__}")
        for key in options:
            if key not in _OPTIONS:
                raise InvalidArgumentError(
                    f"unknown reset option {key!r}; the options are {', '.join(_OPTIONS)}"
                )
        state, setpoint, output, schedule = (options.get(key) for key in _OPTIONS)
        name = "setpoint" if output is None else "output"
        if output is not None:
            if setpoint is not None:
                raise InvalidArgumentError("setpoint and output both give the first setpoint")
            setpoint = task.plant.equilibrium_for(output)
            if setpoint.ndim == 2 and len(setpoint) != count:
                raise InvalidArgumentError(
                    f"output must be one output or {count} rows, got {len(setpoint)} rows"
                )
        if state is not None:
            state = _one_or_each("state", state, task.n, count).T
            for column in np.flatnonzero(task.dynamics.outside(state)):
                raise InvalidArgumentError(
                    f"state {show(state[:, column])} is outside the state set X"
                )
        if setpoint is not None:
            setpoint = _targets(task, name, _one_or_each(name, setpoint, task.n, count))
        if schedule is not None:
            schedule = _schedule(task, schedule)
            if setpoint is not None and schedule.steps[0] == 0:
                raise InvalidArgumentError(f"{name} and schedule both give the setpoint of step 0")
        return Options(state, setpoint, schedule)


class Episodes:
    """One episode per column of `table`, laid out by `Dynamics`."""

    def __init__(self, task: Task, count: int) -> None:
        self.task = task
        self.table = task.dynamics.blank(count)
        self.keys = np.zeros(count, np.uint64)
        self._next_keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.uint64)
        self.switch_at = np.zeros(count, np.uint64)
        self._schedules: dict[int, Schedule] = {}
        self._state_rows, self._target_rows = task.dynamics.state, task.dynamics.target

    def begin(self, which: Indices, options: Options) -> None:
        """Start the episodes that the keys of these columns stand for."""
        self._draw(which, NONE, None if options.states is None else options.states[:, which])
        if options.targets is not None:
            self.table[self._target_rows, which] = options.targets[:, which]
        if options.schedule is not None:
            self._schedules.update(dict.fromkeys(which.tolist(), options.schedule))
            self.switch_at[which] = options.schedule.steps[0]
            self._draw(NONE, which[self.switch_at[which] == 0])

    def renew(self, ended: Indices, due: Indices) -> Mask | bool:
        """Move the `ended` columns on to their next episodes, and give the `due` ones the setpoint
        of their current step. Returns which of the latter now show another setpoint."""
        self.keys[ended] = self._next_keys[ended]
        if not self._schedules and not self.task.one_setpoint:
            self._draw(ended, due)
            return True
        before = self.table[self._target_rows, due]
        self._draw(ended, due)
        return np.asarray((self.table[self._target_rows, due] != before).any(axis=0))

    def _draw(self, starting: Indices, due: Indices, starts: Array | None = None) -> None:
        table, which = self.table, np.concatenate((starting, due))
        self.steps[starting] = 0
        draw = self.task.draw(self.keys[which], self.steps[which], len(starting), starts)
        # Row by row is twice as quick as one assignment.
        for row, values in enumerate(draw.starts, self._state_rows.start):
            table[row][starting] = values
        for row, values in enumerate(
            (*draw.setpoints, *draw.steady_inputs), self._target_rows.start
        ):
            table[row][which] = values
        self.switch_at[which], self._next_keys[starting] = draw.switch_at, draw.next_keys
        if self._schedules:
            for column in starting.tolist():
                self._schedules.pop(column, None)
            for column in due.tolist():
                if (schedule := self._schedules.get(column)) is not None:
                    entry = schedule.steps.searchsorted(self.steps[column])
                    table[self._target_rows, column] = schedule.targets[:, entry]
                    self.switch_at[column] = schedule.steps[entry + 1]


def _one_or_each(name: str, value: Any, size: int, count: int) -> Array:
    rows, single = as_rows(name, value, size)
    if not single and len(rows) != count:
        each = f" or ({count}, {size})" if count > 1 else ""
        raise InvalidArgumentError(f"{name} must have shape ({size},){each}, got {rows.shape}")
    return np.broadcast_to(rows, (count, size))


def _targets(task: Task, name: str, setpoints: Array) -> Array:
    return np.hstack([setpoints, task.plant._checked_steady_inputs(name, setpoints)]).T


def _schedule(task: Task, value: Any) -> Schedule:
    if isinstance(value, Mapping):
        steps = sorted(as_count("each step of schedule", step, 0, int(NEVER) - 1) for step in value)
        rows = [as_vector(f"schedule[{step}]", value[step], task.n) for step in steps]
        setpoints = np.array(rows).reshape(-1, task.n)
    else:
        setpoints = as_rows("schedule", value, task.n)[0]
        steps = list(range(len(setpoints)))
    if not steps:
        raise InvalidArgumentError("schedule is empty")
    return Schedule(
        np.array([*steps, NEVER], np.uint64), _targets(task, "schedule's setpoint", setpoints)
    )
