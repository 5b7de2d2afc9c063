"""The Gymnasium environment that runs one episode at a time."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit
from numpy.typing import ArrayLike

from .._core.checks import Array, as_choice
from ..sets._plant import EXACT, Plant
from ._rendering import Renderer
from ._task import (
    NONE,
    ONLY,
    Episodes,
    Options,
    Script,
    Task,
    TaskView,
    first_key,
    next_keys,
    running_script,
    step_info,
    true_states_and_setpoints,
)

__all__ = [
    "TrackingEnv",
    "override_time_limit",
    "script_of",
    "tally_of",
    "true_plant_of",
    "true_state_of",
]

_BLOCK_STEPS = np.arange(64, dtype=np.uint64)
"""The step numbers within a block of steps whose disturbances are drawn at once.

Drawing for a whole block takes about as long as drawing for one step.
"""


class TrackingEnv(TaskView, gym.Env[Array, Array]):
    """An environment in which a policy must keep a plant inside X and near a changing setpoint.

    The plant is x⁺ = Ax + Bu + w, and the setpoint switches at random. Some details depend on the
    kind of task:

    - A task *has no ranges* if its plant is in the paper's class and states nothing more, such as
      a start, a range, an operating point, a dead time or a rate limit. Every other task *has
      ranges* for its starts, setpoints and actions, which docs/reference/plant-files.md describes.
    - A task of either kind is *uncertain* if it has `uncertainty`, `dynamics` or
      `observe="output"`.

    **Observation**

    The observation is `[state, setpoint]`, in physical units. Both parts are whole states, so they
    end with any states that the package adds, such as past inputs. With `observe="output"`, both
    parts are outputs. With `preview=k`, the setpoints of the next k steps follow.

    If the task has ranges or is uncertain, the bounds of the observation space are ±1e30. Otherwise
    the space is large enough for X and for the first state after a violation. With
    `on_violation="continue"`, it is large enough for all later states too.

    **Action**

    An action has an entry from −1 to 1 for each input. This interval spans the bounding box of U,
    or the range of the inputs if the task has ranges. An action is clipped to the bounding box of
    U, and then moved to the nearest action in U. So an action beyond ±1 is applied if U allows it.
    An input move that exceeds a rate limit is shortened. An action that is NaN or infinite raises
    an error, and the episode stays as it was.

    **Reward**

    The reward is minus the step's term of the index Φ, plus any `alive_bonus`. With the state index
    that term is ‖x⁺ − x*‖∞ + ‖u − u*‖∞. Here x* is the setpoint that was shown when u was chosen,
    and u* is the admissible input of least norm that holds x*. The argument `index` describes the
    output index. In an episode without a violation or a bonus, Φ is minus the mean reward.

    **Episode end**

    A step is a violation if it leaves X by more than 1e-6 of a state's half-range. A violation
    subtracts `violation_penalty` from the reward, and by default it terminates the episode. Further
    calls of `step` then repeat the last result. The argument `max_episode_steps` of `gym.make`
    truncates an episode.

    **Start and setpoints**

    A seed fixes the start, the setpoints and the disturbances, whatever the actions are. With an
    exact model, every random start is recoverable, so the episode can be completed.

    - If the task has no ranges, setpoints are uniform on X_s, shrunk by the factor 0.99 about
      its middle. Starts are uniform on S_∞ if the plant has explicit sets. Otherwise they lie on
      rays from random equilibria toward the edge of S_∞, and they are not uniform.
    - If the task has ranges, setpoints are equilibria in the range of the setpoints. Starts lie
      between random setpoints and fixed points from which an LQR keeps the constraints.
    - With a `disturbance`, starts and setpoints come from smaller sets, in which the constraints
      can be kept under every disturbance in W.
    - If the task is uncertain, starts and setpoints are moved toward the central equilibrium, to
      leave a margin for the true plant and its loads. Only linear models are checked, so an episode
      with nonlinear `dynamics` may be impossible to complete.

    **Reset options**

    Options last for one episode.

    - `state`: The start, which may be anywhere in X.
    - `setpoint`: The first setpoint. It is an equilibrium, or for a stated problem the outputs of
      an equilibrium. Random switches still follow.
    - `output`: The first setpoint as outputs, which are converted as by `plant.equilibrium_for`.
    - `schedule`: Setpoints as `{step: setpoint}`, or as one row for each step from step 0. Each
      setpoint holds until the next, and there are no random switches.
    - `disturbance`: A constant w or `{step: w}`, in place of the random disturbances. Each value
      must lie in W.
    - `load`: A constant load or `{step: load}`, in place of the random loads. Each value must be
      within the level `load` of `uncertainty`.
    - `true_plant`: The number of one of the fixed true plants of an uncertain task. This option
      does not change the random start, which was drawn for the seed's own true plant.

    **Info**

    - `cost`: 1.0 if the step is a violation, and otherwise 0.0.
    - `tracking_error`: The step's term of Φ.
    - `input`: The physical input that was applied.
    - `setpoint_changed`: Whether the observation shows a new setpoint.
    - `state`, `output` and `output_setpoint`: The true values, without noise and in the user's
      units. Only a stated problem or an uncertain task has these keys.
    - `margins`: The distance to each constraint of X in half-ranges, which is negative beyond the
      constraint. This key is present only with `on_violation="continue"`.
    - `exact_observation`: The observation in float64. This key is present only if `dtype` is
      float32.

    `reset` returns the same keys, with zeros for the values that only a step produces. Flags and
    numbers are Python's `bool` and `float`, and vectors are NumPy arrays.

    Args:
        plant: A `Plant`, or the name of a built-in plant, such as "DoubleIntegrator".
        render_mode: "rgb_array" to make `render` return an image, or "human" to show a window.
        switch_probability: The probability of a new setpoint at each step. The default is 0.02, or
            less if the task has ranges and its transitions are slow.
        edge_share: The share of episodes that begin at 0.999 of the way to the edge of the
            recoverable set. All setpoints of those episodes are corners of the set of setpoints.
            The default is 0.
        preview: The number of coming steps whose setpoints the observation shows. The default is 0.
            A preview does not change the episodes.
        violation_penalty: The amount that a violation subtracts from the reward. The default is
            `episode_steps` times the largest term of Φ within the constraints, so that leaving X is
            never better than staying. If the task has ranges, that term counts an error as at most
            20 times its usual size. The default is 0 with `alive_bonus` or with
            `on_violation="continue"`.
        alive_bonus: Whether each step that does not terminate the episode earns a bonus, which
            equals the largest term of Φ as described for `violation_penalty`. Leaving X then does
            not pay even if rewards are scaled and clipped. The default is False.
        on_violation: "terminate" (the default) ends the episode at a violation. "continue" goes on,
            for constrained RL, and each step outside X has a `cost` of 1. The state is then held
            within one half-range of each constraint, so it cannot run away from X.
        dtype: The type of the observations and of the action space, which is float64 (the default)
            or float32. The plant is always simulated in float64.
        episode_steps: The episode length that the default `violation_penalty` covers, by default
            200. `gym.make` does not tell an environment its `max_episode_steps`, so raise both
            arguments together.
        index: "state" for the state index, or "output" for the output index, whose term is
            ‖y⁺ − y*‖∞ + 0.1 ‖u − u_previous‖∞ in half-ranges. An uncertain task always has the
            output index. Otherwise the default is "output" for a stated problem with outputs, and
            "state" for any other plant.
        disturbance: A `Polytope` W, from which the disturbance w is drawn at each step. By default
            w = 0. An uncertain task cannot have this argument.
        disturbance_mode: "uniform" (the default) draws w uniformly from W, and "vertices" draws
            one of the vertices of W.
        uncertainty: A dict that says how the true plant differs from the model. Its keys are
            `load`, `noise`, `mismatch`, `delay`, `jump_probability` and `models`. Each is optional,
            and docs/reference/environments.md explains them.
        observe: "state" (the default) shows the state and its setpoint. "output" shows only the
            outputs and their setpoint.
        dynamics: The step of a nonlinear true plant, as a function from rows of states and rows of
            inputs to the next states. By default a plant that has equations, such as one from
            `Plant.from_dynamics`, is simulated with them, and any other plant is linear.
        scaled_error: Whether the state index divides the error of each state and input by its
            half-range. The default is False. The output index is always scaled.
        horizon: The horizon that controllers take in `from_env`. The default depends on the plant.
        Q: The weight on states that controllers take in `from_env`. It does not affect the reward.
        R: The weight on inputs that controllers take in `from_env`. It does not affect the reward.
        T: The weight on the offset x_s − x* that controllers take in `from_env`. It does not
            affect the reward.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 20}  # noqa: RUF012

    def __init__(
        self, plant: Plant | str | None = None, *, render_mode: str | None = None, **settings: Any
    ) -> None:
        if render_mode is not None:
            as_choice("render_mode", render_mode, tuple(self.metadata["render_modes"]))
        self._task = Task(plant, **settings)
        self.observation_space, self.action_space = self._task.spaces()
        self.render_mode = render_mode
        self._renderer = None if render_mode is None else Renderer(self._task, 1)
        self._episodes = Episodes(self._task, 1)
        self._keyed_by: np.random.Generator | None = None
        """The generator that seeded the current run of episodes, or None before the first reset."""
        # The step and the next switch are kept as Python integers, which are faster than arrays.
        self._step = 0
        self._switch_at = 0
        self._longest_episode = 0
        self._violations = 0
        self._error_sum = 0.0
        self._pushes: Array | None = None
        self._ended: tuple[Array, float] | None = None
        """The input and the tracking error of the step that terminated the episode, if any did."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        parsed = Options.parse(self._task, options, 1)
        super().reset(seed=seed)
        episode = self._episodes
        if self.np_random is self._keyed_by:
            episode.keys = next_keys(episode.keys)
        else:  # this is the first reset, or the environment has been seeded again
            episode.keys[0] = first_key(self.np_random)
            self._keyed_by = self.np_random
        episode.begin(ONLY, parsed)
        self._longest_episode = max(self._longest_episode, self._step)
        self._step = 0
        self._switch_at = int(episode.switch_at[0])
        self._ended = None
        self._error_sum = 0.0
        self._violations = 0
        column = episode.table[:, 0]
        info = self._task.first_info(column)
        observation = self._task.sensor.read(column)
        return self._finish_observation(observation, info), info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        task = self._task
        episode = self._episodes
        if self._keyed_by is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        saturated = task.model.region.checked(action, (task.m,))
        column = episode.table[:, 0]
        changed = False
        if self._ended is None:
            push = self._push() if task.scenarios.disturbed else None
            outcome = task.advance(column, saturated, push)
            error, violated = task.scorer.score_one(outcome, column)
            applied = outcome[task.n :]
            self._step += 1
            self._error_sum += error
            if violated:
                self._violations += 1
                if task.rewards.terminates:
                    self._ended = applied.copy(), error
                    self._warn_if_penalty_is_too_small()
            if self._step == self._switch_at:
                episode.steps[0] = self._step
                changed = bool(episode.renew(NONE, ONLY))
                self._switch_at = int(episode.switch_at[0])
        else:
            last_input, error = self._ended
            applied = last_input.copy()
            violated = True
        info = step_info(1.0 if violated else 0.0, error, applied, changed)
        if task.has_user_info:
            info |= task.user_info(column)
        reward = task.rewards.compute(error, violated)
        observation = task.sensor.read(column)
        if self._renderer is not None or task.rounds or task.preview:
            observation = self._finish_observation(observation, info)
        return observation, reward, self._ended is not None, False, info

    def render(self) -> Any:
        if self._renderer is None:
            gym.logger.warn("render() does nothing unless render_mode is given to gym.make")
            return None
        if self._keyed_by is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self.render_mode == "rgb_array":
            return self._renderer.frame(0)
        self._renderer.show(1 / self.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _push(self) -> Array | None:
        """Return this step's random values for `Simulator.step`, or None if the task has none.

        For speed, the values of many steps are drawn at once.
        """
        place = self._step % len(_BLOCK_STEPS)
        if place == 0:
            steps = _BLOCK_STEPS + np.uint64(self._step)
            self._pushes = self._episodes.disturbances(steps)
        return None if self._pushes is None else self._pushes[:, place]

    def _warn_if_penalty_is_too_small(self) -> None:
        task = self._task
        longest = max(self._longest_episode, self._step)
        if task.rewards.has_default_penalty and longest > task.episode_steps:
            warnings.warn(
                f"the default violation_penalty covers {task.episode_steps} steps, but episodes "
                "run longer, so leaving X may pay; give episode_steps with max_episode_steps",
                stacklevel=3,
            )

    def _finish_observation(self, observation: Array, info: dict[str, Any]) -> Array:
        """Return the observation with its preview, in the user's dtype.

        This method also gives the step to the renderer. If the dtype is float32, it adds the
        observation in float64 to `info`.
        """
        if self._task.preview:
            coming = self._episodes.coming_setpoints(np.array([self._step], np.uint64))
            observation = np.concatenate((observation, coming[:, 0]))
        if self._renderer is not None:
            self._renderer.record(0, self._step, true_states_and_setpoints(self)[0], info["input"])
            if self.render_mode == "human":
                self.render()
        if self._task.rounds:
            info[EXACT] = observation
            return observation.astype(self._task.dtype)
        return observation


def tally_of(env: Any) -> tuple[int, float, int]:
    """Return the running episode's step count, sum of tracking errors, and violation count.

    The values come from the unwrapped environment, so no wrapper can change them.
    """
    inner = env.unwrapped
    return inner._step, inner._error_sum, inner._violations


def true_plant_of(env: Any) -> int:
    """Return the index of the running episode's true plant among the task's true plants."""
    inner = env.unwrapped
    if inner._keyed_by is None:
        raise gym.error.ResetNeeded("call reset() first")
    return int(inner._episodes.plant_indices[0])


def true_state_of(env: Any) -> Array:
    """Return the true plant's state, which may have more entries than the model's state."""
    inner = env.unwrapped
    return np.array(inner._task.simulator.true_states(inner._episodes.table[:, 0]))


@contextmanager
def override_time_limit(env: Any, steps: int) -> Iterator[None]:
    """Set every time limit of a single environment to `steps`, inside a `with` block.

    The longer episodes cause no warning about the default violation penalty, in the block or later.
    """
    inner = env.unwrapped
    time_limits = []
    while env is not inner:
        if isinstance(env, TimeLimit):
            time_limits.append(vars(env))
        env = env.env
    usual_limits = [attributes["_max_episode_steps"] for attributes in time_limits]
    usual_steps = inner._task.episode_steps
    longest_episode = max(inner._longest_episode, inner._step)
    for attributes in time_limits:
        attributes["_max_episode_steps"] = steps
    inner._task.episode_steps = max(usual_steps, steps)
    try:
        yield
    finally:
        for attributes, limit in zip(time_limits, usual_limits, strict=True):
            attributes["_max_episode_steps"] = limit
        inner._task.episode_steps = usual_steps
        inner._longest_episode = longest_episode
        inner._step = 0


def script_of(env: Any, steps: int) -> Script:
    """Return the random events of the first `steps` steps of the episode that `env` just began.

    `env` is a single environment. The result includes the effect of any seed or options that a
    wrapper passed to `reset`.
    """
    inner = env.unwrapped
    return running_script(inner._episodes, steps)
