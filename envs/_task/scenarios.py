"""What a seed stands for: starts, setpoints, their switches, and disturbances."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ...sets._plant import Model, steady_inputs
from ...sets._polytope import Polytope, drawn, uniform_sampler, vertex_sampler
from ...sets._reachable import setpoint_sampler, start_sampler
from .random import Keys, Stream, lanes, random_bits, uniform

NEVER = np.uint64(2**62)
_RAREST = 2.0**-56
"""A smaller chance of a switch would overflow the wait for one."""

DISTURBANCE_MODES = {"uniform": uniform_sampler, "vertices": vertex_sampler}


class Schedule(NamedTuple):
    """Given values, as columns. Each holds from its step on, and the last step never comes."""

    steps: Keys
    values: Array

    def at(self, steps: Keys) -> Array:
        return self.values[:, self.steps.searchsorted(steps, "right") - 1]


class Draw(NamedTuple):
    setpoints: Array
    steady_inputs: Array
    switch_at: Keys
    """The steps at which these setpoints are replaced."""
    starts: Array
    next_keys: Keys
    hidden: Any = None
    """What the simulator is to know of the episodes that start."""


class Scenarios:
    """The distributions of a task. Arrays hold one episode per column."""

    setpoint_share = 1.0
    """By this factor about the centre, the model's setpoints become the task's."""

    def __init__(
        self, model: Model, switch_probability: float, disturbance: Polytope | None, mode: str
    ) -> None:
        self._model, self._switch_probability = model, switch_probability
        self._disturbances = None if disturbance is None else DISTURBANCE_MODES[mode](disturbance)
        self.disturbed = disturbance is not None
        self._starts = start_sampler(model, disturbance)
        self._setpoints = setpoint_sampler(model, disturbance)
        self.one_setpoint = not np.ptp(drawn(self._setpoints, 2, 0), axis=0).any()
        own = (
            lanes(Stream.SETPOINT, 1 + self._setpoints.needs),
            lanes(Stream.START, self._starts.needs),
        )
        self._lanes = np.vstack([*own, lanes(Stream.NEXT_EPISODE, 1)])

    def draw(self, keys: Keys, steps: Keys, starting: int, starts: Array | None = None) -> Draw:
        """The setpoints of these episodes at these steps.

        The first `starting` episodes are at step 0. They also get starts, unless those are given,
        and the keys of the episodes that follow them. One draw serves all three, because its cost
        lies mostly in the number of NumPy calls.
        """
        bits = random_bits(keys, steps, self._lanes)
        numbers, split = uniform(bits[:-1]), 1 + self._setpoints.needs
        setpoints, held = self.targets(self._setpoints(numbers[1:split]))
        if starts is None:
            starts = self._starts(numbers[split:, :starting]) if starting else setpoints[:, :0]
        return Draw(setpoints, held, steps + self._waits(numbers[0]), starts, bits[-1, :starting])

    def draw_disturbances(self, keys: Keys, steps: Keys) -> Array | None:
        """What is added to the state in the move from each of these steps to the next."""
        sampler = self._disturbances
        if sampler is None:
            return None
        return sampler(uniform(random_bits(keys, steps, lanes(Stream.DISTURBANCE, sampler.needs))))

    def impose(self, drawn: Array, pushes: Schedule, steps: Keys) -> None:
        """Put given pushes in the place of what `draw_disturbances` drew for these steps."""
        drawn[:] = pushes.at(steps)

    def pushes(self, key: Keys, steps: int) -> Array:
        """The random disturbances of one episode, with a row for each step."""
        drawn = self.draw_disturbances(key, np.arange(steps, dtype=np.uint64))
        return np.zeros((steps, self._model.n)) if drawn is None else drawn.T

    def targets(self, setpoints: Array) -> tuple[Array, Array]:
        """The task's setpoints for some of the model's, and the inputs that hold them."""
        return setpoints, steady_inputs(self._model, setpoints.T).T

    def _waits(self, numbers: Array) -> Keys:
        """The wait for a switch of constant probability is geometric."""
        chance = self._switch_probability
        if chance in (0.0, 1.0):
            return np.full(len(numbers), 1 if chance else NEVER, np.uint64)
        waits = np.log(1.0 - numbers)
        waits /= min(math.log1p(-chance), -_RAREST)
        waits += 1.0
        return waits.astype(np.uint64)
