"""The environment options that the commands share."""

import argparse
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from ..envs import _registry
from ..envs._registry import NAMESPACE, PAPER_IDS
from ..envs._task import Task
from ..sets import InvalidArgumentError, Plant, Polytope
from ..sets._checks import Array, as_count, as_number
from ..sets._plant_file import read_plant_file

_LINEAR = f"{NAMESPACE}/Linear-v0"


@dataclass(frozen=True)
class EnvChoice:
    """An environment as the user chose it. It pickles, so workers can make their own."""

    env_id: str
    label: str
    """A short name for tables."""
    kwargs: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    """The choice in JSON types. Equal records mean equal environments."""
    components: tuple[str, ...] = ()
    """What a user's file calls the states and the inputs."""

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
        "--plant",
        action="extend",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a plant of your own, in TOML, JSON or MATLAB .mat",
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
    group.add_argument(
        "--disturbance",
        type=float,
        metavar="SHARE",
        help="add a disturbance of up to this share of each state's half-range, such as 0.001",
    )
    group.add_argument(
        "--disturbance-mode",
        choices=("uniform", "vertices"),
        help="draw it from the whole box or from its corners (default: uniform)",
    )


def chosen_envs(args: argparse.Namespace, default: tuple[str, ...] = PAPER_IDS) -> list[EnvChoice]:
    """The environments that the flags name. Each is made once, so bad flags fail here."""
    shared: dict[str, Any] = {}
    if args.setpoints == "fixed":
        shared["switch_probability"] = 0.0
    if args.episode_steps is not None:
        steps = as_count("--episode-steps", args.episode_steps)
        shared["max_episode_steps"] = shared["episode_steps"] = steps
    share = as_number("--disturbance", args.disturbance or 0.0, 0.0, 1.0)
    if args.disturbance_mode is not None and args.disturbance is None:
        raise InvalidArgumentError("--disturbance-mode needs --disturbance SHARE")

    files = list(dict.fromkeys(args.plant or ()))
    ids = list(dict.fromkeys(map(full_id, args.env or (() if files else default))))
    if _LINEAR in ids and not files:
        raise InvalidArgumentError("Linear-v0 has no plant of its own; give one with --plant FILE")
    choices = [
        replace(EnvChoice.of(env_id, shared), record={"id": env_id} | shared)
        for env_id in ids
        if env_id != _LINEAR
    ]
    stems = [choice.label for choice in choices] + [path.stem for path in files]
    for path in files:
        label = printable(path.stem if stems.count(path.stem) == 1 else str(path))
        choice = EnvChoice.of(_LINEAR, _registry.file_settings(path) | shared)
        record, file = {"id": _LINEAR} | plain(choice.kwargs), read_plant_file(path)
        components = file.state_labels + file.input_labels
        choices.append(replace(choice, label=label, record=record, components=components))
    if share:
        choices = [_disturbed(each, share, args.disturbance_mode or "uniform") for each in choices]
    for choice in choices:
        choice.make().close()
    return choices


def plain(value: Any) -> Any:
    """Settings in JSON types, with plants and sets as their numbers."""
    if isinstance(value, Plant):
        parts = ("A", "B", "C", "state_set", "input_set")
        return {name: plain(getattr(value, name)) for name in parts}
    if isinstance(value, Polytope):
        return {"H": value.H.tolist(), "h": value.h.tolist()}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def printable(text: str) -> str:
    """A user's text without control characters, or anything that UTF-8 cannot hold."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _disturbed(choice: EnvChoice, share: float, mode: str) -> EnvChoice:
    with choice.make() as env:
        reach = share * task_of(env).plant._state_axes.scale
    box = Polytope.from_bounds(-reach, reach)
    return replace(
        choice,
        kwargs=choice.kwargs | {"disturbance": box, "disturbance_mode": mode},
        record=choice.record | {"disturbance": share, "disturbance_mode": mode},
    )
