"""The state of running episodes, and how they get their starts and setpoints."""

import numpy as np

from ..._core.checks import Array, Indices, Mask
from .options import Options
from .random import Keys
from .scenarios import Draw, Schedule
from .task import Task

NONE = np.zeros(0, np.intp)
"""An array of episode indices that selects no episode."""

ONLY = np.zeros(1, np.intp)
"""An array of episode indices that selects the only episode of a single environment."""

_NO_OPTIONS = Options()


class Episodes:
    """A batch of running episodes, whose states, setpoints and inputs are in the array `table`.

    The table is stored transposed: column i belongs to episode i, and `Rows` names the rows.
    """

    def __init__(self, task: Task, count: int, *, with_edges: bool = True) -> None:
        self.task = task
        self._edges = task.edges if with_edges else None
        self.table = np.ones((task.rows.size, count))
        self.keys = np.zeros(count, np.uint64)
        """For each episode, the 64-bit key that fixes all of its random numbers."""
        self._next_keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.uint64)
        self.switch_at = np.zeros(count, np.uint64)
        """The step at which each episode gets its next setpoint."""
        self.plant_indices = np.zeros(count, np.intp)
        self._schedules: dict[int, Schedule] = {}
        """The schedules of setpoints that reset options gave, by the episode's index."""
        self._pushes: dict[int, Schedule] = {}
        """The schedules of disturbances or loads that reset options gave, by episode index."""
        self._state_rows = task.rows.state
        self._target_rows = task.rows.target

    def begin(self, which: Indices, options: Options) -> None:
        """Start the episodes with the indices `which`, from their `keys` and the reset options."""
        self._draw(which, NONE, options)
        if options.targets is not None:
            self.table[self._target_rows, which] = options.targets
        if options.pushes is not None:
            self._pushes.update(dict.fromkeys(which.tolist(), options.pushes))
        if options.schedule is not None:
            self._schedules.update(dict.fromkeys(which.tolist(), options.schedule))
            self.switch_at[which] = options.schedule.steps[0]
            self._draw(NONE, which[self.switch_at[which] == 0])

    def renew(self, ended: Indices, due: Indices) -> Mask | bool:
        """Restart the episodes with the indices `ended`, and switch setpoints for those in `due`.

        Returns a mask that says for each episode in `due` whether its new setpoint differs from its
        previous setpoint. If a setpoint cannot repeat, it returns True in place of the mask.
        """
        if len(ended):
            self.keys[ended] = self._next_keys[ended]
        if not self._schedules and not self.task.repeats_setpoints:
            self._draw(ended, due)
            return True
        before = self.table[self._target_rows, due]
        self._draw(ended, due)
        return np.asarray((self.table[self._target_rows, due] != before).any(axis=0))

    def coming_setpoints(self, steps: Keys) -> Array:
        """Return the preview of each episode i at its step `steps[i]`.

        The result is stored transposed, with a column for each episode. All setpoints are fixed
        when an episode begins, so looking ahead does not change the episode.
        """
        task = self.task
        switch_at = self.switch_at.copy()
        coming_steps = steps[:, None] + np.arange(1, task.preview + 1, dtype=np.uint64)
        present = task.sensor.shown_setpoints(self.table[task.rows.setpoint].T)
        coming = present[:, None].repeat(task.preview, axis=1)
        # Each pass writes the next setpoint into the preview of every episode whose next switch
        # falls within that preview.
        while len(due := np.flatnonzero(switch_at <= coming_steps[:, -1])):
            has_switched = coming_steps[due] >= switch_at[due, None]
            draw = self._draw_at(due, switch_at[due])
            shown = task.sensor.shown_setpoints(draw.setpoints.T)
            coming[due] = np.where(has_switched[..., None], shown[:, None], coming[due])
            switch_at[due] = draw.switch_at
        return coming.reshape(len(steps), -1).T

    def disturbances(self, steps: Keys) -> Array | None:
        """Return the random values that `Simulator.step` needs, or None if the task has none.

        `steps` holds one step of each episode, or several steps of a single episode. The result is
        stored transposed, with a column for each entry of `steps`.
        """
        scenarios = self.task.scenarios
        drawn = scenarios.draw_disturbances(self.keys, steps)
        for column, pushes in self._pushes.items():
            assert drawn is not None
            own = slice(None) if len(self.keys) == 1 else slice(column, column + 1)
            scenarios.impose(drawn[:, own], pushes, steps[own])
        return drawn

    def pushes(self, steps: int) -> Array:
        """Return the disturbances or loads of a single episode, with a row for each step."""
        if 0 in self._pushes:
            return self._pushes[0].at(np.arange(steps, dtype=np.uint64)).T
        return self.task.scenarios.pushes(self.keys, steps)

    def _draw_at(
        self, which: Indices, steps: Keys, starting: int = 0, starts: Array | None = None
    ) -> Draw:
        """Return the setpoints that the episodes with the indices `which` get at `steps`.

        The first `starting` of these episodes are beginning, so they also get starts. Nothing is
        stored.
        """
        keys = self.keys[which]
        draw = self.task.scenarios.draw(keys, steps, starting, starts)
        if self._edges is not None:
            draw = self._edges.apply(draw, keys, steps, starting if starts is None else 0)
        if self._schedules:
            for place in range(starting, len(which)):
                if (schedule := self._schedules.get(int(which[place]))) is not None:
                    entry = schedule.steps.searchsorted(steps[place])
                    setpoint, steady_input = np.split(schedule.values[:, entry], [self.task.n])
                    draw.setpoints[:, place] = setpoint
                    draw.steady_inputs[:, place] = steady_input
                    draw.switch_at[place] = schedule.steps[entry + 1]
        return draw

    def _draw(self, starting: Indices, due: Indices, options: Options = _NO_OPTIONS) -> None:
        """Begin new episodes at the indices `starting`, and set new setpoints at those in `due`."""
        table = self.table
        which = due
        if len(starting):
            which = np.concatenate((starting, due))
            self.steps[starting] = 0
        draw = self._draw_at(which, self.steps[which], len(starting), options.states)
        _put(table, self._target_rows.start, which, draw.setpoints)
        _put(table, self._target_rows.start + self.task.n, which, draw.steady_inputs)
        self.switch_at[which] = draw.switch_at
        if len(starting):
            _put(table, self._state_rows.start, starting, draw.starts)
            self._next_keys[starting] = draw.next_keys
            self.task.scorer.begin(table, starting)
            if draw.hidden is not None:
                self._begin_true_plants(starting, draw, options)
            # Reset options last for only one episode.
            if self._pushes or self._schedules:
                for column in starting.tolist():
                    self._pushes.pop(column, None)
                    self._schedules.pop(column, None)

    def _begin_true_plants(self, starting: Indices, draw: Draw, options: Options) -> None:
        """Give the episodes in `starting` their true plants, and the loads and noise of step 0."""
        if options.true_plant is not None:
            draw.hidden.plant_indices[:] = options.true_plant
        if options.pushes is not None:
            draw.hidden.loads[:] = options.pushes.values[:, :1]
        self.plant_indices[starting] = draw.hidden.plant_indices
        self.task.simulator.begin(self.table, starting, draw.hidden)


def _put(table: Array, first_row: int, columns: Indices, values: Array) -> None:
    """Write `values` into some columns of `table`, from the row `first_row` on.

    Writing row by row is twice as fast as one assignment, and indexing the rows is faster than
    iterating over them.
    """
    for row in range(len(values)):
        table[first_row + row][columns] = values[row]
