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
from .._environment import read_env, require_own_signals
from .._margins import Margin, in_json_types
from .choice import guard_for

if TYPE_CHECKING:
    _VectorWrapper = VectorWrapper[Array, Array, Any]
else:  # In older versions of Gymnasium, `VectorWrapper` takes no type arguments.
    _VectorWrapper = VectorWrapper


class _Filter:
    """The filtering logic that `SafetyFilter` and `VectorSafetyFilter` share."""

    def __init__(
        self, env: Any, representation: str, best_effort: bool, margin: Margin | None
    ) -> None:
        advice = "put the filter inside that wrapper, as in Wrapper(SafetyFilter(env))"
        require_own_signals(env, "the safety filter", advice, strict=True)
        self.model = model_of(read_env(env, "plant"))
        self.env_clips_states = read_env(env, "on_violation") == "continue"
        self.safety, self.next_state_check = guard_for(env, representation, best_effort, margin)
        self.states: Array | None = None

    def observe(self, observations: Array, info: dict[str, Any]) -> Array:
        """Remember the states that the observations show, and return them as rows."""
        exact: Array = info.get(EXACT, observations)
        rows = exact[None] if exact.ndim == 1 else exact
        self.states = rows[:, : self.model.n].copy("F")
        return self.states

    def correct(self, actions: Any, shape: tuple[int, ...]) -> tuple[Array, dict[str, Any]]:
        """Return the safe actions of a batch, and the entries to add to `info`."""
        states = self._known_states()
        wanted = self.model.region.checked(actions, shape)
        safe, changed, lost = self.safety.correct(states, wanted)
        self.next_state_check.expect(states, safe, lost if self.env_clips_states else None)
        changes = np.subtract(safe.T, wanted.T, order="C")
        return safe, _report(changed, np.sqrt(np.add.reduce(changes * changes)), lost)

    def correct_one(self, action: Array) -> tuple[Array, dict[str, Any]]:
        """Return a single environment's safe action, and `info` entries as Python scalars."""
        states = self._known_states()
        wanted = self.model.region.checked(action, (self.model.m,))
        safe, changed, lost = self.safety.correct(states, wanted[None])
        self.next_state_check.expect_one(states[0], safe[0])
        if not changed.item():
            return action, _report(False, 0.0, lost.item())
        return safe[0], _report(True, math.dist(safe[0].tolist(), wanted.tolist()), lost.item())

    def _known_states(self) -> Array:
        if self.states is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        return self.states


class _FilterView:
    """The public properties that `SafetyFilter` and `VectorSafetyFilter` share."""

    _filter: _Filter

    @property
    def representation(self) -> str:
        """Whether the set in which the filter keeps the state is "explicit" or "implicit"."""
        return self._filter.safety.representation

    @property
    def exact(self) -> bool:
        """Whether the filter's set of safe states is known to be the largest possible set."""
        return self._filter.safety.exact

    @cached_property
    def margin(self) -> dict[str, float]:
        """For each bound on a state or an output, the distance that is kept free."""
        return self._filter.safety.margins.by_name()


