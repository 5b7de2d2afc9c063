"""The vector environment, which steps a batch of episodes with array operations."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from .._core.checks import Array, Indices, Mask, as_choice, as_count
from .._core.errors import InvalidArgumentError
from .._core.machine import require_memory
from ..sets._plant import EXACT, Plant
from ._rendering import Renderer
from ._task import (
    NEVER,
    NONE,
    Episodes,
    Options,
    Task,
    TaskView,
    first_key,
    next_keys,
    step_info,
    true_states_and_setpoints,
)

__all__ = ["TrackingVectorEnv", "mark_unneeded"]

_ONE = np.array(1, np.uint64)
"""The number 1 as an array without axes, which NumPy adds faster than a scalar."""

_BYTES_PER_VARIABLE = 100
"""The bytes that each episode of a batch needs for each state and each input.

The figure includes the Gymnasium spaces and the temporary arrays of a step.
"""


class TrackingVectorEnv(TaskView, VectorEnv[Array, Array, Any]):
    """A batch of `num_envs` copies of `TrackingEnv`, which are stepped at once.

    After `reset(seed=s)`, copy i has the same episodes as a `TrackingEnv` that was reset with the
    seed s + i. `seed` may also be a list, with a seed for each copy.

    The reset options are those of `TrackingEnv`, and they last for one episode. `state`, `setpoint`
    and `output` take one value for all copies, or one row for each copy. The option `reset_mask`
    has a bool for each copy, and resets only the copies that are marked. `options` may also be a
    list, with a dict of options for each copy.

    Args:
        num_envs: The number of copies.
        plant: A `Plant`, or the name of a built-in plant, such as "DoubleIntegrator".
        max_episode_steps: The time limit of an episode, or −1 for no limit. The default is
            `episode_steps`. If the limit is larger than `episode_steps`, the default
            `violation_penalty` grows to cover the limit.
        autoreset_mode: The time at which a copy is reset after its episode has ended. It is a
            Gymnasium `AutoresetMode`, or one of "NextStep" (the default), "SameStep" and
            "Disabled".
        render_mode: "rgb_array" to make `render` return an image for each copy.
        **settings: The other arguments of `TrackingEnv`, which apply to every copy.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 20,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        plant: Plant | str | None = None,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.num_envs = as_count("num_envs", num_envs)
        limit = None
        if max_episode_steps not in (None, -1):
            limit = as_count("max_episode_steps", max_episode_steps, 1, int(NEVER))
        if not isinstance(autoreset_mode, AutoresetMode):
            as_choice("autoreset_mode", autoreset_mode, tuple(mode.value for mode in AutoresetMode))
        if render_mode is not None:
            as_choice("render_mode", render_mode, ("rgb_array",))
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._task = Task(plant, limit, **settings)
        # As in `gym.make`, None means the usual time limit, and −1 means no limit.
        self.max_episode_steps = self._task.episode_steps if max_episode_steps is None else limit
        needed_bytes = self.num_envs * _BYTES_PER_VARIABLE * (self._task.n + self._task.m)
        require_memory(f"num_envs = {num_envs}", needed_bytes)
        self.single_observation_space, self.single_action_space = self._task.spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.render_mode = render_mode
        self._renderer = None if render_mode is None else Renderer(self._task, num_envs)
        self._episodes = Episodes(self._task, num_envs)
        self._limit = np.array(self.max_episode_steps or NEVER, np.uint64)
        self._everyone = np.ones(num_envs, dtype=bool)
        self._done: Indices | None = None
        """The indices of the ended episodes that await a reset, or None before the first reset."""
        self._retired = NONE

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | list[dict[str, Any] | None] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        count = self.num_envs
        episodes = self._episodes
        which = np.arange(count)
        if isinstance(options, dict) and "reset_mask" in options:
            options = dict(options)
            mask = np.asarray(options.pop("reset_mask"))
            if mask.shape != (count,) or mask.dtype != bool:
                raise InvalidArgumentError(f"reset_mask must be {count} bools")
            if self._done is None and not mask.all():
                raise gym.error.ResetNeeded("reset every copy before resetting some")
            which = which[mask]
        groups = self._parse_options(options, which)
        seeds = self._seeds(seed)
        if seeds[0] is not None:
            super().reset(seed=seeds[0])
        episodes.keys[which] = next_keys(episodes.keys[which])
        for column in which.tolist():
            if seeds[column] is not None:
                generator, _ = seeding.np_random(seeds[column])
                episodes.keys[column] = first_key(generator)
            elif self._done is None:
                episodes.keys[column] = first_key(self.np_random.spawn(1)[0])
        for columns, parsed in groups:
            episodes.begin(columns, parsed)
        waiting = which if self._done is None else self._done
        self._done = np.setdiff1d(waiting, which)
        begun = np.isin(np.arange(count), which)
        info = _with_masks(self._task.first_info(episodes.table), begun)
        return self._observe_and_record(info), info

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        task = self._task
        episodes = self._episodes
        waiting = self._done
        if waiting is None or (len(waiting) and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("call reset() for every copy that is new or has ended")
        saturated = task.model.region.checked(actions, (self.num_envs, task.m)).T
        pushes = episodes.disturbances(episodes.steps)
        if task.dynamics is not None and (len(waiting) or len(self._retired)):
            # The state of an ended episode may be outside X, where the user's `dynamics` may be
            # undefined.
            running = self._everyone.copy()
            running[waiting] = False
            running[self._retired] = False
            outcome = task.advance_some(episodes.table, saturated, pushes, running)
        else:  # stepping the whole batch is faster than selecting the running episodes
            outcome = task.advance(episodes.table, saturated, pushes)
        errors, violated = task.scorer.score(outcome, episodes.table)
        inputs = outcome[task.n :]
        episodes.steps += _ONE

        stepped = self._everyone.copy()
        changed = np.zeros(self.num_envs, dtype=bool)
        switching = episodes.steps == episodes.switch_at
        if len(waiting):
            # The episodes in `waiting` ended at the previous step and are reset in this call, so
            # the results of their step are dropped.
            stepped[waiting] = False
            violated &= stepped
            switching &= stepped
            for row in (errors, *inputs):
                row[waiting] = 0.0
        due = switching.nonzero()[0]
        if len(waiting) or len(due):
            changed[due] = episodes.renew(waiting, due)

        truncated = episodes.steps >= self._limit
        cost = violated.astype(np.float64)
        rewards = task.rewards.compute(errors, cost, stepped)
        terminated = violated if task.rewards.terminates else np.zeros_like(violated)
        values = step_info(cost, errors, inputs.T, changed)
        if task.has_user_info:
            values |= task.user_info(episodes.table)
        done = (terminated | truncated).nonzero()[0]
        self._done = done
        if self.autoreset_mode is not AutoresetMode.SAME_STEP or not len(done):
            info = _with_masks(values, stepped)
            return self._observe_and_record(info), rewards, terminated, truncated, info

        # The episodes that have ended are reset at once. Unlike in Gymnasium's own vector
        # environments, the values of their last step also stay at the top level of `info`.
        ended = terminated | truncated
        final_info = _with_masks({key: value.copy() for key, value in values.items()}, ended)
        info = _with_masks(values, stepped) | {
            "final_obs": self._observations(final_info),
            "_final_obs": ended,
            "final_info": final_info,
            "_final_info": ended.copy(),
        }
        episodes.renew(done, NONE)
        self._done = NONE
        return self._observe_and_record(info), rewards, terminated, truncated, info

    def render(self) -> Any:
        if self._renderer is None:
            return None
        if self._done is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return tuple(self._renderer.frame(column) for column in range(self.num_envs))

    def _parse_options(self, options: Any, which: Indices) -> list[tuple[Indices, Options]]:
        """Return groups of episodes to reset, each as a pair (indices, checked options)."""
        if not isinstance(options, list):
            parsed = Options.parse(self._task, options, self.num_envs)
            return [(which, parsed.of_columns(which))]
        if len(options) != self.num_envs:
            raise InvalidArgumentError(
                f"options must be a dict or a list of {self.num_envs}, got a list of {len(options)}"
            )
        return [
            (np.array([column]), Options.parse(self._task, each, 1))
            for column, each in enumerate(options)
        ]

    def _seeds(self, seed: Any) -> list[int | None]:
        """Return a seed or None for each episode of the batch, from the `seed` of `reset`."""
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = as_count("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InvalidArgumentError(f"seed must list {self.num_envs} seeds, got {len(seed)}")
        return [None if each is None else as_count("seed", each, 0) for each in seed]

    def _observations(self, info: dict[str, Any]) -> Array:
        """Return the observations, with a row for each episode.

        If the dtype is float32, the observations in float64 are added to `info`. The array is
        column-major in memory, as in Gymnasium's own native vector environment.
        """
        episodes = self._episodes
        columns = self._task.sensor.read(episodes.table)
        if self._task.preview:
            columns = np.vstack([columns, episodes.coming_setpoints(episodes.steps)])
        observations = columns.T
        if self._task.rounds:
            info |= _with_masks({EXACT: observations}, self._everyone)
            return observations.astype(self._task.dtype)
        return observations

    def _observe_and_record(self, info: dict[str, Any]) -> Array:
        """Return the observations, and give each episode's latest step to the renderer."""
        observations = self._observations(info)
        if self._renderer is not None:
            true_rows = true_states_and_setpoints(self)
            for column, step in enumerate(self._episodes.steps.tolist()):
                self._renderer.record(column, step, true_rows[column], info["input"][column])
        return observations


def mark_unneeded(envs: Any, copies: Indices) -> None:
    """Mark the episodes with the indices `copies` as unneeded, so that `dynamics` skips them."""
    inner = envs.unwrapped
    inner._retired = copies


def _with_masks(values: dict[str, Any], mask: Mask) -> dict[str, Any]:
    """Return `values` as the `info` of a vector environment, with a mask `_key` for each `key`.

    As in Gymnasium, the mask says for which episodes of the batch the value is valid.
    """
    info = {}
    for key, value in values.items():
        info[key] = value
        info["_" + key] = mask.copy()
    return info
