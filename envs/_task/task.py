"""A tracking task: its settings, and the parts that are built from them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike, DTypeLike

from ..._core.checks import Array, Mask, as_choice, as_count, as_number
from ..._core.errors import InvalidArgumentError, UnknownArgumentError
from ..._core.limits import MAX_HORIZON, MAX_MAGNITUDE, MAX_PREVIEW
from ..._core.text import short_repr
from ...sets._plant import Index, Plant, Weights, model_of
from ...sets._polytope import Polytope, as_polytope
from ...sets._reachable import usual_horizon
from ...sets._uncertain import NonlinearTruePlants, TruePlants, Uncertainty, measured_rows
from .._catalogue import DEFAULT_SWITCH_PROBABILITY, named_plant, usual_episodes
from .._nonlinear import PHYSICS
from .._registry import EPISODE_STEPS
from .._spec import from_json_value
from .edges import EdgeEpisodes
from .rewards import Rewards
from .scenarios import DISTURBANCE_MODES, Scenarios
from .scorer import scorer_for
from .simulator import LimitedSimulator, LinearSimulator, Rows, Sensor, Simulator
from .uncertain import NoisySensor, UncertainScenarios, UncertainSimulator

_PADDING = 1e-3
"""The observation space is widened by this share of each state's half-range.

