"""How a policy is called."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ..._core.checks import Array
from .origins import normaliser_of


class Caller:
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
