"""The options of `reset`, checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_count, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.text import show
from ...sets._plant import (
    as_outputs,
    as_states,
    broken_bound,
    checked_steady_inputs,
    equilibrium_with,
)
from .scenarios import NEVER, Schedule
from .task import Task

_OF_THE_TASK = "state", "setpoint", "output", "schedule"
_OF_THE_TRUTH = "disturbance", "load", "true_plant"
_OPTIONS = _OF_THE_TASK + _OF_THE_TRUTH


@dataclass(frozen=True)
class Options:
    """Checked reset options, as columns. Targets are setpoints above their steady inputs."""

    states: Array | None = None
    targets: Array | None = None
    schedule: Schedule | None = None
    """Of targets."""
    pushes: Schedule | None = None
    """Disturbances or loads."""
    true_plant: int | None = None

    def of_columns(self, which: Indices) -> "Options":
        states, targets = (
            None if each is None else each[:, which] for each in (self.states, self.targets)
        )
        return replace(self, states=states, targets=targets)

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
        state, setpoint, output, schedule = (options.get(key) for key in _OF_THE_TASK)
        name = "setpoint" if output is None else "output"
        if output is not None and setpoint is not None:
            raise InvalidArgumentError("setpoint and output both give the first setpoint")
        if state is not None:
            state = _one_or_each("state", as_states("state", state, task.model), count).T
            for column in np.flatnonzero(task.scorer.outside(state)):
                model, start = task.model, state[:, column]
                raise InvalidArgumentError(
                    f"state {show(start[: model.quantities.shown])} is outside the state set X: "
                    f"{broken_bound(model.physical, model.quantities, start, 0 * start)}"
                )
        if output is not None:
            states = _of_outputs(task, name, output)
            if not states[1] and len(states[0]) != count:
                raise InvalidArgumentError(
                    f"output must be one output or {count} rows, got {len(states[0])} rows"
                )
            setpoint = _targets(task, name, _one_or_each(name, states, count))
        elif setpoint is not None:
            setpoint = _targets(
                task, name, _one_or_each(name, _setpoints(task, name, setpoint), count)
            )
        if schedule is not None:
            schedule = _schedule(task, schedule)
            if setpoint is not None and schedule.steps[0] == 0:
                raise InvalidArgumentError(f"{name} and schedule both give the setpoint of step 0")
        return Options(
            state, setpoint, schedule, _pushes(task, options), _true_plant(task, options)
        )


def _setpoints(task: Task, name: str, value: Any) -> tuple[Array, bool]:
    """`as_rows` for setpoints, which the user of a stated problem gives as outputs."""
    return _of_outputs(task, name, value) if task.by_outputs else as_rows(name, value, task.n)


def _of_outputs(task: Task, name: str, value: Any) -> tuple[Array, bool]:
    if task.plant.C is None and not task.by_outputs:
        raise InvalidArgumentError("this plant has no outputs: give it the matrix C")
    outputs, single = as_outputs(name, value, task.model)
    states = [equilibrium_with(task.model, name, row) for row in outputs]
    return np.array(states).reshape(-1, task.n), single


def _one_or_each(name: str, given: tuple[Array, bool], count: int) -> Array:
    (rows, single), size = given, given[0].shape[1]
    if not single and len(rows) != count:
        each = f" or ({count}, {size})" if count > 1 else ""
        raise InvalidArgumentError(f"{name} must have shape ({size},){each}, got {rows.shape}")
    return np.broadcast_to(rows, (count, size))


def _targets(task: Task, name: str, setpoints: Array) -> Array:
    return np.hstack([setpoints, checked_steady_inputs(task.model, name, setpoints)]).T


def _schedule(task: Task, value: Any) -> Schedule:
    if isinstance(value, Mapping):
        steps, given = _by_step("schedule", value)
        names = [f"schedule[{step}]" for step in steps]
        rows = [
            _one_or_each(name, _setpoints(task, name, each), 1)
            for name, each in zip(names, given, strict=True)
        ]
        setpoints = np.array(rows).reshape(-1, task.n)
    else:
        setpoints = _setpoints(task, "schedule", value)[0]
        steps = list(range(len(setpoints)))
    if not steps:
        raise InvalidArgumentError("schedule is empty")
    return Schedule(
        np.array([*steps, NEVER], np.uint64), _targets(task, "schedule's setpoint", setpoints)
    )


def _by_step(name: str, table: Mapping[Any, Any]) -> tuple[list[int], list[Any]]:
    """Its steps in order, and their values. A step may be in digits, as JSON stores it."""
    found = {}
    for key, value in table.items():
        in_digits = isinstance(key, str) and re.fullmatch("[0-9]{1,18}", key)
        step = as_count(f"each step of {name}", int(key) if in_digits else key, 0, int(NEVER) - 1)
        if step in found:
            raise InvalidArgumentError(f"{name} gives step {step} twice")
        found[step] = value
    return sorted(found), [found[step] for step in sorted(found)]


def _pushes(task: Task, options: Mapping[str, Any]) -> Schedule | None:
    """The given disturbances or loads, which must be ones that the environment could draw."""
    given = [name for name in ("disturbance", "load") if options.get(name) is not None]
    for name in given:
        if name != task.push_name:
            needed = "a disturbance" if name == "disturbance" else "a load in its uncertainty"
            raise InvalidArgumentError(f"the option {name} needs an environment with {needed}")
    if not given:
        return None
    name, allowed = given[0], task.push_set
    value = options[name]
    steps, values = _by_step(name, value if isinstance(value, Mapping) else {0: value})
    if steps[:1] != [0]:
        raise InvalidArgumentError(f"{name} must give a value for step 0")
    rows = np.array([as_vector(name, each, allowed.dimension) for each in values])
    outside = rows[~allowed.contains(rows)]
    if len(outside):
        lower, upper = allowed.bounds
        raise InvalidArgumentError(
            f"{name} {show(outside[0])} is outside the environment's set, which reaches from "
            f"{show(lower)} to {show(upper)}"
        )
    return Schedule(np.array([*steps, NEVER], np.uint64), rows.T)


def _true_plant(task: Task, options: Mapping[str, Any]) -> int | None:
    if (number := options.get("true_plant")) is None:
        return None
    return as_count("true_plant", number, 0, task.true_plants - 1)
