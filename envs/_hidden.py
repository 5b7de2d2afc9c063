"""Access to an episode's hidden factors, to compare a policy with one that knows them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

from .._core.checks import Array
from .._core.errors import InvalidArgumentError
from ..sets._plant import hidden_factors
from ._single import TrackingEnv, true_plant_of
from ._task import UncertainSimulator, task_of

__all__ = ["hidden_values"]


class HiddenValues(NamedTuple):
    """The hidden factors of one episode, and the true dynamics that follow from them."""

    factors: dict[str, float]
    """The factor on each physical parameter, by the parameter's name."""
    dynamics: Callable[[Array, Array], Array]
    """The true plant's step, as a function from rows of states and inputs to the next states."""


def hidden_values(env: gym.Env[Any, Any]) -> HiddenValues:
    """Return the hidden `factors` and the true `dynamics` of the running episode.

    `factors` is a dict with the factor on each physical parameter. `dynamics` is a function from
    rows of states and inputs to the next states. A policy that reads these values knows more than
    other policies can, so its score is only a yardstick and not a fair result.

    Args:
        env: A single environment whose plant has hidden physical parameters.
    """
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, TrackingEnv):
        raise InvalidArgumentError(f"env must be a single setpoint_gym environment, got {env!r}")
    task = task_of(inner)
    equations: Any = task.equations
    if not (hidden := hidden_factors(equations)):
        raise InvalidArgumentError("this environment's plant has no hidden physical parameters")
    assert isinstance(task.simulator, UncertainSimulator)
    values = task.simulator.true_plants.factors[:, true_plant_of(inner)]
    factors = {factor.name: float(value) for factor, value in zip(hidden, values, strict=True)}
    return HiddenValues(factors, equations.given(values))
