"""Applies a user's wrappers to an environment, and checks the episodes that result."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import NormalizeObservation, TimeLimit

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.text import short_repr
from ...envs._single import TrackingEnv, script_of, tally_of
from ...envs._task import Script, task_of

Wrappers = Sequence[Callable[[Any], Any]]
"""Functions that each take an environment and return a wrapper of it, innermost first."""

_COMPARED_STEPS = 200
"""Two episodes are compared over this many steps to decide whether they are equal."""


def given_env(env: Any, settings: dict[str, Any]) -> Any:
    """Check and return an environment object that the user passed in place of an ID."""
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, TrackingEnv):
        raise InvalidArgumentError(
            f"env_id must be an ID, or a single environment of this package, got {short_repr(env)}"
        )
    if settings:
        raise InvalidArgumentError(
            f"{next(iter(settings))} is an argument of gym.make, but the environment is made"
        )
    return env


def wrapped(env: Any, wrappers: Wrappers) -> Any:
    """Return the environment inside the wrappers. The first wrapper is the innermost."""
    if not isinstance(wrappers, Sequence) or not all(map(callable, wrappers)):
        raise InvalidArgumentError(
            f"wrappers must be a list of wrappers, got {short_repr(wrappers)}"
        )
    for wrap in wrappers:
        inner = env
        env = wrap(inner)
        if getattr(env, "unwrapped", None) is not inner.unwrapped:
            raise InvalidArgumentError(
                f"a wrapper must return a Gymnasium wrapper of its argument, got {short_repr(env)}"
            )
    return env


def length_of(env: Any) -> int:
    """Return the number of steps in an episode of a single or a vector environment."""
    if isinstance(env, VectorEnv):
        return as_count("max_episode_steps", getattr(env.unwrapped, "max_episode_steps", None))
    limits = [vars(each)["_max_episode_steps"] for each in _wrappers_of_kind(env, TimeLimit)]
    return int(min(limits, default=task_of(env).episode_steps))


def reset_and_script(
    env: Any, seed: int, steps: int, options: dict[str, Any] | None = None
) -> Script:
    """Reset a single environment, and return the `Script` of the episode that has begun.

    The script holds the start, the true plant, and the setpoints and pushes of `steps` steps. It is
    read from the unwrapped environment, because a wrapper may change the seed or the options.
    """
    env.reset(seed=seed, options=options)
    steps_taken = tally_of(env)[0]
    if steps_taken:
        raise InvalidArgumentError("a wrapper steps the plant in reset, so the episode has no Φ")
    return script_of(env, steps)


def require_seeded(env: Any, seed: int, options: dict[str, Any] | None) -> None:
    """Raise an error if two resets with the same seed begin different episodes."""
    first, second = (reset_and_script(env, seed, _COMPARED_STEPS, options) for _ in range(2))
    if not first.same_as(second):
        raise InvalidArgumentError(
            "a wrapper begins different episodes from one seed, so no score could be repeated"
        )


def require_same_episode(env: Any, bare: Any, seed: int) -> None:
    """Raise an error if the wrapped `env` and the `bare` environment play different episodes."""
    wrapped_script = reset_and_script(env, seed, _COMPARED_STEPS)
    bare_script = reset_and_script(bare, seed, _COMPARED_STEPS)
    if length_of(env) != length_of(bare) or not wrapped_script.same_as(bare_script):
        raise InvalidArgumentError(
            "a wrapper changes the episode's start, setpoints or length, so its scores cannot be "
            "compared with the others"
        )


def learns_statistics(env: Any) -> bool:
    """Return whether a `NormalizeObservation` wrapper still updates its mean and variance."""
    return any(each.update_running_mean for each in _wrappers_of_kind(env, NormalizeObservation))


def _wrappers_of_kind(env: Any, kind: type) -> list[Any]:
    """Return the environment's wrappers of the class `kind`, outermost first."""
    found = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, kind):
            found.append(env)
        env = env.env
    return found
