"""The registration of a user's own plant under a Gymnasium ID."""

from typing import Any

import gymnasium as gym

from .._core.errors import InvalidArgumentError
from ..sets._plant import Plant, model_of
from ..sets._statement import PathLike
from ._catalogue import file_settings, usual_episodes
from ._registry import NAMESPACE, register
from ._single import TrackingEnv
from ._spec import serialisable_spec


def register_plant(env_id: str, plant: Plant | PathLike, **settings: Any) -> None:
    """Register a `Plant` or a plant file, so that `gym.make(env_id)` gives its environment.

    Args:
        env_id: The new ID, such as "lab/Boiler-v0". The namespace "setpoint_gym" is not allowed.
        plant: A `Plant`, or the path of a plant file. For a file, `scaled_error` is true by
            default, so the state index measures errors in half-ranges.
        **settings: Arguments of `TrackingEnv`, which override the settings in a plant file.
            `episode_steps` also sets the time limit.
    """
    try:
        namespace = gym.envs.registration.parse_env_id(env_id)[0]
    except (gym.error.Error, TypeError):
        raise InvalidArgumentError(
            f'env_id must look like "Boiler-v0" or "lab/Boiler-v0", got {env_id!r}'
        ) from None
    if namespace == NAMESPACE:
        raise InvalidArgumentError(
            f"{NAMESPACE}/ is kept for the catalogue, so that its IDs mean the same everywhere"
        )
    if "max_episode_steps" in settings:
        settings.setdefault("episode_steps", settings["max_episode_steps"])
    if isinstance(plant, Plant):
        settings = {"plant": plant} | usual_episodes(model_of(plant)) | settings
    else:
        settings = file_settings(plant) | settings
    settings.pop("max_episode_steps", None)
    # Build the environment once, so that a bad setting raises an error before the ID is registered.
    TrackingEnv(**settings).close()
    register(env_id, settings)
    gym.registry[env_id] = serialisable_spec(gym.registry[env_id])
