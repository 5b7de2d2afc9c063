"""Environments behind a user's wrappers, and the episodes that they then play."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import NormalizeObservation, TimeLimit

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.text import brief
from ...envs._single import TrackingEnv, script_of, tally_of
from ...envs._task import Script, task_of

Wrappers = Sequence[Callable[[Any], Any]]
_COMPARED_STEPS = 200


def given_env(env: Any, settings: dict[str, Any]) -> Any:
    """A user's own environment object, checked."""
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, TrackingEnv):
        raise InvalidArgumentError(
            f"env_id must be an ID, or a single environment of this package, got {brief(env)}"
        )
    if settings:
        raise InvalidArgumentError(
            f"{next(iter(settings))} is an argument of gym.make, but the environment is made"
        )
    return env


def wrapped(env: Any, wrappers: Wrappers) -> Any:
    if not isinstance(wrappers, Sequence) or not all(map(callable, wrappers)):
        raise InvalidArgumentError(f"wrappers must be a list of wrappers, got {brief(wrappers)}")
    for wrap in wrappers:
        inner, env = env, wrap(env)
        if getattr(env, "unwrapped", None) is not inner.unwrapped:
            raise InvalidArgumentError(
                f"a wrapper must return a Gymnasium wrapper of its argument, got {brief(env)}"
            )
    return env


def length_of(env: Any) -> int:
    """The steps in an episode of a single or a vector environment."""
    if isinstance(env, VectorEnv):
        return as_count("max_episode_steps", getattr(env.unwrapped, "max_episode_steps", None))
    limits = [vars(each)["_max_episode_steps"] for each in _layers(env, TimeLimit)]
    return int(min(limits, default=task_of(env).episode_steps))


def begun(env: Any, seed: int, steps: int, options: dict[str, Any] | None = None) -> Script:
    """Reset a single environment, and tell the episode that its wrappers have really begun."""
    env.reset(seed=seed, options=options)
    if tally_of(env)[0]:
        raise InvalidArgumentError("a wrapper steps the plant in reset, so the episode has no Φ")
    return script_of(env, steps)


def require_seeded(env: Any, seed: int, options: dict[str, Any] | None) -> None:
    first, second = (begun(env, seed, _COMPARED_STEPS, options) for _ in range(2))
    if not first.same_as(second):
        raise InvalidArgumentError(
            "a wrapper begins different episodes from one seed, so no score could be repeated"
        )


def require_same_episode(env: Any, bare: Any, seed: int) -> None:
    theirs, ours = (begun(each, seed, _COMPARED_STEPS) for each in (env, bare))
    if length_of(env) != length_of(bare) or not theirs.same_as(ours):
        raise InvalidArgumentError(
            "a wrapper changes the episode's start, setpoints or length, so its scores cannot be "
            "compared with the others"
        )


def learns_statistics(env: Any) -> bool:
    return any(each.update_running_mean for each in _layers(env, NormalizeObservation))


def _layers(env: Any, kind: type) -> list[Any]:
    found = []
    while isinstance(env, gym.Wrapper):
        found += [env] if isinstance(env, kind) else []
        env = env.env
    return found
