"""The tracking task that the single and the vector environment share."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from ..sets import InvalidArgumentError, Plant, Polytope
from ..sets._checks import Array, Mask, as_choice, as_count, as_number
from ..sets._domain import setpoint_set, start_sampler
from ..sets._linalg import row_norms
from ..sets._lqr import Weights
from ..sets._plant import as_plant
from ..sets._polytope import as_polytope
from ..sets._tolerances import MAX_HORIZON, VIOLATION
from ._catalogue import named_plant
from ._disturbance import MODES, disturbance_sampler
from ._random import Keys, Stream, first_key, uniform
from ._registry import EPISODE_STEPS

NEVER = np.uint64(2**62)


class Transition(NamedTuple):
    states: Array
    inputs: Array
    errors: Array
    violated: Mask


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
        self.plant = plant = named_plant(plant) if isinstance(plant, str) else as_plant(plant)
        if horizon is None:
            horizon = plant._scaled.default_horizon
        self.horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        self.weights = Weights.of(plant, Q, R, T)
        self.switch_probability = as_number("switch_probability", switch_probability, 0.0, 1.0)
        self.episode_steps = max(as_count("episode_steps", episode_steps), limit or 1)
        if not isinstance(scaled_error, bool | np.bool_):
            raise InvalidArgumentError(f"scaled_error must be a bool, got {scaled_error!r}")
        self.scaled_error = bool(scaled_error)

        n, m = self.n, self.m = plant.n_states, plant.n_inputs
        x, u = plant._state_axes, plant._action_axes
        self.state_weights = 1 / x.scale if scaled_error else np.ones(n)
        self.input_weights = 1 / u.scale if scaled_error else np.ones(m)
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

        X = plant.state_set.minimal()
        self._units = row_norms(X.H * x.scale)
        self._limits = X.H / self._units[:, None], (X.h / self._units)[:, None]
        self._map = self._step_map()
        self._starts = start_sampler(plant, disturbance)
        self._setpoints = setpoint_set(plant, disturbance)._sampler

    def spaces(self) -> tuple[Box, Box]:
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

    def blank(self, count: int) -> Array:
        """A table with the rows state, setpoint, steady input, action, 1 and any disturbance."""
        return np.ones((self._map.shape[1], count))

    def advance(self, table: Array, actions: Array, disturbances: Array | None) -> Transition:
        """One step from the table's states. Only its action and disturbance rows are changed."""
        n, m = self.n, self.m
        table[2 * n + m : 2 * (n + m)] = self.plant._saturated(actions)
        if disturbances is not None:
            table[-n:] = disturbances
        result = self._map @ table
        gaps = np.abs(result[n + m : 2 * (n + m)])
        largest = np.maximum.reduce
        return Transition(
            result[:n],
            result[n : n + m],
            largest(gaps[:n]) + largest(gaps[n:]),
            largest(result[2 * (n + m) :]) > VIOLATION,
        )

    def outside(self, states: Array) -> Mask:
        H, h = self._limits
        return np.asarray((H @ states - h).max(axis=0) > VIOLATION)

    def draw_starts(self, keys: Keys) -> Array:
        return self._starts(uniform(keys, Stream.START, self._starts.needs))

    def draw_setpoints(self, keys: Keys, steps: Keys) -> tuple[Array, Keys]:
        """Setpoints above their steady inputs, and the steps at which they are replaced."""
        numbers = uniform(keys, Stream.SETPOINT, 1 + self._setpoints.needs, steps)
        setpoints = self._setpoints(numbers[1:])
        targets = np.concatenate([setpoints, self.plant._steady_inputs(setpoints)])
        chance = self.switch_probability
        if chance in (0.0, 1.0):
            return targets, steps + (np.uint64(1) if chance else NEVER)
        # The wait for a switch of constant probability is geometric.
        waits = np.minimum(np.log1p(-numbers[0]) / np.log1p(-chance), float(NEVER))
        return targets, steps + waits.astype(np.uint64) + np.uint64(1)

    def draw_disturbances(self, keys: Keys, steps: Keys) -> Array | None:
        """What is added to the state in the move from each of these steps to the next."""
        sampler = self._disturbances
        if sampler is None:
            return None
        return sampler(uniform(keys, Stream.DISTURBANCE, sampler.needs, steps))

    def script(self, seed: int, steps: int) -> tuple[Array, Array, Array, Array]:
        """What a seed fixes: the start, and by step the setpoint, its input and the disturbance."""
        keys = np.array([first_key(seeding.np_random(seed)[0])], np.uint64)
        targets, step = np.empty((steps, self.n + self.m)), 0
        while step < steps:
            target, until = self.draw_setpoints(keys, np.array([step], np.uint64))
            targets[step:], step = target[:, 0], int(until[0])
        drawn = self.draw_disturbances(keys, np.arange(steps, dtype=np.uint64))
        disturbances = np.zeros((steps, self.n)) if drawn is None else drawn.T.copy()
        setpoints, inputs = targets[:, : self.n], targets[:, self.n :]
        return self.draw_starts(keys)[:, 0], setpoints, inputs, disturbances

    def _step_map(self) -> Array:
        """Takes a column of the table to the next state, the input, their weighted errors and the
        next state's excess over each facet of X."""
        n, m, plant = self.n, self.m, self.plant
        sizes = np.cumsum([n, n, m, m, 1, 0 if self.disturbance is None else n])
        state, setpoint, steady, action, one, push = np.split(np.eye(sizes[-1]), sizes[:-1])
        inputs = plant._action_axes.scale[:, None] * action
        inputs += plant._action_axes.centre[:, None] * one
        following = plant.A @ state + plant.B @ inputs
        if self.disturbance is not None:
            following += push
        H, h = self._limits
        return np.vstack(
            [
                following,
                inputs,
                self.state_weights[:, None] * (following - setpoint),
                self.input_weights[:, None] * (inputs - steady),
                H @ following - h * one,
            ]
        )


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
