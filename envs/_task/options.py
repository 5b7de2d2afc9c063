"""The checks and conversions of the options that `reset` takes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_count, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.text import format_vector
from ...sets._plant import (
    as_outputs,
    as_states,
    broken_bound,
    checked_steady_inputs,
    equilibrium_with,
)
from .scenarios import NEVER, Schedule
from .task import Task

_OPTIONS = "state", "setpoint", "output", "schedule", "disturbance", "load", "true_plant"


@dataclass(frozen=True)
class Options:
    """Checked reset options. An option that the user did not give is None."""

    states: Array | None = None
    """The starts, stored transposed with a column for each episode."""
    targets: Array | None = None
    """Each episode's first setpoint and its steady input, stacked in one column per episode."""
    schedule: Schedule | None = None
    """The schedule of setpoints. Each of its values is a setpoint followed by its steady input."""
    pushes: Schedule | None = None
    """The schedule of disturbances or loads."""
    true_plant: int | None = None

    def of_columns(self, which: Indices) -> "Options":
        """Return the options of only the episodes with the indices `which`."""
        states = None if self.states is None else self.states[:, which]
        targets = None if self.targets is None else self.targets[:, which]
        return replace(self, states=states, targets=targets)

    @staticmethod
    def parse(task: Task, options: Mapping[str, Any] | None, count: int) -> "Options":
        """Check a user's reset `options`, and return them converted for `count` episodes."""
        if options is None:
            return Options()
        if not isinstance(options, Mapping):
            raise InvalidArgumentError(f"options must be a dict, got {type(options).__name__}")
        for key in options:
            if key not in _OPTIONS:
                raise InvalidArgumentError(
                    f"unknown reset option {key!r}; the options are {', '.join(_OPTIONS)}"
                )
        state = options.get("state")
        setpoint = options.get("setpoint")
        output = options.get("output")
        schedule = options.get("schedule")
        if output is not None and setpoint is not None:
            raise InvalidArgumentError("setpoint and output both give the first setpoint")
        starts = None if state is None else _starts(task, state, count)
        targets = _first_targets(task, setpoint, output, count)
        if schedule is not None:
            schedule = _schedule(task, schedule)
            if targets is not None and schedule.steps[0] == 0:
                name = "setpoint" if output is None else "output"
                raise InvalidArgumentError(f"{name} and schedule both give the setpoint of step 0")
        pushes = _pushes(task, options)
        return Options(starts, targets, schedule, pushes, _true_plant(task, options))


def _starts(task: Task, state: Any, count: int) -> Array:
    """Return the starts that the reset option `state` gives, after checking that they lie in X.

    The result is stored transposed, with a whole state in the column of each of `count` episodes.
    """
    model = task.model
    starts = _row_per_episode("state", as_states("state", state, model), count).T
    outside = np.flatnonzero(task.scorer.outside(starts))
    if len(outside):
        start = starts[:, outside[0]]
        raise InvalidArgumentError(
            f"state {format_vector(start[: model.quantities.shown])} is outside the state set X: "
            f"{broken_bound(model.physical, model.quantities, start, np.zeros_like(start))}"
        )
    return starts


def _first_targets(task: Task, setpoint: Any, output: Any, count: int) -> Array | None:
    """Return `Options.targets` from the option `setpoint` or `output`, or None if both are None."""
    if output is not None:
        name = "output"
        rows, single = _equilibria_with_outputs(task, name, output)
        if not single and len(rows) != count:
            raise InvalidArgumentError(
                f"output must be one output or {count} rows, got {len(rows)} rows"
            )
    elif setpoint is not None:
        name = "setpoint"
        rows, single = _setpoints(task, name, setpoint)
    else:
        return None
    return _targets(task, name, _row_per_episode(name, (rows, single), count))


def _setpoints(task: Task, name: str, value: Any) -> tuple[Array, bool]:
    """Return a user's setpoints as rows of states, and whether `value` was a single setpoint.

    The user of a stated problem gives setpoints as outputs.
    """
    if task.is_stated_problem:
        return _equilibria_with_outputs(task, name, value)
    return as_rows(name, value, task.n)