The padding covers rounding, and states that are outside X by too little to count as a violation.
"""


def step_info(cost: Any, error: Any, applied: Array, changed: Any) -> dict[str, Any]:
    """Return the entries of `info` that every task has, for one episode or for a batch."""
    return {"cost": cost, "tracking_error": error, "input": applied, "setpoint_changed": changed}


class Task:
    """The checked settings of an environment, and the parts that draw, step and score episodes.

    The arguments are documented on `TrackingEnv`, except for `limit`. That argument is the time
    limit of an episode, or None if the environment does not know its time limit.

    The methods take a batch as a `table` that is stored transposed, with a column for each episode.
    `Rows` names the rows of the table.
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
        switch_probability: float | None = None,
        violation_penalty: float | None = None,
        episode_steps: int = EPISODE_STEPS,
        scaled_error: bool = False,
        index: str | None = None,
        disturbance: Polytope | None = None,
        disturbance_mode: str = "uniform",
        uncertainty: Mapping[str, Any] | None = None,
        observe: str = "state",
        dynamics: Callable[[Array, Array], ArrayLike] | str | None = None,
        on_violation: str = "terminate",
        alive_bonus: bool = False,
        dtype: DTypeLike = np.float64,
        edge_share: float = 0.0,
        preview: int = 0,
        **unknown: Any,
    ) -> None:
        if unknown:
            name = next(iter(unknown))
            known = Task.__init__.__kwdefaults__ or {}
            raise UnknownArgumentError(
                f"the environment has no argument {name!r}; it takes plant, {', '.join(known)}, "
                "render_mode and max_episode_steps"
            )
        if plant is None:
            raise InvalidArgumentError(
                'plant is missing: use gym.make("setpoint_gym/Linear-v0", plant=Plant(...))'
            )
        plant = from_json_value(plant)
        disturbance = from_json_value(disturbance)
        self.in_catalogue = isinstance(plant, str)
        self.plant = named_plant(plant) if isinstance(plant, str) else plant
        self.model = model = model_of(self.plant).task
        self.n, self.m = model.n, model.m
        self.is_stated_problem = model.quantities.is_stated_problem
        """Whether the user gives setpoints as outputs, as in a stated problem."""

        # The default horizon and weights of a built-in plant must never change, so they come from
        # the model that is scaled by the task's ranges. For other plants they come from the model
        # that controllers use.
        defaults_model = model if self.in_catalogue else model_of(self.plant)
        if horizon is None:
            horizon = usual_horizon(defaults_model)
        self.horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        self.weights = Weights.of(defaults_model, Q, R, T)
        if switch_probability is None:
            usual = usual_episodes(model)
            switch_probability = usual.get("switch_probability", DEFAULT_SWITCH_PROBABILITY)
        self.switch_probability = as_number("switch_probability", switch_probability, 0.0, 1.0)
        self.episode_steps = max(as_count("episode_steps", episode_steps), limit or 1)

        self.observe = as_choice("observe", observe, ("state", "output"))
        if dynamics is None:
            dynamics = self.plant.dynamics
        self.dynamics = dynamics
        self.equations = dynamics
        """The step function of a nonlinear true plant, even if `dynamics` is only its name."""
        if isinstance(dynamics, str):
            self.equations = PHYSICS[as_choice("dynamics", dynamics, tuple(PHYSICS))].step
        self.levels = None
        """The sizes of load, noise and mismatch, or None if model and observation are exact."""
        if uncertainty is not None or observe == "output" or dynamics is not None:
            self.levels = Uncertainty.of(model, uncertainty)
            index = index or "output"
            if index != "output" or disturbance is not None:
                raise InvalidArgumentError(
                    "an uncertain environment takes the output index, and no disturbance"
                )

        self.index = Index.of(model, index, scaled_error)
        self.worst_error = self.index.worst(model)
        self.rewards = Rewards(
            model,
            self.worst_error,
            self.episode_steps,
            on_violation,
            violation_penalty,
            alive_bonus,
        )
        self.dtype = _as_dtype(dtype)
        self.rounds = self.dtype != np.float64
        """Whether observations are rounded to float32."""

        self.disturbance = disturbance
        modes = tuple(DISTURBANCE_MODES)
        self.disturbance_mode = as_choice("disturbance_mode", disturbance_mode, modes)
        if disturbance is not None:
            as_polytope("disturbance", disturbance, self.n)

        self.rows = Rows(self.n, self.m, disturbance is not None)
        self.scorer = scorer_for(model, self.index, self.rows)
        self.scenarios, self.simulator, self.sensor = (
            self._exact_parts() if self.levels is None else self._uncertain_parts(self.levels)
        )
        self.edge_share = as_number("edge_share", edge_share, 0.0, 1.0)
        self.preview = as_count("preview", preview, 0, MAX_PREVIEW)
        self.edges = None
        if self.edge_share:
            self.edges = EdgeEpisodes(
                edge_share, self.scenarios, model_of(self.plant), disturbance, self.levels
            )
        self.repeats_setpoints = self.scenarios.one_setpoint or self.edges is not None
        """Whether a random switch may lead to the setpoint that is already shown."""
        self._shows_true_state = self.is_stated_problem or self.levels is not None
        self.has_user_info = self._shows_true_state or not self.rewards.terminates
        """Whether `user_info` adds anything to `info`."""

    @property
    def uncertainty(self) -> dict[str, Any] | None:
        """The load, noise, mismatch and delay, in the form of the argument `uncertainty`."""
        return None if self.levels is None else self.levels.as_dict()

    @property
    def push_name(self) -> str | None:
        """The reset option that sets the pushes: "disturbance", "load", or None without pushes."""
        if self.disturbance is not None:
            return "disturbance"
        return "load" if self.levels is not None and self.levels.load else None

    @cached_property
    def push_set(self) -> Polytope:
        """The set of all disturbances or loads that can occur. `push_name` must not be None."""
        if self.disturbance is not None:
            return self.disturbance
        assert self.levels is not None
        loads = self.levels.loads(self.model)
        return Polytope.from_bounds(-loads, loads)

    @property
    def true_plant_count(self) -> int:
        """The number of true plants from which each episode draws one."""
        return (
            len(self.simulator.true_plants) if isinstance(self.simulator, UncertainSimulator) else 1
        )

    def _exact_parts(self) -> tuple[Scenarios, Simulator, Sensor]:
        """Return the scenarios, simulator and sensor of a task whose true plant is the model."""
        model = self.model
        is_plain = model.bounded and model.quantities.rates is None
        simulator_class = LinearSimulator if is_plain else LimitedSimulator
        return (
            Scenarios(model, self.switch_probability, self.disturbance, self.disturbance_mode),
            simulator_class(model, self.rows),
            Sensor(self.rows),
        )

    def _uncertain_parts(self, levels: Uncertainty) -> tuple[Scenarios, Simulator, Sensor]:
        """Return the scenarios, simulator and sensor for uncertainty, `dynamics` or `observe`."""
        model = self.model
        sensors = measured_rows(model, self.observe)
        if self.observe == "state":
            # The observation also shows the inner states of a transfer matrix, so they get noise.
            sensors = np.eye(model.order, model.n)
        true_plants = TruePlants(model, levels, levels.delay)
        if self.equations is not None:
            true_plants = NonlinearTruePlants(model, levels, self.equations)
        scenarios = UncertainScenarios(
            model, self.switch_probability, levels, sensors, len(true_plants)
        )
        simulator = UncertainSimulator(model, true_plants, self.rows, sensors)
        return scenarios, simulator, NoisySensor(model, self.rows, self.observe, simulator.noise)

    def user_info(self, table: Array) -> dict[str, Array]:
        """Return `margins`, `state`, `output` and `output_setpoint` for `info`, where they apply.

        `table` is `Episodes.table`, or one episode's part of it. For a whole table, each value has
        a row for each episode.
        """
        if not self.has_user_info:
            return {}
        quantities = self.model.quantities
        states = table[self.rows.state].T
        info = {} if self.rewards.terminates else {"margins": self.rewards.margins(states)}
        if self._shows_true_state:
            info["state"] = states[..., : quantities.shown].copy("K")
            info["output"] = quantities.outputs(states)
            info["output_setpoint"] = quantities.outputs(table[self.rows.setpoint].T)
        return info

    def advance(self, table: Array, actions: Array, disturbances: Array | None) -> Array:
        """Step the episodes in `table`, and return their next states and applied inputs.

        If episodes continue after a violation, the next states are also kept near X.
        """
        outcome = self.simulator.step(table, actions, disturbances)
        if not self.rewards.terminates:
            outcome[: self.n] = self.rewards.clip_states(outcome[: self.n].T).T
            self.simulator.move(table, outcome[: self.n])
        return outcome

    def advance_some(
        self, table: Array, actions: Array, disturbances: Array | None, running: Mask
    ) -> Array:
        """Apply `advance` only to the episodes that `running` marks, but return results for all.

        The other episodes keep their states, and their inputs in the result are zero.
        """
        outcome = np.zeros((self.n + self.m, len(running)))
        outcome[: self.n] = table[self.rows.state]
        if running.any():
            part = table[:, running]
            pushes = None if disturbances is None else disturbances[:, running]
            outcome[:, running] = self.advance(part, actions[:, running], pushes)
            table[:, running] = part
        return outcome

    def first_info(self, table: Array) -> dict[str, Any]:
        """Return the `info` of `reset`. It has the keys of a step, as episode recorders require."""
        if table.ndim == 1:
            info = step_info(0.0, 0.0, np.zeros(self.m), False)
        else:
            count = table.shape[1]
            inputs = np.zeros((count, self.m))
            info = step_info(np.zeros(count), np.zeros(count), inputs, np.zeros(count, dtype=bool))
        return info | self.user_info(table)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """Return the observation space and the action space."""
        measurement_bounds, setpoint_bounds = np.hsplit(self._observation_bounds(), 2)
        bounds = np.hstack([measurement_bounds, np.tile(setpoint_bounds, 1 + self.preview)])
        low, high = bounds.astype(self.dtype)
        observation_space = Box(low, high, dtype=self.dtype.type)
        action_space = Box(-1.0, 1.0, (self.m,), self.dtype.type)
        return observation_space, action_space

    def _observation_bounds(self) -> Array:
        """Return the rows `lower, upper` that bound an observation without its preview."""
        if self.model.has_ranges or self.levels is not None:
            return np.outer([-MAX_MAGNITUDE, MAX_MAGNITUDE], np.ones(self.sensor.size))
        plant = self.plant
        X, U = plant.state_set, plant.input_set
        # A "reach" below holds the largest value of each x_i, and then that of each −x_i.
        directions = np.vstack([np.eye(self.n), -np.eye(self.n)])
        padding = np.tile(self.model.region.states.scale, 2) * _PADDING
        reach_of_X = X.support(directions) + padding
        if self.rewards.terminates:
            # The last observation of an episode may show any state that is one step away from X.
            next_reach = X.support(directions @ plant.A) + U.support(directions @ plant.B)
            if self.disturbance is not None:
                next_reach += self.disturbance.support(directions)
            next_padding = np.abs(directions @ plant.A) @ padding[: self.n]
            state_reach = np.maximum(reach_of_X, next_reach + next_padding + padding)
        else:
            lower_limits, upper_limits = self.rewards.state_limits
            state_reach = np.r_[upper_limits, -lower_limits]
        upper, minus_lower = np.hstack([state_reach.reshape(2, -1), reach_of_X.reshape(2, -1)])
        return np.array([-minus_lower, upper])


def _as_dtype(value: Any) -> np.dtype[Any]:
    with suppress(TypeError, ValueError):
        if (dtype := np.dtype(value)) in (np.float32, np.float64):
            return np.dtype(str(dtype))
    raise InvalidArgumentError(f"dtype must be np.float32 or np.float64, got {short_repr(value)}")
