"""Detects that a policy was made for another environment than the one that scores it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ...._core.errors import InvalidArgumentError
from ....controllers._environment import require_own_signals
from ....envs._registry import NAMESPACE
from ....envs._task import task_of
from ....sets import Plant
from ..environment import plant_arrays, plant_difference
from ..wrapping import learns_statistics
from .last_observations import is_where_it_trained, trained_on


def normaliser_of(policy: Any) -> Any:
    """Return the `VecNormalize` that a model of Stable-Baselines3 is attached to, or None."""
    find = getattr(type(policy), "get_vec_normalize_env", None)
    return None if find is None else find(policy)


def misleading_score_warning(policy: Any, env: Any) -> str | None:
    """Return a reason why the policy's score in this environment may mislead, or None.

    One such reason is that the policy was made for another plant. No error is raised, because a
    study of model errors may intend that.
    """
    if learns_statistics(env):
        return (
            "NormalizeObservation is still learning its statistics, so they are not those of the "
            "training. Give it the trained obs_rms and set update_running_mean to False, or Φ "
            "means nothing"
        )
    label = getattr(env.unwrapped.spec, "id", "the environment").removeprefix(f"{NAMESPACE}/")
    policy_plant = getattr(policy, "plant", None)
    plant = task_of(env).plant
    if isinstance(policy_plant, Plant):
        if policy_plant is not plant:
            part = plant_difference(plant_arrays(policy_plant), plant)
            if part:
                return f"the policy was made for another plant: its {part} differs from {label}'s"
        needed = getattr(policy, "observe", None)
        shown = task_of(env).observe
        if isinstance(needed, str) and needed != shown:
            return f"the policy needs the {needed}, but is shown the {shown}; its Φ means nothing"
        try:
            require_own_signals(env, "the policy", "its Φ means nothing there")
        except InvalidArgumentError as error:
            return str(error)
    if not hasattr(type(policy), "get_vec_normalize_env"):
        return None
    return different_spaces_message(policy, env) or _statistics_warning(policy)


def _statistics_warning(model: Any) -> str | None:
    """Return a warning if a model may get other observations than in its training, or None.

    The model is one of Stable-Baselines3, and its observations are either raw or normalised.
    """
    normaliser = normaliser_of(model)
    learnt_from = trained_on(model)
    if normaliser is not None:
        if normaliser.norm_obs and learnt_from == "raw":
            return (
                "the model was trained on raw observations, but is attached to a VecNormalize "
                "here. Load it without, or its Φ means nothing"
            )
    elif learnt_from == "normalised":
        return (
            "the model was trained behind VecNormalize, but gets raw observations here. Load it "
            "with env=VecNormalize.load(...), or its Φ means nothing"
        )
    elif learnt_from == "unknown" and model.num_timesteps and not is_where_it_trained(model):
        return (
            "the model gets raw observations, and does not tell whether it was trained behind "
            "VecNormalize. If it was, its Φ means nothing; if not, score model.policy instead"
        )
    return None


def different_spaces_message(model: Any, env: Any) -> str | None:
    """Return a message if a Stable-Baselines3 model has other spaces than `env`, or else None."""
    for name in ("observation_space", "action_space"):
        if not _alike(getattr(env, name), getattr(model, name)):
            return (
                f"the model's {name} is not the environment's, so it was trained on another "
                "one, or behind a wrapper that it lacks here"
            )
    return None


def _alike(env_space: Any, model_space: Any) -> bool:
    """Return whether two spaces are equal. Two boxes may differ in their dtype and by rounding."""
    if not (isinstance(env_space, Box) and isinstance(model_space, Box)):
        return bool(env_space == model_space)
    if model_space.shape != env_space.shape:
        return False
    return np.allclose([model_space.low, model_space.high], [env_space.low, env_space.high])