def _equilibria_with_outputs(task: Task, name: str, value: Any) -> tuple[Array, bool]:
    """Return an equilibrium for each row of outputs, and whether `value` was a single vector."""
    if task.plant.C is None and not task.is_stated_problem:
        raise InvalidArgumentError("this plant has no outputs: give it the matrix C")
    outputs, single = as_outputs(name, value, task.model)
    states = [equilibrium_with(task.model, name, row) for row in outputs]
    return np.array(states).reshape(-1, task.n), single


def _row_per_episode(name: str, given: tuple[Array, bool], count: int) -> Array:
    """Return `count` rows from a result of `as_rows`. A single vector is repeated in every row."""
    rows, single = given
    size = rows.shape[1]
    if not single and len(rows) != count:
        each = f" or ({count}, {size})" if count > 1 else ""
        raise InvalidArgumentError(f"{name} must have shape ({size},){each}, got {rows.shape}")
    return np.broadcast_to(rows, (count, size))


def _targets(task: Task, name: str, setpoints: Array) -> Array:
    """Return a column for each row of `setpoints`, with the setpoint and then its steady input."""
    return np.hstack([setpoints, checked_steady_inputs(task.model, name, setpoints)]).T


def _schedule(task: Task, value: Any) -> Schedule:
    """Convert the option `schedule`, which is a dict by step or has a row for each step."""
    if isinstance(value, Mapping):
        steps, given = _by_step("schedule", value)
        names = [f"schedule[{step}]" for step in steps]
        rows = [
            _row_per_episode(name, _setpoints(task, name, each), 1)
            for name, each in zip(names, given, strict=True)
        ]
        setpoints = np.array(rows).reshape(-1, task.n)
    else:
        setpoints = _setpoints(task, "schedule", value)[0]
        steps = list(range(len(setpoints)))
    if not steps:
        raise InvalidArgumentError("schedule is empty")
    targets = _targets(task, "schedule's setpoint", setpoints)
    return Schedule(np.array([*steps, NEVER], np.uint64), targets)


def _by_step(name: str, table: Mapping[Any, Any]) -> tuple[list[int], list[Any]]:
    """Return the steps of a dict `{step: value}` in increasing order, and their values.

    A step may be a string of digits, because JSON stores keys as strings.
    """
    found = {}
    for key, value in table.items():
        in_digits = isinstance(key, str) and re.fullmatch("[0-9]{1,18}", key)
        step = as_count(f"each step of {name}", int(key) if in_digits else key, 0, int(NEVER) - 1)
        if step in found:
            raise InvalidArgumentError(f"{name} gives step {step} twice")
        found[step] = value
    steps = sorted(found)
    return steps, [found[step] for step in steps]


def _pushes(task: Task, options: Mapping[str, Any]) -> Schedule | None:
    """Return the option `disturbance` or `load` as a schedule, or None if neither is given.

    Each value must lie in the set from which the environment draws random disturbances or loads.
    """
    given = [name for name in ("disturbance", "load") if options.get(name) is not None]
    for name in given:
        if name != task.push_name:
            needed = "a disturbance" if name == "disturbance" else "a load in its uncertainty"
            raise InvalidArgumentError(f"the option {name} needs an environment with {needed}")
    if not given:
        return None
    name = given[0]
    allowed = task.push_set
    value = options[name]
    steps, values = _by_step(name, value if isinstance(value, Mapping) else {0: value})
    if not steps or steps[0] != 0:
        raise InvalidArgumentError(f"{name} must give a value for step 0")
    rows = np.array([as_vector(name, each, allowed.dimension) for each in values])
    outside = rows[~allowed.contains(rows)]
    if len(outside):
        lower, upper = allowed.bounds
        raise InvalidArgumentError(
            f"{name} {format_vector(outside[0])} is outside the environment's set, which reaches "
            f"from {format_vector(lower)} to {format_vector(upper)}"
        )
    return Schedule(np.array([*steps, NEVER], np.uint64), rows.T)


def _true_plant(task: Task, options: Mapping[str, Any]) -> int | None:
    if (number := options.get("true_plant")) is None:
        return None
    return as_count("true_plant", number, 0, task.true_plant_count - 1)
