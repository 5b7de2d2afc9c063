"""The tracking task that the single and the vector environment share."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from ..sets import InvalidArgumentError, Plant, Polytope
from ..sets._checks import Array, as_choice, as_count, as_number
from ..sets._domain import setpoint_set, start_sampler
from ..sets._index import index_weights
from ..sets._lqr import Weights
from ..sets._plant import as_plant
from ..sets._polytope import as_polytope
from ..sets._tolerances import MAX_HORIZON, VIOLATION
from ._catalogue import named_plant
from ._disturbance import MODES, disturbance_sampler
from ._dynamics import Dynamics
from ._random import Keys, Stream, first_key, lanes, random_bits, uniform
from ._registry import EPISODE_STEPS

NEVER = np.uint64(2**62)
_RAREST = 2.0**-56
"""A smaller chance of a switch would overflow the wait for one."""


class Draw(NamedTuple):
    setpoints: Array
    steady_inputs: Array
    switch_at: Keys
    """The steps at which these setpoints are replaced."""
    starts: Array
    next_keys: Keys


class Task:
    """Dynamics, reward and distributions. Arrays hold one episode per column.

    The arguments are documented on `TrackingEnv`. `limit` is the length of an episode, where the
    environment knows it.
    """

    def __init__(
        self,
        plant: Plant | str | None = None,
        limit: int | None = None,
        /,
        *,
        horizon: int | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        switch_probability: float = 0.02,
        violation_penalty: float | None = None,
        episode_steps: int = EPISODE_STEPS,
        scaled_error: bool = False,
        disturbance: Polytope | None = None,
        disturbance_mode: str = "uniform",
    ) -> None:
        if plant is None:
            raise InvalidArgumentError(
                'plant is missing: use gym.make("setpoint_gym/Linear-v0", plant=Plant(...))'
            )
        self.name = plant if isinstance(plant, str) else None
        self.plant = plant = named_plant(plant) if isinstance(plant, str) else as_plant(plant)
        if horizon is None:
            horizon = plant._scaled.default_horizon
        self.horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        self.weights = Weights.of(plant, Q, R, T)
        self.switch_probability = as_number("switch_probability", switch_probability, 0.0, 1.0)
        self.episode_steps = max(as_count("episode_steps", episode_steps), limit or 1)
        self.state_weights, self.input_weights = index_weights(plant, scaled_error)
        self.scaled_error = bool(scaled_error)

        n = self.n = plant.n_states
        self.m = plant.n_inputs
        x, u = plant._state_axes, plant._action_axes
        self.worst_error = float(
            2 * (1 + VIOLATION) * (x.scale * self.state_weights).max()
            + 2 * (u.scale * self.input_weights).max()
        )
        self.default_penalty = violation_penalty is None
        if violation_penalty is None:
            violation_penalty = self.worst_error * self.episode_steps
        self.violation_penalty = as_number("violation_penalty", violation_penalty, 0.0)

        self.disturbance_mode = as_choice("disturbance_mode", disturbance_mode, MODES)
        self.disturbance, self._disturbances = disturbance, None
        if disturbance is not None:
            as_polytope("disturbance", disturbance, n)
            self._disturbances = disturbance_sampler(disturbance, disturbance_mode)

        weights = np.r_[self.state_weights, self.input_weights]
        self.dynamics = Dynamics(plant, weights, disturbance is not None)
        self._starts = start_sampler(plant, disturbance)
        setpoints = setpoint_set(plant, disturbance)
        self._setpoints, self.one_setpoint = setpoints._sampler, setpoints.affine_dimension == 0
        self._lanes = np.vstack(
            [
                lanes(Stream.SETPOINT, 1 + self._setpoints.needs),
                lanes(Stream.START, self._starts.needs),
                lanes(Stream.NEXT_EPISODE, 1),
            ]
        )

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """The observation space and the action space."""
        plant, axes = self.plant, np.vstack([np.eye(self.n), -np.eye(self.n)])
        X, U = plant.state_set, plant.input_set
        pad = np.tile(plant._state_axes.scale, 2) * 1e-3
        inside = X.support(axes) + pad
        reach = X.support(axes @ plant.A) + U.support(axes @ plant.B)
        if self.disturbance is not None:
            reach += self.disturbance.support(axes)
        reach = np.maximum(inside, reach + np.abs(axes @ plant.A) @ pad[: self.n] + pad)
        high, low = np.hstack([reach.reshape(2, -1), inside.reshape(2, -1)])
        return Box(-low, high, dtype=np.float64), Box(-1.0, 1.0, (self.m,), dtype=np.float64)

    def draw(self, keys: Keys, steps: Keys, starting: int, starts: Array | None = None) -> Draw:
        """The setpoints of these episodes at these steps.

        The first `starting` episodes are at step 0. They also get starts, unless those are given,
        and the keys of the episodes that follow them. One draw serves all three, because its cost
        lies mostly in the number of NumPy calls.
        """
        bits = random_bits(keys, steps, self._lanes)
        numbers, split = uniform(bits[:-1]), 1 + self._setpoints.needs
        setpoints = self._setpoints(numbers[1:split])
        if starts is None:
            starts = self._starts(numbers[split:, :starting]) if starting else setpoints[:, :0]
        return Draw(
            setpoints,
            self.plant._steady_inputs(setpoints),
            steps + self._waits(numbers[0]),
            starts,
            bits[-1, :starting],
        )

    def draw_disturbances(self, keys: Keys, steps: Keys) -> Array | None:
        """What is added to the state in the move from each of these steps to the next."""
        sampler = self._disturbances
        if sampler is None:
            return None
        return sampler(uniform(random_bits(keys, steps, lanes(Stream.DISTURBANCE, sampler.needs))))

    def script(self, seed: int, steps: int) -> tuple[Array, Array, Array, Array]:
        """What a seed fixes: the start, and by step the setpoint, its input and the disturbance."""
        keys = np.array([first_key(seeding.np_random(seed)[0])], np.uint64)
        every = np.arange(steps + 1, dtype=np.uint64)
        draw, shown, step = self.draw(keys, every, 1), np.empty(steps, np.intp), 0
        while step < steps:
            until = int(draw.switch_at[step])
            shown[step:until], step = step, until
        drawn = self.draw_disturbances(keys, every[:-1])
        disturbances = np.zeros((steps, self.n)) if drawn is None else drawn.T.copy()
        return draw.starts[:, 0], draw.setpoints.T[shown], draw.steady_inputs.T[shown], disturbances

    def _waits(self, numbers: Array) -> Keys:
        """The wait for a switch of constant probability is geometric."""
        chance = self.switch_probability
        if chance in (0.0, 1.0):
            return np.full(len(numbers), 1 if chance else NEVER, np.uint64)
        waits = np.log(1.0 - numbers)
        waits /= min(math.log1p(-chance), -_RAREST)
        waits += 1.0
        return waits.astype(np.uint64)


class TaskView:
    """The settings that an environment shows. Controllers read them in `from_env`."""

    _task: Task

    @property
    def plant(self) -> Plant:
        return self._task.plant

    @property
    def horizon(self) -> int:
        return self._task.horizon

    @property
    def Q(self) -> Array:
        return self._task.weights.Q

    @property
    def R(self) -> Array:
        return self._task.weights.R

    @property
    def T(self) -> Array:
        return self._task.weights.T

    @property
    def switch_probability(self) -> float:
        return self._task.switch_probability

    @property
    def violation_penalty(self) -> float:
        return self._task.violation_penalty

    @property
    def scaled_error(self) -> bool:
        return self._task.scaled_error

    @property
    def disturbance(self) -> Polytope | None:
        return self._task.disturbance

    @property
    def disturbance_mode(self) -> str:
        return self._task.disturbance_mode
