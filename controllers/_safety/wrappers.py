"""Gymnasium wrappers that keep any agent within the constraints."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ..._core.checks import Array, Mask
from ..._core.errors import InvalidArgumentError
from ...sets._plant import EXACT, model_of
from .._margins import Margin, in_json_types
from .._surroundings import read_env, require_own_signals
from .choice import guard_for

if TYPE_CHECKING:
    _VectorWrapper = VectorWrapper[Array, Array, Any]
else:  # older versions of Gymnasium take no type arguments here
    _VectorWrapper = VectorWrapper


class _Filter:
    """What the two wrappers share."""

    def __init__(
        self, env: Any, representation: str, best_effort: bool, margin: Margin | None
    ) -> None:
        require_own_signals(env, "the safety filter", "put it inside that wrapper", strict=True)
        self.model = model_of(read_env(env, "plant"))
        self.walled = read_env(env, "on_violation") == "continue"
        self.safety, self.landing = guard_for(env, representation, best_effort, margin)
        self.states: Array | None = None

    def observe(self, observations: Array, info: dict[str, Any]) -> Array:
        """Remember and return the states, as rows."""
        exact: Array = info.get(EXACT, observations)
        rows = exact[None] if exact.ndim == 1 else exact
        self.states = rows[:, : self.model.n].copy("F")
        return self.states

    def correct(self, actions: Any, shape: tuple[int, ...]) -> tuple[Array, dict[str, Any]]:
        """The safe actions of a batch, and what to add to `info`."""
        states = self._known_states()
        wanted = self.model.region.checked(actions, shape)
        safe, changed, lost = self.safety.correct(states, wanted)
        self.landing.expect(states, safe, lost if self.walled else None)
        moves = np.subtract(safe.T, wanted.T, order="C")
        return safe, _report(changed, np.sqrt(np.add.reduce(moves * moves)), lost)

    def correct_one(self, action: Array) -> tuple[Array, dict[str, Any]]:
        """The same for a single environment, with Python's own `bool` and `float`."""
        states = self._known_states()
        wanted = self.model.region.checked(action, (self.model.m,))
        safe, changed, lost = self.safety.correct(states, wanted[None])
        self.landing.expect_one(states[0], safe[0])
        if not changed.item():
            return action, _report(False, 0.0, lost.item())
        return safe[0], _report(True, math.dist(safe[0].tolist(), wanted.tolist()), lost.item())

    def _known_states(self) -> Array:
        if self.states is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        return self.states


class _FilterView:
    _filter: _Filter

    @property
    def representation(self) -> str:
        """Whether the guarded set is "explicit" or "implicit"."""
        return self._filter.safety.representation

    @property
    def exact(self) -> bool:
        """Whether the guarded set is known to be the largest possible. Otherwise it is smaller."""
        return self._filter.safety.exact

    @cached_property
    def margin(self) -> dict[str, float]:
        """For each bound on a state or an output, the distance that is kept free."""
        return self._filter.safety.margins.by_name()


