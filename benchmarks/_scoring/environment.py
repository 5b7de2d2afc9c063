"""Describes the environment that a user chose, and records that choice in results."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from ..._core.checks import Array, as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import json_safe
from ..._core.text import printable
from ..._core.tolerances import SAME_NUMBER
from ...controllers import SafetyFilter, VectorSafetyFilter
from ...envs._catalogue import file_settings, named_plant
from ...envs._registry import NAMESPACE
from ...envs._task import Task, task_of
from ...sets import Plant, Polytope
from ...sets._plant import model_of
from .wrapping import length_of, wrapped

LINEAR = f"{NAMESPACE}/Linear-v0"
"""The ID of the environment that takes any plant as an argument."""

_PLANT_FILES = ".toml", ".json", ".mat"


@dataclass(frozen=True)
class EnvChoice:
    """A description of an environment. It can be pickled, so each worker can make its own copy."""

    env_id: str
    label: str
    """A short name for tables."""
    kwargs: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    """The description in JSON types, as results store it. It names an ID, and not its contents."""
    sweep: tuple[str, str] | None = None
    """In a sweep over levels of uncertainty, the shared label and this environment's level."""
    filtered: str | None = None
    """The mode of the safety filter, "guarantee" or "best-effort", or None for no filter."""
    wrappers: tuple[Callable[[Any], Any], ...] = ()
    """The wrappers around the environment that a policy plays, innermost first."""
    contents: str = ""
    """In `bench`, a digest of the plant and the settings behind an ID that the user registered."""

    @staticmethod
    def of(name: str, kwargs: dict[str, Any]) -> "EnvChoice":
        """Return the `EnvChoice` for an ID and arguments of `gym.make`. Its `record` is empty."""
        if "episode_steps" in kwargs:
            steps = as_count("episode_steps", kwargs["episode_steps"])
            kwargs = {"max_episode_steps": steps} | kwargs
        if "max_episode_steps" in kwargs:
            as_count("max_episode_steps", kwargs["max_episode_steps"])
        env_id = full_id(name)
        return EnvChoice(env_id, env_id.removeprefix(f"{NAMESPACE}/"), kwargs)

    @staticmethod
    def named(name: str | os.PathLike[str], kwargs: dict[str, Any]) -> "EnvChoice":
        """Return the `EnvChoice` for an ID or the path of a plant file. Its `record` is empty."""
        path = Path(name)
        if isinstance(name, str) and (
            path.suffix.lower() not in _PLANT_FILES or _registered_id(name)
        ):
            return EnvChoice.of(name, kwargs)
        settings = file_settings(path)
        if "episode_steps" in kwargs:
            settings.pop("max_episode_steps", None)
        return replace(EnvChoice.of(LINEAR, settings | kwargs), label=printable(path.stem))

    @property
    def key(self) -> str:
        """A text for caches. In `bench`, choices with equal keys make equal environments."""
        return json.dumps([self.record, self.contents], sort_keys=True)

    @property
    def plant(self) -> Plant:
        """The environment's plant. It is found without `gym.make`, which can be slow at first."""
        plant: Any = self.kwargs.get("plant", gym.spec(self.env_id).kwargs.get("plant"))
        return named_plant(plant) if isinstance(plant, str) else plant

    @cached_property
    def task(self) -> Task:
        return task_of(self.make())

    @cached_property
    def steps(self) -> int:
        """The number of steps in an episode."""
        return length_of(self.make())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "task"}

    def at_the_edge(self) -> "EnvChoice":
        """Return a description of the same environment in which every episode has an edge start."""
        only_edge_starts = {"edge_share": 1.0}
        return replace(
            self, kwargs=self.kwargs | only_edge_starts, record=self.record | only_edge_starts
        )

    def make(self, **overrides: Any) -> gym.Env[Array, Array]:
        """Return a new environment, without the safety filter and the user's wrappers."""
        return gym.make(self.env_id, **self.kwargs | overrides)

    def to_play(self) -> Any:
        """Return a new environment for a policy, inside any safety filter and wrappers."""
        env: Any = self.make()
        if self.filtered:
            env = SafetyFilter(env, best_effort=self.filtered == "best-effort")
        return wrapped(env, self.wrappers)

    def to_play_together(self, count: int) -> VectorEnv[Array, Array, Any]:
        """Return a new vector environment, inside any safety filter. Wrappers are not applied."""
        envs = self.make_vec(count)
        if self.filtered:
            return VectorSafetyFilter(envs, best_effort=self.filtered == "best-effort")
        return envs

    def make_vec(self, count: int, **overrides: Any) -> VectorEnv[Array, Array, Any]:
        return gym.make_vec(self.env_id, count, **self.kwargs | overrides)


def is_name(env_id: Any) -> bool:
    """Return whether `env_id` is an ID or a path, and not an environment object."""
    return isinstance(env_id, str | os.PathLike)


def full_id(name: str) -> str:
    """Return the registered ID for a name with or without the namespace and the version."""
    if not isinstance(name, str):
        raise InvalidArgumentError(f"env_id must be a string, got {type(name).__name__}")
    if (found := _registered_id(name)) is not None:
        return found
    known = [spec.name for spec in gym.registry.values() if spec.namespace == NAMESPACE]
    raise InvalidArgumentError(f"unknown environment {name!r}; choose from {', '.join(known)}")


def _registered_id(name: str) -> str | None:
    """Return the ID of this package's environment with this name, or None if there is none."""
    bare = name.removeprefix(f"{NAMESPACE}:")
    for candidate in (f"{NAMESPACE}/{bare}", f"{NAMESPACE}/{bare}-v0", bare, f"{bare}-v0"):
        spec = gym.registry.get(candidate)
        if spec is not None and str(spec.entry_point).startswith(f"{NAMESPACE}."):
            return candidate
    return None


def to_json_types(value: Any) -> Any:
    """Return settings in JSON types. Plants and polytopes become dicts of their matrices."""
    if isinstance(value, Plant):
        parts = ("A", "B", "C", "state_set", "input_set")
        numbers = {name: getattr(value, name) for name in parts}
        statement = model_of(value).quantities.statement
        if statement is not None:
            numbers["statement"] = json_safe(statement)
        return to_json_types(numbers)
    if isinstance(value, Polytope):
        return {"H": value.H.tolist(), "h": value.h.tolist()}
    if isinstance(value, dict):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def plant_arrays(plant: Plant) -> dict[str, Array]:
    """Return the arrays that identify a plant, under the names that agent files use."""
    X, U = plant.state_set, plant.input_set
    return {"A": plant.A, "B": plant.B, "X_H": X.H, "X_h": X.h, "U_H": U.H, "U_h": U.h}


def plant_difference(stored: dict[str, Array], plant: Plant) -> str | None:
    """Return the name of the first part in which two plants differ, or None if they are equal.

    `stored` is a result of `plant_arrays`. Differences of the size of rounding errors are ignored.
    """
    model = model_of(plant).task
    state_scale, input_scale = model.x.scale, model.u.scale
    for name, matrix, column_scale in (("A", plant.A, state_scale), ("B", plant.B, input_scale)):
        if stored[name].shape != matrix.shape:
            return name
        scaled_difference = (stored[name] - matrix) * column_scale / state_scale[:, None]
        if np.abs(scaled_difference).max() > SAME_NUMBER:
            return name
    for name, key, region in (("state", "X", plant.state_set), ("input", "U", plant.input_set)):
        other = Polytope(stored[f"{key}_H"], stored[f"{key}_h"])
        if not (other <= region and region <= other):
            return f"{name} set"
    return None
