"""The adapter from this package's vector environments to Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from ..._core.checks import Array, Mask
from ..._core.errors import InvalidArgumentError, MissingExtraError
from ...controllers._environment import read_env

try:
    from stable_baselines3.common.env_util import is_wrapped
    from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices
except ImportError as error:
    raise MissingExtraError(
        f"this needs Stable-Baselines3 ({error}): in your clone, pip install '.[rl]'"
    ) from error


class SB3VecEnv(VecEnv):
    """Presents a vector environment of this package as a `VecEnv` of Stable-Baselines3.

    When the episode of a copy ends, the copy's `info` holds `terminal_observation`. Its
    `TimeLimit.truncated` is true only if the episode reached the time limit, and was not ended by a
    violation. In this package's vector environment, which `gym.make_vec` makes by default, all
    copies share their attributes. In Gymnasium's sync and async vector environments, each copy has
    its own attributes.

    Args:
        envs: A vector environment from `gym.make_vec(env_id, count, autoreset_mode="SameStep")`,
            with or without vector wrappers.
    """

    def __init__(self, envs: VectorEnv[Array, Array, Any]) -> None:
        if not isinstance(envs, VectorEnv):
            raise InvalidArgumentError(f"envs must come from gym.make_vec, got {envs!r}")
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise InvalidArgumentError(
                "Stable-Baselines3 resets in the step that ends an episode: pass "
                'autoreset_mode="SameStep" to gym.make_vec'
            )
        read_env(envs, "plant")
        self.envs = envs
        self._base: Any = envs.unwrapped
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Array:
        envs: Any = self.envs
        if not self._separate:
            observations: Array = envs.reset(seed=self._seeds, options=self._shared_options())[0]
        else:
            observations = envs.reset(seed=self._seeds)[0]
            for index, options in enumerate(self._options):
                # Gymnasium passes one dict of options to all copies. So each copy that has
                # options is reset again, alone.
                if options:
                    own = options | {"reset_mask": np.arange(self.num_envs) == index}
                    observations = envs.reset(seed=self._seeds, options=own)[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Mask, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        dones = terminated | truncated
        infos = _by_copy(info | {"TimeLimit.truncated": truncated & ~terminated}, self.num_envs)
        if dones.any():
            finals = _by_copy(info["final_info"], self.num_envs)
            for index in np.flatnonzero(dones).tolist():
                infos[index].update(finals[index], terminal_observation=info["final_obs"][index])
        return observations, rewards, dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if self._of_copies(attr_name):
            values = self._base.get_attr(attr_name)
            return [values[index] for index in self._get_indices(indices)]
        value = getattr(self._owner(attr_name), attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if self._of_copies(attr_name):
            chosen = set(self._get_indices(indices))
            count = self.num_envs
            kept = self.get_attr(attr_name) if len(chosen) < count else [None] * count
            values = [value if index in chosen else kept[index] for index in range(count)]
            self._base.set_attr(attr_name, values)
        else:
            self._require_all(indices)
            setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method on all copies, and return one result for each copy.

        This package's vector environment is one object for all copies. So its method is called only
        once, and the result is repeated.
        """
        self._require_all(indices)
        if self._of_copies(method_name):
            return list(self._base.call(method_name, *args, **kwargs))
        method = getattr(self._owner(method_name), method_name)
        return [method(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        wrapped = any(isinstance(layer, wrapper_class) for layer in self._layers())
        copies = getattr(self._base, "envs", None)
        return [
            wrapped or (copies is not None and is_wrapped(copies[index], wrapper_class))
            for index in self._get_indices(indices)
        ]

    @property
    def _separate(self) -> bool:
        """Whether each copy is a separate environment, as in a sync or async vector environment."""
        return isinstance(self._base, SyncVectorEnv | AsyncVectorEnv)

    def _of_copies(self, name: str) -> bool:
        """Return whether an attribute belongs to the separate copies, and not to a wrapper."""
        return self._separate and not any(name in vars(layer) for layer in self._layers()[:-1])

    def _layers(self) -> list[Any]:
        """Return the vector wrappers, outermost first, and then the bare vector environment."""
        layers: list[Any] = [self.envs]
        while isinstance(layers[-1], VectorWrapper):
            layers.append(layers[-1].env)
        return layers

    def _owner(self, name: str) -> Any:
        """Return the outermost wrapper that has this attribute, or else the bare environment."""
        layers = self._layers()
        return next((layer for layer in layers if hasattr(layer, name)), layers[-1])

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InvalidArgumentError(
                "this acts on all copies at once, so indices must name them all"
            )

    def _shared_options(self) -> dict[str, Any] | None:
        """Merge the reset options of all copies into one dict, with a row for each copy."""
        first = self._options[0]
        if any(each.keys() != first.keys() for each in self._options):
            raise InvalidArgumentError("every copy must be given the same kinds of reset option")
        merged = {key: [each[key] for each in self._options] for key in first}
        if "schedule" in merged:
            if not all(_same(first["schedule"], other) for other in merged["schedule"]):
                raise InvalidArgumentError("every copy must be given the same schedule")
            merged["schedule"] = first["schedule"]
        return merged or None


def _same(one: Any, other: Any) -> bool:
    """Return whether two arrays, or two dicts of arrays, are equal."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    return np.array_equal(one, other)


def _by_copy(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Convert Gymnasium's `info`, a dict of arrays and masks, to one dict for each copy."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if key.startswith("_") or key in ("final_obs", "final_info"):
            continue
        if isinstance(values, dict):
            values = _by_copy(values, count)
        elif values.ndim == 1:
            values = values.tolist()
        mask = info.get(f"_{key}")
        if mask is None or mask.all():
            for each, value in zip(infos, values, strict=True):
                each[key] = value
        else:
            for index in np.flatnonzero(mask).tolist():
                infos[index][key] = values[index]
    return infos
