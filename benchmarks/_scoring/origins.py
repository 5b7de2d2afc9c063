"""What a policy was made for, where that is not the environment that scores it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..._core.errors import InvalidArgumentError
from ...controllers._surroundings import require_own_signals
from ...envs._registry import NAMESPACE
from ...envs._task import task_of
from ...sets import Plant
from .environment import plant_arrays, plant_difference
from .last_observations import is_where_it_trained, trained_on
from .wrapping import learns_statistics


def normaliser_of(policy: Any) -> Any:
    """The `VecNormalize` that a model of Stable-Baselines3 is attached to, or None."""
    find = getattr(type(policy), "get_vec_normalize_env", None)
    return None if find is None else find(policy)


def doubt_about(policy: Any, env: Any) -> str | None:
    """Why the policy's score may mislead. A study of model error may intend it."""
    if learns_statistics(env):
        return (
            "NormalizeObservation is still learning its statistics, so they are not those of the "
            "training. Give it the trained obs_rms and set update_running_mean to False, or Φ "
            "means nothing"
        )
    label = getattr(env.unwrapped.spec, "id", "the environment").removeprefix(f"{NAMESPACE}/")
    own, plant = getattr(policy, "plant", None), task_of(env).plant
    other = isinstance(own, Plant) and own is not plant
    if part := other and plant_difference(plant_arrays(policy.plant), plant):
        return f"the policy was made for another plant: its {part} differs from {label}'s"
    if isinstance(own, Plant):
        needed, shown = getattr(policy, "observe", None), task_of(env).observe
        if isinstance(needed, str) and needed != shown:
            return f"the policy needs the {needed}, but is shown the {shown}; its Φ means nothing"
        try:
            require_own_signals(env, "the policy", "its Φ means nothing there")
        except InvalidArgumentError as error:
            return str(error)
    if not hasattr(type(policy), "get_vec_normalize_env"):
        return None
    return other_spaces(policy, env) or _doubt_about_statistics(policy)


def _doubt_about_statistics(model: Any) -> str | None:
    """Whether a model of Stable-Baselines3 gets the kind of observations that it learnt from."""
    normaliser, learnt_from = normaliser_of(model), trained_on(model)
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


def other_spaces(model: Any, env: Any) -> str | None:
    """How the spaces of a model of Stable-Baselines3 differ from the environment's."""
    for name in ("observation_space", "action_space"):
        if not _alike(getattr(env, name), getattr(model, name)):
            return (
                f"the model's {name} is not the environment's, so it was trained on another "
                "one, or behind a wrapper that it lacks here"
            )
    return None


def _alike(ours: Any, its: Any) -> bool:
    if not (isinstance(ours, Box) and isinstance(its, Box)):
        return bool(ours == its)
    return its.shape == ours.shape and np.allclose([its.low, its.high], [ours.low, ours.high])