class SafetyFilter(
    _FilterView, gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs
):
    """A wrapper that replaces an unsafe action by the nearest safe action.

    An action is safe if it keeps the next state in the guarded set. That set is S_∞, or may be a
    subset of S_∞ if `exact` is false. The distance between actions is Euclidean. A safe action
    passes unchanged.

    `info` gains three entries. `intervened` says whether the action was changed, and `correction`
    is the distance by which it was changed. `unrecoverable` is true if the state has no safe
    action, as after a start outside S_∞. The filter then applies the action that violates the
    constraints least.

    If the environment has a disturbance, a load, noise or mismatch, the next state stays in a
    robust control invariant set for all of their possible values.

    If a step ends at a state that the model rules out, the filter raises an error. The usual cause
    is a wrapper inside the filter that changes actions or observations, which voids the guarantee.

    Args:
        env: An environment of this package. No wrapper may change its observations or actions.
        representation: "explicit" computes the sets as polytopes, and "implicit" searches for paths
            to an equilibrium instead. "auto" takes explicit sets for a controllable plant with at
            most three states and a bound on every state and input, if the sets converge within
            1,000 vertices. It always takes implicit sets for a plant with dead time, rate limits, a
            transfer matrix or a nonzero operating point, and for a stated problem with a bound that
            is far beyond its reach.
        best_effort: What happens if the environment's `uncertainty` or `dynamics` allow no
            guarantee. If true, the filter relies on the model alone. If false, the environment is
            refused.
        margin: The distance that the filter keeps free before the bounds on states and outputs. A
            number is a share of the room to each bound, and a dict gives distances by the name of a
            state or an output. A state that has entered a margin is steered back.
    """

    # Gymnasium writes the module's name into specs, which users store. So it must be a public name.
    __module__ = "setpoint_gym.controllers"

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
        self._filter = _Filter(env, representation, best_effort, margin)
        self._running = True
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
        may_be_clipped = report["unrecoverable"] and self._filter.env_clips_states
        if self._running and not may_be_clipped:
            self._filter.next_state_check.check_one(states[0])
        self._running = not (terminated or truncated)
        info.update(report)
        return observation, reward, terminated, truncated, info


class VectorSafetyFilter(_FilterView, _VectorWrapper):
    """`SafetyFilter` for a vector environment. It checks the actions of all copies in one batch.

    Args:
        envs: A vector environment of this package. No wrapper may change its observations or
            actions.
        representation: "explicit" computes the sets as polytopes, and "implicit" searches for paths
            to an equilibrium instead. "auto" takes explicit sets for a controllable plant with at
            most three states and a bound on every state and input, if the sets converge within
            1,000 vertices. It always takes implicit sets for a plant with dead time, rate limits, a
            transfer matrix or a nonzero operating point, and for a stated problem with a bound that
            is far beyond its reach.
        best_effort: What happens if the environment's `uncertainty` or `dynamics` allow no
            guarantee. If true, the filter relies on the model alone. If false, the environment is
            refused.
        margin: The distance that the filter keeps free before the bounds on states and outputs. A
            number is a share of the room to each bound, and a dict gives distances by the name of a
            state or an output. A state that has entered a margin is steered back.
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
        """A mask of the environments that will apply their next action. The others will reset."""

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
            info[key] = value
            info[f"_{key}"] = begun.copy()
        return observations, info

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        safe, report = self._filter.correct(actions, (self.num_envs, self._filter.model.m))
        observations, rewards, terminated, truncated, info = self.env.step(safe)
        self._filter.observe(observations, info)
        self._filter.next_state_check.check(_before_resets(observations, info), self._acting)
        for key, value in report.items():
            info[key] = value * self._acting
            info[f"_{key}"] = self._acting.copy()
            if "final_info" in info:
                ended = info["_final_info"]
                info["final_info"].update({key: value * ended, f"_{key}": ended.copy()})
        finished = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            # A copy whose episode has finished is reset in the following step.
            restarted = ~self._acting
            self._acting = ~finished
        else:
            restarted = finished
        if restarted.any():
            self._filter.safety.memory.forget(restarted)
        return observations, rewards, terminated, truncated, info


def _unfiltered(count: int) -> dict[str, Any]:
    """Return the filter's entries of `info` after a reset of `count` copies."""
    no = np.zeros(count, dtype=bool)
    return _report(no, np.zeros(count), no.copy())


def _report(changed: Any, correction: Any, lost: Any) -> dict[str, Any]:
    """Return the filter's entries of `info`."""
    return {"intervened": changed, "correction": correction, "unrecoverable": lost}


def _before_resets(observations: Array, info: dict[str, Any]) -> Array:
    """Return the observations that the step led to, even for copies that were then reset."""
    observations = info.get(EXACT, observations)
    if "final_obs" in info:
        last = info["final_info"].get(EXACT, info["final_obs"])
        observations = observations.copy()
        for row in np.flatnonzero(info["_final_obs"]).tolist():
            observations[row] = last[row]
    return observations
