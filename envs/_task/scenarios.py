"""The random events of episodes: starts, setpoints, switching times and disturbances."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ...sets._plant import Model, steady_inputs
from ...sets._polytope import Polytope, draw_points, uniform_sampler, vertex_sampler
from ...sets._reachable import setpoint_sampler, start_sampler
from .random import Keys, Stream, lanes, random_bits, uniform

NEVER = np.uint64(2**62)
"""A step that no episode reaches."""

_LEAST_SWITCH_PROBABILITY = 2.0**-56
"""A positive switch probability is raised to at least this value, so that no step overflows."""

DISTURBANCE_MODES = {"uniform": uniform_sampler, "vertices": vertex_sampler}


class Schedule(NamedTuple):
    """Values that the user has given for certain steps.

    Column i of `values` holds from step `steps[i]` until `steps[i + 1]`. The last step is `NEVER`.
    """

    steps: Keys
    values: Array

    def at(self, steps: Keys) -> Array:
        """Return the value that holds at each of the given steps, as columns."""
        return self.values[:, self.steps.searchsorted(steps, "right") - 1]


class Draw(NamedTuple):
    """Newly drawn setpoints for some episodes, and starts for the episodes that are beginning.

    The arrays are stored transposed, with a column for each episode. `starts`, `next_keys` and
    `hidden` cover only the episodes that are beginning, which come first.
    """

    setpoints: Array
    steady_inputs: Array
    switch_at: Keys
    """For each episode, the step at which its new setpoint will be replaced."""
    starts: Array
    next_keys: Keys
    """For each episode that is beginning, the key that fixes the episode after it."""
    hidden: Any = None
    """The true plants, first loads and first noise under uncertainty, for `Simulator.begin`."""


class Scenarios:
    """Draws the starts, setpoints, switching times and disturbances of a task's episodes.

    A 64-bit key fixes all random numbers of an episode. Batches are stored transposed, with a
    column for each episode.
    """

    setpoint_share = 1.0
    """The factor by which the task shrinks the model's setpoints toward the central equilibrium."""

    def __init__(
        self, model: Model, switch_probability: float, disturbance: Polytope | None, mode: str
    ) -> None:
        self._model = model
        self._switch_probability = switch_probability
        self._disturbances = None if disturbance is None else DISTURBANCE_MODES[mode](disturbance)
        self.disturbed = disturbance is not None
        """Whether every step needs random numbers from `draw_disturbances`."""
        self._starts = start_sampler(model, disturbance)
        self._setpoints = setpoint_sampler(model, disturbance)
        two_setpoints = draw_points(self._setpoints, 2, 0)
        self.one_setpoint = not np.ptp(two_setpoints, axis=0).any()
        """Whether the task has only one possible setpoint."""
        # One more random number than the setpoint needs gives the wait until the next switch.
        setpoint_lanes = lanes(Stream.SETPOINT, 1 + self._setpoints.numbers_needed)
        start_lanes = lanes(Stream.START, self._starts.numbers_needed)
        self._lanes = np.vstack([setpoint_lanes, start_lanes, lanes(Stream.NEXT_EPISODE, 1)])

    def draw(self, keys: Keys, steps: Keys, starting: int, starts: Array | None = None) -> Draw:
        """Draw the setpoints that the episodes with these keys get at these steps.

        A key is the 64-bit number that fixes an episode. The first `starting` episodes are at step
        0. They also get the keys of the episodes that follow them, and random starts unless
        `starts` is given. All random numbers are drawn in one call, because the run time depends
        mostly on the number of NumPy calls.
        """
        bits = random_bits(keys, steps, self._lanes)
        numbers = uniform(bits[:-1])
        split = 1 + self._setpoints.numbers_needed
        setpoints, inputs = self.targets(self._setpoints(numbers[1:split]))
        if starts is None:
            starts = self._starts(numbers[split:, :starting]) if starting else setpoints[:, :0]
        switch_at = steps + self._waits(numbers[0])
        return Draw(setpoints, inputs, switch_at, starts, bits[-1, :starting])

    def draw_disturbances(self, keys: Keys, steps: Keys) -> Array | None:
        """Return the disturbance w of each of these steps, or None if the task has no set W."""
        sampler = self._disturbances
        if sampler is None:
            return None
        bits = random_bits(keys, steps, lanes(Stream.DISTURBANCE, sampler.numbers_needed))
        return sampler(uniform(bits))

    def impose(self, drawn: Array, pushes: Schedule, steps: Keys) -> None:
        """Write a user's pushes into `drawn`, the result of `draw_disturbances` for `steps`."""
        drawn[:] = pushes.at(steps)

    def pushes(self, key: Keys, steps: int) -> Array:
        """Return the random disturbances of one episode, with a row for each step."""
        drawn = self.draw_disturbances(key, np.arange(steps, dtype=np.uint64))
        return np.zeros((steps, self._model.n)) if drawn is None else drawn.T

    def targets(self, setpoints: Array) -> tuple[Array, Array]:
        """Return the setpoints to use in place of the sampled `setpoints`, and their steady inputs.

        This base class leaves the setpoints unchanged.
        """
        return setpoints, steady_inputs(self._model, setpoints.T).T

    def _waits(self, numbers: Array) -> Keys:
        """Convert uniform numbers to the numbers of steps until the next switch.

        The probability of a switch is the same at every step, so the waits are geometric.
        """
        probability = self._switch_probability
        if probability == 0.0:
            return np.full(len(numbers), NEVER, np.uint64)
        if probability == 1.0:
            return np.full(len(numbers), 1, np.uint64)
        waits = np.log(1.0 - numbers)
        waits /= min(math.log1p(-probability), -_LEAST_SWITCH_PROBABILITY)
        waits += 1.0
        return waits.astype(np.uint64)
