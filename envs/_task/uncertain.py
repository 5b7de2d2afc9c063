"""The scenarios, the simulator and the sensor of a task with uncertainty."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.limits import MAX_MAGNITUDE
from ...sets._plant import Model
from ...sets._polytope import on_rays
from ...sets._uncertain import NonlinearTruePlants, TruePlants, Uncertainty, safe_ranges
from .random import COARSE, Keys, Stream, coarse_bits
from .scenarios import Draw, Scenarios, Schedule
from .simulator import Rows, Sensor, Simulator, TruePlant

_START_NUMBERS = 5
"""An episode needs one random number to choose its true plant, and four to choose its start."""

_FIRST_STEP = np.zeros(1, np.uint64)


class HiddenDraw(NamedTuple):
    """The true plant, first noise and first loads of new episodes, which a policy cannot see.

    The arrays are stored transposed, with a column for each episode.
    """

    plant_indices: Indices
    """The index of each episode's true plant among the task's true plants."""
    noise: Array
    """The noise on the first observation."""
    loads: Array
    """The loads at step 0."""


class UncertainScenarios(Scenarios):
    """Draws each episode's true plant, loads and noise, as well as its start and setpoints."""

    def __init__(
        self,
        model: Model,
        switch_probability: float,
        levels: Uncertainty,
        sensors: Array,
        true_plant_count: int,
    ) -> None:
        super().__init__(model, switch_probability, None, "uniform")
        self._true_plant_count = true_plant_count
        self._safe_ranges = safe_ranges(model, levels)
        self.disturbed = True
        # The method `first` draws the starts, so `draw` needs no random numbers for starts.
        self._lanes = np.vstack(
            [self._lanes[: 1 + self._setpoints.numbers_needed], self._lanes[-1]]
        )
        self._sensor_count = len(sensors)
        self._jump_threshold = 2 * levels.jump_probability - 1
        """The loads get new values at a step if a uniform number in [−1, 1) is below this value."""
        amplitudes = np.r_[levels.noises(model, sensors), 1.0, levels.loads(model)]
        self._scales = amplitudes[:, None] / COARSE
        """The factors that scale `coarse_bits` to noise, a number in [−1, 1), and loads.

        The number in [−1, 1) decides whether the loads change at a step.
        """
        self.setpoint_share = self._safe_ranges.setpoint_share
        self._setpoint_shift = (1 - self.setpoint_share) * model.x.centre[:, None]

    def draw(self, keys: Keys, steps: Keys, starting: int, starts: Array | None = None) -> Draw:
        hidden = None
        if starting:
            hidden, random_starts = self.first(keys[:starting])
            if starts is None:
                starts = random_starts
        return super().draw(keys, steps, starting, starts)._replace(hidden=hidden)

    def targets(self, setpoints: Array) -> tuple[Array, Array]:
        """Shrink the model's setpoints toward the central equilibrium, and return them.

        The second result holds zeros in place of the steady inputs. The true steady inputs are not
        known, and the output index does not need them.
        """
        setpoints = self.setpoint_share * setpoints + self._setpoint_shift
        return setpoints, np.zeros((self._model.m, setpoints.shape[1]))

    def first(self, keys: Keys) -> tuple[HiddenDraw, Array]:
        """Return the `HiddenDraw` and the starts of the episodes with these 64-bit keys.

        Each start is drawn from states that were found recoverable for the episode's true plant.
        For nonlinear dynamics, only the linear model was checked.
        """
        numbers = coarse_bits(keys, _FIRST_STEP, Stream.START, _START_NUMBERS + len(self._scales))
        uniforms = numbers[:_START_NUMBERS] / (2 * COARSE) + 0.5
        plant_indices = (uniforms[0] * self._true_plant_count).astype(np.intp)

        centres, points, _ = self._safe_ranges
        # True plants that differ only in their hidden factors draw their starts from the same set,
        # which is spanned by one entry of `centres` and of `points`.
        groups = plant_indices % len(centres)
        chosen_points = (uniforms[1:3] * points.shape[1]).astype(np.intp)
        near, far = points[groups, chosen_points]
        radii = uniforms[4] ** 0.25  # the root makes starts far from the centre more likely
        starts = on_rays(centres[groups], near, far, uniforms[3], radii).T

        drawn = numbers[-len(self._scales) :] * self._scales
        noise = drawn[: self._sensor_count]
        loads = drawn[self._sensor_count + 1 :]
        return HiddenDraw(plant_indices, noise, loads), starts

    def draw_disturbances(self, keys: Keys, steps: Keys) -> Array:
        """Return a column of random values for each of these steps.

        A column holds the noise on the next observation, then a flag that is 1 if the loads jump
        after this step, and then the values to which the loads would jump.
        """
        drawn = coarse_bits(keys, steps, Stream.DISTURBANCE, len(self._scales)).astype(float)
        drawn *= self._scales
        drawn[self._sensor_count] = drawn[self._sensor_count] < self._jump_threshold
        return drawn

    def impose(self, drawn: Array, pushes: Schedule, steps: Keys) -> None:
        """Change `drawn` so that after every step the loads jump to the user's next values."""
        drawn[self._sensor_count] = 1.0
        drawn[self._sensor_count + 1 :] = pushes.at(steps + np.uint64(1))

    def pushes(self, key: Keys, steps: int) -> Array:
        """Return the random loads of one episode, with a row for each step."""
        drawn = self.draw_disturbances(key, np.arange(steps - 1, dtype=np.uint64))
        hidden, _ = self.first(key)
        loads_if_jumped = np.hstack([hidden.loads, drawn[self._sensor_count + 1 :]]).T
        has_jumped = np.r_[0, drawn[self._sensor_count]] > 0
        latest_jump = np.maximum.accumulate(np.where(has_jumped, np.arange(steps), 0))
        return np.asarray(loads_if_jumped[latest_jump])


