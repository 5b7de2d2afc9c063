"""Environments as users choose them, and as results record them."""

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
_PLANT_FILES = ".toml", ".json", ".mat"


@dataclass(frozen=True)
class EnvChoice:
    """An environment as the user chose it. It pickles, so workers can make their own."""

    env_id: str
    label: str
    """A short name for tables."""
    kwargs: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    """The choice in JSON types. Equal records mean equal environments."""
    sweep: tuple[str, str] | None = None
    """The label that it shares with others, and the level of uncertainty in which they differ."""
    filtered: str | None = None
    """Whether policies play behind the filter, with its "guarantee" or as a "best-effort"."""
    wrappers: tuple[Callable[[Any], Any], ...] = ()
    """Around the environment that a policy plays, innermost first."""

    @staticmethod
    def of(name: str, kwargs: dict[str, Any]) -> "EnvChoice":
        """The choice for arguments of `gym.make`. It has no record."""
        if "episode_steps" in kwargs:
            steps = as_count("episode_steps", kwargs["episode_steps"])
            kwargs = {"max_episode_steps": steps} | kwargs
        if "max_episode_steps" in kwargs:
            as_count("max_episode_steps", kwargs["max_episode_steps"])
        env_id = full_id(name)
        return EnvChoice(env_id, env_id.removeprefix(f"{NAMESPACE}/"), kwargs)

    @staticmethod
    def named(name: str | os.PathLike[str], kwargs: dict[str, Any]) -> "EnvChoice":
        """The same for an ID or for the path of a plant file."""
        path = Path(name)
        if isinstance(name, str) and (path.suffix.lower() not in _PLANT_FILES or _found(name)):
            return EnvChoice.of(name, kwargs)
        settings = file_settings(path)
        if "episode_steps" in kwargs:
            settings.pop("max_episode_steps", None)
        return replace(EnvChoice.of(LINEAR, settings | kwargs), label=printable(path.stem))

    @property
    def plant(self) -> Plant:
        """Without making an environment, which may take long the first time."""
        plant: Any = self.kwargs.get("plant", gym.spec(self.env_id).kwargs.get("plant"))
        return named_plant(plant) if isinstance(plant, str) else plant

    @cached_property
    def task(self) -> Task:
        return task_of(self.make())

    @cached_property
    def steps(self) -> int:
        return length_of(self.make())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "task"}

    def at_the_edge(self) -> "EnvChoice":
        """The same environment, in which every episode begins near the edge."""
        everywhere = {"edge_share": 1.0}
        return replace(self, kwargs=self.kwargs | everywhere, record=self.record | everywhere)

    def make(self, **overrides: Any) -> gym.Env[Array, Array]:
        return gym.make(self.env_id, **self.kwargs | overrides)

    def to_play(self) -> Any:
        """The environment as a policy meets it."""
        env: Any = self.make()
        if self.filtered:
            env = SafetyFilter(env, best_effort=self.filtered == "best-effort")
        return wrapped(env, self.wrappers)

    def to_play_together(self, count: int) -> VectorEnv[Array, Array, Any]:
        """The same for a batch, if there are no wrappers."""
        envs = self.make_vec(count)
        if self.filtered:
            return VectorSafetyFilter(envs, best_effort=self.filtered == "best-effort")
        return envs

    def make_vec(self, count: int, **overrides: Any) -> VectorEnv[Array, Array, Any]:
        return gym.make_vec(self.env_id, count, **self.kwargs | overrides)


def is_name(env_id: Any) -> bool:
    """Whether it is an ID or a path, and no environment."""
    return isinstance(env_id, str | os.PathLike)


def full_id(name: str) -> str:
    """The registered ID for a name with or without the namespace and the version."""
    if not isinstance(name, str):
        raise InvalidArgumentError(f"env_id must be a string, got {type(name).__name__}")
    if (found := _found(name)) is not None:
        return found
    known = [spec.name for spec in gym.registry.values() if spec.namespace == NAMESPACE]
    raise InvalidArgumentError(f"unknown environment {name!r}; choose from {', '.join(known)}")


def _found(name: str) -> str | None:
    bare = name.removeprefix(f"{NAMESPACE}:")
    for candidate in (f"{NAMESPACE}/{bare}", f"{NAMESPACE}/{bare}-v0", bare, f"{bare}-v0"):
        spec = gym.registry.get(candidate)
        if spec is not None and str(spec.entry_point).startswith(f"{NAMESPACE}."):
            return candidate
    return None


def plain(value: Any) -> Any:
    """Settings in JSON types, with plants and sets as their numbers."""
    if isinstance(value, Plant):
        parts = ("A", "B", "C", "state_set", "input_set")
        numbers, statement = (
            {name: getattr(value, name) for name in parts},
            model_of(value).quantities.statement,
        )
        return plain(
            numbers if statement is None else numbers | {"statement": json_safe(statement)}
        )
    if isinstance(value, Polytope):
        return {"H": value.H.tolist(), "h": value.h.tolist()}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def plant_arrays(plant: Plant) -> dict[str, Array]:
    X, U = plant.state_set, plant.input_set
    return {"A": plant.A, "B": plant.B, "X_H": X.H, "X_h": X.h, "U_H": U.H, "U_h": U.h}


def plant_difference(stored: dict[str, Array], plant: Plant) -> str | None:
    """The first part of a stored plant that differs from this one by more than rounding."""
    x, u = model_of(plant).task.x.scale, model_of(plant).task.u.scale
    for name, matrix, units in (("A", plant.A, x), ("B", plant.B, u)):
        if stored[name].shape != matrix.shape:
            return name
        if np.abs((stored[name] - matrix) * units / x[:, None]).max() > SAME_NUMBER:
            return name
    for name, key, region in (("state", "X", plant.state_set), ("input", "U", plant.input_set)):
        other = Polytope(stored[f"{key}_H"], stored[f"{key}_h"])
        if not (other <= region and region <= other):
            return f"{name} set"
    return None
