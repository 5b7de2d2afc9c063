"""What controllers and filters read from an environment, and what they require of its wrappers."""

import copy
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper

from .._core.errors import InvalidArgumentError
from .._core.tolerances import VIOLATION
from ..sets._plant import Axes, Model, model_of

__all__ = ["changed_signals", "preview_of", "read_env", "require_own_signals"]

_TRIES = 20
"""A wrapper's method is tested on this many random observations or actions, to find changes."""
_TRANSFORMS = (
    (gym.ObservationWrapper, "observation", "observations"),
    (gym.ActionWrapper, "action", "actions"),
    (VectorObservationWrapper, "observations", "observations"),
    (VectorActionWrapper, "actions", "actions"),
)
"""For each kind of wrapper: its class, its transforming method, and what that transforms."""


def read_env(env: Any, name: str) -> Any:
    """Return a setting of an environment, through any wrappers and vector environments."""
    inner = getattr(env, "unwrapped", env)
    # `_read_setting` comes first, because an attribute of a user's subclass may hide the setting.
    if read := getattr(inner, "_read_setting", None):
        return read(name)
    if hasattr(inner, "plant"):
        return getattr(inner, name, None)
    with suppress(AttributeError):
        ask_copies = getattr(inner, "call", None) or inner.env_method
        return ask_copies("_read_setting", name)[0]
    raise InvalidArgumentError(f"env must be a setpoint_gym environment, got {env!r}")


def preview_of(env: Any) -> int:
    """Return the number of coming setpoints that the environment's observations show."""
    return int(read_env(env, "preview") or 0)


def require_own_signals(env: Any, who: str, advice: str, *, strict: bool = False) -> None:
    """Raise an error if `changed_signals` finds a wrapper that changes observations or actions."""
    if change := changed_signals(env, strict=strict):
        raise InvalidArgumentError(
            f"{who} needs the environment's own observations and actions, but {change}; {advice}"
        )


def changed_signals(env: Any, *, strict: bool = False) -> str | None:
    """Return words that name a wrapper that changes observations or actions, or else None.

    A change is found if a wrapper declares other spaces, or if its `observation` or `action` method
    changes random test values by more than rounding. The method is tested on a copy of the wrapper.
    If `strict` is true, merely having such a method counts as a change, except inside the copies of
    a vector environment.
    """
    model = model_of(read_env(env, "plant"))
    for layer in _layers(env):
        in_a_copy = isinstance(env, VectorEnv) and not isinstance(layer, VectorEnv)
        if changed := _changed_by(layer, model, strict and not in_a_copy):
            return f"{type(layer).__name__} changes the {changed}"
    return None


def _layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers and the environment, outermost first.

    For a vector environment, the wrappers of each of its copies follow.
    """
    yield env
    parts = vars(env)
    if (inner := parts.get("env", parts.get("venv", parts.get("envs")))) is not None:
        for each in inner if isinstance(inner, list) else [inner]:
            yield from _layers(each)
    elif "env_fns" in parts:  # The environments run in other processes, so build one here.
        with closing(parts["env_fns"][0]()) as first:
            yield from _layers(first)


def _changed_by(layer: Any, model: Model, strict: bool) -> str | None:
    """Return what the wrapper `layer` changes: "observations", "actions" or None."""
    # The wrapper `VecNormalize` of Stable-Baselines3 has these two attributes.
    if getattr(type(layer), "normalize_obs", None) and layer.norm_obs:
        return "observations"
    for kind, method, signal in _TRANSFORMS:
        if isinstance(layer, kind):
            return signal if strict or not _passes_on(layer, method, signal, model) else None
    return _declared_change(layer)


def _declared_change(layer: Any) -> str | None:
    """Return which space the wrapper `layer` changes: "observations", "actions" or None."""
    inner = vars(layer).get("env")
    if inner is None:
        return None
    single = "single_" if isinstance(layer, VectorEnv) else ""
    for signal in ("observation", "action"):
        if getattr(layer, f"{single}{signal}_space") != getattr(inner, f"{single}{signal}_space"):
            return f"{signal}s"
    return None


def _passes_on(layer: Any, method: str, signal: str, model: Model) -> bool:
    """Whether a method of the wrapper `layer` returns random values unchanged, up to rounding.

    `signal` says whether the values are "observations" or "actions".
    """
    axes = Axes(np.zeros(model.m), np.ones(model.m))
    if signal == "observations":
        parts = 2 + preview_of(layer)
        axes = Axes(np.tile(model.x.centre, parts), np.tile(model.x.scale, parts))
    rows = (layer.num_envs,) if isinstance(layer, VectorEnv) else ()
    tries = np.random.default_rng(0).uniform(-1, 1, (_TRIES, *rows, len(axes.scale)))
    try:
        twin = copy.deepcopy(layer, {id(layer.env): _ProxyWithOwnGenerator(layer.env)})
    except Exception:
        # The wrapper cannot be copied, as when it holds an open file. Judge it by its spaces.
        return not _declared_change(layer)
    try:
        found = np.array([getattr(twin, method)(each) for each in axes.to_physical(tries)], float)
    except Exception:  # A user's method may raise any error on signals that it does not expect.
        return False
    if found.shape != tries.shape:
        return False
    return bool(np.abs(axes.to_scaled(found) - tries).max() <= VIOLATION)


class _ProxyWithOwnGenerator:
    """A proxy for an environment that has its own random generator.

    A wrapper that is tested on the proxy does not use up the environment's random numbers.
    """

    def __init__(self, env: Any) -> None:
        self._env = env
        self.np_random = np.random.default_rng(0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)
