"""The policy's side of a closed loop: calls a policy on one observation or on a batch."""

import inspect
import time
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..._core.checks import Array, Indices, as_actions
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.text import short_repr
from ...controllers._base import is_built_in, require_readable_observations, try_rows
from ...envs._registry import NAMESPACE
from .origins import normaliser_of
from .scores import Fault


def check_policy(policy: Any) -> None:
    """Raise an error if the object cannot be used as a policy."""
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
    """Asks a policy for the actions of one episode.

    The duration of each call is appended to the list `seconds`.
    """

    def __init__(self, policy: Any, inputs: int, space: Any, seconds: list[float]) -> None:
        self._policy = policy
        self._ask = _Caller(policy, inputs, 1)
        self._as_batch = _is_batched(policy)
        self._space = space
        self._seconds = seconds
        self._begun = False

    def __call__(self, observation: Any, running: Indices) -> tuple[Any, dict[int, Fault]]:
        """Return the action and an empty dict, or else None and `{0: fault}`.

        The `Fault` holds the error that kept the policy from giving a valid action.
        """
        try:
            if not self._begun:
                self._begun = True
                self._ask.reset()
            start = time.perf_counter()
            answer = self._ask(np.asarray(observation)[None] if self._as_batch else observation)
            self._seconds.append(time.perf_counter() - start)
        except _episode_errors(self._policy) as error:
            return None, {0: Fault(error)}
        try:
            return _as_action(answer, self._space, self._as_batch), {}
        except Exception as error:  # an answer can be any object, and fail in any way
            return None, {0: Fault(error, raised=False)}


class BatchError(Exception):
    """A policy failed on a whole batch, and it is not known which episode caused the error."""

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
        """Return an action for each episode, and the `Fault` of each episode that got no action.

        `running` holds the numbers of the episodes that have not stopped.
        """
        actions = np.zeros((len(observations), self._inputs))
        errors: dict[int, Exception] = {}
        try:
            if not self._begun:
                self._begun = True
                self._ask.reset()
            if self._built_in:
                answers, errors = try_rows(self._policy, observations[running], running)
                actions[running] = as_actions(answers, (len(running), self._inputs))
            else:
                # The policy gets all rows in a fixed order, so it can keep a state for each row.
                answers = self._ask(observations.copy())
                actions[running] = as_actions(answers, actions.shape)[running]
        except _episode_errors(self._policy) as error:
            raise BatchError(error) from error
        return actions, {int(running[row]): Fault(error) for row, error in errors.items()}


class _Caller:
    """Calls a policy as Stable-Baselines3 does, but only with the arguments that it accepts."""

    def __init__(self, policy: Any, inputs: int, count: int) -> None:
        self._policy = policy
        self._inputs = inputs
        self._has_predict = hasattr(policy, "predict")
        self._call: Callable[..., Any] = getattr(policy, "predict", policy)
        self._normaliser = normaliser_of(policy)
        self._no_episode_starts = np.zeros(count, dtype=bool)
        offered = {"state": None, "episode_start": ~self._no_episode_starts, "deterministic": True}
        self._extras = _accepted(self._call, offered) if self._has_predict else {}

    def reset(self) -> None:
        if callable(reset := getattr(self._policy, "reset", None)):
            reset()

    def __call__(self, observation: Array) -> Any:
        """Return the policy's action. A recurrent state is kept for the next call."""
        extras = self._extras
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        answer = self._call(observation, **extras)
        if "episode_start" in extras:
            extras["episode_start"] = self._no_episode_starts
        if self._has_predict and isinstance(answer, tuple) and len(answer) == 2:
            if self._inputs == 2 and isinstance(answer[0], Real):
                return answer  # this pair is an action with two entries, not (action, state)
            answer, state = answer
            if "state" in extras:
                extras["state"] = state
        return answer


def _accepted(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    """Return those of the offered keyword arguments that the function accepts."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return offered
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names = set(offered) - {parameters[0].name}
    else:  # the first parameter takes the observation, even if its name is `state`
        names = {parameter.name for parameter in parameters[1:]}
    return {name: value for name, value in offered.items() if name in names}


def _as_action(answer: Any, space: Any, as_batch: bool) -> Any:
    """Check a policy's answer, and return it as one action of the action space."""
    if isinstance(space, Box):
        shape = (1, *space.shape) if as_batch else space.shape
        return as_actions(answer, shape).reshape(space.shape)
    action = answer[0] if as_batch else answer
    if not space.contains(action):
        raise InvalidArgumentError(f"action must be in {space}, got {short_repr(action)}")
    return action


def _episode_errors(policy: Any) -> tuple[type[BaseException], ...]:
    """Return the exception classes that only fail the episode if this policy raises them.

    A policy of this package may raise only a `SetpointGymError`. Any other exception from such a
    policy is a bug, which must not be hidden.
    """
    ours = type(policy).__module__.startswith(f"{NAMESPACE}.") and "predict" not in vars(policy)
    return (SetpointGymError,) if ours else (Exception, SystemExit)


def _is_batched(policy: Any) -> bool:
    """Return whether the policy itself declares `batched = True`.

    A wrapper that only forwards the attribute does not count, because the wrapper may not accept
    batches.
    """
    return inspect.getattr_static(policy, "batched", None) is not None and policy.batched is True
