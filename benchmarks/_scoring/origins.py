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
    if normaliser_of(policy) is None and saw_normalised(policy):
        return (
            "the model was trained behind VecNormalize, but gets raw observations here. Load it "
            "with env=VecNormalize.load(...), or its Φ means nothing"
        )
    return other_spaces(policy, env)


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


def saw_normalised(model: Any) -> bool:
    """A saved model keeps its last observation twice, and `VecNormalize` made one float32."""
    seen, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if seen is None:  # loading with an environment drops it. Off-policy models always have `raw`
        return raw is not None and not hasattr(model, "replay_buffer")
    if not (isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    return bool(seen.dtype != raw.dtype)