class UncertainSimulator(Simulator):
    """Steps a different true plant in each episode.

    The simulator adds rows to `Episodes.table` for the noise, the loads, the true plant's state,
    and the parameters of the true plant.
    """

    def __init__(
        self,
        model: Model,
        true_plants: TruePlants,
        rows: Rows,
        sensors: Array,
    ) -> None:
        self._model = model
        self.true_plants = true_plants
        self._rows = rows
        self._input_scale = model.region.inputs.scale[:, None]
        self._input_centre = model.region.inputs.centre[:, None]
        self.noise = rows.more(len(sensors))
        self._load = rows.more(model.m)
        self._true_state = rows.more(true_plants.size)
        self._parameters = rows.more(len(true_plants.parameters(np.arange(1))))

    def begin(self, table: Array, which: Indices, hidden: HiddenDraw) -> None:
        parameters = self.true_plants.parameters(hidden.plant_indices)
        gains = parameters[: self._model.m]
        true_states = self.true_plants.initial_states(table[self._rows.state, which], gains)
        columns = np.concatenate((hidden.noise, hidden.loads, true_states, parameters))
        table[self.noise.start : self._parameters.stop, which] = columns

    def true_states(self, table: Array) -> Array:
        return table[self._true_state]

    def true_plant(self, which: int) -> TruePlant:
        true_plants = self.true_plants

        def step(states: Array, inputs: Array, loads: Array) -> Array:
            parameters = true_plants.parameters(np.full(len(states), which))
            return true_plants.advance(states.T, inputs.T, loads.T, parameters).T

        return TruePlant(
            true_plants.axes, step, is_linear=not isinstance(true_plants, NonlinearTruePlants)
        )

    def move(self, table: Array, states: Array) -> None:
        table[self._rows.state] = states
        table[self._true_state][: self._model.n] = states

    def step(self, table: Array, actions: Array, disturbances: Array | None) -> Array:
        assert disturbances is not None
        if table.ndim == 1:
            return self.step(table[:, None], actions[:, None], disturbances[:, None])[:, 0]
        model = self._model
        n, m = model.n, model.m
        inputs = np.multiply(actions, self._input_scale, order="C") + self._input_centre
        if model.quantities.rates is not None:
            states = table[self._rows.state].T
            inputs = model.applied_inputs(states, inputs.T).T
        true_states = self.true_plants.advance(
            table[self._true_state], inputs, table[self._load], table[self._parameters]
        )
        if not model.bounded:
            true_states = true_states.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        table[self._true_state] = true_states
        table[self._rows.state] = true_states[:n]
        # `UncertainScenarios.draw_disturbances` describes the rows of `disturbances`.
        table[self.noise] = disturbances[: -m - 1]
        jumping = np.flatnonzero(disturbances[-m - 1] > 0)
        table[self._load, jumping] = disturbances[-m:, jumping]
        return np.concatenate((true_states[:n], inputs))


class NoisySensor(Sensor):
    """Shows the states or the outputs with noise, followed by their setpoint without noise."""

    def __init__(self, model: Model, rows: Rows, observe: str, noise: slice) -> None:
        super().__init__(rows)
        self._noise = noise
        self._outputs = model.quantities.outputs if observe == "output" else None
        if observe == "output":
            self.size = 2 * len(model.quantities.C)

    def read(self, table: Array) -> Array:
        if self._outputs is None:
            observation = super().read(table)
        else:
            parts = table[self._rows.state], table[self._rows.setpoint]
            observation = np.concatenate([self._outputs(part.T).T for part in parts])
        observation[: self._noise.stop - self._noise.start] += table[self._noise]
        return observation

    def shown_setpoints(self, setpoints: Array) -> Array:
        return setpoints if self._outputs is None else self._outputs(setpoints)
