"""The environment options that the commands share."""

import argparse
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from ..envs._registry import NAMESPACE, PAPER_IDS
from ..envs._task import Task
from ..sets import InvalidArgumentError
from ..sets._checks import Array, as_count


@dataclass(frozen=True)
class EnvChoice:
    """An environment as the user chose it. It pickles, so workers can make their own."""

    env_id: str
    label: str
    """A short name for tables."""
    kwargs: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    """The choice in JSON types. Equal records mean equal environments."""

    @staticmethod
    def of(name: str, kwargs: dict[str, Any]) -> "EnvChoice":
        """The choice for arguments of `gym.make`. It has no record."""
        if "episode_steps" in kwargs:
            kwargs = {
                "max_episode_steps": as_count("episode_steps", kwargs["episode_steps"])
            } | kwargs
        if "max_episode_steps" in kwargs:
            as_count("max_episode_steps", kwargs["max_episode_steps"])
        env_id = full_id(name)
        return EnvChoice(env_id, env_id.removeprefix(f"{NAMESPACE}/"), kwargs)

    def make(self, **overrides: Any) -> gym.Env[Array, Array]:
        return gym.make(self.env_id, **self.kwargs | overrides)

    def make_vec(self, count: int, **overrides: Any) -> VectorEnv[Array, Array, Any]:
        return gym.make_vec(self.env_id, count, **self.kwargs | overrides)


def task_of(env: Any) -> Task:
    task: Task = env.unwrapped._task
    return task


def length_of(env: Any) -> int:
    """The steps in an episode of a single or a vector environment."""
    if isinstance(env, VectorEnv):
        return as_count("max_episode_steps", getattr(env.unwrapped, "max_episode_steps", None))
    return as_count("max_episode_steps", env.spec.max_episode_steps)


def full_id(name: str) -> str:
    """The registered ID for a name with or without the namespace and the version."""
    if not isinstance(name, str):
        raise InvalidArgumentError(f"env_id must be a string, got {type(name).__name__}")
    bare = name.removeprefix(f"{NAMESPACE}:")
    for candidate in (f"{NAMESPACE}/{bare}", f"{NAMESPACE}/{bare}-v0", bare, f"{bare}-v0"):
        spec = gym.registry.get(candidate)
        if spec is not None and str(spec.entry_point).startswith(f"{NAMESPACE}."):
            return candidate
    known = [spec.name for spec in gym.registry.values() if spec.namespace == NAMESPACE]
    raise InvalidArgumentError(f"unknown environment {name!r}; choose from {', '.join(known)}")


def add_env_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("environments")
    group.add_argument(
        "--env", action="extend", nargs="+", metavar="ID", help="such as DoubleIntegrator-v0"
    )
    group.add_argument(
        "--setpoints",
        choices=("switching", "fixed"),
        default="switching",
        help="whether the setpoint switches during an episode (default: switching)",
    )
    group.add_argument(
        "--episode-steps", type=int, metavar="N", help="episode length (default: the environment's)"
    )


def chosen_envs(args: argparse.Namespace, default: tuple[str, ...] = PAPER_IDS) -> list[EnvChoice]:
    """The environments that the flags name. Each is made once, so bad flags fail here."""
    shared: dict[str, Any] = {}
    if args.setpoints == "fixed":
        shared["switch_probability"] = 0.0
    if args.episode_steps is not None:
        if args.episode_steps < 1:
            raise InvalidArgumentError(
                f"--episode-steps must be at least 1, got {args.episode_steps}"
            )
        shared["max_episode_steps"] = shared["episode_steps"] = args.episode_steps
    choices = [
        EnvChoice(env_id, env_id.removeprefix(f"{NAMESPACE}/"), shared, {"id": env_id} | shared)
        for env_id in dict.fromkeys(map(full_id, args.env or default))
    ]
    for choice in choices:
        choice.make().close()
    return choices
