"""How a policy is called, as its side of a closed loop: on one observation, or on a batch."""

import inspect
import time
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..._core.checks import Array, Indices, as_actions
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.text import brief
from ...controllers._base import is_built_in, require_readable_observations, try_rows
from ...envs._registry import NAMESPACE
from .origins import normaliser_of
from .scores import Fault


def check_policy(policy: Any) -> None:
    if isinstance(policy, type):
        raise InvalidArgumentError(f"policy is the class {policy.__name__}; give an instance")
    if not callable(getattr(policy, "predict", policy)):
        raise InvalidArgumentError(
            "policy must have a predict method or be a function of the observation, got "
            f"{type(policy).__name__}"
        )
    require_readable_observations(policy)


def takes_batches(policy: Any) -> bool:
    return is_built_in(policy) or _is_batched(policy)


class SinglePlayer:
    """Asks a policy for the actions of one episode, and adds the time of each call to `seconds`."""

    def __init__(self, policy: Any, inputs: int, space: Any, seconds: list[float]) -> None:
        self._policy = policy
        self._ask = _Caller(policy, inputs, 1)
        self._as_batch = _is_batched(policy)
        self._space = space
        self._seconds = seconds
        self._begun = False

    def __call__(self, observation: Any, running: Indices) -> tuple[Any, dict[int, Fault]]:
        try:
            if not self._begun:
                self._begun = True
                self._ask.reset()
            start = time.perf_counter()
            answer = self._ask(np.asarray(observation)[None] if self._as_batch else observation)
            self._seconds.append(time.perf_counter() - start)
        except _expected(self._policy) as error:
            return None, {0: Fault(error)}
        try:
            return _as_action(answer, self._space, self._as_batch), {}
        except Exception as error:  # an answer can be any object, and fail in any way
            return None, {0: Fault(error, raised=False)}


class BatchError(Exception):
    """A policy failed on a batch as a whole, so that no one episode can be blamed."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(error)
        self.error = error


class BatchPlayer:
    """Asks a policy for the actions of `count` episodes at once. Stopped episodes get zeros."""

    def __init__(self, policy: Any, inputs: int, count: int) -> None:
        self._policy = policy
        self._ask = _Caller(policy, inputs, count)
        self._built_in = is_built_in(policy)
        self._inputs = inputs
        self._begun = False

    def __call__(self, observations: Array, running: Indices) -> tuple[Array, dict[int, Fault]]:
        actions = np.zeros((len(observations), self._inputs))
        errors: dict[int, Exception] = {}
        try:
            if not self._begun:
                self._begun = True
                self._ask.reset()
            if self._built_in:
                answers, errors = try_rows(self._policy, observations[running], running)
                actions[running] = as_actions(answers, (len(running), self._inputs))
            else:  # every row keeps its place, so that the policy may keep a state for each
                answers = self._ask(observations.copy())
                actions[running] = as_actions(answers, actions.shape)[running]
        except _expected(self._policy) as error:
            raise BatchError(error) from error
        return actions, {int(running[row]): Fault(error) for row, error in errors.items()}


class _Caller:
    """Calls a policy as Stable-Baselines3 does, with those arguments that it takes."""

    def __init__(self, policy: Any, inputs: int, count: int) -> None:
        self._policy, self._inputs = policy, inputs
        self._predicts = hasattr(policy, "predict")
        self._call: Callable[..., Any] = getattr(policy, "predict", policy)
        self._normaliser = normaliser_of(policy)
        self._later = np.zeros(count, dtype=bool)
        offered = {"state": None, "episode_start": ~self._later, "deterministic": True}
        self._extras = _accepted(self._call, offered) if self._predicts else {}

    def reset(self) -> None:
        if callable(reset := getattr(self._policy, "reset", None)):
            reset()

    def __call__(self, observation: Array) -> Any:
        extras = self._extras
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        answer = self._call(observation, **extras)
        if "episode_start" in extras:
            extras["episode_start"] = self._later
        if self._predicts and isinstance(answer, tuple) and len(answer) == 2:
            if self._inputs == 2 and isinstance(answer[0], Real):
                return answer  # the two components of an action
            answer, state = answer
            if "state" in extras:
                extras["state"] = state
        return answer


def _accepted(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return offered
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names = set(offered) - {parameters[0].name}
    else:  # the first is the observation, which some call `state`
        names = {parameter.name for parameter in parameters[1:]}
    return {name: value for name, value in offered.items() if name in names}


def _as_action(answer: Any, space: Any, as_batch: bool) -> Any:
    if isinstance(space, Box):
        return as_actions(answer, (1, *space.shape) if as_batch else space.shape).reshape(
            space.shape
        )
    if not space.contains(action := answer[0] if as_batch else answer):
        raise InvalidArgumentError(f"action must be in {space}, got {brief(action)}")
    return action


def _expected(policy: Any) -> tuple[type[BaseException], ...]:
    """What fails an episode. From a policy of ours, anything else is a bug and must be seen."""
    ours = type(policy).__module__.startswith(f"{NAMESPACE}.") and "predict" not in vars(policy)
    return (SetpointGymError,) if ours else (Exception, SystemExit)


def _is_batched(policy: Any) -> bool:
    """A wrapper that forwards attributes does not inherit the promise."""
    return inspect.getattr_static(policy, "batched", None) is not None and policy.batched is True
