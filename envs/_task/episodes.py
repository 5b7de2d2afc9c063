"""The state of running episodes: their starts and setpoint switches."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np
from gymnasium.utils import seeding

from ..._core.checks import Array, Indices, Mask
from .options import Options, Schedule
from .random import Keys, first_key
from .task import Task

NONE, ONLY = np.zeros(0, np.intp), np.zeros(1, np.intp)
"""As indices: no episode, and that of a single environment."""


class Episodes:
    """One episode per column of `table`, laid out by `Rows`."""

    def __init__(self, task: Task, count: int) -> None:
        self.task = task
        self.table = np.ones((task.rows.size, count))
        self.keys = np.zeros(count, np.uint64)
        self._next_keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.uint64)
        self.switch_at = np.zeros(count, np.uint64)
        self._schedules: dict[int, Schedule] = {}
        self._state_rows, self._target_rows = task.rows.state, task.rows.target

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
        if len(ended):
            self.keys[ended] = self._next_keys[ended]
        if not self._schedules and not self.task.scenarios.one_setpoint:
            self._draw(ended, due)
            return True
        before = self.table[self._target_rows, due]
        self._draw(ended, due)
        return np.asarray((self.table[self._target_rows, due] != before).any(axis=0))

    def _draw(self, starting: Indices, due: Indices, starts: Array | None = None) -> None:
        table, which = self.table, due
        if len(starting):
            which = np.concatenate((starting, due))
            self.steps[starting] = 0
        draw = self.task.scenarios.draw(self.keys[which], self.steps[which], len(starting), starts)
        _put(table, self._target_rows.start, which, draw.setpoints)
        _put(table, self._target_rows.start + self.task.n, which, draw.steady_inputs)
        self.switch_at[which] = draw.switch_at
        if len(starting):
            _put(table, self._state_rows.start, starting, draw.starts)
            self._next_keys[starting] = draw.next_keys
            self.task.scorer.begin(table, starting)
            self.task.simulator.begin(table, starting, draw.hidden)
        if self._schedules:
            for column in starting.tolist():
                self._schedules.pop(column, None)
            for column in due.tolist():
                if (schedule := self._schedules.get(column)) is not None:
                    entry = schedule.steps.searchsorted(self.steps[column])
                    table[self._target_rows, column] = schedule.targets[:, entry]
                    self.switch_at[column] = schedule.steps[entry + 1]


def _put(table: Array, first_row: int, columns: Indices, values: Array) -> None:
    """Row by row is twice as quick as one assignment, and indexing quicker than iterating."""
    for row in range(len(values)):
        table[first_row + row][columns] = values[row]


class Script(NamedTuple):
    """What a seed fixes."""

    start: Array
    setpoints: Array
    steady_inputs: Array
    """These two have a row for each step."""
    key: Keys
    """From which `Scenarios` draws the rest."""

    def same_as(self, other: "Script") -> bool:
        return all(map(np.array_equal, self, other))


def script(task: Task, seed: int, steps: int) -> Script:
    episode = Episodes(task, 1)
    episode.keys[0] = first_key(seeding.np_random(seed)[0])
    episode.begin(ONLY, Options())
    return unrolled(episode, steps)


def unrolled(begun: Episodes, steps: int) -> Script:
    """The script of one episode that has just begun. That stays as it is."""
    task = begun.task
    episode = deepcopy(begun, {id(task): task})
    targets = np.empty((steps, task.n + task.m))
    while (step := int(episode.steps[0])) < steps:
        targets[step:], episode.steps[0] = episode.table[task.rows.target, 0], episode.switch_at[0]
        if episode.steps[0] < steps:
            episode.renew(NONE, ONLY)
    start = episode.table[task.rows.state, 0]
    return Script(start, targets[:, : task.n], targets[:, task.n :], episode.keys)