class SafetyFilter(
    _FilterView, gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs
):
    """Replaces an action by the nearest one that keeps the next state in S_∞.

    Distance is Euclidean, between actions. A safe action passes untouched. `info` gains
    `intervened`, `correction` (the distance) and `unrecoverable`, which is true where the state
    was started outside S_∞; the action applied then is the one that violates least.

    If the environment has a disturbance, the next state stays in the robust control invariant set
    whatever it is, and likewise under load, noise and mismatch.

    A step that lands where the model says that it cannot raises an error, since some wrapper
    inside the filter then voids its guarantee.

    Args:
        env: An environment of this package, with its own observations and actions.
        representation: "auto" takes explicit sets if the plant has at most three states and they
            converge within 1,000 vertices. "explicit" or "implicit" overrides that choice.
        best_effort: Where `uncertainty` or `dynamics` leave no guarantee, filter by the model
            alone. Otherwise such an environment is refused.
        margin: What is kept free before the bounds on states and outputs. A number is a share of
            the room to each, and a dict gives distances by name. An overshoot is steered back.
    """

    __module__ = "setpoint_gym.controllers"  # Gymnasium writes this into specs, which users store

    def __init__(
        self,
        env: gym.Env[Array, Array],
        *,
        representation: str = "auto",
        best_effort: bool = False,
        margin: Margin | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InvalidArgumentError(
                f"env must be a single environment (else use VectorSafetyFilter), got {env!r}"
            )
        gym.Wrapper.__init__(self, env)
        self._filter, self._running = _Filter(env, representation, best_effort, margin), True
        recorded: dict[str, Any] = {"representation": representation, "best_effort": best_effort}
        if margin is not None:
            recorded["margin"] = in_json_types(margin)
        gym.utils.RecordConstructorArgs.__init__(self, **recorded)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._filter.observe(observation, info)
        self._filter.safety.memory.forget()
        self._running = True
        return observation, info | _report(False, 0.0, False)

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        applied, report = self._filter.correct_one(action)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        states = self._filter.observe(observation, info)
        against_a_wall = report["unrecoverable"] and self._filter.walled
        if self._running and not against_a_wall:
            self._filter.landing.check_one(states[0])
        self._running = not (terminated or truncated)
        info.update(report)
        return observation, reward, terminated, truncated, info


class VectorSafetyFilter(_FilterView, _VectorWrapper):
    """`SafetyFilter` for a vector environment, with one batched check for all its copies.

    Args:
        envs: A vector environment of this package, with its own observations and actions.
        representation: "auto" takes explicit sets if the plant has at most three states and they
            converge within 1,000 vertices. "explicit" or "implicit" overrides that choice.
        best_effort: Where `uncertainty` or `dynamics` leave no guarantee, filter by the model
            alone. Otherwise such an environment is refused.
        margin: What is kept free before the bounds on states and outputs. A number is a share of
            the room to each, and a dict gives distances by name. An overshoot is steered back.
    """

    def __init__(
        self,
        envs: VectorEnv[Array, Array, Any],
        *,
        representation: str = "auto",
        best_effort: bool = False,
        margin: Margin | None = None,
    ) -> None:
        if not isinstance(envs, VectorEnv):
            raise InvalidArgumentError(
                f"envs must be a vector environment (else use SafetyFilter), got {envs!r}"
            )
        super().__init__(envs)
        self._filter = _Filter(envs, representation, best_effort, margin)
        self.autoreset_mode = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._acting: Mask = np.ones(self.num_envs, dtype=bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask = options.get("reset_mask") if isinstance(options, dict) else None
        observations, info = self.env.reset(seed=seed, options=options)
        self._filter.observe(observations, info)
        self._filter.safety.memory.forget(None if mask is None else np.asarray(mask))
        self._acting = self._acting | (True if mask is None else mask)
        begun = np.ones(self.num_envs, dtype=bool) if mask is None else np.asarray(mask)
        for key, value in _unfiltered(self.num_envs).items():
            info[key], info[f"_{key}"] = value, begun.copy()
        return observations, info

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        safe, report = self._filter.correct(actions, (self.num_envs, self._filter.model.m))
        observations, rewards, terminated, truncated, info = self.env.step(safe)
        self._filter.observe(observations, info)
        self._filter.landing.check(_before_resets(observations, info), self._acting)
        for key, value in report.items():
            info[key], info[f"_{key}"] = value * self._acting, self._acting.copy()
            if "final_info" in info:
                ended = info["_final_info"]
                info["final_info"].update({key: value * ended, f"_{key}": ended.copy()})
        restarted = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            restarted, self._acting = ~self._acting, ~restarted
        if restarted.any():
            self._filter.safety.memory.forget(restarted)
        return observations, rewards, terminated, truncated, info


def _unfiltered(count: int) -> dict[str, Any]:
    """The filter's part of `info` before any step."""
    no = np.zeros(count, dtype=bool)
    return _report(no, np.zeros(count), no.copy())


def _report(changed: Any, correction: Any, lost: Any) -> dict[str, Any]:
    """The filter's part of `info`."""
    return {"intervened": changed, "correction": correction, "unrecoverable": lost}


def _before_resets(observations: Array, info: dict[str, Any]) -> Array:
    observations = info.get(EXACT, observations)
    if "final_obs" in info:
        last = info["final_info"].get(EXACT, info["final_obs"])
        observations = observations.copy()
        for row in np.flatnonzero(info["_final_obs"]).tolist():
            observations[row] = last[row]
    return observations
