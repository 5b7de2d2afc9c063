"""The vector environment on which an RL algorithm trains."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..._core.checks import Array, Mask
from ..._core.errors import NumericalError
from ...controllers._memory import Memory
from ...envs._task import task_of
from .perception import Perceiver, Perception
from .recipe import Recipe
from .sb3 import SB3VecEnv


class LearningView(SB3VecEnv):
    """The task as the RL algorithm sees it, with the network's inputs and with scaled rewards.

    The step with the largest tracking error that the constraints allow has the reward
    −`reward_scale`. A violation costs `penalty` times the discounted cost of repeating that step
    for ever. Both factors are settings of the `recipe`. Corrections by the safety filter have a
    cost too, because otherwise an agent can settle into a cycle along the constraints.
    """

    def __init__(self, envs: Any, recipe: Recipe, perception: Perception) -> None:
        super().__init__(envs)
        task = task_of(envs)
        self.perception = perception
        self._recipe = recipe
        self._task = task
        self.observation_space = Box(-np.inf, np.inf, (perception.size,), np.float32)
        self.action_space = Box(-1.0, 1.0, (task.m,), np.float32)
        self.violations = 0

    def reset(self) -> Any:
        # The `Perceiver` is built again, because it holds the MPC of a residual agent. Warm starts
        # from earlier episodes would change the last bits of that MPC's actions.
        self._memory = Memory()
        self._perceiver = Perceiver(self.perception, self._memory)
        return self._network_inputs(super().reset())

    def step_async(self, actions: Array) -> None:
        if not np.isfinite(actions).all():
            raise NumericalError("the training diverged; lower learning_rate")
        self._actions = self._advice + actions * self._recipe.gain

    def step_wait(self) -> tuple[Any, Array, Mask, list[dict[str, Any]]]:
        observations, _, terminated, truncated, info = self.envs.step(self._actions)
        self._perceiver.acted(self._task.model.region.action(info["input"]))
        recipe = self._recipe
        dones = terminated | truncated
        costs = info["tracking_error"] / self._task.worst_error
        costs += recipe.correction_penalty * info.get("correction", 0.0)
        costs += recipe.penalty / (1 - recipe.gamma) * info["cost"]
        self.violations += int(info["cost"].sum())
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        ended = np.flatnonzero(dones)
        if len(ended):
            last, _ = self._perceiver(info["final_obs"][ended], ended)
            for index, row in zip(ended.tolist(), last.astype(np.float32), strict=True):
                infos[index] = {
                    "terminal_observation": row,
                    "TimeLimit.truncated": not terminated[index],
                }
            self._memory.forget(dones)
        return self._network_inputs(observations), -recipe.reward_scale * costs, dones, infos

    def _network_inputs(self, observations: Array) -> Any:
        """Return the network's inputs. For a residual agent, also keep its MPC's actions."""
        inputs, self._advice = self._perceiver(observations, np.arange(self.num_envs))
        return inputs.astype(np.float32)
