"""The simulator that steps the true plant, and the sensor that makes the observation.

Controllers never see the simulator. They get only the model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.limits import MAX_MAGNITUDE
from ...sets._plant import Axes, Model


class Rows:
    """The layout of `Episodes.table`, which stores a batch transposed: column i is episode i.

    Each attribute except `size` is a slice of rows. Actions are scaled, and all other values are
    physical. The rows are ordered so that values which are read together form a single slice.
    """

    def __init__(self, n: int, m: int, disturbed: bool) -> None:
        self.size = 0
        self.disturbance = self.more(n if disturbed else 0)
        self.one = self.more(1)
        """A row that always holds 1, so that a matrix product can add constant terms."""
        self.action = self.more(m)
        self.state = self.more(n)
        self.setpoint = self.more(n)
        steady_input = self.more(m)
        self.previous = self.more(m)
        """The input of the previous step, which the output index needs."""
        self.causes = slice(self.state.stop)
        """All rows on which the next state depends, from the disturbance to the state."""
        self.observation = slice(self.state.start, self.setpoint.stop)
        self.target = slice(self.setpoint.start, steady_input.stop)
        """The setpoint and its steady input."""

    def more(self, count: int) -> slice:
        """Add `count` rows at the end of the layout, and return their slice."""
        self.size += count
        return slice(self.size - count, self.size)


class Sensor:
    """Makes the observation. This base class shows the state and the setpoint without noise."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.size = rows.observation.stop - rows.observation.start

    def read(self, table: Array) -> Array:
        """Return a new array of observations, from `Episodes.table` or one episode's part of it."""
        return table[self._rows.observation].copy()

    def shown_setpoints(self, setpoints: Array) -> Array:
        """Convert setpoints from rows of whole states to the form that an observation shows."""
        return setpoints


class TruePlant(NamedTuple):
    """The true plant of one episode. Benchmarks may use it, but a policy must never get it."""

    axes: Axes
    """The scaling of the true plant's state. That state begins with the states of the model."""
    step: Callable[[Array, Array, Array], Array]
    """A function from rows of states, inputs and pushes (disturbances or loads) to next states."""
    is_linear: bool


class Simulator(ABC):
    """Steps the true plants of a batch of episodes.

    The methods take the batch as a `table` that is stored transposed, with a column for each
    episode. `Rows` names the rows of the table.
    """

    _rows: Rows

    def true_states(self, table: Array) -> Array:
        """Return the true plants' states, from `Episodes.table` or one episode's part of it."""
        return table[self._rows.state]

    @abstractmethod
    def true_plant(self, which: int) -> TruePlant:
        """Return the true plant with the index `which`. Without uncertainty there is only one."""

    def move(self, table: Array, states: Array) -> None:
        """Overwrite the states in `table`."""
        table[self._rows.state] = states

    def begin(self, table: Array, which: Indices, hidden: Any) -> None:  # noqa: B027
        """Store the true plants, loads and noise of the new episodes with the indices `which`."""

    @abstractmethod
    def step(self, table: Array, actions: Array, disturbances: Array | None) -> Array:
        """Apply saturated actions to the episodes in `table`, and update their states.

        Returns the *outcome*, a new array that holds the next state and then the physical input
        that was applied. All arrays are stored transposed, with a column for each episode. For a
        single episode they may be vectors.
        """


class LinearSimulator(Simulator):
    """Computes x⁺ = Ax + Bu + w and the physical input u in one matrix product, for speed."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self._model = model
        self._rows = rows
        self._n = model.n
        # The next state and the input are linear in the table's rows `causes`, so stepping the unit
        # vectors gives the matrix of that map.
        basis = np.eye(rows.causes.stop)
        input_axes = model.region.inputs
        inputs = input_axes.scale * basis[:, rows.action] + input_axes.centre * basis[:, rows.one]
        next_states = model.physical.step(basis[:, rows.state], inputs, basis[:, rows.one])
        if rows.disturbance.stop:
            next_states += basis[:, rows.disturbance]
        self._map = np.vstack([next_states.T, inputs.T])

    def true_plant(self, which: int) -> TruePlant:
        def step(states: Array, inputs: Array, disturbances: Array) -> Array:
            return np.asarray(self._model.physical.step(states, inputs) + disturbances)

        return TruePlant(self._model.x, step, is_linear=True)

    def step(self, table: Array, actions: Array, disturbances: Array | None) -> Array:
        rows = self._rows
        table[rows.action] = actions
        if disturbances is not None:
            table[rows.disturbance] = disturbances
        outcome: Array = self._map.dot(table[rows.causes])
        table[rows.state] = outcome[: self._n]
        return outcome


class LimitedSimulator(LinearSimulator):
    """A linear simulator that also applies rate limits, and keeps unbounded states finite."""

    def __init__(self, model: Model, rows: Rows) -> None:
        super().__init__(model, rows)
        self._input_axes = model.region.inputs

    def step(self, table: Array, actions: Array, disturbances: Array | None) -> Array:
        if self._model.quantities.rates is not None:
            states = table[self._rows.state].T
            wanted = self._input_axes.to_physical(actions.T)
            limited = self._model.applied_inputs(states, wanted)
            actions = self._input_axes.to_scaled(limited).T
        outcome = super().step(table, actions, disturbances)
        # An unstable state is stopped before it overflows, far beyond any meaningful value.
        next_states = outcome[: self._n].clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        table[self._rows.state] = next_states
        outcome[: self._n] = next_states
        return outcome
